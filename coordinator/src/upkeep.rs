//! What a coordinator does unasked: watch the nodes, adopt jobs, collect garbage, apply rules, repair and scrub.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use restripe_common::{Error, Result, metrics::Gauges};
use restripe_model::JobId;
use restripe_proto::v1::{self, job_spec::Work};
use tokio::time::{Instant, sleep, timeout};

use crate::{catalog::keys, cluster::Cluster, engine::Transaction, garbage::Collected, jobs, lifecycle::Lifecycle};

const TICK: Duration = Duration::from_secs(1);
const TRASH_INTERVAL: Duration = Duration::from_secs(30);
const SURVEY_INTERVAL: Duration = Duration::from_secs(30);
/// Surveys of a large cluster take at most this share of the time.
const SURVEY_DUTY: u32 = 20;
/// Coordinators' clocks may differ by this much. A date further ahead came from a wrong clock.
const CLOCK_SKEW: Duration = Duration::from_secs(60);
const SLOWEST_SCRUB_BYTES_PER_SECOND: u64 = 8 << 20;

/// What the coordinator's own process may ask of it.
#[derive(Clone)]
pub struct Monitor {
    cluster: Arc<Cluster>,
    reaches_catalog: Arc<AtomicBool>,
    /// The latest survey made for [`Monitor::overview`], and when it goes stale.
    surveyed: Arc<tokio::sync::Mutex<Option<(v1::ClusterStatus, Instant)>>>,
}

impl Monitor {
    /// Fails if the catalog cannot be read, or has no room for more.
    pub fn health(&self) -> Result<()> {
        if !self.reaches_catalog.load(Ordering::Relaxed) {
            return Err(Error::unreachable("the catalog cannot be read"));
        }
        self.cluster.catalog.engine().condition().check_room()
    }

    /// The status and the jobs. Any number of watchers share one survey.
    pub async fn overview(&self) -> Result<(v1::ClusterStatus, Vec<v1::Job>)> {
        let (mut surveyed, began) = (self.surveyed.lock().await, Instant::now());
        let (status, stale_at) = match surveyed.take().filter(|(_, stale_at)| began < *stale_at) {
            Some(fresh) => fresh,
            None => (self.cluster.survey(drop).await?, began + (began.elapsed() * SURVEY_DUTY).min(SURVEY_INTERVAL)),
        };
        let status = surveyed.insert((status, stale_at)).0.clone();
        Ok((status, self.cluster.list_jobs().await?))
    }
}

pub fn start(cluster: &Arc<Cluster>) -> Monitor {
    let reaches_catalog = Arc::new(AtomicBool::new(true));
    cluster.spawn(watch_nodes(cluster.clone(), reaches_catalog.clone()));
    cluster.spawn(watch_jobs(cluster.clone()));
    cluster.spawn(collect_garbage(cluster.clone()));
    cluster.spawn(watch_catalog(cluster.clone()));
    cluster.spawn(watch_health(cluster.clone()));
    cluster.spawn(apply_rules(cluster.clone()));
    Monitor { cluster: cluster.clone(), reaches_catalog, surveyed: Arc::default() }
}

fn log_failure<T>(what: &str, result: Result<T>) -> Option<T> {
    result.inspect_err(|error| tracing::warn!("cannot {what}: {error}")).ok()
}

async fn watch_nodes(cluster: Arc<Cluster>, reaches_catalog: Arc<AtomicBool>) {
    let nodes = cluster.metrics.gauges("nodes", "Nodes, by state");
    let space = cluster.metrics.gauges("space_bytes", "Payload stored on nodes that are up, and room for more");
    loop {
        let all = cluster.roster.directory().nodes;
        let up = || all.iter().filter(|node| node.up);
        nodes.set(&[("state", "up")], up().count() as u64);
        nodes.set(&[("state", "down")], (all.len() - up().count()) as u64);
        space.set(&[("state", "stored")], up().map(|node| node.stored_bytes).sum());
        space.set(&[("state", "free")], up().map(|node| node.free_bytes).sum());
        sleep(TICK).await;
        reaches_catalog
            .store(log_failure("look at the nodes", cluster.probe_nodes().await).is_some(), Ordering::Relaxed);
    }
}

async fn watch_jobs(cluster: Arc<Cluster>) {
    let running = cluster.metrics.gauge("jobs_running", "Jobs that this coordinator runs");
    let progress = cluster.metrics.gauges("job_bytes", "Object bytes that a running job has done, and has in all");
    loop {
        log_failure("look for jobs", cluster.adopt_jobs().await);
        let jobs = cluster.jobs.running();
        running.set(jobs.len() as i64);
        progress.clear();
        for job in jobs {
            let (id, report) = (JobId::parse(&job.id).unwrap_or_default().to_string(), job.report.unwrap_or_default());
            for (state, bytes) in [("done", report.done_bytes), ("total", report.total_bytes)] {
                progress.set(&[("job", &id), ("kind", jobs::kind(job.spec.as_ref())), ("state", state)], bytes);
            }
        }
        sleep(TICK).await;
    }
}

async fn watch_catalog(cluster: Arc<Cluster>) {
    let is_short = cluster.metrics.gauge("catalog_short_of_space", "1 while the catalog is full or nearly so");
    let mut was_ailing = false;
    loop {
        let failure = cluster.catalog.tidy().await.err().map(|error| format!("cannot tidy the catalog: {error}"));
        let warning = cluster.catalog.engine().condition().warning().map(str::to_owned);
        is_short.set(warning.is_some().into());
        // Such a state can last for days, and the log may be on the same disk.
        let warning = warning.or(failure);
        if std::mem::replace(&mut was_ailing, warning.is_some()) != warning.is_some() {
            tracing::warn!("{}", warning.as_deref().unwrap_or("the catalog is well again"));
        }
        sleep(TICK).await;
    }
}

