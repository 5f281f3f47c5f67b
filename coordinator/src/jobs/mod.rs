//! Long work that outlives its client and its coordinator: convert, repair, scrub, gc and drain.
//!
//! A job is a catalog record with a lease. Its owner saves progress as it renews the lease, and any coordinator takes
//! over a lease that lapses. Leases only spare duplicate work: each change that a job makes is a compare-and-swap.

mod batches;
mod context;
mod convert;
mod gc;
mod mend;
mod relink;
mod scrub;
mod watching;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

pub use context::Context;
use parking_lot::Mutex;
use restripe_common::{Error, Result};
use restripe_model::{JobId, limits};
use restripe_proto::v1::{self, job::State, job_spec::Work};
use tokio::time::{Instant, sleep};
use tracing::Instrument;

use self::context::Progress;
use crate::{
    catalog::{Idleness, Stored, keys},
    cluster::Cluster,
    engine::Transaction,
};

const LEASE: Duration = Duration::from_secs(6);
const CHECKPOINT: Duration = Duration::from_secs(1);
/// Of each kind, so that no number of conversions can keep a repair from starting.
const MAX_RUNNING: usize = 256;
const MAX_LISTED: usize = 1500;
const KEPT_FINISHED: usize = 100;
/// How long a finished job stays at hand for a client that has yet to ask about it.
const LINGER: Duration = Duration::from_secs(15);
/// When a whole cluster restarts, its nodes get this long to return before a resumed job does without them.
const NODE_GRACE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Jobs {
    /// Those that run here, or did a moment ago.
    local: Mutex<BTreeMap<JobId, Arc<Progress>>>,
    objects: convert::Turns,
    lease_ages: Idleness,
}

impl Jobs {
    pub fn running(&self) -> Vec<v1::Job> {
        self.local
            .lock()
            .values()
            .map(|progress| progress.snapshot())
            .filter(|job| job.state() == State::Running)
            .collect()
    }
}

pub fn kind(spec: Option<&v1::JobSpec>) -> &'static str {
    spec.map_or("unknown", v1::JobSpec::kind)
}

impl Cluster {
    fn lease_end(&self) -> u64 {
        self.host.now_ms() + LEASE.as_millis() as u64
    }

    async fn find_job(&self, id: JobId) -> Result<Option<v1::Job>> {
        for key in [keys::job(id), keys::history(id)] {
            if let Some(job) = self.catalog.get(&key).await? {
                return Ok(Some(job.value));
            }
        }
        Ok(None)
    }

    pub async fn start_job(self: &Arc<Self>, id: JobId, mut spec: v1::JobSpec) -> Result<v1::Job> {
        if let Some(job) = self.find_job(id).await? {
            return Ok(job);
        }
        if (1..limits::MIN_RATE_LIMIT).contains(&spec.rate_limit) {
            return Err(Error::invalid("a rate limit must be at least 16 KiB a second"));
        }
        if self.jobs.running().iter().filter(|job| kind(job.spec.as_ref()) == spec.kind()).count() >= MAX_RUNNING {
            return Err(Error::refused(format!(
                "{MAX_RUNNING} jobs are running of this kind, which is the limit. One conversion can take a whole --prefix"
            )));
        }
        let cluster_record = self.open_record().await?;
        let started_at = Some(self.position().await?);
        match spec.work.as_mut().ok_or_else(|| Error::invalid("the job names no work that this coordinator knows"))? {
            Work::Convert(convert) => convert::check(self, convert).await?,
            Work::Drain(drain) => {
                drain.node = self.load_nodes().await.and_then(|()| self.roster.find(&drain.node))?.to_string()
            }
            Work::Repair(_) | Work::Scrub(_) | Work::Gc(_) => {}
        }
        let job = v1::Job {
            id: id.to_vec(),
            spec: Some(spec),
            started_ms: self.host.now_ms(),
            report: Some(v1::Report::default()),
            owner: self.id.to_vec(),
            lease_until_ms: self.lease_end(),
            started_at,
            ..Default::default()
        };
        // A task of its own, so that a caller who hangs up cannot leave a record that nothing runs.
        let (cluster, started) = (self.clone(), job.clone());
        let starting = self.spawn(async move {
            let creation = Transaction::replacing(&keys::job(id), None, &started).if_at(&keys::history(id), 0);
            match cluster.catalog.commit(creation.if_unchanged(&cluster_record)).await?.is_applied() {
                true => cluster.run_job(id, started),
                // The same call has reached another coordinator too, or the caller has to make it again.
                false => {
                    _ = cluster
                        .find_job(id)
                        .await?
                        .ok_or_else(|| Error::unreachable("the catalog changed meanwhile"))?
                }
            }
            Ok(())
        });
        starting
            .await
            .ok()
            .flatten()
            .unwrap_or_else(|| Err(Error::unreachable("the coordinator is stopping")))
            .map(|()| job)
    }

