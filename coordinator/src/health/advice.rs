//! What `status` says beside its counts: the warnings, and whether a rebalance would help.

use std::{sync::Arc, time::Duration};

use derive_new::new;
use futures::{StreamExt, TryStreamExt};
use restripe_common::Result;
use restripe_proto::v1;
use restripe_replication::{Access, Standing};

use super::CodeUses;
use crate::{
    catalog::{Catalog, Transaction, contents, keys, spelled},
    copies::CopyTracker,
    instance::Instance,
    membership::Membership,
    placement::balance::TOLERANCE,
};

/// Groups that are tried, to tell whether a rebalance could move anything.
const SAMPLED_GROUPS: usize = 64;
/// The copies of the catalog are often behind for a moment.
const NOTABLE_LAG: Duration = Duration::from_secs(5);
const NEARLY_FULL_PERCENT: u64 = 90;
const SCRUBBED: &str = "scrubbed";

pub fn is_nearly_full(node: &v1::NodeInfo) -> bool {
    node.up
        && node.free_bytes.saturating_mul(NEARLY_FULL_PERCENT)
            <= node.stored_bytes.saturating_mul(100 - NEARLY_FULL_PERCENT)
}

#[derive(new)]
pub struct Advisor {
    instance: Arc<Instance>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    copies: Arc<CopyTracker>,
    uses: Arc<CodeUses>,
    scrub_every: Option<Duration>,
}

impl Advisor {
    async fn would_rebalance_help(&self) -> Result<bool> {
        // Twice what a rebalance leaves, so that the advice does not come straight back.
        let mut balancer = self.membership.table().balancer(2.0 * TOLERANCE);
        let well_used = balancer.well_used();
        let is_needless = balancer.is_balanced() || well_used.is_empty();
        let mut groups = self.catalog.scan(keys::GROUPS.all()).take(if is_needless { 0 } else { SAMPLED_GROUPS });
        while let Some(group) = groups.try_next().await? {
            let Some(plan) = contents::plan_of(&self.catalog, &group).await? else { continue };
            let moves = balancer.moves(&group.value, &plan);
            if group.value.shards().any(|shard| moves.contains_key(&shard.id) && well_used.contains(&shard.node)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub async fn note_scrub(&self) -> Result<()> {
        let key = keys::SCHEDULES.key(SCRUBBED);
        let change = Transaction::default().if_as_read(&key, self.catalog.revision_of(&key).await?);
        self.catalog
            .commit(change.put(&key, &v1::Schedule { last_ms: self.instance.platform.now_ms() }))
            .await
            .map(drop)
    }

    /// The time since a scrub last got through everything, or since the cluster began to count.
    pub async fn scrub_age(&self) -> Result<Option<Duration>> {
        let (_, scrubbed) = self.catalog.get_replaceable(&keys::SCHEDULES.key(SCRUBBED)).await?;
        Ok(scrubbed
            .map(|scrubbed| Duration::from_millis(self.instance.platform.now_ms().saturating_sub(scrubbed.last_ms))))
    }

    async fn has_expiring_rules(&self) -> Result<bool> {
        let sets = self.catalog.all(keys::RULES).await?;
        Ok(sets.iter().flat_map(|set| &set.value.rules).any(|rule| rule.deletes_objects()))
    }

    /// Adds all that to a status. `damaged_copies` has the address of the node of each damaged file.
    pub(super) async fn complete(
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
        warnings.extend(self.instance.workers.warnings());
        warnings.extend(self.uses.warnings().await?);
        warnings.extend(self.membership.replacement_warnings());
        warnings.extend(self.membership.table().fleet().split_host_warning());
        warnings.extend(self.membership.caller_warnings().await?);
        if let count @ 1.. =
            directory.nodes.iter().filter(|node| is_nearly_full(node) && node.problem.is_empty()).count()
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
