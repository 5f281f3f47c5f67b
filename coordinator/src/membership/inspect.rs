//! Asks nodes about their shards.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures::future::join_all;
use restripe_codes::{Code, Selection, Slot};
use restripe_common::{Result, timeouts, timeouts::in_time};
use restripe_model::{FingerprintMap, Fingerprints, Group, NodeId, Shard, ShardId, Stripe};
use restripe_proto::{
    v1,
    v1::{check_request::Depth, check_response::Block},
};
use restripe_transfer::Peers;

use super::Membership;
use crate::catalog::{Catalog, codes};

/// A node that verifies contents more slowly than this is given up on.
const SLOWEST_DISK_BYTES_PER_SECOND: u64 = 4 << 20;
/// Shards in one request, whose fingerprints or bad blocks must fit in its answer.
const CHECK_BATCH: usize = 1024;

/// A shard's file on a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShardFile {
    pub id: ShardId,
    pub node: NodeId,
    pub size_bytes: u64,
}

impl From<&Shard> for ShardFile {
    fn from(shard: &Shard) -> Self {
        Self { id: shard.id, node: shard.node, size_bytes: shard.size_bytes() }
    }
}

/// What nodes said about some shards.
#[derive(Default)]
pub struct Findings {
    /// The sound shards. Their fingerprints are empty at [`Depth::Presence`].
    pub sound: FingerprintMap,
    /// Shards that are sound but for these blocks. Empty at [`Depth::Presence`].
    pub bad_blocks: BTreeMap<ShardId, Vec<Block>>,
    /// Nodes that are down or did not answer.
    pub silent: Vec<NodeId>,
}

impl Findings {
    pub fn is_sound(&self, shard: &Shard) -> bool {
        self.sound.contains_key(&shard.id)
    }

    /// The places of those of `shards` that are not sound.
    pub fn unsound(&self, shards: &[Shard]) -> Vec<usize> {
        (0..shards.len()).filter(|&place| !self.is_sound(&shards[place])).collect()
    }

    /// The stripes whose sound shards do not determine their data.
    pub async fn lost_stripes<'a>(&self, catalog: &Catalog, group: &'a Group) -> Result<Vec<&'a Stripe>> {
        let mut lost = Vec::new();
        for stripe in &group.stripes {
            if !codes::survives(catalog, group, stripe, &self.unsound(&group.shards_of(stripe))).await? {
                lost.push(stripe);
            }
        }
        Ok(lost)
    }

    /// Whether every byte of a stripe can be had, block by block if need be. `shards` is its data, then its parities.
    pub fn can_recover(&self, code: &Code, shards: &[Shard]) -> bool {
        let unsound = self.unsound(shards);
        let bad_blocks = |place: usize| self.bad_blocks.get(&shards[place].id);
        if code.survives(&unsound) {
            return true;
        }
        let wanted: Vec<Selection> =
            unsound.iter().map(|&shard| Selection::whole(Slot { stripe: 0, shard }, code.alpha())).collect();
        let can_decode = |index: u32| {
            let is_lost = |place: usize, subsymbol: usize| {
                let block = Block { subsymbol: subsymbol as u32, index };
                unsound.contains(&place) && bad_blocks(place).is_none_or(|blocks| blocks.contains(&block))
            };
            code.decoder_around(&wanted, is_lost).is_ok()
        };
        let columns = unsound.iter().filter_map(|&place| bad_blocks(place)).flatten().map(|block| block.index);
        code.survives(&Vec::from_iter(unsound.iter().copied().filter(|&place| bad_blocks(place).is_none())))
            && columns.collect::<BTreeSet<u32>>().into_iter().all(can_decode)
    }
}

impl Membership {
    pub async fn inspect(&self, peers: &Peers, shards: Vec<Shard>, depth: Depth) -> Findings {
        let mut by_node: BTreeMap<NodeId, Vec<Shard>> = BTreeMap::new();
        shards.into_iter().for_each(|shard| by_node.entry(shard.node).or_default().push(shard));
        let calls: Vec<_> = by_node
            .iter()
            .map(|(&node, shards)| self.table.while_up(node, inspect_node(peers, node, shards, depth)))
            .collect();
        let mut findings = Findings::default();
        for (&node, answer) in by_node.keys().zip(join_all(calls).await) {
            match answer {
                Ok(found) => {
                    findings.sound.extend(found.sound);
                    findings.bad_blocks.extend(found.bad_blocks);
                }
                Err(error) => {
                    tracing::debug!(%node, %error, "cannot check a node's shards");
                    findings.silent.push(node);
                }
            }
        }
        findings
    }

    /// Tells `on_file` of every shard on a node.
    pub async fn list_files(&self, peers: &Peers, node: NodeId, mut on_file: impl FnMut(ShardFile)) -> Result<()> {
        let list = async {
            let mut pages = in_time(timeouts::LIST_PAGE, peers.node(node)?.list(v1::Empty {})).await?.into_inner();
            while let Some(page) = in_time(timeouts::LIST_PAGE, pages.message()).await? {
                for file in page.files {
                    on_file(ShardFile { id: ShardId::parse(&file.id)?, node, size_bytes: file.size_bytes });
                }
            }
            Ok(())
        };
        self.table.while_up(node, list).await
    }
}

async fn inspect_node(peers: &Peers, node: NodeId, shards: &[Shard], depth: Depth) -> Result<Findings> {
    let Findings { mut sound, mut bad_blocks, .. } = Findings::default();
    for batch in shards.chunks(CHECK_BATCH) {
        let may_read: u64 = if depth == Depth::Presence { 0 } else { batch.iter().map(Shard::size_bytes).sum() };
        let limit = timeouts::CHECK + Duration::from_secs(may_read / SLOWEST_DISK_BYTES_PER_SECOND);
        let request = v1::CheckRequest { shards: batch.iter().map(Shard::message).collect(), depth: depth.into() };
        let answer = in_time(limit, peers.node(node)?.check(request)).await?;
        for (shard, finding) in batch.iter().zip(answer.into_inner().findings) {
            match finding.fingerprints {
                Some(_) if depth == Depth::Presence => _ = sound.insert(shard.id, Fingerprints::default()),
                Some(fingerprints) => {
                    _ = sound.insert(shard.id, Fingerprints::from_bytes(&fingerprints.values, shard.alpha)?)
                }
                None => tracing::debug!(shard = %shard.id, %node, "unsound shard: {}", finding.problem),
            }
            if !finding.bad_blocks.is_empty() {
                bad_blocks.insert(shard.id, finding.bad_blocks);
            }
        }
    }
    Ok(Findings { sound, bad_blocks, silent: Vec::new() })
}
