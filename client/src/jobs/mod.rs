//! Starting, watching and cancelling jobs. They run on the coordinator, and go on if the caller leaves.

mod report;
mod trace;

use std::time::Duration;

pub use report::{Conversion, Job, JobState, NodeTraffic, Rebalance, Rewind, Route, Traffic, Upkeep};
use restripe_common::Reason;
use restripe_model::{ContentId, JobId};
use restripe_proto::v1::{self, job_spec, job_spec::Work};
use restripe_transfer::call;

use self::trace::Trace;
use crate::{Client, Error, ErrorKind, Method, Result, Scheme, client::Session, objects::no_cheap_repair};

/// Watches in a row that may break before they give any news.
const MAX_SILENT_WATCHES: usize = 5;

/// How to convert.
#[derive(Clone, Debug)]
#[must_use]
pub struct ConvertOptions {
    spec: job_spec::Convert,
    rate_limit: u64,
}

impl ConvertOptions {
    /// Converts to `to` with the least traffic, through the coordinator.
    pub fn new(to: Scheme) -> Self {
        Self { spec: job_spec::Convert { to: to.to_string(), ..Default::default() }, rate_limit: 0 }
    }

    /// Where the arithmetic runs.
    pub fn route(mut self, route: Route) -> Self {
        self.spec.direct = route == Route::Direct;
        self
    }

    /// A costlier method, as a baseline.
    pub fn method(mut self, method: Method) -> Self {
        self.spec.set_method(match method {
            Method::Reencode => job_spec::convert::Method::Reencode,
            Method::WholeShards => job_spec::convert::Method::WholeShards,
            _ => job_spec::convert::Method::Optimal,
        });
        self
    }

    /// Has nodes verify the contents of every shard first, which costs disk reads and no traffic.
    pub fn verify(mut self, verify: bool) -> Self {
        self.spec.verify = verify;
        self
    }

    /// Re-encodes objects that do not have [cheap repair](crate::PutOptions::cheap_repair). Those that have it keep it in
    /// any conversion to a code that can.
    pub fn cheap_repair(mut self, cheap_repair: bool) -> Self {
        self.spec.cheap_repair = cheap_repair;
        self
    }

    /// Reports what the conversion would move and store, and changes nothing.
    pub fn dry_run(mut self, dry_run: bool) -> Self {
        self.spec.dry_run = dry_run;
        self
    }

    /// Fails unless the key holds this version.
    #[doc(hidden)]
    pub fn only(mut self, content: ContentId) -> Self {
        self.spec.content = content.to_vec();
        self
    }

    /// Holds the payload read and written to this many bytes a second.
    pub fn limit_rate(self, bytes_per_second: Option<u64>) -> Self {
        Self { rate_limit: bytes_per_second.unwrap_or(0), ..self }
    }
}

impl Client {
    async fn start(&self, work: Work, rate_limit: Option<u64>) -> Result<Job> {
        // An older coordinator would ignore the request. It does not know this call either.
        if matches!(&work, Work::Convert(spec) if spec.cheap_repair)
            && let Err(error) = call!(self, assess_content, v1::Id { id: ContentId::default().to_vec() }).await
        {
            return Err(if error.reason() == Some(Reason::UnknownCall) { no_cheap_repair() } else { error });
        }
        let spec = v1::JobSpec { work: Some(work), rate_limit: rate_limit.unwrap_or(0), automatic: false };
        Job::new(
            call!(
                self,
                start_job,
                v1::StartJobRequest { id: JobId::random(self.platform()).to_vec(), spec: Some(spec) }
            )
            .await?,
        )
    }

    /// Starts converting one object. See [`Client::wait`].
    pub async fn convert(&self, key: &str, options: &ConvertOptions) -> Result<Job> {
        self.start(
            Work::Convert(job_spec::Convert { key: key.to_owned(), ..options.spec.clone() }),
            Some(options.rate_limit),
        )
        .await
    }

    /// Starts converting every object whose key starts with `prefix`, noncurrent versions included.
    pub async fn convert_prefix(&self, prefix: &str, options: &ConvertOptions) -> Result<Job> {
        let spec = job_spec::Convert { key: prefix.to_owned(), is_prefix: true, ..options.spec.clone() };
        self.start(Work::Convert(spec), Some(options.rate_limit)).await
    }

    /// Starts making each key under `prefix` what it was at a time, which is in milliseconds since 1970. That adds
    /// versions and delete markers, and copies and removes nothing. The bucket's versioning must be enabled.
    pub async fn rewind(&self, prefix: &str, to_ms: u64, dry_run: bool) -> Result<Job> {
        self.start(Work::Rewind(job_spec::Rewind { prefix: prefix.to_owned(), to_ms, dry_run }), None).await
    }