    /// Takes over the jobs whose owners have gone.
    pub async fn adopt_jobs(self: &Arc<Self>) -> Result<()> {
        self.jobs.local.lock().retain(|_, progress| progress.ended().is_none_or(|ended| ended.elapsed() < LINGER));
        for (stored, idle) in self.jobs.lease_ages.observe(self.catalog.all::<v1::Job>(keys::JOBS).await?) {
            let (job, id) = (&stored.value, JobId::parse(&stored.value.id)?);
            let is_orphan = idle >= LEASE || self.is_predecessor(&job.owner);
            if is_orphan && !self.jobs.local.lock().contains_key(&id) {
                let job = v1::Job {
                    owner: self.id.to_vec(),
                    lease_until_ms: self.lease_end(),
                    resumes: job.resumes + 1,
                    ..job.clone()
                };
                if self.catalog.commit(Transaction::replacing(&stored.key, Some(&stored), &job)).await?.is_applied() {
                    self.run_job(id, job);
                }
            }
        }
        Ok(())
    }

    fn run_job(self: &Arc<Self>, id: JobId, job: v1::Job) {
        let kind = kind(job.spec.as_ref());
        let span = match kind {
            "convert" => tracing::info_span!("conversion", conversion_id = %id),
            _ => tracing::info_span!("job", kind, job_id = %id),
        };
        let context = Arc::new(Context::new(self.clone(), id, job));
        self.jobs.local.lock().insert(id, context.progress.clone());
        self.spawn(drive(context).instrument(span));
    }

    pub async fn cancel_job(&self, id: JobId) -> Result<()> {
        while let Some(stored) = self.catalog.get::<v1::Job>(&keys::job(id)).await? {
            let cancelled = v1::Job { cancel_requested: true, ..stored.value.clone() };
            if self.catalog.commit(Transaction::replacing(&stored.key, Some(&stored), &cancelled)).await?.is_applied() {
                return Ok(());
            }
        }
        self.find_job(id).await?.map(drop).ok_or_else(|| no_such_job(id))
    }

    /// Running and recent jobs, the newest first, without their traffic by node.
    pub async fn list_jobs(&self) -> Result<Vec<v1::Job>> {
        let mut jobs: BTreeMap<Vec<u8>, v1::Job> = BTreeMap::new();
        for prefix in [keys::JOBS, keys::HISTORY] {
            jobs.extend(
                self.catalog.all::<v1::Job>(prefix).await?.into_iter().map(|job| (job.value.id.clone(), job.value)),
            );
        }
        let mut jobs: Vec<v1::Job> = jobs.into_values().collect();
        jobs.sort_by_key(|job| (job.state() != State::Running, std::cmp::Reverse(job.started_ms)));
        jobs.truncate(MAX_LISTED);
        for report in jobs.iter_mut().filter_map(|job| job.report.as_mut()) {
            report.nodes.clear();
            report.failures.clear();
        }
        Ok(jobs)
    }

    pub async fn trim_job_history(&self) -> Result<()> {
        let mut finished = self.catalog.all::<v1::Job>(keys::HISTORY).await?;
        finished.sort_by_key(|job| std::cmp::Reverse(job.revision));
        let is_old =
            |job: &&Stored<v1::Job>| job.value.finished_ms.abs_diff(self.host.now_ms()) > LINGER.as_millis() as u64;
        let old: Vec<&Stored<v1::Job>> = finished.iter().skip(KEPT_FINISHED).filter(is_old).collect();
        for batch in old.chunks(Transaction::MAX_OPERATIONS) {
            let change =
                batch.iter().fold(Transaction::default(), |change, job| change.if_unchanged(job).delete(&job.key));
            // If this is rejected, another coordinator has trimmed them.
            _ = self.catalog.commit(change).await?;
        }
        Ok(())
    }
}

