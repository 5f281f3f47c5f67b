//! Finds shards that were moved or rebuilt after the backup from which the catalog has been restored.
//!
//! Such a shard lies on some node under a newer id. That id has the lineage of the one in the catalog, and the file
//! has the same digest, so the record only needs pointing at it. No bytes move, and nothing is deleted.

use std::collections::BTreeMap;

use restripe_proto::{Lineage, Result, v1::check_request::Depth};
use restripe_transfer::{Group, Shard};

use super::Context;
use crate::{
    engine::{Key, Transaction},
    garbage::ShardFile,
};

/// Points the groups under `keys` at sound copies of their unsound shards. Returns whether it found any.
pub async fn relink(context: &Context, keys: &[Key]) -> Result<bool> {
    let cluster = &context.cluster;
    let mut copies: BTreeMap<Lineage, Vec<ShardFile>> = BTreeMap::new();
    for key in keys {
        let group = cluster.catalog.get::<Group>(key).await?;
        copies
            .extend(group.iter().flat_map(|group| group.value.shards()).map(|shard| (shard.id.lineage(), Vec::new())));
    }
    for node in cluster.roster.nodes_up() {
        let note = |file: ShardFile| _ = copies.entry(file.id.lineage()).and_modify(|files| files.push(file));
        if let Err(error) = cluster.list_files(&context.peers, node, note).await {
            tracing::warn!(%node, %error, "cannot list a node's shards");
        }
    }

    let mut has_found_any = false;
    for key in keys {
        let Some(stored) = cluster.catalog.get::<Group>(key).await? else { continue };
        let candidates = |shard: &Shard| -> Vec<Shard> {
            let others = copies.get(&shard.id.lineage()).into_iter().flatten().filter(|file| **file != shard.into());
            others.map(|file| Shard { id: file.id, node: file.node, ..*shard }).collect()
        };
        let mut group = stored.value.clone();
        for shard in group.shards_mut().filter(|shard| !candidates(shard).is_empty()) {
            // One at a time, because a folder that was copied has the same ids as its original.
            for candidate in [*shard].into_iter().chain(candidates(shard)) {
                if cluster.inspect(&context.peers, vec![candidate], Depth::Header).await.is_sound(&candidate) {
                    *shard = candidate;
                    break;
                }
            }
        }
        let found = group.shards().zip(stored.value.shards()).filter(|(now, before)| now != before).count() as u64;
        if found > 0 {
            has_found_any = true;
            if cluster.catalog.commit(Transaction::replacing(key, Some(&stored), &group)).await?.is_applied() {
                context.report(|report| report.found_shards += found);
            }
        }
    }
    Ok(has_found_any)
}
