//! What a coordinator does unasked: probe the nodes, adopt jobs, collect garbage, apply rules, repair, scrub and
//! compact.
//!
//! Each is a loop that only decides when. A failure is logged, and the next round tries again.

mod gauges;
mod lifecycle;
mod monitor;

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use futures::{FutureExt, StreamExt, stream};
pub use lifecycle::Lifecycle;
pub use monitor::Monitor;
use restripe_common::Result;
use restripe_model::{JobId, JobKind};
use restripe_proto::v1::{self, job_spec::Work};
use restripe_replication::Access;
use tokio::time::{Instant, sleep, timeout};

use self::{gauges::Gauges, monitor::SCAN_DUTY};
use crate::{
    Config,
    catalog::{Catalog, RECEIPT_LIFETIME, Transaction, keys},
    copies::CopyTracker,
    garbage::{Collected, Collector},
    health::Health,
    instance::Instance,
    intents::Intents,
    jobs::{Scheduler, records},
    membership::Membership,
    namespace::Holds,
    packs::bins::MIN_SOURCES,
};

const TICK: Duration = Duration::from_secs(1);
/// One more than fit in a probe's timeout.
const PROBE_ROUNDS: usize = 4;
const SCAN_INTERVAL: Duration = Duration::from_secs(30);
const TRASH_INTERVAL: Duration = Duration::from_secs(30);
/// Coordinators' clocks may differ by this much. A date further ahead came from a wrong clock.
const CLOCK_SKEW: Duration = Duration::from_secs(60);
const SLOWEST_SCRUB_BYTES_PER_SECOND: u64 = 8 << 20;
/// How many intervals pass before a compaction that changed nothing is tried again.
const FRUITLESS_COMPACTION_DELAY: u32 = 36;

fn log_failure<T>(what: &str, result: Result<T>) -> Option<T> {
    result.inspect_err(|error| tracing::warn!("cannot {what}: {error}")).ok()
}

#[derive(derive_new::new)]
pub struct Background {
    instance: Arc<Instance>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    intents: Arc<Intents>,
    collector: Arc<Collector>,
    scheduler: Arc<Scheduler>,
    health: Arc<Health>,
}

impl Background {
    pub fn start(
        self: Arc<Self>,
        lifecycle: Lifecycle,
        holds: Arc<Holds>,
        copies: Arc<CopyTracker>,
        config: Config,
    ) -> Monitor {
        let monitor = Monitor::new(self.catalog.clone(), self.membership.clone(), self.health.clone());
        self.instance.spawn(self.clone().watch_nodes(monitor.clone()));
        self.instance.spawn(self.clone().publish_gauges(Gauges::new(&self.instance.metrics), copies, config));
        self.instance.spawn(self.clone().watch_jobs());
        self.instance.spawn(self.clone().collect_garbage(holds));
        self.instance.spawn(self.clone().watch_catalog());
        self.instance.spawn(self.clone().watch_health(config));
        self.instance.spawn(self.clone().apply_rules(Arc::new(lifecycle)));
        self.instance.spawn(self.clone().expire_receipts());
        monitor
    }

    fn is_serving(&self) -> bool {
        self.catalog.check(Access::Change).is_ok()
    }

    /// Goes by revisions and its own timer, so that no clock has to be right.
    async fn expire_receipts(self: Arc<Self>) {
        loop {
            let revision = self.catalog.engine().revision().await;
            sleep(RECEIPT_LIFETIME).await;
            if let Some(revision) = revision.ok().filter(|_| self.is_serving()) {
                log_failure("remove old receipts", self.catalog.expire_receipts(revision).await);
            }
        }
    }

    async fn watch_nodes(self: Arc<Self>, monitor: Monitor) {
        // Rounds overlap, so that one silent node does not delay the news of another.
        let ticks = stream::repeat(()).then(|()| sleep(TICK));
        let round = async |()| {
            let probed = log_failure("look at the nodes", self.membership.probe_routinely().await);
            monitor.has_lost_catalog.store(probed.is_none(), Ordering::Relaxed);
        };
        ticks.for_each_concurrent(PROBE_ROUNDS, &round).boxed().await;
    }

