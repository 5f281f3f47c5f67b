//! The cluster's health, as `status`, the operator's page, the metrics and repair see it.
//!
//! The catalog records only where shards should be. So a 6+3 stripe with one node down and one file missing shows as
//! degraded only because both nodes were asked. While there are few shards, each `status` asks about all of them.
//!
//! Past that it answers from the latest check that was made in the background, and says how old that is. The check
//! also counted each node's stripes. So if a node with 40,000 has gone down since, 40,000 show as degraded at once.

mod scan;

use std::{sync::Arc, time::Duration};

use derive_new::new;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use restripe_common::{Platform, Result};
use restripe_proto::v1;
use restripe_replication::{Access, Standing};
pub use scan::Degraded;
use tokio::{sync::Notify, time::Instant};

use self::scan::{Report, Scan};
use crate::{
    catalog::{Catalog, Transaction, keys, spelled},
    copies::CopyTracker,
    membership::Membership,
    placement::balance::TOLERANCE,
};

/// The records and shards that can be checked in a fraction of a second, on etcd too.
const QUICK_COST: usize = 20_000;
/// Groups that are tried, to tell whether a rebalance could move anything.
const SAMPLED_GROUPS: usize = 64;
/// The copies of the catalog are often behind for a moment.
const NOTABLE_LAG: Duration = Duration::from_secs(5);
const NEARLY_FULL_PERCENT: u64 = 90;
const SCRUBBED: &str = "scrubbed";

#[derive(new)]
pub struct Health {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    copies: Arc<CopyTracker>,
    scrub_every: Option<Duration>,
    /// The latest complete check, with its history's origin and when it began.
    #[new(default)]
    latest: Mutex<Option<(Report, u64, Instant)>>,
    /// Told when a caller had to make do with part of a check.
    #[new(default)]
    wants_scan: Notify,
}

impl Health {
    /// Checks every shard. `on_degraded` is told of every group with a degraded, lost or misplaced stripe.
    pub async fn scan(&self, on_degraded: impl FnMut(Degraded)) -> Result<v1::ClusterStatus> {
        self.complete(self.scan_within(usize::MAX, on_degraded).await?).await
    }

    /// Checks every shard, and has the nodes read their copies of the catalog through.
    pub async fn full_status(&self) -> Result<v1::ClusterStatus> {
        self.membership.probe_disks().await?;
        let (status, damaged) = (self.scan_within(usize::MAX, drop).await?, self.copies.verify().await);
        self.complete_with(status, damaged).await
    }

    /// Has the copies of the catalog read through, and replaced if they are damaged. Returns how many files were.
    pub async fn scrub_copies(&self) -> u64 {
        let damaged = self.copies.verify().await;
        if !damaged.is_empty() {
            self.copies.renew().await;
        }
        damaged.len() as u64
    }

    async fn scan_within(&self, budget: usize, on_degraded: impl FnMut(Degraded)) -> Result<v1::ClusterStatus> {
        let (began, origin) = (Instant::now(), self.catalog.origin());
        let report = Scan::run(&self.catalog, &self.membership, budget, on_degraded).await?;
        let mut latest = self.latest.lock();
        if !report.status.is_partial && latest.as_ref().is_none_or(|(_, _, earlier)| *earlier <= began) {
            *latest = Some((report.clone(), origin, began));
        }
        Ok(report.status)
    }

    /// Answers quickly at any size.
    pub async fn status(&self) -> Result<v1::ClusterStatus> {
        let origin = self.catalog.open_cluster().await?.value.history.origin;
        // A restore makes another catalog of it.
        self.latest.lock().take_if(|(_, own, _)| *own != origin);
        let status = match self.rolling().filter(|_| self.is_large()) {
            Some(rolling) => rolling,
            None => self.scan_within(QUICK_COST, drop).await?,
        };
        if status.is_partial {
            self.wants_scan.notify_one();
        }
        self.complete(status).await
    }

    /// Whether there is a complete check, and it cost too much to repeat for each caller.
    fn is_large(&self) -> bool {
        self.latest.lock().as_ref().is_some_and(|(report, ..)| report.cost > QUICK_COST)
    }

    /// Returns when `status` lacks a check to answer from. A caller who lacked one that has since ended does not count.
    pub async fn until_scan_is_wanted(&self) {
        self.wants_scan.notified().await;
        while self.is_large() {
            self.wants_scan.notified().await;
        }
    }

    /// The latest complete check, and what the nodes that have gone down since are known to add to it.
    pub fn rolling(&self) -> Option<v1::ClusterStatus> {
        let (report, _, began) = self.latest.lock().clone()?;
        let Report { mut status, mut exposure, margin, .. } = report;
        exposure.retain(|&node, _| !self.membership.table().is_up(node));
        // Stripes may be on several of these nodes, so the most on any one is all that is certain.
        let lost = exposure.values().map(|node| node.at_limit).max().unwrap_or(0);
        let degraded = exposure.values().map(|node| node.whole).max().unwrap_or(0);
        (status.lost_stripes, status.degraded_stripes) =
            (status.lost_stripes + lost, status.degraded_stripes.saturating_sub(lost) + degraded);
        if margin.is_some_and(|margin| exposure.len() > margin.max(1)) {
            let count = exposure.len();
            status.warnings.push(format!(
                "{count} nodes have gone down since the last check, so more stripes may be lost than are counted"
            ));
        }
        Some(v1::ClusterStatus { check_age_ms: Some(began.elapsed().as_millis() as u64), ..status })
    }

