//! What a coordinator does unasked: probe the nodes, adopt jobs, collect garbage, apply rules, repair, widen,
//! scrub, flush, compact, keep the locks' clock, seal secrets and tend the buckets' counts.
//!
//! Each is a loop that only decides when. A failure is logged, and the next round tries again. A loop that panics is
//! started again by [`restripe_common::Workers`].

mod flushes;
mod gauges;
mod lifecycle;
mod monitor;
mod secrets;
mod usage;

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use futures::{FutureExt, StreamExt, stream};
pub use lifecycle::Lifecycle;
pub use monitor::Monitor;
use restripe_common::{Result, timeouts::Stopwatch};
use restripe_model::{JobId, JobKind, limits::CLOCK_SKEW};
use restripe_proto::v1::{self, job_spec::Work};
use restripe_replication::Access;
use tokio::time::{Instant, sleep, timeout};

use self::{gauges::Gauges, monitor::AUDIT_DUTY};
use crate::{
    Config,
    catalog::{Catalog, Idleness, RECEIPT_LIFETIME, Transaction, clock, engine::Condition, keys},
    copies::CopyTracker,
    garbage::{Collected, Collector},
    health::{Degraded, Health},
    instance::Instance,
    intents::Intents,
    jobs::{Scheduler, records},
    membership::Membership,
    namespace::{AccessKeys, Holds, Inline},
    packs::{Flusher, bins::MIN_SOURCES},
    rework::Reworker,
};

const TICK: Duration = Duration::from_secs(1);
/// One more than fit in a probe's timeout.
const PROBE_ROUNDS: usize = 4;
const AUDIT_INTERVAL: Duration = Duration::from_secs(30);
/// The shortest and the longest.
const WIDENING_INTERVALS: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(600)];
const TRASH_INTERVAL: Duration = Duration::from_secs(30);
const SLOWEST_SCRUB_BYTES_PER_SECOND: u64 = 8 << 20;
/// How many intervals pass before a compaction that changed nothing is tried again.
const FRUITLESS_COMPACTION_DELAY: u32 = 36;

fn log_failure<T>(what: &str, result: Result<T>) -> Option<T> {
    result.inspect_err(|error| tracing::warn!("cannot {what}: {error}")).ok()
}

pub struct Background {
    pub instance: Arc<Instance>,
    pub catalog: Arc<Catalog>,
    pub membership: Arc<Membership>,
    pub intents: Arc<Intents>,
    pub collector: Arc<Collector>,
    pub scheduler: Arc<Scheduler>,
    pub health: Arc<Health>,
    pub holds: Arc<Holds>,
    pub copies: Arc<CopyTracker>,
    pub inline: Arc<Inline>,
    pub access_keys: Arc<AccessKeys>,
    pub flusher: Arc<Flusher>,
    pub reworker: Arc<Reworker>,
    pub lifecycle: Arc<Lifecycle>,
    pub config: Config,
}

impl Background {
    pub fn start(self: Arc<Self>) -> Monitor {
        let Self { instance, catalog, membership, health, .. } = &*self;
        let monitor = Monitor::new(instance.workers.clone(), catalog.clone(), membership.clone(), health.clone());
        let (watched, gauges) = (monitor.clone(), Arc::new(Gauges::new(&instance.metrics)));
        self.keep_running("nodes", move |own| own.watch_nodes(watched.clone()));
        let shared = gauges.clone();
        self.keep_running("bucket gauges", move |own| own.publish_usage(shared.clone()));
        self.keep_running("usage", Self::tend_usage);
        self.keep_running("gauges", move |own| own.publish_gauges(gauges.clone()));
        self.keep_running("orphans", Self::watch_jobs);
        self.keep_running("garbage", Self::collect_garbage);
        self.keep_running("catalog", Self::watch_catalog);
        self.keep_running("audit", Self::audit);
        self.keep_running("repair", Self::watch_for_repairs);
        self.keep_running("widening", Self::watch_for_narrowed_groups);
        self.keep_running("lifecycle", Self::apply_rules);
        self.keep_running("receipts", Self::expire_receipts);
        self.keep_running("flush", Self::flush_inline_packs);
        self.keep_running("clock", Self::keep_clock);
        self.keep_running("secrets", Self::seal_secrets);
        monitor
    }