    async fn publish_gauges(self: Arc<Self>, gauges: Gauges, copies: Arc<CopyTracker>, config: Config) {
        loop {
            gauges.set_nodes(&self.membership.table().directory().nodes);
            gauges.set_jobs(self.scheduler.running());
            self.health.rolling().inspect(|status| gauges.set_health(status));
            gauges.set("catalog_short_of_space", self.catalog.condition().warning().is_some().into());
            gauges.set("catalog_copies", copies.holders().len() as u64);
            gauges.set("catalog_copy_lag_seconds", copies.lag().map_or(0, |(lag, _)| lag.as_secs()));
            gauges.set("catalog_lacking_epochs", self.catalog.history().lacks.len() as u64);
            gauges.set("scrub_interval_seconds", config.scrub_every.unwrap_or_default().as_secs());
            if let Ok(Ok(Some(age))) = timeout(TICK, self.health.scrub_age()).await {
                gauges.set("scrub_age_seconds", age.as_secs());
            }
            sleep(TICK / 2).await;
        }
    }

    async fn watch_jobs(self: Arc<Self>) {
        loop {
            if self.catalog.admit(Access::Change).await.is_ok() {
                log_failure("look for jobs", self.scheduler.adopt_orphans().await);
            }
            sleep(TICK).await;
        }
    }

    async fn watch_catalog(self: Arc<Self>) {
        let mut had_warning = false;
        loop {
            let failure = self.catalog.tidy().await.err().map(|error| format!("cannot tidy the catalog: {error}"));
            let warning = self.catalog.condition().warning().map(str::to_owned);
            // Only changes are logged: such a state can last for days, and the log may be on the same disk.
            let warning = warning.or(failure);
            if std::mem::replace(&mut had_warning, warning.is_some()) != warning.is_some() {
                tracing::warn!("{}", warning.as_deref().unwrap_or("the catalog is well again"));
            }
            sleep(TICK).await;
        }
    }

    async fn collect_garbage(self: Arc<Self>, holds: Arc<Holds>) {
        let table = self.membership.table();
        let (mut changes, mut nodes_changed, mut last) = (table.changes(), false, None::<Instant>);
        loop {
            if self.is_serving() && !self.catalog.condition().is_unwritable() {
                let has_expired = log_failure("expire writes", self.intents.expire().await) > Some(0);
                let has_lapsed = log_failure("expire holds", holds.expire().await) > Some(0);
                log_failure("delete empty packs", self.collector.retire_deserted_packs().await);
                if has_expired
                    || has_lapsed
                    || nodes_changed
                    || last.is_none_or(|last| last.elapsed() >= TRASH_INTERVAL)
                {
                    log_failure("collect garbage", self.collector.collect_all(&mut Collected::default()).await);
                    log_failure(
                        "trim the list of jobs",
                        records::trim_history(&self.catalog, self.instance.platform.now_ms()).await,
                    );
                    log_failure("close old lanes", self.catalog.close_abandoned_lanes().await);
                    last = Some(Instant::now());
                }
            }
            nodes_changed = timeout(TICK, changes.changed()).await.is_ok();
        }
    }

    async fn apply_rules(self: Arc<Self>, lifecycle: Arc<Lifecycle>) {
        let mut last_pass = Default::default();
        loop {
            sleep(TICK).await;
            if self.is_serving() && self.catalog.copied().obstacle().is_none() {
                log_failure("apply the lifecycle rules", lifecycle.apply(&mut last_pass).await);
            }
        }
    }

