//! Hands a job to the code for its kind. A new kind of job is added here.

use std::{sync::Arc, time::Duration};

use restripe_common::{Error, Result};
use restripe_model::{JobId, NodeId, is_dry_run};
use restripe_proto::v1::{self, job_spec::Work};
use tokio::time::{Instant, sleep};

use super::{Compactor, Converter, Gc, Repairer, Rewinder, compact::Mode, context::Context, rebalance, scrub, widen};
use crate::{catalog::Catalog, health::Health, membership::Membership, placement::Safety};

/// When a whole cluster restarts, its nodes get this long to return before a resumed job does without them.
const NODE_GRACE: Duration = Duration::from_secs(10);

pub struct Kinds {
    pub catalog: Arc<Catalog>,
    pub membership: Arc<Membership>,
    pub health: Arc<Health>,
    pub converter: Converter,
    pub repairer: Repairer,
    pub rewinder: Rewinder,
    pub gc: Gc,
    pub compactor: Arc<Compactor>,
}

impl Kinds {
    /// Checks a new job, and pins down what it names, so that it means the same if it is resumed later.
    pub async fn prepare(&self, id: JobId, spec: &mut v1::JobSpec) -> Result<()> {
        match spec.work.as_mut().ok_or_else(|| Error::invalid("the job names no work that this coordinator knows"))? {
            Work::Convert(convert) => self.converter.prepare(convert).await?,
            Work::Rewind(rewind) => self.rewinder.prepare(id, rewind).await?,
            Work::Drain(drain) => {
                self.membership.load().await?;
                drain.nodes = self.membership.table().find_all(drain)?.iter().map(NodeId::to_string).collect();
                if drain.host.is_empty() {
                    drain.node = drain.nodes.remove(0);
                }
            }
            Work::Repair(_) | Work::Scrub(_) | Work::Gc(_) | Work::Rebalance(_) | Work::Compact(_) | Work::Widen(_) => {
            }
        }
        Ok(())
    }

    pub async fn run(&self, context: &Context) -> Result<()> {
        let v1::Job { spec, resumes, .. } = context.snapshot();
        self.membership.probe_absent_nodes().await?;
        let give_up = Instant::now() + NODE_GRACE;
        let may_return = || self.membership.table().outages().values().any(|&outage| outage < NODE_GRACE);
        while resumes > 0 && Instant::now() < give_up && may_return() {
            sleep(Duration::from_millis(200)).await;
        }
        let v1::JobSpec { work, automatic, .. } = spec.unwrap_or_default();
        let work = work.ok_or_else(|| Error::refused("this job needs a newer restripe"))?;
        let changes_records = !matches!(work, Work::Scrub(_) | Work::Gc(_)) && !is_dry_run(&context.snapshot());
        let tells_safety = matches!(work, Work::Convert(_) | Work::Drain(_));
        let is_drain = matches!(work, Work::Drain(_));
        let outcome = self.dispatch(context, work, automatic).await;
        // A drain speaks for the whole cluster, and not only for the stripes that it has moved.
        if is_drain && self.health.review().await.is_ok() {
            context.progress.add_safety(&Safety { survives: self.health.safety().survives, ..Safety::default() });
        }
        let safety = tells_safety.then(|| self.membership.report(&context.progress.safety()));
        safety.iter().flat_map(|safety| &safety.warnings).for_each(|warning| tracing::warn!("{warning}"));
        context.progress.report(|report| report.safety = safety);
        outcome?;
        if changes_records { self.catalog.wait_until_safe().await } else { Ok(()) }
    }

    /// A drain goes by the groups, so inline objects have to be in some first.
    async fn drain(&self, context: &Context, nodes: &[NodeId]) -> Result<()> {
        // If they do not fit now, the drain may be what lets them, and `status` warns meanwhile.
        self.compactor.flusher.flush(&context.executor, |_| {}).await.ok();
        self.repairer.drain(context, nodes).await
    }

    async fn dispatch(&self, context: &Context, work: Work, automatic: bool) -> Result<()> {
        match work {
            Work::Convert(spec) => self.converter.run(context, &spec).await,
            Work::Repair(spec) => {
                // One that somebody has asked for checks every shard first. The others trust the queue.
                if !automatic {
                    self.membership.probe_disks().await?;
                    self.health.audit().await?;
                }
                self.repairer.repair(context, Duration::from_millis(spec.spare_down_under_ms)).await?;
                self.membership.confirm_lone_replacement(!automatic).await?;
                if automatic { Ok(()) } else { widen::run(&self.catalog, &self.health, context).await }
            }
            Work::Widen(_) => widen::run(&self.catalog, &self.health, context).await,
            Work::Drain(spec) => {
                let ids = if spec.host.is_empty() { vec![spec.node] } else { spec.nodes };
                self.drain(context, &ids.iter().map(|id| id.parse()).collect::<Result<Vec<NodeId>>>()?).await
            }
            Work::Rebalance(spec) => rebalance::run(&self.catalog, &self.membership, context, spec.dry_run).await,
            Work::Scrub(_) => {
                let damaged_copies = self.health.scrub_copies().await;
                context.progress.report(|report| report.damaged_copies = report.damaged_copies.max(damaged_copies));
                scrub::run(&self.catalog, &self.membership, &self.health, context).await?;
                self.health.advisor.note_scrub().await
            }
            Work::Compact(_) => self.compactor.run(context, Mode::Routine).await,
            Work::Rewind(spec) => self.rewinder.run(context, &spec).await,
            Work::Gc(spec) => self.gc.run(context, spec).await,
        }
    }
}
