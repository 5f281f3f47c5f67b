//! Which node gets which shard. Plain functions of values.
//!
//! No node holds two shards of a stripe, and no zone holds more than r, where there are zones enough. The
//! provisional nodes, which may all vanish together, never hold more than r. With local parities, read g + 1 for r.
//!
//! A put also looks ahead. At 4+1, planned for 8+2, the two stripes of a group get eight different nodes for their data,
//! and one node for both parities. The merge then moves no data shard, and that node can add its parities in place.

pub mod balance;
mod lookahead;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

pub use lookahead::GroupNodes;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use restripe_codes::Scheme;
use restripe_common::{Error, Result};
use restripe_model::NodeId;

const LISTED_OBSTACLES: usize = 3;

#[derive(Clone, Debug)]
pub struct Candidate {
    pub id: NodeId,
    /// Empty for a node that shares its fate with no other.
    pub zone: String,
    /// It may be given new shards.
    pub is_open: bool,
    /// Why it is closed although it runs.
    pub obstacle: Option<String>,
    /// Its folder may be a bare mount point.
    pub is_provisional: bool,
    pub free_bytes: u64,
}

#[derive(Clone, Debug)]
pub struct Candidates {
    /// Open nodes with room, the most wanted first.
    open: Vec<Candidate>,
    full_count: usize,
    obstacles: Vec<String>,
    provisional: BTreeSet<NodeId>,
    /// A number for every node's zone.
    zones: BTreeMap<NodeId, usize>,
}

impl Candidates {
    pub fn new(candidates: Vec<Candidate>) -> Self {
        let mut named: BTreeMap<&str, usize> = BTreeMap::new();
        let mut zones = BTreeMap::new();
        for (index, candidate) in candidates.iter().enumerate() {
            zones.insert(
                candidate.id,
                if candidate.zone.is_empty() { index } else { *named.entry(&candidate.zone).or_insert(index) },
            );
        }
        let obstacles = candidates.iter().filter_map(|candidate| candidate.obstacle.clone()).collect();
        let provisional =
            candidates.iter().filter(|candidate| candidate.is_provisional).map(|candidate| candidate.id).collect();
        let open = candidates.into_iter().filter(|candidate| candidate.is_open).collect();
        Self { open, full_count: 0, obstacles, provisional, zones }
    }

    pub fn with_room_for(mut self, shard_bytes: u64) -> Self {
        let before = self.open.len();
        self.open.retain(|candidate| candidate.free_bytes >= shard_bytes.max(1));
        self.full_count += before - self.open.len();
        self
    }

    /// A random order in which a node is early in proportion to its free space.
    pub fn shuffled(mut self, seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        self.open.sort_by_key(|candidate| candidate.id);
        let mut draw =
            |candidate: Candidate| (-(1.0 - rng.random::<f64>()).ln() / candidate.free_bytes.max(1) as f64, candidate);
        let mut drawn: Vec<(f64, Candidate)> = self.open.into_iter().map(&mut draw).collect();
        drawn.sort_by(|a, b| a.0.total_cmp(&b.0));
        Self { open: drawn.into_iter().map(|(_, candidate)| candidate).collect(), ..self }
    }

    pub fn open_nodes(&self) -> impl Iterator<Item = NodeId> {
        self.open.iter().map(|candidate| candidate.id)
    }

    /// Closes all but the first `count` provisional nodes.
    fn with_provisional(mut self, mut count: usize) -> Self {
        self.open
            .retain(|candidate| !candidate.is_provisional || count.checked_sub(1).map(|fewer| count = fewer).is_some());
        self
    }

    /// How many open nodes one stripe can use.
    fn usable(&self, scheme: Scheme) -> usize {
        self.open.len()
            - self.open.iter().filter(|candidate| candidate.is_provisional).count().saturating_sub(scheme.tolerance())
    }

    pub fn require(&self, scheme: Scheme) -> Result<()> {
        if self.usable(scheme) >= scheme.n() { Ok(()) } else { Err(self.shortage(scheme)) }
    }