    async fn watch_health(self: Arc<Self>, config: Config) {
        let interval = config.repair_after.map_or(SCAN_INTERVAL, |after| (after / 2).clamp(TICK, SCAN_INTERVAL));
        let (mut changes, mut degraded_since) = (self.membership.table().changes(), None::<Instant>);
        let mut left_by_compaction = None;
        loop {
            let began = Instant::now();
            self.catalog.admit(Access::Change).await.ok();
            if let Some(status) =
                log_failure("scan the cluster", self.health.scan(drop).await).filter(|_| self.is_serving())
            {
                // Lost stripes count too: after a restore, a repair may find their shards.
                let needs_repair = status.degraded_stripes + status.misplaced_stripes + status.lost_stripes > 0;
                degraded_since = needs_repair.then(|| degraded_since.unwrap_or(began));
                self.start_upkeep(config, degraded_since, status.codes.values().map(|usage| usage.stored_bytes).sum())
                    .await;
                self.start_compaction(config, &status, &mut left_by_compaction).await;
            }
            let rest = async {
                sleep((began.elapsed() * SCAN_DUTY).clamp(TICK, 10 * SCAN_INTERVAL)).await;
                timeout(interval - TICK, changes.changed()).await.ok();
            };
            tokio::select! {
                biased;
                () = rest => {}
                () = self.health.until_scan_is_wanted() => {}
            }
        }
    }

    async fn start_upkeep(&self, config: Config, degraded_since: Option<Instant>, stored_bytes: u64) {
        match (degraded_since, config.repair_after) {
            (None, _) => _ = log_failure("confirm a new disk", self.membership.confirm_lone_replacement(false).await),
            (Some(since), Some(after)) if since.elapsed() >= after => {
                let repair = Work::Repair(v1::job_spec::Repair { spare_down_under_ms: after.as_millis() as u64 });
                log_failure("start a repair", self.start_if_due(JobKind::Repair, repair, 0, after).await);
            }
            _ => {}
        }
        if let Some(every) = config.scrub_every {
            if self.health.scrub_age().await == Ok(None) {
                log_failure("start the clock for scrubs", self.health.note_scrub().await);
            }
            let rate = (2 * stored_bytes / every.as_secs().max(1)).max(SLOWEST_SCRUB_BYTES_PER_SECOND);
            log_failure(
                "start a scrub",
                self.start_if_due(JobKind::Scrub, Work::Scrub(Default::default()), rate, every).await,
            );
        }
    }

    /// `before` is how things stood when the last one started. While that has not changed, another would do no better.
    async fn start_compaction(&self, config: Config, status: &v1::ClusterStatus, before: &mut Option<(u64, u64)>) {
        let now = (status.reclaimable_bytes, status.tiny_packs);
        let Some(every) = config.compact_every.filter(|_| now.0 > 0 || now.1 >= MIN_SOURCES as u64) else { return };
        let every = if *before == Some(now) { every.saturating_mul(FRUITLESS_COMPACTION_DELAY) } else { every };
        let started =
            self.start_if_due(JobKind::Compact, Work::Compact(Default::default()), config.lifecycle_rate, every);
        if log_failure("start a compaction", started.await) == Some(true) {
            *before = Some(now);
        }
    }

    /// Starts `work` unless it is running or last began less than `interval` ago. Of several coordinators, one wins.
    async fn start_if_due(&self, kind: JobKind, work: Work, rate_limit: u64, interval: Duration) -> Result<bool> {
        let (key, now_ms) = (keys::SCHEDULES.key(kind.name()), self.instance.platform.now_ms());
        let (revision, before) = self.catalog.get_replaceable(&key).await?;
        if before.is_some_and(|before| is_recent(before.last_ms, now_ms, interval))
            || self.catalog.all(keys::JOBS).await?.iter().any(|job| JobKind::of(&job.value) == kind)
        {
            return Ok(false);
        }
        let claim = Transaction::default().if_as_read(&key, revision).put(&key, &v1::Schedule { last_ms: now_ms });
        // Only a repair is urgent. For the others, the first record only starts the clock.
        let is_ours = self.catalog.commit(claim).await?.is_applied() && (revision.is_some() || kind == JobKind::Repair);
        if is_ours {
            let spec = v1::JobSpec { work: Some(work), rate_limit, automatic: true };
            self.scheduler.start(JobId::random(&*self.instance.platform), spec).await?;
        }
        Ok(is_ours)
    }
}

fn is_recent(then_ms: u64, now_ms: u64, interval: Duration) -> bool {
    let limit = if then_ms > now_ms { interval.min(CLOCK_SKEW) } else { interval };
    Duration::from_millis(then_ms.abs_diff(now_ms)) < limit
}
