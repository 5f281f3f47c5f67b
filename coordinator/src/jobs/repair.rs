//! Repair and drain. Both rework each group that needs it at the code that it has.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use derive_new::new;
use futures::{StreamExt, TryStreamExt, future::ready, stream};
use restripe_codes::Scheme;
use restripe_common::{Error, ErrorKind, Platform, Result, Safeguard};
use restripe_model::{ContentId, Group, NodeId, Shard};

use super::{context::Context, relink::find_substitutes};
use crate::{
    catalog::{Catalog, Key, codes, contents, keys},
    copies::CopyTracker,
    garbage::{Collected, Collector},
    health::{Degraded, Health},
    membership::Membership,
    packs::{Repacked, Rescuer},
    rework::Options,
};

/// Rounds that a job makes over groups that keep changing under it, or that a put has yet to finish.
const MAX_ROUNDS: usize = 60;
/// Between rounds the queue is asked again, so that a group which has become weaker meanwhile goes first.
const GROUPS_PER_ROUND: usize = 10_000;

/// Repairs one group as far as it can. False if the group has changed or is not yet visible, and needs another look.
pub async fn repair_group(catalog: &Catalog, context: &Context, key: Key<Group>, options: &Options) -> Result<bool> {
    rework_group(catalog, context, key, |_| Some(options.clone())).await
}

/// The same, where what is to be done depends on the group as it is by then.
pub async fn rework_group(
    catalog: &Catalog,
    context: &Context,
    key: Key<Group>,
    choose: impl Fn(&Group) -> Option<Options>,
) -> Result<bool> {
    let _turn = context.reworks.acquire().await;
    let Some(group) = catalog.get(&key).await? else { return Ok(false) };
    if !contents::is_current(catalog, &group).await? {
        return Ok(false);
    }
    let Some(options) = choose(&group.value) else { return Ok(true) };
    let problem = match context.rework(std::slice::from_ref(&group), &options, None).await {
        Err(error) if error.kind() == ErrorKind::Conflict => return Ok(false),
        Err(error) => Some(error),
        Ok(outcome) => {
            context.progress.add_rework(&outcome, group.value.stored_bytes());
            if options.goal.is_conversion() {
                context.progress.report(|report| report.widened_stripes += group.value.stripes.len() as u64);
            }
            outcome.check_whole(group.value.scheme).err()
        }
    };
    if let Some(error) = problem {
        context.progress.fail(&group.value.name(keys::content_of_group(&key)?), error);
    }
    context.progress.report(|report| report.done_bytes += group.value.length());
    Ok(true)
}

#[derive(new)]
pub struct Repairer {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    collector: Arc<Collector>,
    health: Arc<Health>,
    copies: Arc<CopyTracker>,
    rescuer: Arc<Rescuer>,
}

impl Repairer {
    /// Leaves a group alone if all that it lacks is on nodes that have been down for less than `grace`.
    pub async fn repair(&self, context: &Context, grace: Duration) -> Result<()> {
        let mut rounds = 0;
        while rounds < MAX_ROUNDS {
            self.membership.probe_disks().await?;
            let outages = self.membership.table().outages();
            let may_return = |node: &NodeId| outages.get(node).is_some_and(|&outage| outage < grace);
            let is_due = |group: &Degraded| group.nodes.is_empty() || !group.nodes.iter().all(may_return);
            let is_wanted = |group: &Degraded| group.needs_repair() && (is_due(group) || group.stripes.lost > 0);
            let mut degraded = self.health.weakest(GROUPS_PER_ROUND, is_wanted).await?;
            let is_all = degraded.len() < GROUPS_PER_ROUND;
            let (mut options, mut of_lost, mut small) = (Options::repair(&[]), Vec::new(), BTreeMap::new());
            for lost in degraded.iter().filter(|group| group.stripes.lost > 0) {
                let Some(group) = self.catalog.get(&lost.key).await? else { continue };
                of_lost.extend(group.value.shards());
                small
                    .extend(group.value.may_be_repacked().then_some((keys::content_of_group(&lost.key)?, group.value)));
            }
            if !of_lost.is_empty() && self.platform.has_safeguard(Safeguard::Relink) {
                options.substitutes =
                    Arc::new(find_substitutes(&self.membership, &context.executor.peers, of_lost).await);
                self.rescue(context, small, &options).await?;
            }
            degraded.retain(|group| is_due(group) || !options.substitutes.is_empty());
            let repaired =
                || context.progress.report(|report| report.rebuilt_shards + report.moved_shards + report.found_shards);
            let (before, groups) =
                (repaired(), degraded.iter().map(|group| (group.key.clone(), group.length)).collect());
            let outcome = self.repair_all(context, groups, |_| Some(options.clone())).await;
            // Some may have turned out whole, and so have not been rewritten.
            degraded.iter().for_each(|group| self.health.suspect(&group.key));
            let has_more = !is_all && repaired() > before;
            if !has_more && outcome? {
                return Ok(());
            }
            rounds += usize::from(!has_more);
        }
        Err(Error::conflict("the objects to repair keep changing. Try again"))
    }

