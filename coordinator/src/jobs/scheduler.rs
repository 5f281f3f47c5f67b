//! Starts jobs, holds their leases, takes over those whose owners have gone, and tells watchers how they are going.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use derive_new::new;
use futures::{StreamExt, stream, stream::BoxStream};
use parking_lot::Mutex;
use restripe_common::{Error, Result};
use restripe_model::{JobId, JobKind, limits, non_empty};
use restripe_proto::v1::{self, job::State};
use restripe_replication::Access;
use tokio::time::{sleep, timeout};
use tracing::Instrument;

use super::{Kinds, context::Context, progress::Progress, records, traffic::Traffic};
use crate::{
    catalog::{Call, Catalog, Idleness, Stored, Transaction, keys},
    instance::Instance,
    rework::Reworker,
};

const LEASE: Duration = Duration::from_secs(6);
const CHECKPOINT: Duration = Duration::from_secs(1);
const WATCH_INTERVAL: Duration = Duration::from_millis(200);
/// Of each kind, so that no number of conversions can keep a repair from starting.
const MAX_RUNNING: usize = 256;
/// A job that has panicked this often fails, so that it does not keep others of its kind from starting.
const MAX_TRIES: usize = 3;

enum Ending {
    Finished(Result<()>),
    Cancelled,
    /// Another coordinator owns the job now. Or the catalog is on another server, which may lack the job's last changes,
    /// so that it has to go on from the progress that is saved there.
    Overtaken,
}

#[derive(new)]
pub struct Scheduler {
    #[new(value = "Traffic::new(&instance.metrics)")]
    traffic: Traffic,
    instance: Arc<Instance>,
    catalog: Arc<Catalog>,
    reworker: Arc<Reworker>,
    kinds: Kinds,
    /// The jobs that run here, or did a moment ago.
    #[new(default)]
    local: Mutex<BTreeMap<JobId, Arc<Progress>>>,
    #[new(default)]
    lease_ages: Idleness,
}

impl Scheduler {
    pub fn running(&self) -> Vec<v1::Job> {
        self.local
            .lock()
            .values()
            .map(|progress| progress.snapshot())
            .filter(|job| job.state() == State::Running)
            .collect()
    }

    fn leased(&self, job: v1::Job) -> v1::Job {
        let lease_until_ms = self.instance.platform.now_ms() + LEASE.as_millis() as u64;
        v1::Job { owner: self.instance.id.to_vec(), lease_until_ms, ..job }
    }

    pub async fn start(self: &Arc<Self>, id: JobId, spec: v1::JobSpec) -> Result<v1::Job> {
        if let Some(job) = records::find(&self.catalog, id).await? {
            return Ok(job);
        }
        if (1..limits::MIN_RATE_LIMIT).contains(&spec.rate_limit) {
            return Err(Error::invalid("a rate limit must be at least 16 KiB a second"));
        }
        let mut job =
            v1::Job { id: id.to_vec(), spec: Some(spec), report: Some(Default::default()), ..Default::default() };
        if self.running().iter().filter(|other| JobKind::of(other) == JobKind::of(&job)).count() >= MAX_RUNNING {
            return Err(Error::refused(format!(
                "{MAX_RUNNING} jobs are running of this kind, which is the limit. One conversion can take a whole --prefix"
            )));
        }
        // The cluster's record is expected below, and a coordinator that has just started is about to rewrite it.
        self.catalog.admit(Access::Change).await?;
        let (cluster, revision) = (self.catalog.open_cluster().await?, self.catalog.engine().revision().await?);
        let started_at = Some(v1::CatalogPosition { epoch: cluster.value.history.origin, revision });
        self.kinds.prepare(id, job.spec.get_or_insert_default()).await?;
        let job = self.leased(v1::Job { started_at, started_ms: self.instance.platform.now_ms(), ..job });

        let creation = Transaction::replacing(&keys::JOBS.key(id), None, &job).if_as_read(&keys::HISTORY.key(id), None);
        // A task of its own, so that a caller who hangs up cannot leave a record that nothing runs.
        let scheduler = self.clone();
        let starting = self.instance.workers.spawn(
            "job",
            Call::carried_into(async move {
                if scheduler.catalog.commit(creation.if_unchanged(&cluster)).await?.is_applied() {
                    scheduler.run(id, job.clone());
                    return Ok(job);
                }
                // The same call has reached another coordinator too, or the caller has to make it again.
                records::find(&scheduler.catalog, id)
                    .await?
                    .ok_or_else(|| Error::unreachable("the catalog changed meanwhile"))
            }),
        );
        starting.await.ok().flatten().unwrap_or_else(|| Err(Error::unreachable("the coordinator is stopping")))
    }

    /// Takes over the jobs whose owners have gone.
    pub async fn adopt_orphans(self: &Arc<Self>) -> Result<()> {
        self.local.lock().retain(|_, progress| progress.ended().is_none_or(|ended| ended.elapsed() < records::LINGER));
        for (stored, idle) in self.lease_ages.observe(self.catalog.all(keys::JOBS).await?) {
            let (id, is_orphan) =
                (JobId::parse(&stored.value.id)?, idle >= LEASE || self.instance.has_replaced(&stored.value.owner));
            if is_orphan && !self.local.lock().contains_key(&id) {
                let job = self.leased(v1::Job { resumes: stored.value.resumes + 1, ..stored.value.clone() });
                if self.catalog.commit(Transaction::replacing(&stored.key, Some(&stored), &job)).await?.is_applied() {
                    self.run(id, job);
                }
            }
        }
        Ok(())
    }

