//! What one running job works with.

use std::sync::Arc;

use restripe_common::Result;
use restripe_model::{Group, JobId, JobKind};
use restripe_proto::v1;
use restripe_rpc::Purpose;
use tokio::sync::Semaphore;

use super::progress::Progress;
use crate::{
    catalog::Stored,
    rework::{Executor, Fence, Options, Outcome, Reworker},
};

/// Reworks that one job has under way, each with its new shards beside the old.
pub const CONCURRENT_REWORKS: usize = 8;

pub struct Context {
    pub id: JobId,
    /// Where the catalog stood when the job began.
    pub started_at: v1::CatalogPosition,
    pub progress: Arc<Progress>,
    pub executor: Arc<Executor>,
    /// A permit for each rework that may be under way.
    pub reworks: Semaphore,
    reworker: Arc<Reworker>,
}

impl Context {
    pub fn new(reworker: Arc<Reworker>, id: JobId, job: v1::Job) -> Self {
        let (purpose, started_at) = (Purpose::from_name(JobKind::of(&job).name()), job.started_at.unwrap_or_default());
        let rate_limit = job.spec.as_ref().map_or(0, |spec| spec.rate_limit);
        let at_once = if rate_limit > 0 { 1 } else { CONCURRENT_REWORKS };
        let progress = Arc::new(Progress::new(job, at_once));
        let log = progress.clone();
        let executor =
            reworker.executor(purpose, id, rate_limit, Box::new(move |events, wire| log.add_traffic(events, wire)));
        Self { id, started_at, progress, executor, reworks: Semaphore::new(at_once), reworker }
    }

    pub fn snapshot(&self) -> v1::Job {
        self.progress.add_traffic(Vec::new(), self.executor.peers.dialer().meter().take());
        self.progress.snapshot()
    }

    pub async fn rework(&self, groups: &[Stored<Group>], options: &Options, fence: Option<&Fence>) -> Result<Outcome> {
        self.reworker.rework(&self.executor, groups, options, fence).await
    }
}
