//! Finds nodes for the shards of new stripes, moving as few as it can and keeping later merges cheap.

use std::collections::{BTreeMap, BTreeSet};

use restripe_codes::Scheme;
use restripe_model::NodeId;

use crate::placement::Candidates;

/// One shard of a new stripe, which needs a node.
pub struct ShardSlot {
    /// Where it is, if it may stay there, or where it has been told to go.
    pub stays: Option<NodeId>,
    /// Where writing it would be cheapest.
    pub preferred: Vec<NodeId>,
}

pub struct Placer<'a> {
    candidates: &'a Candidates,
    /// Nodes with shards of these groups. One more there would be in the way of a later merge.
    occupied: BTreeSet<NodeId>,
    /// Where parity j of an earlier stripe went. Parities that share a node can later be merged with no traffic.
    parity_nodes: BTreeMap<usize, NodeId>,
}

impl<'a> Placer<'a> {
    pub fn new(candidates: &'a Candidates, occupied: impl Iterator<Item = NodeId>) -> Self {
        Self { candidates, occupied: occupied.collect(), parity_nodes: BTreeMap::new() }
    }

    /// A node for each slot, or None where there is none left. Data comes before parities.
    pub fn place(&mut self, scheme: Scheme, slots: &[ShardSlot]) -> Vec<Option<NodeId>> {
        let mut stripe = self.candidates.stripe(scheme);
        // Local parities stay apart in a merge, so they share no node.
        let parity = |place: usize| place.checked_sub(scheme.k()).filter(|&parity| parity >= scheme.locals());
        let parity = |place: usize| parity(place).map(|parity| scheme.parent_of(parity));
        let mut nodes: Vec<Option<NodeId>> =
            slots.iter().map(|slot| slot.stays.filter(|&node| stripe.keep(node))).collect();
        for (place, node) in nodes.iter_mut().enumerate().filter(|(_, node)| node.is_none()) {
            let earlier_parity = parity(place).and_then(|parity| self.parity_nodes.get(&parity));
            *node = stripe.place(slots[place].preferred.iter().chain(earlier_parity).copied());
        }
        for (place, node) in nodes.iter_mut().enumerate().filter(|(_, node)| node.is_none()) {
            let vacant = self.candidates.open_nodes().filter(|node| !self.occupied.contains(node));
            *node = stripe.place(vacant.chain(self.candidates.open_nodes()));
            self.occupied.extend(*node);
            self.parity_nodes.extend(parity(place).zip(*node));
        }
        nodes
    }
}
