//! Decides which shards to move so that every node uses about the same share of its capacity.
//!
//! Groups are taken one at a time. From each, shards go from its fullest nodes to the emptiest that can take them, for
//! as long as one of the two is still far from the mean. Only nodes above the mean give, and only nodes below it take,
//! so nothing is moved that did not have to be.
//!
//! A move must not spoil the placement that looks ahead. Two 4+1 stripes that are planned to merge have their data on
//! eight nodes, and both parities on a ninth. So a data shard may go only to a tenth, and the parities move together.
//! Nor may it lower what a stripe survives. A stripe that could survive more is spread first, whatever the shares are.

use std::collections::{BTreeMap, BTreeSet};

use restripe_codes::{Plan, Scheme};
use restripe_model::{Group, NodeId, Shard, ShardId, Stripe};

use super::{
    Candidates,
    lookahead::{future_parities, futures},
    spreading_moves,
};

/// How far from the mean share a node may stay. The fullest and the emptiest then differ by under a tenth.
pub const TOLERANCE: f64 = 0.045;

/// `status` does not advise a rebalance that would only relieve nodes with less than this share of their capacity used.
const NEARLY_EMPTY: f64 = 0.05;

pub type Moves = BTreeMap<ShardId, NodeId>;

#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub used_bytes: u64,
    pub capacity_bytes: u64,
    /// False for a node whose disk takes no writes.
    pub can_take: bool,
}

impl Load {
    fn share_with(self, more_bytes: f64) -> f64 {
        (self.used_bytes as f64 + more_bytes) / self.capacity_bytes.max(1) as f64
    }
}

pub struct Balancer {
    candidates: Candidates,
    loads: BTreeMap<NodeId, Load>,
    /// Nodes that the codes keep from taking their share. The mean is that of the others.
    saturated: BTreeSet<NodeId>,
    tolerance: f64,
}

impl Balancer {
    pub fn new(candidates: Candidates, loads: BTreeMap<NodeId, Load>, tolerance: f64) -> Self {
        Self { candidates, loads, saturated: BTreeSet::new(), tolerance }
    }

    fn share(&self, node: NodeId) -> f64 {
        self.loads[&node].share_with(0.0)
    }

    fn counted(&self) -> impl Iterator<Item = NodeId> {
        self.loads.keys().copied().filter(|node| !self.saturated.contains(node))
    }

    fn mean(&self) -> f64 {
        let sum = |part: fn(&Load) -> u64| self.counted().map(|node| part(&self.loads[&node]) as f64).sum::<f64>();
        sum(|load| load.used_bytes) / sum(|load| load.capacity_bytes).max(1.0)
    }

    pub fn is_balanced(&self) -> bool {
        let mean = self.mean();
        self.counted().all(|node| (self.share(node) - mean).abs() <= self.tolerance * mean)
    }

    /// How far apart the fullest and the emptiest node's shares are, in percent of the mean of all the shares.
    pub fn spread_percent(&self) -> u64 {
        let shares = || self.loads.keys().map(|&node| self.share(node));
        let range = shares().fold(0.0, f64::max) - shares().fold(f64::MAX, f64::min);
        (100.0 * range * self.loads.len() as f64 / shares().sum::<f64>().max(f64::MIN_POSITIVE)).round() as u64
    }

    /// The bytes above the mean, which is the most that will move.
    pub fn excess_bytes(&self) -> u64 {
        let mean = self.mean();
        self.loads
            .values()
            .map(|load| (load.used_bytes as f64 - mean * load.capacity_bytes as f64).max(0.0) as u64)
            .sum()
    }

    /// To be called after every group has been offered. Returns whether any node is left too empty.
    pub fn set_saturated_aside(&mut self) -> bool {
        let (least, before) = (self.mean() * (1.0 - self.tolerance), self.saturated.len());
        self.saturated.extend(Vec::from_iter(self.counted().filter(|&node| self.share(node) < least)));
        self.saturated.len() > before
    }

    /// The nodes that hold enough for a difference to matter.
    pub fn well_used(&self) -> BTreeSet<NodeId> {
        self.loads.keys().copied().filter(|&node| self.share(node) >= NEARLY_EMPTY).collect()
    }

    /// Whether one of a group's stripes survives less than the fleet allows.
    pub fn is_crowded(&self, group: &Group) -> bool {
        self.clashes_now(group).iter().any(|&clashes| clashes > 0)
    }

    /// The moves to make in one group, which are taken as made.
    pub fn moves(&mut self, group: &Group, plan: &Plan) -> Moves {
        let (mut group, mut moves) = (group.clone(), Moves::new());
        // A group with a shard on a node that is down or draining is for repair or drain to deal with, and one that
        // is narrowed is about to change.
        if group.is_narrowed() || !group.shards().all(|shard| self.loads.contains_key(&shard.node)) {
            return moves;
        }
        for (shard, to) in self.spreading_moves(&group) {
            self.make_move(&mut group, &mut moves, shard, to);
        }
        let allowed = self.clashes(&group, plan);
        while let Some((shards, to)) = self.next_move(&group, plan, &allowed, &moves) {
            shards.into_iter().for_each(|shard| self.make_move(&mut group, &mut moves, shard, to));
        }
        moves
    }

