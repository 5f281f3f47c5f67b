//! Repair and drain.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use restripe_common::{Error, ErrorKind, Result, Safeguard};
use restripe_model::{Group, NodeId};
use restripe_proto::v1;

use super::{Context, context::CONCURRENT_REWORKS, relink::find_copies};
use crate::{
    catalog::keys,
    engine::Key,
    garbage::Collected,
    rework::{Order, rework},
    survey::Ailing,
};

/// Rounds that a job makes over groups that keep changing under it, or that a put has yet to finish.
const MAX_ROUNDS: usize = 60;

/// Mends one group as far as it can. False if the group has changed or is not yet visible, and needs another look.
pub async fn mend(context: &Arc<Context>, key: &[u8], order: &Order) -> Result<bool> {
    let _turn = context.reworks.acquire().await;
    let Some(group) = context.cluster.catalog.get::<Group>(key).await? else { return Ok(false) };
    if !context.cluster.is_current(&group).await? {
        return Ok(false);
    }
    let problem = match rework(context, std::slice::from_ref(&group), order, None).await {
        Err(error) if error.kind() == ErrorKind::Conflict => return Ok(false),
        Err(error) => Some(error),
        Ok(done) => {
            context.record(&done, group.value.stored_bytes());
            done.verdict(group.value.scheme).err()
        }
    };
    problem.into_iter().for_each(|error| context.fail(&group.value.key, error));
    context.report(|report| report.done_bytes += group.value.length());
    Ok(true)
}

/// Mends `(key, length)` groups in order. False if some need another look.
async fn mend_all(context: &Arc<Context>, groups: Vec<(Key, u64)>, order: Order) -> Result<bool> {
    context
        .report(|report| report.total_bytes = report.done_bytes + groups.iter().map(|(_, length)| length).sum::<u64>());
    let context = context.clone();
    let one = move |(key, _): (Key, u64)| {
        let (context, order) = (context.clone(), order.clone());
        async move { mend(&context, &key, &order).await }
    };
    let (mut outcomes, mut is_settled) =
        (stream::iter(groups).map(one).buffer_unordered(CONCURRENT_REWORKS).boxed(), true);
    while let Some(outcome) = outcomes.try_next().await? {
        is_settled &= outcome;
    }
    Ok(is_settled)
}

pub async fn repair(context: &Arc<Context>, spare_down_under: Duration) -> Result<()> {
    let cluster = &context.cluster;
    for _ in 0..MAX_ROUNDS {
        cluster.probe_disks().await?;
        let (outages, mut ailing) = (cluster.roster.outages(), Vec::<Ailing>::new());
        cluster.survey(|group| ailing.push(group)).await?;
        let lost: Vec<Key> = ailing.iter().filter(|group| group.lost > 0).map(|group| group.key.clone()).collect();
        let mut order = Order::mend(None);
        if !lost.is_empty() && cluster.host.has_safeguard(Safeguard::Relink) {
            order.copies = Arc::new(find_copies(context, &lost).await?);
        }
        let may_return = |node: &NodeId| outages.get(node).is_some_and(|&outage| outage < spare_down_under);
        let is_recoverable = |group: &Ailing| group.lost > 0 && !order.copies.is_empty();
        ailing.retain(|group| group.nodes.is_empty() || is_recoverable(group) || !group.nodes.iter().all(may_return));
        ailing.sort_by_key(|group| group.margin);
        let is_settled =
            mend_all(context, ailing.into_iter().map(|group| (group.key, group.length)).collect(), order).await?;
        if is_settled || context.verdict().is_err() {
            return context.verdict();
        }
    }
    Err(Error::conflict("the objects to repair keep changing. Try again"))
}

pub async fn drain(context: &Arc<Context>, node: NodeId) -> Result<()> {
    let cluster = &context.cluster;
    let was_draining = cluster.set_draining(node, true).await?;
    let outcome = empty(context, node).await;
    if outcome.is_err() && !was_draining && context.report(|report| report.moved_shards + report.rebuilt_shards) == 0 {
        cluster.set_draining(node, false).await?;
    }
    outcome?;
    // A node that is empty and stopped has left for good.
    cluster.probe_nodes().await?;
    if !cluster.roster.is_up(node) {
        cluster.remove_node(node).await?;
        // What it held is garbage that need no longer be listed.
        cluster.collect_all(&mut Collected::default()).await.ok();
    }
    Ok(())
}

async fn empty(context: &Arc<Context>, node: NodeId) -> Result<()> {
    let catalog = &context.cluster.catalog;
    if !catalog.engine().is_exclusive() {
        // Other coordinators learn of the drain with their next look at the nodes.
        tokio::time::sleep(Duration::from_secs(4)).await;
    }
    for _ in 0..MAX_ROUNDS {
        // Read first, because a conversion's shards pass from its intent into a group.
        let intents = catalog.all::<v1::Intent>(keys::INTENTS).await?;
        let is_awaited =
            intents.iter().flat_map(|intent| &intent.value.shards).any(|shard| shard.node == node.as_bytes());
        let (mut groups, mut holding) = (catalog.scan::<Group>(keys::under(keys::GROUPS)), Vec::new());
        while let Some(group) = groups.try_next().await? {
            if group.value.shards().any(|shard| shard.node == node) {
                holding.push((group.key, group.value.length()));
            }
        }
        if holding.is_empty() && !is_awaited {
            return Ok(());
        }
        let is_settled = mend_all(context, holding, Order::mend(Some(node))).await?;
        context.verdict()?;
        if is_awaited || !is_settled {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
    Err(Error::conflict("a put or a conversion is still writing to the node. Drain it again when that has ended"))
}
