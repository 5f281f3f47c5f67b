//! Moves shards from full nodes to empty ones, and spreads stripes that could survive more.
//! `placement::balance` decides which.

use futures::{StreamExt, TryStreamExt, stream::FuturesUnordered};
use restripe_common::Result;

use super::{
    context::{CONCURRENT_REWORKS, Context},
    repair::repair_group,
};
use crate::{
    catalog::{Catalog, contents, keys},
    membership::Membership,
    placement::balance::{Balancer, Moves, TOLERANCE},
    rework::Options,
};

/// Each pass but the first evens out the nodes that are left when others can take no more.
const MAX_PASSES: usize = 4;

pub async fn run(catalog: &Catalog, membership: &Membership, context: &Context, is_dry_run: bool) -> Result<()> {
    membership.probe_disks().await?;
    let mut balancer = membership.table().balancer(TOLERANCE);
    context.progress.report(|report| {
        report.total_bytes = report.relocated_bytes + balancer.excess_bytes();
        report.spread_before_percent = report.spread_before_percent.max(balancer.spread_percent());
    });
    // A dry run has to remember its moves, since the records do not show them to its next pass.
    let mut pretended = is_dry_run.then(Moves::new);
    for number in 0..MAX_PASSES {
        // Any stripe may need spreading, however even the nodes are.
        pass(catalog, context, &mut balancer, &mut pretended, number == 0).await?;
        if balancer.is_balanced() || !balancer.set_saturated_aside() {
            break;
        }
    }
    if !is_dry_run {
        membership.probe_quickly().await?;
        balancer = membership.table().balancer(TOLERANCE);
    }
    context.progress.report(|report| {
        (report.total_bytes, report.done_bytes) = (report.relocated_bytes, report.relocated_bytes);
        report.spread_after_percent = balancer.spread_percent();
    });
    context.progress.check_failures()
}

async fn pass(
    catalog: &Catalog,
    context: &Context,
    balancer: &mut Balancer,
    pretended: &mut Option<Moves>,
    sees_all: bool,
) -> Result<()> {
    let (mut groups, mut running) = (catalog.scan(keys::GROUPS.all()), FuturesUnordered::new());
    while (sees_all || !balancer.is_balanced())
        && let Some(mut group) = groups.try_next().await?
    {
        if !balancer.is_crowded(&group.value) && balancer.is_balanced() {
            continue;
        }
        let Some(plan) = contents::plan_of(catalog, &group).await? else { continue };
        for shard in group.value.shards_mut() {
            shard.node = pretended.as_ref().and_then(|moves| moves.get(&shard.id).copied()).unwrap_or(shard.node);
        }
        let moves = balancer.moves(&group.value, &plan);
        if moves.is_empty() {
            continue;
        }
        pretended.iter_mut().for_each(|all| all.extend(&moves));
        let options = Options { moves, is_dry_run: pretended.is_some(), ..Options::repair(&[]) };
        // A group that has changed meanwhile is passed over.
        running.push(async move { repair_group(catalog, context, group.key, &options).await });
        if running.len() == CONCURRENT_REWORKS {
            running.next().await.transpose()?;
            context.progress.report(|report| report.done_bytes = report.relocated_bytes);
        }
    }
    while running.next().await.transpose()?.is_some() {}
    Ok(())
}