async fn collect_garbage(cluster: Arc<Cluster>) {
    let (mut changes, mut last) = (cluster.roster.changes(), None::<Instant>);
    let mut nodes_changed = false;
    loop {
        if !cluster.roster.is_restoring() && !cluster.catalog.engine().condition().is_unwritable() {
            let expired = log_failure("expire writes", cluster.expire_intents().await).unwrap_or(0);
            if expired > 0 || nodes_changed || last.is_none_or(|last| last.elapsed() >= TRASH_INTERVAL) {
                log_failure("collect garbage", cluster.collect_all(&mut Collected::default()).await);
                log_failure("trim the list of jobs", cluster.trim_job_history().await);
                log_failure("close old lanes", cluster.catalog.close_abandoned_lanes().await);
                last = Some(Instant::now());
            }
        }
        nodes_changed = timeout(TICK, changes.changed()).await.is_ok();
    }
}

async fn apply_rules(cluster: Arc<Cluster>) {
    let mut lifecycle = Lifecycle::default();
    loop {
        sleep(TICK).await;
        if cluster.is_witnessed() && !cluster.roster.is_restoring() {
            log_failure("apply the lifecycle rules", lifecycle.tend(&cluster, cluster.config.lifecycle_rate).await);
        }
    }
}

async fn watch_health(cluster: Arc<Cluster>) {
    let config = cluster.config;
    let gauge = |name: &str, help: &str| cluster.metrics.gauge(name, help);
    let (objects, degraded) =
        (gauge("objects", "Objects stored"), gauge("degraded_stripes", "Stripes that lack some shards"));
    let (lost, misplaced) = (
        gauge("lost_stripes", "Stripes that cannot be read"),
        gauge("misplaced_stripes", "Stripes with too many shards in a zone"),
    );
    let damaged = gauge("damaged_records", "Catalog records that fail their check");
    let by_code: Gauges = cluster.metrics.gauges("code_stored_bytes", "Payload stored, by code");
    let interval = config.repair_after.map_or(SURVEY_INTERVAL, |after| (after / 2).clamp(TICK, SURVEY_INTERVAL));
    let (mut changes, mut ailing_since) = (cluster.roster.changes(), None::<Instant>);
    loop {
        let began = Instant::now();
        if let Some(status) = log_failure("survey the cluster", cluster.survey(drop).await) {
            objects.set(status.objects as i64);
            degraded.set(status.degraded_stripes as i64);
            lost.set(status.lost_stripes as i64);
            misplaced.set(status.misplaced_stripes as i64);
            damaged.set(status.damaged_records as i64);
            by_code.clear();
            status.codes.iter().for_each(|(code, usage)| by_code.set(&[("code", code)], usage.stored_bytes));

            // After a restore, repair may find the shards of stripes that look lost.
            let is_ailing = status.degraded_stripes + status.misplaced_stripes + status.lost_stripes > 0;
            ailing_since = is_ailing.then(|| ailing_since.unwrap_or(began));
            if !is_ailing {
                log_failure("confirm a new disk", cluster.confirm_lone_replacement(false).await);
            }
            if let Some(after) =
                config.repair_after.filter(|&after| ailing_since.is_some_and(|since| since.elapsed() >= after))
            {
                let repair = Work::Repair(v1::job_spec::Repair { spare_down_under_ms: after.as_millis() as u64 });
                log_failure("start a repair", start_if_due(&cluster, repair, 0, after, true).await);
            }
            if let Some(every) = config.scrub_every {
                let stored_bytes: u64 = status.codes.values().map(|usage| usage.stored_bytes).sum();
                let rate = (2 * stored_bytes / every.as_secs().max(1)).max(SLOWEST_SCRUB_BYTES_PER_SECOND);
                log_failure(
                    "start a scrub",
                    start_if_due(&cluster, Work::Scrub(v1::job_spec::Scrub {}), rate, every, false).await,
                );
            }
        }
        sleep((began.elapsed() * SURVEY_DUTY).clamp(TICK, 10 * SURVEY_INTERVAL)).await;
        timeout(interval - TICK, changes.changed()).await.ok();
    }
}

/// Starts `work` unless it is running or last began less than `interval` ago. Of several coordinators, one wins.
async fn start_if_due(
    cluster: &Arc<Cluster>,
    work: Work,
    rate_limit: u64,
    interval: Duration,
    is_first_due: bool,
) -> Result<()> {
    let spec = v1::JobSpec { work: Some(work), rate_limit, automatic: true };
    let (kind, now_ms) = (jobs::kind(Some(&spec)), cluster.host.now_ms());
    let key = keys::schedule(kind);
    let (revision, before) = cluster.catalog.get_replaceable::<v1::Schedule>(&key).await?;
    if before.is_some_and(|before| is_recent(before.last_ms, now_ms, interval)) {
        return Ok(());
    }
    if cluster.catalog.all::<v1::Job>(keys::JOBS).await?.iter().any(|job| jobs::kind(job.value.spec.as_ref()) == kind) {
        return Ok(());
    }
    let claim = Transaction::default().if_at(&key, revision).put(&key, &v1::Schedule { last_ms: now_ms });
    if cluster.catalog.commit(claim).await?.is_applied() && (revision > 0 || is_first_due) {
        cluster.start_job(JobId::random(&*cluster.host), spec).await?;
    }
    Ok(())
}

fn is_recent(then_ms: u64, now_ms: u64, interval: Duration) -> bool {
    let limit = if then_ms > now_ms { interval.min(CLOCK_SKEW) } else { interval };
    Duration::from_millis(then_ms.abs_diff(now_ms)) < limit
}
