//! Collects garbage now, and counts the shards that the catalog does not know.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt};
use restripe_proto::{Error, NodeId, Result, ShardId, v1};
use restripe_transfer::Group;
use tokio::time::timeout;

use super::Context;
use crate::{
    catalog::{self, keys},
    engine::View,
};

/// The catalog is walked once for about this many listed shards, which bounds the memory that they take.
const SHARDS_PER_WALK: usize = 1_000_000;
const PAGE_TIMEOUT: Duration = Duration::from_secs(30);

type Listed = BTreeMap<(NodeId, ShardId), u64>;

pub async fn run(context: &Arc<Context>, deletes_unknown: bool) -> Result<()> {
    let cluster = &context.cluster;
    cluster.expire_intents().await?;
    let collected = cluster.collect_all().await?;
    context.report(|report| {
        report.deleted_shards += collected.shards;
        report.deleted_bytes += collected.bytes;
        (report.waiting_shards, report.unknown_shards) = (collected.waiting_shards, 0);
    });

    let mut listed = Listed::new();
    for node in cluster.roster.directory().nodes.iter().filter(|node| node.up) {
        let node = NodeId::parse(&node.id)?;
        if let Err(error) = list(context, node, &mut listed).await {
            tracing::warn!(%node, %error, "cannot list a node's shards");
        }
        if listed.len() >= SHARDS_PER_WALK {
            settle_unknown(context, std::mem::take(&mut listed), deletes_unknown).await?;
        }
    }
    settle_unknown(context, listed, deletes_unknown).await
}

async fn list(context: &Context, node: NodeId, listed: &mut Listed) -> Result<()> {
    let silent = |_| Error::slow("no answer");
    let mut pages =
        timeout(PAGE_TIMEOUT, context.peers.node(node)?.list(v1::Empty {})).await.map_err(silent)??.into_inner();
    while let Some(page) = timeout(PAGE_TIMEOUT, pages.message()).await.map_err(silent)?? {
        for file in page.files {
            listed.insert((node, ShardId::parse(&file.id)?), file.size_bytes);
        }
    }
    Ok(())
}

/// A shard is recorded before it is written. So one that was listed before a snapshot and is not in it is unknown.
async fn settle_unknown(context: &Context, mut listed: Listed, deletes: bool) -> Result<()> {
    let view: Arc<dyn View> = context.cluster.catalog.engine().snapshot().await?.into();
    let mut groups = catalog::records::<Group>(view.clone(), keys::under(keys::GROUPS));
    while let Some(group) = groups.try_next().await? {
        group.value.shards().for_each(|shard| _ = listed.remove(&(shard.node, shard.id)));
    }
    let intents =
        catalog::records::<v1::Intent>(view.clone(), keys::under(keys::INTENTS)).map_ok(|intent| intent.value.shards);
    let trash = catalog::records::<v1::Trash>(view, keys::under(keys::TRASH)).map_ok(|trash| trash.value.shards);
    let mut others = intents.chain(trash).boxed();
    while let Some(shards) = others.try_next().await? {
        for shard in shards {
            listed.remove(&(NodeId::parse(&shard.node)?, ShardId::parse(&shard.id)?));
        }
    }
    if !deletes {
        context.report(|report| report.unknown_shards += listed.len() as u64);
        return Ok(());
    }
    let mut by_node: BTreeMap<NodeId, Vec<v1::ShardFile>> = BTreeMap::new();
    listed.into_iter().for_each(|((node, id), size_bytes)| {
        by_node.entry(node).or_default().push(v1::ShardFile { id: id.to_vec(), size_bytes })
    });
    for (node, files) in by_node {
        let deleted = context.cluster.delete_files(node, files).await?;
        context.report(|report| {
            report.deleted_shards += deleted.len() as u64;
            report.deleted_bytes += deleted.iter().map(|file| file.size_bytes).sum::<u64>();
        });
    }
    Ok(())
}
