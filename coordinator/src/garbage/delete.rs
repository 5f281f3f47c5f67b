//! Asks nodes to delete files. It takes only [`Garbage`], so nothing gets here unscreened.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::join_all;
use restripe_common::{Result, timeouts, timeouts::in_time};
use restripe_model::NodeId;
use restripe_proto::v1;

use super::screening::Garbage;
use crate::membership::{Membership, inspect::ShardFile};

/// Shards in one request. Unlinking a large file takes a while.
const DELETE_BATCH: usize = 64;

#[derive(Clone, Copy, Debug, Default)]
pub struct Collected {
    pub shards: u64,
    pub bytes: u64,
    /// On nodes that did not answer, or spared for now.
    pub waiting_shards: u64,
    /// Left in the trash for their readers.
    pub held_objects: u64,
}

impl std::ops::AddAssign for Collected {
    fn add_assign(&mut self, other: Self) {
        self.shards += other.shards;
        self.bytes += other.bytes;
        self.waiting_shards += other.waiting_shards;
        self.held_objects += other.held_objects;
    }
}

/// The one way to a node's Delete. Returns the files that are still there.
pub async fn delete(membership: &Membership, garbage: Garbage, collected: &mut Collected) -> BTreeSet<ShardFile> {
    let (epoch, mut by_node) = (garbage.epoch(), BTreeMap::<NodeId, Vec<ShardFile>>::new());
    garbage.files().iter().for_each(|&file| by_node.entry(file.node).or_default().push(file));
    let calls = by_node
        .iter()
        .map(|(&node, files)| membership.table().while_up(node, delete_on(membership, node, files, epoch)));
    let calls = Vec::from_iter(calls);
    let mut left = BTreeSet::new();
    for (files, answer) in by_node.values().zip(join_all(calls).await) {
        match answer {
            Ok(deleted) => {
                collected.shards += deleted.len() as u64;
                collected.bytes += deleted.iter().map(|file| file.size_bytes).sum::<u64>();
            }
            Err(_) => left.extend(files),
        }
    }
    left
}

/// Returns the files that were there.
async fn delete_on(
    membership: &Membership,
    node: NodeId,
    files: &[ShardFile],
    epoch: u64,
) -> Result<Vec<v1::ShardFile>> {
    let (mut client, mut deleted) = (membership.peers().node(node)?, Vec::new());
    for batch in files.chunks(DELETE_BATCH) {
        let files = batch.iter().map(|file| v1::ShardFile { id: file.id.to_vec(), size_bytes: file.size_bytes });
        let request = v1::ShardFiles { files: files.collect(), epoch: Some(epoch) };
        let answer = in_time(timeouts::DELETE, client.delete(request)).await;
        deleted.extend(answer?.into_inner().files);
    }
    Ok(deleted)
}
