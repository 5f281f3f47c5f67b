//! Decides which data shards share a new stripe, and which stripes can therefore be planned apart.
//!
//! Four 4+1 stripes going to 8+2 are paired so that no pair has two data shards on one node, if that can be done. Each
//! pair is then a *connected set*: it shares no shard with the other pair, and gets a recipe of its own.

use std::collections::BTreeMap;

use petgraph::unionfind::UnionFind;
use restripe_codes::{Code, Scheme, Slot, regroup_apart};
use restripe_model::{Group, NodeId, Shard};

use crate::placement::Fleet;

/// A stripe with its code and its shards at hand.
#[derive(Clone, Debug)]
pub struct FullStripe {
    pub code: Code,
    /// Indices into the data shards of all the reworked groups together.
    pub members: Vec<usize>,
    /// The data, then the parities.
    pub shards: Vec<Shard>,
}

impl FullStripe {
    pub fn data(&self) -> &[Shard] {
        &self.shards[..self.members.len()]
    }

    pub fn parities(&self) -> &[Shard] {
        &self.shards[self.members.len()..]
    }
}

/// The new stripes' members that leave the fewest data shards to move, and how many that is.
///
/// `nodes` has the node of each data shard of each old stripe, or None for a shard that has to be rebuilt anyway.
pub fn regroup(nodes: &[Vec<Option<NodeId>>], to: Scheme, fleet: &Fleet) -> (Vec<Vec<Slot>>, usize) {
    let (widths, target) = (Vec::from_iter(nodes.iter().map(Vec::len)), fleet.target(to));
    let moves =
        |slots: &[Slot]| target.clashes(&fleet.sites(slots.iter().filter_map(|slot| nodes[slot.stripe][slot.shard])));
    let members = regroup_apart(&widths, to.k(), moves);
    let total = members.iter().map(|slots| moves(slots)).sum();
    (members, total)
}

/// How many data shards would have to move if these groups were converted together.
pub fn moves_needed(groups: &[Group], to: Scheme, fleet: &Fleet) -> usize {
    let mut nodes = Vec::new();
    for Group { stripes, data, .. } in groups {
        nodes.extend(
            stripes.iter().map(|stripe| stripe.members.iter().map(|&member| Some(data[member].node)).collect()),
        );
    }
    regroup(&nodes, to, fleet).1
}

/// Old and new stripes that share data shards, directly or through each other.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct ConnectedSet {
    /// Indices of the old stripes.
    pub old: Vec<usize>,
    /// The new stripes' members, with slots that index `old`.
    pub members: Vec<Vec<Slot>>,
}

pub fn connected_sets(old_count: usize, members: &[Vec<Slot>]) -> Vec<ConnectedSet> {
    let mut joined = UnionFind::new(old_count);
    for slots in members {
        slots.iter().for_each(|slot| _ = joined.union(slots[0].stripe, slot.stripe));
    }
    let mut sets: BTreeMap<usize, ConnectedSet> = BTreeMap::new();
    (0..old_count).for_each(|stripe| sets.entry(joined.find(stripe)).or_default().old.push(stripe));
    for slots in members {
        let set = sets.entry(joined.find(slots[0].stripe)).or_default();
        let within_set = |slot: &Slot| Slot { stripe: set.old.partition_point(|&old| old < slot.stripe), ..*slot };
        set.members.push(slots.iter().map(within_set).collect());
    }
    sets.into_values().collect()
}