    /// `lost` has a group with a lost stripe for each content that may hold small objects.
    async fn rescue(&self, context: &Context, lost: BTreeMap<ContentId, Group>, options: &Options) -> Result<()> {
        let Context { progress, executor, .. } = context;
        let count = |repacked: &Repacked| {
            progress.add_repack(repacked);
            let failure = repacked.failure.clone().filter(|error| error.kind() != ErrorKind::Conflict);
            failure.into_iter().for_each(|error| progress.fail("small objects of a lost stripe", error));
        };
        let count_found = |repacked: &Repacked| {
            count(repacked);
            progress.report(|report| report.found_objects += repacked.moved.len() as u64);
        };
        if !lost.is_empty() {
            self.rescuer.find_moved(executor, &lost.keys().copied().collect(), count_found).await?;
        }
        for (id, group) in lost.into_iter().filter(|(_, group)| group.owner.is_pack()) {
            if group.shards().any(|shard| options.substitutes.contains_key(&shard.id)) {
                // Its shards have only been moved, and the repair will find them.
                self.collector.retire_if_empty(id).await?;
            } else {
                self.rescuer.evacuate(executor, id, &group, count).await?;
            }
        }
        Ok(())
    }

    /// Repairs `(key, length)` groups in order. False if some need another look.
    async fn repair_all(
        &self,
        context: &Context,
        groups: Vec<(Key<Group>, u64)>,
        choose: impl Fn(&Group) -> Option<Options> + Sync,
    ) -> Result<bool> {
        let (keys, lengths): (Vec<Key<Group>>, Vec<u64>) = groups.into_iter().unzip();
        context.progress.report(|report| report.total_bytes = report.done_bytes + lengths.iter().sum::<u64>());
        let repairs = stream::iter(keys).map(|key| rework_group(&self.catalog, context, key, &choose));
        let is_settled = repairs
            .buffer_unordered(context.concurrent_reworks)
            .boxed()
            .try_fold(true, |all, one| ready(Ok(all && one)))
            .await?;
        context.progress.check_failures().map(|()| is_settled)
    }