    /// Why a stripe of this code does not fit.
    pub fn shortage(&self, scheme: Scheme) -> Error {
        let (needed, usable) = (scheme.n(), self.usable(scheme));
        let verb = if usable == 1 { "is" } else { "are" };
        let mut causes: Vec<String> = self.obstacles.iter().take(LISTED_OBSTACLES).cloned().collect();
        if self.full_count > 0 {
            causes.push(format!("{} out of space", self.full_count));
        }
        if self.provisional.len() > scheme.tolerance() {
            causes.push(format!(
                "{} nodes have started on empty folders in the place of others, and together may hold only {} of a \
                 stripe's shards. Mount their disks, or drain the old nodes: see `restripe status`",
                self.provisional.len(),
                scheme.tolerance()
            ));
        }
        if !causes.is_empty() {
            let text = format!("{scheme} needs {needed} nodes that take writes, and {usable} {verb} usable: ");
            let kind = if self.full_count > 0 { Error::full } else { Error::refused };
            return kind(text + &causes.join("; "));
        }
        let narrower = Scheme::new(usable.saturating_sub(scheme.tolerance()), scheme.tolerance());
        let advice =
            narrower.map_or(String::new(), |narrower| format!(", or choose a narrower code such as {narrower}"));
        let more = needed.saturating_sub(usable).max(1);
        Error::refused(format!("{scheme} needs {needed} nodes, and {usable} {verb} up. Start {more} more{advice}"))
    }

    /// An empty stripe of this code. A zone's share is what it survives, or the least that lets the stripe fit at all.
    pub fn stripe(&self, scheme: Scheme) -> StripeNodes<'_> {
        let mut sizes: BTreeMap<usize, usize> = BTreeMap::new();
        self.open.iter().for_each(|candidate| *sizes.entry(self.zones[&candidate.id]).or_default() += 1);
        let fits = |share: &usize| sizes.values().map(|size| size.min(share)).sum::<usize>() >= scheme.n();
        let zone_share = (scheme.tolerance()..scheme.n()).find(fits).unwrap_or(scheme.n());
        StripeNodes {
            candidates: self,
            zone_share,
            provisional_left: scheme.tolerance(),
            nodes: Vec::new(),
            zone_loads: BTreeMap::new(),
        }
    }
}

/// The nodes of one stripe so far.
#[derive(Clone)]
pub struct StripeNodes<'a> {
    candidates: &'a Candidates,
    zone_share: usize,
    provisional_left: usize,
    nodes: Vec<NodeId>,
    zone_loads: BTreeMap<usize, usize>,
}

impl StripeNodes<'_> {
    fn zone_load(&self, node: NodeId) -> usize {
        self.candidates.zones.get(&node).and_then(|zone| self.zone_loads.get(zone)).copied().unwrap_or(0)
    }

    fn admits(&self, node: NodeId) -> bool {
        !self.nodes.contains(&node)
            && self.zone_load(node) < self.zone_share
            && (self.provisional_left > 0 || !self.candidates.provisional.contains(&node))
    }

    /// Counts a shard that is already on `node`. False if it has to move.
    pub fn keep(&mut self, node: NodeId) -> bool {
        let is_admitted = self.admits(node);
        if is_admitted {
            self.count(node);
        }
        is_admitted
    }

    fn count(&mut self, node: NodeId) {
        self.nodes.push(node);
        let is_provisional = self.candidates.provisional.contains(&node);
        self.provisional_left = self.provisional_left.saturating_sub(is_provisional.into());
        self.candidates.zones.get(&node).inspect(|&&zone| *self.zone_loads.entry(zone).or_default() += 1);
    }

    /// Puts a new shard on the first of `preferred` that can take it.
    pub fn place(&mut self, preferred: impl IntoIterator<Item = NodeId>) -> Option<NodeId> {
        let candidates = self.candidates;
        preferred.into_iter().find(|&node| candidates.open_nodes().any(|open| open == node) && self.keep(node))
    }

    /// How many shards on these nodes would have to move.
    pub fn clashes(&self, nodes: impl IntoIterator<Item = NodeId>) -> usize {
        let mut layout = self.clone();
        nodes.into_iter().filter(|&node| !layout.keep(node)).count()
    }
}
