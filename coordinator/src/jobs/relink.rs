//! Finds shards that were moved or rebuilt after the backup from which the catalog has been restored.
//!
//! Such a shard lies on some node under a newer id. That id has the lineage of the one in the catalog, and the file
//! has the same digest. The repair copies it, on the same node if it can. Pointing the record at it would be cheaper
//! and unsafe: no record names the file, so a collector may be about to delete it.
//!
//! A change to cheap repair leaves the same bytes in other subsymbols. Their node is asked to cut them back, into one
//! more file that no record names.

use std::collections::BTreeMap;

use restripe_common::{Platform, Result, timeouts, timeouts::in_time};
use restripe_model::{Lineage, NodeId, Shard};
use restripe_proto::v1::{self, check_request::Depth};
use restripe_transfer::{BoundRecipe, Outcome, Peers, unless_silent};

use crate::{
    membership::{Membership, inspect::ShardFile},
    rework::Substitutes,
};

/// Sound copies of those of `shards` that are unsound.
pub async fn find_substitutes(
    membership: &Membership,
    peers: &Peers,
    platform: &dyn Platform,
    mut shards: Vec<Shard>,
) -> Substitutes {
    let findings = membership.inspect(peers, shards.clone(), Depth::Header).await;
    shards.retain(|shard| !findings.is_sound(shard));
    let missing: BTreeMap<Lineage, Shard> = shards.into_iter().map(|shard| (shard.id.lineage(), shard)).collect();

    let mut substitutes = Substitutes::new();
    // One node at a time, because a folder that was copied has the same ids as its original.
    for node in membership.table().nodes_up() {
        let mut files = Vec::new();
        let note = |file: ShardFile| files.extend(missing.contains_key(&file.id.lineage()).then_some(file));
        if let Err(error) = membership.list_files(peers, node, note).await {
            tracing::warn!(%node, %error, "cannot list a node's shards");
        }
        let (mut candidates, mut recut) = (Vec::new(), BTreeMap::new());
        for ShardFile { id, size_bytes, .. } in files {
            let wanted = Shard { id, node, ..missing[&id.lineage()] };
            match describe(peers, node, v1::ShardFile { id: id.to_vec(), size_bytes }).await {
                Ok(found) if (found.alpha, found.size_bytes()) != (wanted.alpha, wanted.size_bytes()) => {
                    recut.insert(id.lineage(), found);
                }
                _ => candidates.push(wanted),
            }
        }
        candidates.iter().for_each(|shard| _ = recut.remove(&shard.id.lineage()));
        for (lineage, found) in recut {
            let copy = Shard { id: found.id.successor(platform), node, ..missing[&lineage] };
            match cut_back(peers, found, copy).await {
                Ok(()) => candidates.push(copy),
                Err(error) => tracing::warn!(%node, %error, "cannot cut a shard back"),
            }
        }
        let findings = membership.inspect(peers, candidates.clone(), Depth::Header).await;
        for copy in candidates.into_iter().filter(|candidate| findings.is_sound(candidate)) {
            let named = missing[&copy.id.lineage()];
            substitutes.extend((copy != named).then_some((named.id, copy)));
        }
    }
    substitutes
}

async fn describe(peers: &Peers, node: NodeId, file: v1::ShardFile) -> Result<Shard> {
    let describe = async { Shard::parse(&peers.node(node)?.describe(file).await?.into_inner()) };
    in_time(timeouts::RUN, describe).await
}

async fn cut_back(peers: &Peers, found: Shard, copy: Shard) -> Result<()> {
    let recipe = BoundRecipe::copy(found, copy);
    let request = v1::RunRequest { patience_ms: timeouts::LAST_REWORK_SLICE.as_millis() as u64, ..recipe.message() };
    let run = async { Ok(peers.node(copy.node)?.run(request).await?.into_inner()) };
    let outcome = Outcome::parse(unless_silent(peers, copy.node, timeouts::LAST_REWORK_SLICE, run).await?, &recipe)?;
    outcome.result.map(drop).map_err(|mut failures| failures.swap_remove(0).error)
}