    /// Empties one node, or those of a host.
    pub async fn drain(&self, context: &Context, nodes: &[NodeId]) -> Result<()> {
        if nodes.iter().any(|&node| self.copies.keeps_another_copy(node)) {
            return Err(Error::refused(
                "this node keeps a copy of the catalog with changes that this one lacks, and a drain would not move it. \
                 Go back to that copy or give it up first: see `restripe status`",
            ));
        }
        let mut closed = Vec::new();
        let drain = async {
            for &node in nodes {
                let was_draining = self.membership.set_draining(node, true).await?;
                closed.extend((!was_draining).then_some(node));
            }
            self.empty(context, nodes).await
        };
        let outcome = drain.await;
        let has_begun = context.progress.report(|report| report.moved_shards + report.rebuilt_shards) > 0;
        // A node that is down takes nothing anyway, and while it is closed, puts would not wait for it at a smaller k.
        let reopens = |&node: &NodeId| outcome.is_err() && !(has_begun && self.membership.table().is_up(node));
        for node in Vec::from_iter(closed.into_iter().filter(reopens)) {
            self.membership.set_draining(node, false).await?;
        }
        outcome?;
        // Their copies of the catalog move too, unless no other node can take them.
        for _ in 0..300 {
            if !nodes.iter().any(|&node| self.copies.is_leaving(node)) {
                break;
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        // A node that is empty and stopped has left for good.
        self.membership.probe_nodes().await?;
        let stopped = Vec::from_iter(nodes.iter().filter(|&&node| !self.membership.table().is_up(node)));
        for &&node in &stopped {
            self.membership.remove_node(node).await?;
        }
        if !stopped.is_empty() {
            // What they held is garbage that need no longer be listed.
            self.collector.collect_all(&mut Collected::default()).await.ok();
        }
        Ok(())
    }

    fn check_has_nodes(&self, group: &Group) -> Result<()> {
        let staying = self.membership.table().fleet().size.disks;
        match group.stripes.iter().map(|stripe| group.scheme_of(stripe)).find(|scheme| scheme.n() > staying) {
            None => Ok(()),
            Some(scheme) => Err(Error::refused(format!(
                "{scheme} needs {} nodes, and this drain would leave {staying}. Add nodes, or convert to a narrower code",
                scheme.n()
            ))),
        }
    }

    /// Fails if `--survive` is met by a group when it is whole, and could not be on the nodes that stay.
    async fn check_can_stay_safe(&self, group: &Group, refusals: &mut BTreeMap<Scheme, Option<Error>>) -> Result<()> {
        let fleet = self.membership.table().fleet();
        for scheme in group.stripes.iter().map(|stripe| group.scheme_of(stripe)) {
            if let Some(refusal) = refusals.entry(scheme).or_insert_with(|| fleet.refusal(scheme)).clone()
                && let codes = codes::local_ones(&self.catalog, group).await?
                && fleet.assess(group, &codes, |_| false).survives.is_some_and(|whole| fleet.permits(whole))
            {
                return Err(refusal.within("after this drain"));
            }
        }
        Ok(())
    }

    async fn empty(&self, context: &Context, nodes: &[NodeId]) -> Result<()> {
        let (is_leaving, mut refusals) = (|shard: &Shard| nodes.contains(&shard.node), BTreeMap::new());
        if !self.catalog.engine().is_exclusive() {
            // Other coordinators learn of the drain with their next probe of the nodes.
            tokio::time::sleep(Duration::from_secs(4)).await;
        }
        let (table, options) = (self.membership.table(), Options::repair(nodes));
        let is_undone = || nodes.iter().any(|&node| table.get(node).is_some_and(|node| !node.draining));
        // To empty nodes that are all down is a repair, which `--survive` never refuses.
        let is_repair = !nodes.iter().any(|&node| table.is_up(node));
        for _ in 0..MAX_ROUNDS {
            if is_undone() {
                return Err(Error::refused("the drain has been undone, and the shards that it had not moved stay"));
            }
            // Read first, because a conversion's shards pass from its intent into a group.
            let intents = self.catalog.all(keys::INTENTS).await?;
            let is_awaited = intents.iter().flat_map(|intent| intent.value.shards()).any(is_leaving);
            let (mut groups, mut holding) = (self.catalog.scan(keys::GROUPS.all()), Vec::new());
            while let Some(group) = groups.try_next().await? {
                if group.value.shards().any(is_leaving) {
                    // Part of a host's shards would be crowded onto the others before the rest found no node.
                    if nodes.len() > 1 && !is_repair {
                        self.check_has_nodes(&group.value)?;
                    }
                    if !is_repair {
                        self.check_can_stay_safe(&group.value, &mut refusals).await?;
                    }
                    holding.push((group.key, group.value.length()));
                }
            }
            if holding.is_empty() && !is_awaited {
                return Ok(());
            }
            if !self.repair_all(context, holding, |_| (!is_undone()).then(|| options.clone())).await? || is_awaited {
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
        Err(Error::conflict("a put or a conversion is still writing to the node. Drain it again when that has ended"))
    }
}