fn no_such_job(id: JobId) -> Error {
    Error::not_found(format!("there is no job {id}. See `restripe jobs`"))
}

enum Ending {
    Finished(Result<()>),
    Cancelled,
    /// Another coordinator owns the job now.
    Overtaken,
}

async fn drive(context: Arc<Context>) {
    tracing::info!("started");
    let ending = tokio::select! {
        biased;
        ending = hold_lease(&context) => ending,
        result = work(&context) => Ending::Finished(result),
    };
    let mut job = context.snapshot();
    job.finished_ms = context.cluster.host.now_ms();
    match ending {
        Ending::Finished(Ok(())) => job.set_state(State::Done),
        Ending::Finished(Err(error)) => {
            (job.state, job.error_code, job.error) = (State::Failed.into(), error.code(), error.to_string())
        }
        Ending::Cancelled => job.set_state(State::Cancelled),
        Ending::Overtaken => {}
    }
    // If the ending cannot be recorded, the lease lapses and the job runs again.
    if job.state() != State::Running && file_away(&context, &job).await == Ok(true) {
        let v1::Report { read_bytes, written_bytes, relocated_bytes, wire_bytes, .. } =
            job.report.clone().unwrap_or_default();
        let error = Some(job.error.as_str()).filter(|error| !error.is_empty());
        tracing::info!(state = ?job.state(), read_bytes, written_bytes, relocated_bytes, wire_bytes, error, "ended");
        context.progress.end(job);
    } else {
        context.cluster.jobs.local.lock().remove(&context.id);
    }
}

async fn work(context: &Arc<Context>) -> Result<()> {
    let (cluster, job) = (&context.cluster, context.snapshot());
    cluster.probe_absent_nodes().await?;
    let began = Instant::now();
    while job.resumes > 0
        && began.elapsed() < NODE_GRACE
        && cluster.roster.outages().values().any(|&outage| outage < NODE_GRACE)
    {
        sleep(Duration::from_millis(200)).await;
    }
    let is_automatic = job.spec.as_ref().is_some_and(|spec| spec.automatic);
    match job.spec.and_then(|spec| spec.work).ok_or_else(|| Error::refused("this job needs a newer restripe"))? {
        Work::Convert(spec) => convert::run(context, spec).await,
        Work::Repair(spec) => {
            mend::repair(context, Duration::from_millis(spec.spare_down_under_ms)).await?;
            cluster.confirm_lone_replacement(!is_automatic).await
        }
        Work::Drain(spec) => mend::drain(context, spec.node.parse()?).await,
        Work::Scrub(_) => scrub::run(context).await,
        Work::Gc(spec) => gc::run(context, spec.unknown).await,
    }
}

/// The job's record, if this coordinator still owns it.
async fn owned_record(context: &Context) -> Result<Option<Stored<v1::Job>>> {
    let stored = context.cluster.catalog.get::<v1::Job>(&keys::job(context.id)).await?;
    Ok(stored.filter(|stored| stored.value.owner == context.cluster.id.as_bytes()))
}

async fn hold_lease(context: &Context) -> Ending {
    loop {
        sleep(CHECKPOINT).await;
        match owned_record(context).await {
            Ok(None) => return Ending::Overtaken,
            Ok(Some(stored)) if stored.value.cancel_requested => return Ending::Cancelled,
            Ok(Some(stored)) => {
                let job = v1::Job { lease_until_ms: context.cluster.lease_end(), ..context.snapshot() };
                // The next round finds out why, if this fails.
                context.cluster.catalog.commit(Transaction::replacing(&stored.key, Some(&stored), &job)).await.ok();
            }
            Err(error) => tracing::warn!(%error, "cannot renew the job's lease"),
        }
    }
}

/// Moves the job to the history. False if it is no longer this coordinator's.
async fn file_away(context: &Context, job: &v1::Job) -> Result<bool> {
    while let Some(stored) = owned_record(context).await? {
        let change =
            Transaction::default().if_unchanged(&stored).delete(&stored.key).put(&keys::history(context.id), job);
        if context.cluster.catalog.commit(change).await?.is_applied() {
            return Ok(true);
        }
    }
    Ok(false)
}
