//! Collects garbage now, and counts or deletes the shards that the catalog does not know.

use std::{collections::BTreeSet, sync::Arc};

use restripe_common::Result;

use super::Context;
use crate::garbage::Collected;

/// The catalog is walked once for about this many listed shards, which bounds the memory that they take.
const SHARDS_PER_WALK: usize = 500_000;

pub async fn run(context: &Arc<Context>, deletes_unknown: bool) -> Result<()> {
    let (cluster, mut collected) = (&context.cluster, Collected::default());
    cluster.expire_intents().await?;
    let trash_outcome = cluster.collect_all(&mut collected).await;
    let unknown = settle_unknown(context, deletes_unknown, &mut collected).await;
    context.report(|report| {
        report.deleted_shards += collected.shards;
        report.deleted_bytes += collected.bytes;
        (report.waiting_shards, report.unknown_shards) = (collected.waiting_shards, *unknown.as_ref().unwrap_or(&0));
    });
    trash_outcome.and(unknown.map(drop))
}

/// Returns how many unknown shards are left.
async fn settle_unknown(context: &Context, deletes: bool, collected: &mut Collected) -> Result<u64> {
    // An old copy of the catalog may hold a job that was meant for the shards of its own day.
    let (cluster, epoch) = (&context.cluster, context.started_at().epoch);
    let (nodes, mut has_seen_all) = (cluster.roster.nodes_up(), cluster.roster.outages().is_empty());
    let (mut listed, mut left) = (BTreeSet::new(), 0);
    for (index, &node) in nodes.iter().enumerate() {
        if let Err(error) = cluster.list_files(&context.peers, node, |file| _ = listed.insert(file)).await {
            tracing::warn!(%node, %error, "cannot list a node's shards");
            has_seen_all = false;
        }
        if listed.len() >= SHARDS_PER_WALK || index + 1 == nodes.len() {
            left += match deletes {
                true => cluster.delete_unknown(std::mem::take(&mut listed), epoch, collected).await?,
                false => cluster.count_unknown(std::mem::take(&mut listed)).await?,
            };
        }
    }
    if deletes || (has_seen_all && left == 0) {
        cluster.settle_epoch(epoch).await?;
    }
    Ok(left)
}
