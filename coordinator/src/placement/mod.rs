//! Which node gets which shard. Plain functions of values.
//!
//! No node holds two shards of a stripe, and no zone holds more than r, where there are zones enough. The
//! provisional nodes, which may all vanish together, never hold more than r.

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
pub struct Site {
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
pub struct Sites {
    /// Open nodes with room, the most wanted first.
    open: Vec<Site>,
    full_count: usize,
    obstacles: Vec<String>,
    provisional: BTreeSet<NodeId>,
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
        let obstacles = sites.iter().filter_map(|site| site.obstacle.clone()).collect();
        let provisional = sites.iter().filter(|site| site.is_provisional).map(|site| site.id).collect();
        let open = sites.into_iter().filter(|site| site.is_open).collect();
        Self { open, full_count: 0, obstacles, provisional, zones }
    }

    pub fn with_room_for(mut self, shard_bytes: u64) -> Self {
        let before = self.open.len();
        self.open.retain(|site| site.free_bytes >= shard_bytes.max(1));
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

    /// Closes all but the first `count` provisional nodes.
    fn with_provisional(mut self, mut count: usize) -> Self {
        self.open.retain(|site| !site.is_provisional || count.checked_sub(1).map(|fewer| count = fewer).is_some());
        self
    }

    /// How many open nodes one stripe can use.
    fn usable(&self, scheme: Scheme) -> usize {
        self.open.len() - self.open.iter().filter(|site| site.is_provisional).count().saturating_sub(scheme.r())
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
        if self.provisional.len() > scheme.r() {
            causes.push(format!(
                "{} nodes have started on empty folders in the place of others, and together may hold only {} of a \
                 stripe's shards. Mount their disks, or drain the old nodes: see `restripe status`",
                self.provisional.len(),
                scheme.r()
            ));
        }
        if !causes.is_empty() {
            let text = format!("{scheme} needs {needed} nodes that take writes, and {usable} {verb} usable: ");
            let kind = if self.full_count > 0 { Error::full } else { Error::refused };
            return kind(text + &causes.join("; "));
        }
        let narrower = Scheme::new(usable.saturating_sub(scheme.r()), scheme.r());
        let advice =
            narrower.map_or(String::new(), |narrower| format!(", or choose a narrower code such as {narrower}"));
        let more = needed.saturating_sub(usable).max(1);
        Error::refused(format!("{scheme} needs {needed} nodes, and {usable} {verb} up. Start {more} more{advice}"))
    }

    /// An empty stripe of this code. A zone's share is r, or the least that lets the stripe fit at all.
    pub fn stripe(&self, scheme: Scheme) -> Seating<'_> {
        let mut sizes: BTreeMap<usize, usize> = BTreeMap::new();
        self.open.iter().for_each(|site| *sizes.entry(self.zones[&site.id]).or_default() += 1);
        let fits = |share: &usize| sizes.values().map(|size| size.min(share)).sum::<usize>() >= scheme.n();
        let zone_share = (scheme.r()..scheme.n()).find(fits).unwrap_or(scheme.n());
        Seating {
            sites: self,
            zone_share,
            provisional_left: scheme.r(),
            nodes: Vec::new(),
            zone_loads: BTreeMap::new(),
        }
    }
}

/// The nodes of one stripe so far.
#[derive(Clone)]
pub struct Seating<'a> {
    sites: &'a Sites,
    zone_share: usize,
    provisional_left: usize,
    nodes: Vec<NodeId>,
    zone_loads: BTreeMap<usize, usize>,
}

impl Seating<'_> {
    fn zone_load(&self, node: NodeId) -> usize {
        self.sites.zones.get(&node).and_then(|zone| self.zone_loads.get(zone)).copied().unwrap_or(0)
    }

    fn admits(&self, node: NodeId) -> bool {
        !self.nodes.contains(&node)
            && self.zone_load(node) < self.zone_share
            && (self.provisional_left > 0 || !self.sites.provisional.contains(&node))
    }

    /// Seats a shard that is already on `node`. False if it has to move.
    pub fn keep(&mut self, node: NodeId) -> bool {
        let is_admitted = self.admits(node);
        if is_admitted {
            self.nodes.push(node);
            self.provisional_left -= usize::from(self.sites.provisional.contains(&node));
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
