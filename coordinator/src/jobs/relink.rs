//! Finds shards that were moved or rebuilt after the backup from which the catalog has been restored.
//!
//! Such a shard lies on some node under a newer id. That id has the lineage of the one in the catalog, and the file
//! has the same digest. The repair copies it, on the same node if it can. Pointing the record at it would be cheaper
//! and unsafe: no record names the file, so a collector may be about to delete it.

use std::collections::BTreeMap;

use restripe_common::Result;
use restripe_model::{Group, Lineage, Shard};
use restripe_proto::v1::check_request::Depth;

use super::Context;
use crate::{engine::Key, garbage::ShardFile, rework::Copies};

/// Sound copies of the unsound shards of the groups under `keys`.
pub async fn find_copies(context: &Context, keys: &[Key]) -> Result<Copies> {
    let (cluster, mut shards) = (&context.cluster, Vec::<Shard>::new());
    for key in keys {
        shards.extend(cluster.catalog.get::<Group>(key).await?.iter().flat_map(|group| group.value.shards()));
    }
    let findings = cluster.inspect(&context.peers, shards.clone(), Depth::Header).await;
    shards.retain(|shard| !findings.is_sound(shard));
    let missing: BTreeMap<Lineage, Shard> = shards.into_iter().map(|shard| (shard.id.lineage(), shard)).collect();

    let mut copies = Copies::new();
    // One node at a time, because a folder that was copied has the same ids as its original.
    for node in cluster.roster.nodes_up() {
        let mut candidates = Vec::new();
        let note = |file: ShardFile| {
            candidates.extend(missing.get(&file.id.lineage()).map(|shard| Shard { id: file.id, node, ..*shard }))
        };
        if let Err(error) = cluster.list_files(&context.peers, node, note).await {
            tracing::warn!(%node, %error, "cannot list a node's shards");
        }
        let findings = cluster.inspect(&context.peers, candidates.clone(), Depth::Header).await;
        for copy in candidates.into_iter().filter(|candidate| findings.is_sound(candidate)) {
            let named = missing[&copy.id.lineage()];
            copies.extend((copy != named).then_some((named.id, copy)));
        }
    }
    Ok(copies)
}