    async fn would_rebalance_help(&self) -> Result<bool> {
        // Twice what a rebalance leaves, so that the advice does not come straight back.
        let mut balancer = self.membership.table().balancer(2.0 * TOLERANCE);
        let mut groups =
            self.catalog.scan(keys::GROUPS.all()).take(if balancer.is_balanced() { 0 } else { SAMPLED_GROUPS });
        while let Some(group) = groups.try_next().await? {
            if self.catalog.plan_of(&group).await?.is_some_and(|plan| !balancer.moves(&group.value, &plan).is_empty()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub async fn note_scrub(&self) -> Result<()> {
        let key = keys::SCHEDULES.key(SCRUBBED);
        let change = Transaction::default().if_as_read(&key, self.catalog.revision_of(&key).await?);
        self.catalog.commit(change.put(&key, &v1::Schedule { last_ms: self.platform.now_ms() })).await.map(drop)
    }

    /// The time since a scrub last got through everything, or since the cluster began to count.
    pub async fn scrub_age(&self) -> Result<Option<Duration>> {
        let (_, scrubbed) = self.catalog.get_replaceable(&keys::SCHEDULES.key(SCRUBBED)).await?;
        Ok(scrubbed.map(|scrubbed| Duration::from_millis(self.platform.now_ms().saturating_sub(scrubbed.last_ms))))
    }

    pub fn is_nearly_full(node: &v1::NodeInfo) -> bool {
        node.up
            && node.free_bytes.saturating_mul(NEARLY_FULL_PERCENT)
                <= node.stored_bytes.saturating_mul(100 - NEARLY_FULL_PERCENT)
    }

    async fn has_expiring_rules(&self) -> Result<bool> {
        let sets = self.catalog.all(keys::RULES).await?;
        Ok(sets.iter().flat_map(|set| &set.value.rules).any(|rule| rule.deletes_objects()))
    }

    /// Adds what is known without a scan.
    async fn complete(&self, status: v1::ClusterStatus) -> Result<v1::ClusterStatus> {
        self.complete_with(status, self.copies.damaged_files()).await
    }

    /// `damaged_copies` has the address of the node of each damaged file.
    async fn complete_with(
        &self,
        mut status: v1::ClusterStatus,
        mut damaged_copies: Vec<String>,
    ) -> Result<v1::ClusterStatus> {
        let (directory, warnings) = (self.membership.table().directory(), &mut status.warnings);
        status.lacking_epochs = self.catalog.history().lacks.into_keys().collect();
        if matches!(self.catalog.standing(), Standing::Behind | Standing::Rivalled) {
            warnings.extend(self.catalog.check(Access::Read).err().map(|error| error.to_string()));
        } else if !status.lacking_epochs.is_empty() {
            let epochs = spelled(status.lacking_epochs.iter().copied());
            warnings.push(format!(
                "the nodes keep a copy of the catalog with changes that this one lacks, of epoch {epochs}. \
                 `restripe catalog recover` lists the copies, and changes nothing. Once you are sure that you want this \
                 catalog, run `restripe catalog give-up {epochs}`"
            ));
        }
        status.damaged_copies = damaged_copies.len() as u64;
        damaged_copies.dedup();
        let cure = match status.lacking_epochs.is_empty() {
            true => "A new one takes its place by itself",
            false => "One that is only kept for you to go back to is not replaced",
        };
        let describe =
            |address: &String| format!("a copy of the catalog on {address} is damaged. {cure}. Check that disk");
        warnings.extend(damaged_copies.iter().map(describe));
        warnings.extend(self.catalog.condition().warning().map(str::to_owned));
        warnings.extend(self.membership.replacement_warnings());
        warnings.extend(self.membership.caller_warnings().await?);
        if let count @ 1.. =
            directory.nodes.iter().filter(|node| Self::is_nearly_full(node) && node.problem.is_empty()).count()
        {
            warnings.push(format!(
                "nodes over {NEARLY_FULL_PERCENT}% full: {count}. Add nodes, and run `restripe rebalance`"
            ));
        }
        if let count @ 1.. = directory.nodes.iter().filter(|node| node.up && !node.keeps_copies).count() {
            warnings
                .push(format!("nodes of an older release, which keep no copy of the catalog: {count}. Upgrade them"));
        }
        let has_another_cause = self.catalog.condition().is_unwritable() || self.catalog.check(Access::Read).is_err();
        let lag = self.copies.lag().filter(|(lag, _)| *lag >= NOTABLE_LAG && !has_another_cause);
        warnings.extend(lag.map(|(lag, cause)| {
            format!("the nodes' copies of the catalog have been behind for {} s: {cause}", lag.as_secs())
        }));
        if let (Some(age), Some(every)) = (self.scrub_age().await?, self.scrub_every)
            && age > 2 * every
        {
            warnings.push(format!("no scrub has finished for {} hours. Run `restripe scrub`", age.as_secs() / 3600));
        }
        let cluster = self.catalog.cluster().await?.value;
        if !cluster.is_settled() && self.has_expiring_rules().await? {
            warnings.push(
                "lifecycle rules delete nothing, because this catalog came from a copy and may have old rules. Check \
                 `restripe lifecycle ls`, give up any newer copy, and then run `restripe gc`, with --unknown if it counts \
                 any unknown shards"
                    .to_owned(),
            );
        }
        let catalog_copies =
            self.copies.holders().into_iter().filter_map(|node| self.membership.peers().address(node)).collect();
        let rebalance_would_help = self.would_rebalance_help().await?;
        Ok(v1::ClusterStatus { directory: Some(directory), catalog_copies, rebalance_would_help, ..status })
    }
}