    fn make_move(&mut self, group: &mut Group, moves: &mut Moves, shard: Shard, to: NodeId) {
        let bytes = shard.size_bytes();
        self.loads.entry(shard.node).and_modify(|load| load.used_bytes = load.used_bytes.saturating_sub(bytes));
        self.loads.entry(to).and_modify(|load| load.used_bytes += bytes);
        group.shards_mut().filter(|own| own.id == shard.id).for_each(|own| own.node = to);
        moves.insert(shard.id, to);
    }

    /// What a repair would move, with the emptiest nodes preferred.
    fn spreading_moves(&self, group: &Group) -> Vec<(Shard, NodeId)> {
        if !self.is_crowded(group) {
            return Vec::new();
        }
        let mut candidates = self.candidates.clone();
        for (site, free_bytes) in &mut candidates.open {
            *free_bytes = self.loads.get(&site.node).map_or(0, |own| own.capacity_bytes.saturating_sub(own.used_bytes));
        }
        candidates = candidates.with_room_for(group.longest_shard_bytes());
        candidates.open.sort_by(|(a, _), (b, _)| self.share(a.node).total_cmp(&self.share(b.node)));
        spreading_moves(&candidates, group, &BTreeMap::new()).concat()
    }

    fn next_move(&self, group: &Group, plan: &Plan, allowed: &[usize], made: &Moves) -> Option<(Vec<Shard>, NodeId)> {
        let mean = self.mean();
        let mut units = units(group);
        units.retain(|unit| self.share(unit[0].node) > mean && !made.contains_key(&unit[0].id));
        units.sort_by(|a, b| self.share(b[0].node).total_cmp(&self.share(a[0].node)));
        let mut targets: Vec<NodeId> =
            self.counted().filter(|&node| self.loads[&node].can_take && self.share(node) < mean).collect();
        targets.sort_by(|&a, &b| self.share(a).total_cmp(&self.share(b)));

        for (unit, &to) in units.iter().flat_map(|unit| targets.iter().map(move |to| (unit, to))) {
            let (source, target, bytes) =
                (self.loads[&unit[0].node], self.loads[&to], unit.iter().map(Shard::size_bytes).sum::<u64>());
            let is_needed = (source.share_with(0.0) - mean).max(mean - target.share_with(0.0)) > self.tolerance * mean;
            let brings_closer = source.share_with(bytes as f64 / -2.0) > target.share_with(bytes as f64 / 2.0);
            if is_needed && brings_closer && target.used_bytes + bytes <= target.capacity_bytes {
                let mut moved = group.clone();
                moved.shards_mut().filter(|shard| unit.contains(shard)).for_each(|shard| shard.node = to);
                if self.clashes(&moved, plan).iter().zip(allowed).all(|(clashes, allowed)| clashes <= allowed) {
                    return Some((unit.clone(), to));
                }
            }
        }
        None
    }

    /// How many shards would have to leave these nodes for a stripe to survive what the fleet allows.
    fn clashes_among(&self, scheme: Scheme, members: &[usize], nodes: impl Iterator<Item = NodeId>) -> usize {
        let fleet = self.candidates.fleet();
        fleet.target(scheme.resized(members.len()).unwrap_or(scheme)).clashes(&fleet.sites(nodes))
    }

    fn clashes_now(&self, group: &Group) -> Vec<usize> {
        let of_stripe = |stripe: &Stripe| {
            let (fleet, scheme) = (self.candidates.fleet(), group.scheme_of(stripe));
            let sites = fleet.sites(group.shards_of(stripe).iter().map(|shard| shard.node));
            let unmixed: usize = fleet.mixers(scheme, None).map(|mixer| mixer.excess(&sites)).sum();
            fleet.target(scheme).clashes(&sites) + unmixed
        };
        group.stripes.iter().map(of_stripe).collect()
    }

    /// That, for each stripe that the group has, or will have by its plan.
    fn clashes(&self, group: &Group, plan: &Plan) -> Vec<usize> {
        let mut clashes = self.clashes_now(group);
        let ahead = plan.targets().iter().position(|&target| target == group.scheme).map_or(0, |place| place + 1);
        let now = group.stripes.iter().map(|stripe| stripe.members.clone()).collect();
        let node_of = |parent: usize, member: usize| {
            group.stripes.iter().find_map(|stripe| {
                let place = stripe.members.iter().position(|&own| own == member)?;
                Some(stripe.parities.get(group.scheme_of(stripe).parity_for(parent, place)?)?.node)
            })
        };
        for (scheme, stripes) in futures(group.scheme, now, &plan.targets()[ahead..]).into_iter().skip(1) {
            clashes.extend(stripes.iter().map(|members| {
                let data = members.iter().map(|&member| group.data[member].node);
                self.clashes_among(scheme, members, future_parities(scheme, members, node_of).into_iter().chain(data))
            }));
        }
        clashes
    }
}

/// What moves as one: a data shard, or all of a group's parities of one number that share a node.
fn units(group: &Group) -> Vec<Vec<Shard>> {
    let mut parities: BTreeMap<(usize, NodeId), Vec<Shard>> = BTreeMap::new();
    for (number, parity) in group.stripes.iter().flat_map(|stripe| stripe.parities.iter().enumerate()) {
        parities.entry((number, parity.node)).or_default().push(*parity);
    }
    group.data.iter().map(|&shard| vec![shard]).chain(parities.into_values()).collect()
}