    fn keep_running<F>(self: &Arc<Self>, name: &'static str, work: impl Fn(Arc<Self>) -> F + Send + Sync + 'static)
    where
        F: Future<Output = ()> + Send,
    {
        let own = self.clone();
        self.instance.workers.keep_running(name, move || work(own.clone()));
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

    async fn keep_clock(self: Arc<Self>) {
        let ages = Idleness::default();
        loop {
            sleep(TICK).await;
            if self.is_serving() && !self.catalog.condition().is_unwritable() {
                log_failure("keep the locks' clock", clock::keep(&self.catalog, &ages).await);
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

    async fn publish_gauges(self: Arc<Self>, gauges: Arc<Gauges>) {
        let Self { copies, config, .. } = &*self;
        loop {
            gauges.set_nodes(&self.membership.table().directory().nodes);
            gauges.set_jobs(self.scheduler.running());
            self.health.rolling().inspect(|status| gauges.set_health(status));
            let condition = self.catalog.condition();
            gauges.set("catalog_short_of_space", condition.is_short_of_space().into());
            gauges.set("catalog_may_lose_commits", matches!(condition, Condition::AtRisk(_)).into());
            gauges.set("catalog_copies", copies.holders().len() as u64);
            gauges.set("catalog_copy_lag_seconds", copies.lag().map_or(0, |(lag, _)| lag.as_secs()));
            gauges.set("catalog_lacking_epochs", self.catalog.history().lacks.len() as u64);
            gauges.set("scrub_interval_seconds", config.scrub_every.unwrap_or_default().as_secs());
            if let Ok(Ok(Some(age))) = timeout(TICK, self.health.advisor.scrub_age()).await {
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

    async fn collect_garbage(self: Arc<Self>) {
        let table = self.membership.table();
        let (mut changes, mut nodes_changed, mut last) = (table.changes(), false, None::<Instant>);
        loop {
            if self.is_serving() && !self.catalog.condition().is_unwritable() {
                let has_expired = log_failure("expire writes", self.intents.expire().await) > Some(0);
                let has_lapsed = log_failure("expire holds", self.holds.expire().await) > Some(0);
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

    async fn apply_rules(self: Arc<Self>) {
        let mut last_pass = Default::default();
        loop {
            sleep(TICK).await;
            if self.is_serving() && self.catalog.copied().obstacle().is_none() {
                log_failure("apply the lifecycle rules", self.lifecycle.apply(&mut last_pass).await);
            }
        }
    }

    /// Keeps the repair queue up to date, and starts a repair once something has been in it for long enough.
    async fn watch_for_repairs(self: Arc<Self>) {
        let (mut changes, mut degraded_since) = (self.membership.table().changes(), None::<Instant>);
        loop {
            timeout(TICK, changes.changed()).await.ok();
            let began = Instant::now();
            if self.catalog.admit(Access::Read).await.is_err() {
                continue;
            }
            // Lost stripes count too: after a restore, a repair may find their shards.
            let Some(()) = log_failure("review the stripes", self.health.review().await) else { continue };
            let needs_repair = self.health.has_any(Degraded::needs_repair);
            degraded_since = (needs_repair && self.is_serving()).then(|| degraded_since.unwrap_or(began));
            if let (Some(since), Some(after)) = (degraded_since, self.config.repair_after)
                && since.elapsed() >= after
            {
                let repair = Work::Repair(v1::job_spec::Repair { spare_down_under_ms: after.as_millis() as u64 });
                log_failure("start a repair", self.start_if_due(JobKind::Repair, repair, 0, after).await);
            }
        }
    }

    /// Starts to widen as soon as the nodes allow it. If that leaves some groups as they were, it waits ever longer.
    async fn watch_for_narrowed_groups(self: Arc<Self>) {
        let mut interval = WIDENING_INTERVALS[0];
        loop {
            sleep(TICK).await;
            if !self.health.has_any(|group| group.can_widen) {
                interval = WIDENING_INTERVALS[0];
            } else if self.is_serving() && self.catalog.history().lacks.is_empty() {
                let work = Work::Widen(Default::default());
                let started = self.start_if_due(JobKind::Widen, work, self.config.lifecycle_rate, interval).await;
                if log_failure("start widening", started) != Some(false) {
                    interval = (2 * interval).min(WIDENING_INTERVALS[1]);
                }
            }
        }
    }

    /// Audits the cluster again and again: a small one often, and a large one for a small share of the time.
    async fn audit(self: Arc<Self>) {
        let mut left_by_compaction = None;
        loop {
            self.catalog.admit(Access::Change).await.ok();
            // A pause of this process must not lengthen the rest that follows.
            let mut stopwatch = Stopwatch::default();
            let audited = stopwatch.wait(Duration::MAX, self.health.audit()).await;
            let audited = audited.and_then(|own| log_failure("audit the cluster", own)).filter(|_| self.is_serving());
            if audited.as_ref().is_some_and(|own| own.degraded_stripes + own.misplaced_stripes + own.lost_stripes == 0)
            {
                log_failure("confirm a new disk", self.membership.confirm_lone_replacement(false).await);
            }
            let (rest, mut rested) = (self.rest_after_audit(stopwatch.elapsed, audited.is_some()), false);
            let mut rest = std::pin::pin!(rest);
            // The rest may be long, and scrubs and compactions keep their own times.
            while !rested {
                if let Some(status) = audited.as_ref().filter(|_| self.is_serving()) {
                    self.start_scrub(status.codes.values().map(|usage| usage.stored_bytes).sum()).await;
                    self.start_compaction(status, &mut left_by_compaction).await;
                }
                rested = tokio::select! {
                    biased;
                    () = &mut rest => true,
                    () = self.health.until_audit_is_wanted() => true,
                    () = sleep(2 * AUDIT_INTERVAL) => false,
                };
            }
        }
    }

    async fn rest_after_audit(&self, took: Duration, has_worked: bool) {
        let least = self.config.repair_after.map_or(AUDIT_INTERVAL, |after| (after / 2).clamp(TICK, AUDIT_INTERVAL));
        let (began, origin, table) = (Instant::now(), self.catalog.origin(), self.membership.table());
        let (fleet_before, runs_before) = (table.fleet(), table.runs());
        while began.elapsed() < least.max(took * AUDIT_DUTY) {
            sleep(TICK).await;
            // A change of hosts or zones can make any stripe misplaced. And only an audit finds the groups that other
            // coordinators have written, which a node that has gone down may hold.
            let is_wanted = !has_worked
                || self.catalog.origin() != origin
                || !Arc::ptr_eq(&table.fleet(), &fleet_before)
                || (!self.catalog.engine().is_exclusive() && table.runs() != runs_before);
            if is_wanted
                && began.elapsed() >= (took * AUDIT_DUTY).min(10 * AUDIT_INTERVAL)
                && (has_worked || self.is_serving())
            {
                return;
            }
        }
    }

    async fn start_scrub(&self, stored_bytes: u64) {
        if let Some(every) = self.config.scrub_every {
            if self.health.advisor.scrub_age().await == Ok(None) {
                log_failure("start the clock for scrubs", self.health.advisor.note_scrub().await);
            }
            let rate = (2 * stored_bytes / every.as_secs().max(1)).max(SLOWEST_SCRUB_BYTES_PER_SECOND);
            log_failure(
                "start a scrub",
                self.start_if_due(JobKind::Scrub, Work::Scrub(Default::default()), rate, every).await,
            );
        }
    }

    /// `before` is how things stood when the last one started. While that has not changed, another would do no better.
    async fn start_compaction(&self, status: &v1::ClusterStatus, before: &mut Option<(u64, u64)>) {
        let config = &self.config;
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
        // For work that is not urgent, the first record only starts the clock.
        let is_urgent = matches!(kind, JobKind::Repair | JobKind::Widen);
        let is_ours = self.catalog.commit(claim).await?.is_applied() && (revision.is_some() || is_urgent);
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
