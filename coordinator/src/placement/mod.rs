//! Which node gets which shard. Plain functions of values.
//!
//! No node holds two shards of a stripe, and no zone holds more than r, where there are zones enough.

mod lookahead;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use lookahead::GroupNodes;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use restripe_codes::Scheme;
use restripe_proto::{Error, NodeId, Result};

#[derive(Clone, Debug)]
pub struct Site {
    pub id: NodeId,
    /// Empty for a node that shares its fate with no other.
    pub zone: String,
    /// It may be given new shards.
    pub is_open: bool,
    pub free_bytes: u64,
}

#[derive(Clone, Debug)]
pub struct Sites {
    /// Open nodes with room, the most wanted first.
    open: Vec<Site>,
    full_count: usize,
    /// A number for every node's zone.
    zones: BTreeMap<NodeId, usize>,
}

impl Sites {
    pub fn new(sites: Vec<Site>) -> Self {
        let mut named: BTreeMap<&str, usize> = BTreeMap::new();
        let mut zones = BTreeMap::new();
        for (index, site) in sites.iter().enumerate() {
            zones.insert(site.id, if site.zone.is_empty() { index } else { *named.entry(&site.zone).or_insert(index) });
        }
        Self { open: sites.into_iter().filter(|site| site.is_open).collect(), full_count: 0, zones }
    }

    pub fn with_room_for(mut self, shard_bytes: u64) -> Self {
        let before = self.open.len();
        self.open.retain(|site| site.free_bytes >= shard_bytes);
        self.full_count += before - self.open.len();
        self
    }

    /// A random order in which a node is early in proportion to its free space.
    pub fn shuffled(mut self, seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        self.open.sort_by_key(|site| site.id);
        let mut draw = |site: Site| (-(1.0 - rng.random::<f64>()).ln() / site.free_bytes.max(1) as f64, site);
        let mut drawn: Vec<(f64, Site)> = self.open.into_iter().map(&mut draw).collect();
        drawn.sort_by(|a, b| a.0.total_cmp(&b.0));
        Self { open: drawn.into_iter().map(|(_, site)| site).collect(), ..self }
    }

    pub fn open_nodes(&self) -> impl Iterator<Item = NodeId> {
        self.open.iter().map(|site| site.id)
    }

    pub fn require(&self, scheme: Scheme) -> Result<()> {
        if self.open.len() >= scheme.n() { Ok(()) } else { Err(self.shortage(scheme)) }
    }

    /// Why a stripe of this code does not fit.
    pub fn shortage(&self, scheme: Scheme) -> Error {
        let (needed, open) = (scheme.n(), self.open.len());
        let verb = if open == 1 { "is" } else { "are" };
        if self.full_count > 0 {
            let full = self.full_count;
            return Error::full(format!(
                "{scheme} needs {needed} nodes with free space: {open} {verb} usable, and {full} out of space"
            ));
        }
        let narrower = Scheme::new(open.saturating_sub(scheme.r()), scheme.r());
        let advice =
            narrower.map_or(String::new(), |narrower| format!(", or choose a narrower code such as {narrower}"));
        let more = needed.saturating_sub(open).max(1);
        Error::refused(format!("{scheme} needs {needed} nodes, and {open} {verb} up. Start {more} more{advice}"))
    }

    /// An empty stripe of this code. A zone's share is r, or the least that lets the stripe fit at all.
    pub fn stripe(&self, scheme: Scheme) -> Seating<'_> {
        let mut sizes: BTreeMap<usize, usize> = BTreeMap::new();
        self.open.iter().for_each(|site| *sizes.entry(self.zones[&site.id]).or_default() += 1);
        let fits = |share: &usize| sizes.values().map(|size| size.min(share)).sum::<usize>() >= scheme.n();
        let zone_share = (scheme.r()..scheme.n()).find(fits).unwrap_or(scheme.n());
        Seating { sites: self, zone_share, nodes: Vec::new(), zone_loads: BTreeMap::new() }
    }
}

/// The nodes of one stripe so far.
#[derive(Clone)]
pub struct Seating<'a> {
    sites: &'a Sites,
    zone_share: usize,
    nodes: Vec<NodeId>,
    zone_loads: BTreeMap<usize, usize>,
}

impl Seating<'_> {
    fn zone_load(&self, node: NodeId) -> usize {
        self.sites.zones.get(&node).and_then(|zone| self.zone_loads.get(zone)).copied().unwrap_or(0)
    }

    fn admits(&self, node: NodeId) -> bool {
        !self.nodes.contains(&node) && self.zone_load(node) < self.zone_share
    }

    /// Seats a shard that is already on `node`. False if it has to move.
    pub fn keep(&mut self, node: NodeId) -> bool {
        let is_admitted = self.admits(node);
        if is_admitted {
            self.nodes.push(node);
            self.sites.zones.get(&node).inspect(|&&zone| *self.zone_loads.entry(zone).or_default() += 1);
        }
        is_admitted
    }

    /// Seats a new shard on the first of `wishes` that can take it.
    pub fn place(&mut self, wishes: impl IntoIterator<Item = NodeId>) -> Option<NodeId> {
        let sites = self.sites;
        wishes.into_iter().find(|&node| sites.open_nodes().any(|open| open == node) && self.keep(node))
    }

    /// How many shards on these nodes would have to move.
    pub fn clashes(&self, nodes: impl IntoIterator<Item = NodeId>) -> usize {
        let mut seating = self.clone();
        nodes.into_iter().filter(|&node| !seating.keep(node)).count()
    }
}