    fn run(self: &Arc<Self>, id: JobId, job: v1::Job) {
        let span = match JobKind::of(&job) {
            JobKind::Convert => tracing::info_span!("conversion", conversion_id = %id),
            kind => tracing::info_span!("job", kind = kind.name(), job_id = %id),
        };
        let context = Context::new(self.reworker.clone(), id, job, &self.traffic);
        self.local.lock().insert(id, context.progress.clone());
        let scheduler = self.clone();
        let work = async move {
            // A job that ends unrecorded is left to its lease, which lapses, so that it is taken over like any orphan.
            if scheduler.instance.workers.retry("job", 1, || scheduler.drive(&context)).await != Ok(true) {
                scheduler.local.lock().remove(&id);
            }
        };
        self.instance.workers.spawn("job", work.instrument(span));
    }

    /// Returns whether the job has ended, and the catalog says so.
    async fn drive(&self, context: &Context) -> bool {
        tracing::info!("started");
        let term = self.catalog.engine().term();
        let work = self.instance.workers.retry("job", MAX_TRIES, || self.kinds.run(context));
        let ending = tokio::select! {
            biased;
            ending = self.hold_lease(context, term) => ending,
            result = work => Ending::Finished(result.flatten()),
        };
        let mut job = v1::Job { finished_ms: self.instance.platform.now_ms(), ..context.snapshot() };
        match ending {
            Ending::Finished(_) if self.catalog.engine().term() != term => {}
            Ending::Finished(Ok(())) => job.set_state(State::Done),
            Ending::Finished(Err(error)) => {
                (job.state, job.error_code, job.error) = (State::Failed.into(), error.code(), error.to_string())
            }
            Ending::Cancelled => job.set_state(State::Cancelled),
            Ending::Overtaken => {}
        }
        if job.state() == State::Running || self.move_to_history(context.id, &job).await != Ok(true) {
            return false;
        }
        let v1::Report { read_bytes, written_bytes, relocated_bytes, wire_bytes, .. } =
            job.report.clone().unwrap_or_default();
        let error = non_empty(job.error.clone());
        tracing::info!(state = ?job.state(), read_bytes, written_bytes, relocated_bytes, wire_bytes, error, "ended");
        context.progress.end(job);
        true
    }

    /// The job's record, if this coordinator still owns it.
    async fn owned_record(&self, id: JobId) -> Result<Option<Stored<v1::Job>>> {
        Ok(self
            .catalog
            .get(&keys::JOBS.key(id))
            .await?
            .filter(|stored| stored.value.owner == self.instance.id.as_ref()))
    }

    /// `term` is that of the engine when the job began to run here.
    async fn hold_lease(&self, context: &Context, term: u64) -> Ending {
        loop {
            sleep(CHECKPOINT).await;
            match futures::try_join!(self.owned_record(context.id), self.catalog.cluster()) {
                _ if self.catalog.engine().term() != term => return Ending::Overtaken,
                Ok((None, _)) => return Ending::Overtaken,
                Ok((Some(stored), _)) if stored.value.cancel_requested => return Ending::Cancelled,
                Ok((Some(stored), cluster)) => {
                    let renewal = Transaction::replacing(&stored.key, Some(&stored), &self.leased(context.snapshot()));
                    // A server that takes over rewrites the cluster's record, and so rejects this. The next round finds
                    // out why, if it fails.
                    self.catalog.commit(renewal.if_unchanged(&cluster)).await.ok();
                }
                Err(error) => tracing::warn!(%error, "cannot renew the job's lease"),
            }
        }
    }

    /// False if the job is no longer this coordinator's.
    async fn move_to_history(&self, id: JobId, job: &v1::Job) -> Result<bool> {
        while let Some(stored) = self.owned_record(id).await? {
            if self
                .catalog
                .commit(Transaction::default().remove(&stored).put(&keys::HISTORY.key(id), job))
                .await?
                .is_applied()
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Updates until the job ends, whichever coordinator runs it.
    pub fn watch(self: &Arc<Self>, id: JobId) -> BoxStream<'static, Result<v1::JobUpdate>> {
        let next = move |(scheduler, mut seen_events, wait): (Arc<Self>, usize, Option<Duration>)| async move {
            let Some(wait) = wait else { return Ok(None) };
            let update = scheduler.next_update(id, &mut seen_events, wait).await?;
            let is_running = update.job.as_ref().is_some_and(|job| job.state() == State::Running);
            Ok(Some((update, (scheduler, seen_events, is_running.then_some(WATCH_INTERVAL)))))
        };
        stream::try_unfold((self.clone(), 0, Some(Duration::ZERO)), next).boxed()
    }

    async fn next_update(&self, id: JobId, seen_events: &mut usize, wait: Duration) -> Result<v1::JobUpdate> {
        let local = self.local.lock().get(&id).cloned();
        if let Some(progress) = local {
            timeout(wait, progress.has_ended.cancelled()).await.ok();
            return Ok(progress.update(seen_events));
        }
        sleep(wait).await;
        *seen_events = 0;
        Ok(v1::JobUpdate { job: Some(records::get(&self.catalog, id).await?), events: Vec::new() })
    }
}
