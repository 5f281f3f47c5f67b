//! Finds nodes for the shards of new stripes, moving as few as it can and keeping later merges cheap.

use std::collections::{BTreeMap, BTreeSet};

use restripe_codes::Scheme;
use restripe_model::{Group, NodeId};

use crate::placement::Sites;

/// One shard of a new stripe.
pub struct Seat {
    /// Where it is, if it may stay there.
    pub stays: Option<NodeId>,
    /// Where writing it would be cheapest.
    pub wishes: Vec<NodeId>,
    pub parity: Option<usize>,
}

pub struct Usher<'a> {
    sites: &'a Sites,
    /// Nodes with shards of these groups. One more there would be in the way of a later merge.
    occupied: BTreeSet<NodeId>,
    /// Where parity j of an earlier stripe went.
    parity_nodes: BTreeMap<usize, NodeId>,
}

impl<'a> Usher<'a> {
    pub fn new(sites: &'a Sites, groups: &[Group]) -> Self {
        let occupied = groups.iter().flat_map(Group::shards).map(|shard| shard.node).collect();
        Self { sites, occupied, parity_nodes: BTreeMap::new() }
    }

    /// A node for each seat, or None where there is none left. Data comes before parities.
    pub fn seat(&mut self, scheme: Scheme, seats: &[Seat]) -> Vec<Option<NodeId>> {
        let mut seating = self.sites.stripe(scheme);
        let mut nodes: Vec<Option<NodeId>> =
            seats.iter().map(|seat| seat.stays.filter(|&node| seating.keep(node))).collect();
        for (node, seat) in nodes.iter_mut().zip(seats).filter(|(node, _)| node.is_none()) {
            let sibling = seat.parity.and_then(|parity| self.parity_nodes.get(&parity));
            *node = seating.place(seat.wishes.iter().chain(sibling).copied());
        }
        for (node, seat) in nodes.iter_mut().zip(seats).filter(|(node, _)| node.is_none()) {
            let vacant = self.sites.open_nodes().filter(|node| !self.occupied.contains(node));
            *node = seating.place(vacant.chain(self.sites.open_nodes()));
            self.occupied.extend(*node);
            self.parity_nodes.extend(seat.parity.zip(*node));
        }
        nodes
    }
}
