//! Finds shards that were moved or rebuilt after the backup from which the catalog has been restored.
//!
//! Such a shard lies on some node under a newer id. That id has the lineage of the one in the catalog, and the file
//! has the same digest. The repair copies it, on the same node if it can. Pointing the record at it would be cheaper
//! and unsafe: no record names the file, so a collector may be about to delete it.
//!
//! A change to cheap repair leaves the same bytes in other subsymbols. The copy then cuts them back, and only its digest
//! shows whether the file was the right one.

use std::collections::BTreeMap;

use futures::{StreamExt, stream};
use restripe_common::{Result, timeouts, timeouts::in_time};
use restripe_model::{Lineage, NodeId, Shard};
use restripe_proto::v1::{self, check_request::Depth};
use restripe_transfer::Peers;

use crate::{
    membership::{Membership, inspect::ShardFile},
    rework::Substitutes,
};

const CONCURRENT_CALLS: usize = 16;

/// Sound copies of those of `shards` that are unsound.
pub async fn find_substitutes(membership: &Membership, peers: &Peers, mut shards: Vec<Shard>) -> Substitutes {
    let findings = membership.inspect(peers, shards.clone(), Depth::Header).await;
    shards.retain(|shard| !findings.is_sound(shard));
    let missing: BTreeMap<Lineage, Shard> = shards.into_iter().map(|shard| (shard.id.lineage(), shard)).collect();

    let mut substitutes = Substitutes::new();
    // One node at a time, because a folder that was copied has the same ids as its original.
    for node in membership.table().nodes_up() {
        let mut files = Vec::new();
        let note = |file: ShardFile| files.extend(missing.get(&file.id.lineage()).map(|&named| (file, named)));
        if let Err(error) = membership.list_files(peers, node, note).await {
            tracing::warn!(%node, %error, "cannot list a node's shards");
        }
        let candidates = files.into_iter().map(|(file, named)| candidate(peers, node, file, named));
        let candidates: Vec<Shard> =
            stream::iter(Vec::from_iter(candidates)).buffered(CONCURRENT_CALLS).collect().await;
        let findings = membership.inspect(peers, candidates.clone(), Depth::Header).await;
        for copy in candidates.into_iter().filter(|candidate| findings.is_sound(candidate)) {
            let named = missing[&copy.id.lineage()];
            if copy != named && (copy.is_cut_as(&named) || !substitutes.contains_key(&named.id)) {
                substitutes.insert(named.id, copy);
            }
        }
    }
    substitutes
}

/// What a file has to hold to stand in for `named`: the very same, unless it says that it is cut in another way.
async fn candidate(peers: &Peers, node: NodeId, ShardFile { id, size_bytes, .. }: ShardFile, named: Shard) -> Shard {
    let describe = async {
        Shard::parse(&peers.node(node)?.describe(v1::ShardFile { id: id.to_vec(), size_bytes }).await?.into_inner())
    };
    let found: Result<Shard> = in_time(timeouts::REWORK_SLICE, describe).await;
    found.ok().filter(|found| !found.is_cut_as(&named)).unwrap_or(Shard { id, node, ..named })
}