    /// Starts rebuilding lost shards, the most endangered stripes first.
    pub async fn repair(&self, bytes_per_second: Option<u64>) -> Result<Job> {
        self.start(Work::Repair(job_spec::Repair::default()), bytes_per_second).await
    }

    /// Starts verifying every shard where it lies.
    pub async fn scrub(&self, bytes_per_second: Option<u64>) -> Result<Job> {
        self.start(Work::Scrub(job_spec::Scrub {}), bytes_per_second).await
    }

    /// Starts moving every shard off a node, named by its id or its address.
    pub async fn drain(&self, node: &str, bytes_per_second: Option<u64>) -> Result<Job> {
        self.start(Work::Drain(job_spec::Drain { node: node.to_owned(), ..Default::default() }), bytes_per_second).await
    }

    /// Starts moving shards from full nodes to empty ones. A dry run reports what it would move.
    pub async fn rebalance(&self, dry_run: bool, bytes_per_second: Option<u64>) -> Result<Job> {
        self.start(Work::Rebalance(job_spec::Rebalance { dry_run }), bytes_per_second).await
    }

    /// Starts collecting garbage, and compacting packs that are thin or tiny.
    pub async fn gc(&self) -> Result<Job> {
        self.start(Work::Gc(job_spec::Gc::default()), None).await
    }

    /// Like [`Client::gc`], and also deletes every shard that the catalog does not know.
    ///
    /// After a restore, those include the shards of all objects stored since the backup.
    pub async fn gc_unknown(&self) -> Result<Job> {
        self.start(Work::Gc(job_spec::Gc { unknown: true, purge: false }), None).await
    }

    /// Like [`Client::gc`], and also rewrites every pack that holds any bytes of a deleted object, and the catalog.
    pub async fn gc_purge(&self) -> Result<Job> {
        self.start(Work::Gc(job_spec::Gc { unknown: false, purge: true }), None).await
    }

    /// Running and recent jobs, without their traffic by node.
    pub async fn jobs(&self) -> Result<Vec<Job>> {
        call!(self, list_jobs, v1::Empty {}).await?.jobs.into_iter().map(Job::new).collect()
    }

    /// Asks a job to stop, which takes up to a second. What it has done stays done.
    pub async fn cancel(&self, id: &str) -> Result<()> {
        call!(self, cancel_job, v1::Id { id: id.parse::<JobId>()?.to_vec() }).await.map(drop)
    }

    /// Waits for a job to end, however it ends: see [`Job::check`]. Its transfers become `tracing` events.
    pub async fn wait(&self, id: &str, mut on_progress: impl FnMut(&Job)) -> Result<Job> {
        self.session().watch(id, |job, _| on_progress(job)).await
    }
}

#[doc(hidden)]
impl Session {
    /// Starts emptying a node, or all of a host's.
    pub async fn drain_any(&self, nodes: job_spec::Drain, bytes_per_second: Option<u64>) -> Result<Job> {
        self.start(Work::Drain(nodes), bytes_per_second).await
    }

    pub async fn undrain_any(&self, nodes: job_spec::Drain) -> Result<()> {
        call!(self, undrain, nodes).await.map(drop)
    }

    /// Like [`Client::wait`], and also hands over the transfers since the last update.
    pub async fn watch(&self, id: &str, mut on_update: impl FnMut(&Job, Vec<v1::job_update::Event>)) -> Result<Job> {
        let (request, mut trace) = (v1::Id { id: id.parse::<JobId>()?.to_vec() }, Trace::default());
        let lost = |error: Error| {
            Error::from_code(error.code(), format!("{error}. Job {id} goes on when a coordinator is back"))
        };
        let (mut silent_watches, mut is_first_watch) = (0, true);
        loop {
            let mut updates = call!(self, watch_job, request.clone())
                .await
                .map_err(|error| if is_first_watch { error } else { lost(error) })?;
            let error = loop {
                let update = match updates.message().await {
                    Ok(Some(update)) => update,
                    Ok(None) => break Error::unreachable("the coordinator hung up"),
                    Err(status) => break Error::from(status),
                };
                // A later watch may repeat events.
                let events = if is_first_watch { update.events } else { Vec::new() };
                events.iter().for_each(|event| trace.record(id, event));
                let job = Job::new(update.job.unwrap_or_default())?;
                on_update(&job, events);
                silent_watches = 0;
                if job.state != JobState::Running {
                    trace.finish(&job);
                    return Ok(job);
                }
            };
            (silent_watches, is_first_watch) = (silent_watches + 1, false);
            match error.kind() {
                ErrorKind::Unreachable if silent_watches < MAX_SILENT_WATCHES => self.shared.coordinators.move_on(),
                ErrorKind::Unreachable => return Err(lost(error)),
                _ => return Err(error),
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
}
