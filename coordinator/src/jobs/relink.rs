//! Finds shards that were moved or rebuilt after the backup from which the catalog has been restored.
//!
//! Such a shard lies on some node under a newer id. That id has the lineage of the one in the catalog, and the file
//! has the same digest. The repair copies it, on the same node if it can. Pointing the record at it would be cheaper
//! and unsafe: no record names the file, so a collector may be about to delete it.

use std::collections::BTreeMap;

use restripe_model::{Lineage, Shard};
use restripe_proto::v1::check_request::Depth;
use restripe_transfer::Peers;

use crate::{
    membership::{Membership, inspect::ShardFile},
    rework::Substitutes,
};

/// Sound copies of those of `shards` that are unsound.
pub async fn find_substitutes(membership: &Membership, peers: &Peers, mut shards: Vec<Shard>) -> Substitutes {
    let findings = membership.inspect(peers, shards.clone(), Depth::Header).await;
    shards.retain(|shard| !findings.is_sound(shard));
    let missing: BTreeMap<Lineage, Shard> = shards.into_iter().map(|shard| (shard.id.lineage(), shard)).collect();

    let mut substitutes = Substitutes::new();
    // One node at a time, because a folder that was copied has the same ids as its original.
    for node in membership.table().nodes_up() {
        let mut candidates = Vec::new();
        let note = |file: ShardFile| {
            candidates.extend(missing.get(&file.id.lineage()).map(|shard| Shard { id: file.id, node, ..*shard }))
        };
        if let Err(error) = membership.list_files(peers, node, note).await {
            tracing::warn!(%node, %error, "cannot list a node's shards");
        }
        let findings = membership.inspect(peers, candidates.clone(), Depth::Header).await;
        for copy in candidates.into_iter().filter(|candidate| findings.is_sound(candidate)) {
            let named = missing[&copy.id.lineage()];
            substitutes.extend((copy != named).then_some((named.id, copy)));
        }
    }
    substitutes
}
