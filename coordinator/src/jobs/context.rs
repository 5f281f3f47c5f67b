//! What one running job works with.

use std::sync::Arc;

use restripe_common::Result;
use restripe_model::{Group, JobId, JobKind, Object};
use restripe_proto::v1::{
    self,
    job_spec::{Convert, Work},
};
use restripe_transfer::rpc::Purpose;
use tokio::sync::Semaphore;

use super::{progress::Progress, traffic::Traffic};
use crate::{
    catalog::Stored,
    garbage::MAX_DEFERRED,
    rework::{Converting, Executor, Options, Outcome, Reworker},
};

/// Reworks that one job has under way, each with its new shards beside the old.
pub const CONCURRENT_REWORKS: usize = 8;
/// Where the nodes do the work, each needs a few running and as many ready, to keep its link busy.
const REWORKS_PER_NODE: usize = 8;
const MOST_REWORKS: usize = 256;
/// The free space that allows each of those.
const ROOM_PER_REWORK_BYTES: u64 = 256 << 20;

pub struct Context {
    pub id: JobId,
    /// Where the catalog stood when the job began.
    pub started_at: v1::CatalogPosition,
    started_ms: u64,
    pub progress: Arc<Progress>,
    pub executor: Arc<Executor>,
    /// A permit for each rework that may be under way.
    pub reworks: Semaphore,
    pub concurrent_reworks: usize,
    reworker: Arc<Reworker>,
}

impl Context {
    pub fn new(reworker: Arc<Reworker>, id: JobId, job: v1::Job, traffic: &Traffic) -> Self {
        let kind = match JobKind::of(&job) {
            // All that `gc` writes, it writes for a compaction.
            JobKind::Gc => JobKind::Compact,
            JobKind::Widen => JobKind::Convert,
            kind => kind,
        };
        let (purpose, started_at) = (Purpose::from_name(kind.name()), job.started_at.unwrap_or_default());
        let (rate_limit, started_ms) = (job.spec.as_ref().map_or(0, |spec| spec.rate_limit), job.started_ms);
        let (nodes, work) = (reworker.nodes(), job.spec.as_ref().and_then(|spec| spec.work.as_ref()));
        let most = match work {
            _ if rate_limit > 0 => 1,
            Some(Work::Repair(_) | Work::Convert(Convert { direct: true, .. })) => {
                (REWORKS_PER_NODE * nodes.len()).clamp(CONCURRENT_REWORKS, MOST_REWORKS)
            }
            _ => CONCURRENT_REWORKS,
        };
        let with_room =
            nodes.iter().filter(|node| node.up).map(|node| node.free_bytes / ROOM_PER_REWORK_BYTES).sum::<u64>();
        let at_once = most.min((with_room as usize).max(CONCURRENT_REWORKS));
        // By `most`, so that a dry run's figure holds however much space has come free since.
        let progress =
            Arc::new(Progress::new(job, if rate_limit > 0 { most } else { most + MAX_DEFERRED }, traffic.of(purpose)));
        let log = progress.clone();
        let executor =
            reworker.executor(purpose, id, rate_limit, Box::new(move |events, wire| log.add_traffic(events, wire)));
        Self {
            id,
            started_at,
            started_ms,
            progress,
            executor,
            reworks: Semaphore::new(at_once),
            concurrent_reworks: at_once,
            reworker,
        }
    }

    /// Whether a version was stored before the job began. `origin` is that of the catalog now.
    pub fn comes_after(&self, version: &Stored<Object>, origin: u64) -> bool {
        // The revision alone also moves when an object is given other tags, and says nothing once the catalog has been
        // recovered. The date alone may come from a wrong clock.
        let revision = version.value.extent.and_then(|extent| extent.first_revision).unwrap_or(version.revision);
        (origin == self.started_at.epoch && revision <= self.started_at.revision)
            || version.value.modified_ms <= self.started_ms
    }

    pub fn snapshot(&self) -> v1::Job {
        self.progress.add_traffic(Vec::new(), self.executor.peers.dialer().meter().take());
        self.progress.snapshot()
    }

    pub async fn rework(
        &self,
        groups: &[Stored<Group>],
        options: &Options,
        converting: Option<&Converting>,
    ) -> Result<Outcome> {
        self.reworker.rework(&self.executor, groups, options, converting).await
    }
}
