//! All the cluster's nodes by host and zone, whether they are up or not.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use restripe_codes::{Code, Scheme};
use restripe_common::{Error, Reason};
use restripe_model::NodeId;

use super::{
    locals::Mixer,
    spread::Target,
    survival::{Level, Site, Survival, decoded},
};

/// What the catalog says of where a node is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Location {
    pub node: NodeId,
    /// The same name in two zones is two hosts.
    pub host: String,
    /// Empty for a host that shares its fate with no other.
    pub zone: String,
    pub is_draining: bool,
    /// Its folder may be a bare mount point.
    pub is_provisional: bool,
}

#[derive(Debug, Default)]
pub struct Fleet {
    /// A domain's number is the place here of its first node.
    locations: Vec<Location>,
    sites: BTreeMap<NodeId, Site>,
    /// Those that are not draining.
    pub(super) staying: Vec<Site>,
    /// How many disks, hosts and zones those are. With no zone named, there are none.
    pub size: Survival,
    pub(super) has_zones: bool,
    /// No stripe may be stored that the loss of one of these would make unreadable.
    pub required: Level,
    targets: Mutex<BTreeMap<Scheme, Target>>,
    best: Mutex<BTreeMap<Scheme, Survival>>,
}

impl Fleet {
    pub fn new(locations: Vec<Location>, required: Level) -> Self {
        let (mut hosts, mut zones, mut sites) = (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
        for (disk, &Location { node, ref host, ref zone, is_provisional, .. }) in locations.iter().enumerate() {
            let host = *hosts.entry((zone, host)).or_insert(disk);
            let zone = if zone.is_empty() { host } else { *zones.entry(zone).or_insert(disk) };
            sites.insert(node, Site { node, domains: [disk, host, zone], is_provisional });
        }
        let staying = Vec::from_iter(locations.iter().filter(|own| !own.is_draining).map(|own| sites[&own.node]));
        let has_zones = !zones.is_empty();
        let mut fleet = Self { locations, sites, staying, has_zones, required, ..Self::default() };
        fleet.size = fleet.count_domains(&fleet.staying);
        fleet
    }

    pub fn locations(&self) -> &[Location] {
        &self.locations
    }

    /// None for a node that has been removed.
    pub fn site(&self, node: NodeId) -> Option<Site> {
        self.sites.get(&node).copied()
    }

    pub fn sites(&self, nodes: impl IntoIterator<Item = NodeId>) -> Vec<Site> {
        nodes.into_iter().filter_map(|node| self.site(node)).collect()
    }

    /// Whether bytes between these two cross from one zone to another. None is the coordinator, which is in none.
    pub fn crosses_zones(&self, node: NodeId, other: Option<NodeId>) -> bool {
        let zone = |node: NodeId| self.site(node).map(|site| site.domain(Level::Zone));
        match other {
            Some(other) => zone(node) != zone(other),
            None => self.size.at(if self.has_zones { Level::Zone } else { Level::Host }) > 1,
        }
    }

    pub fn count_domains(&self, sites: &[Site]) -> Survival {
        Survival::of_levels(self.has_zones, |level| {
            BTreeSet::from_iter(sites.iter().map(|site| site.domain(level))).len()
        })
    }

    /// What a stripe survives. A shard that is missing has no site. Without `code`, local parities add nothing.
    pub(super) fn survival(&self, scheme: Scheme, code: Option<&Code>, sites: &[Option<Site>]) -> Survival {
        if let Some(code) = code.filter(|_| scheme.locals() > 0) {
            return Survival::of_levels(self.has_zones, |level| decoded(code, sites, level));
        }
        Survival::counted(scheme, &Vec::from_iter(sites.iter().flatten().copied()), self.has_zones)
    }

    /// The best that a stripe of this code can do on some of these nodes.
    pub(super) fn target_among(&self, scheme: Scheme, pool: &[Site]) -> Target {
        Target::new(scheme, pool, self.has_zones)
    }

    /// What the fleet allows at this code, when all its nodes are up and have room.
    pub fn target(&self, scheme: Scheme) -> Target {
        *self.targets.lock().entry(scheme).or_insert_with(|| self.target_among(scheme, &self.staying))
    }

    /// What a stripe survives on the whole fleet, if it is placed as well as the rule asks.
    pub(super) fn allowed(&self, scheme: Scheme) -> Survival {
        *self.best.lock().entry(scheme).or_insert_with(|| self.best_survival(scheme, &self.staying))
    }

    /// The same on some of these nodes. Local parities are relied on for one loss, where counting allows none.
    pub(super) fn best_survival(&self, scheme: Scheme, pool: &[Site]) -> Survival {
        let target = self.target_among(scheme, pool);
        if scheme.locals() == 0 || !target.is_whole() {
            return target.survival;
        }
        let sites = target.fill(&[], pool);
        let can_mix = |level: Level| Mixer { scheme, code: None, level }.mix(&sites, pool, |_| 0).is_some();
        Survival::of_levels(self.has_zones, |level| match target.survival.at(level) {
            0 => usize::from(can_mix(level)),
            counted => counted,
        })
    }

    /// The levels at which local parities may decide whether a stripe survives a loss, the widest first.
    pub(super) fn mixers<'a>(&self, scheme: Scheme, code: Option<&'a Code>) -> impl Iterator<Item = Mixer<'a>> {
        let levels = [Level::Zone, Level::Host].into_iter();
        let levels = levels.filter(move |&level| scheme.locals() > 0 && self.allowed(scheme).at(level) > 0);
        levels.map(move |level| Mixer { scheme, code, level })
    }

    /// Whether a stripe that survives this much may be stored.
    pub fn permits(&self, survival: Survival) -> bool {
        self.required == Level::Disk || survival.at(self.required) > 0
    }

    /// Whether a stripe may be stored on some of these nodes.
    pub(super) fn holds(&self, scheme: Scheme, pool: &[Site]) -> bool {
        usable(scheme, pool) >= scheme.n()
            && (self.required == Level::Disk || self.permits(self.best_survival(scheme, pool)))
    }

    /// Why `--survive` rules a code out even with every node up, if it does.
    pub fn refusal(&self, scheme: Scheme) -> Option<Error> {
        let is_refused = self.required > Level::Disk && !self.holds(scheme, &self.staying);
        is_refused.then(|| Error::refused(self.breach(scheme, &self.staying, &[])).because(Reason::WouldNotSurvive))
    }

    /// Why a code cannot be stored even with every node up, if it cannot.
    pub fn obstacle(&self, scheme: Scheme) -> Option<String> {
        let (needed, count) = (scheme.n(), self.size.disks);
        let too_few = (count < needed).then(|| format!("{scheme} needs {needed} nodes, and the cluster has {count}"));
        too_few.or_else(|| Some(self.refusal(scheme)?.to_string()))
    }

    /// Why `--survive` rules a code out on these nodes. `causes` say why there are no more.
    pub(super) fn breach(&self, scheme: Scheme, pool: &[Site], causes: &[String]) -> String {
        let which =
            if causes.is_empty() { String::new() } else { format!(" in use now (nodes: {})", causes.join("; ")) };
        let (name, why) = (self.required.name(), self.explain(scheme, self.required, pool, &which));
        format!("the coordinator runs with --survive {name}, and {scheme} would not survive the loss of one: {why}")
    }

    /// Why a code cannot survive one loss at a level on these nodes, and the ways out. `which` says what they are.
    pub(super) fn explain(&self, scheme: Scheme, level: Level, pool: &[Site], which: &str) -> String {
        if level == Level::Zone && !self.has_zones {
            return "no node names its zone. Start the nodes with --zone".to_owned();
        }
        let (mut sizes, name, share) = (BTreeMap::<usize, usize>::new(), level.name(), scheme.tolerance());
        pool.iter().for_each(|site| *sizes.entry(site.domain(level)).or_default() += 1);
        let room: usize = sizes.values().map(|&size| size.min(share)).sum();
        let narrower = Scheme::new(room.min(scheme.n() - 1).saturating_sub(share), share);
        let advice = narrower.map_or(String::new(), |narrower| format!(", or use a code such as {narrower}"));
        format!(
            "a {name} may hold {share} of a stripe's {} shards, which leaves room for {room} on the {} {name}{}{which}. \
             Add {name}s{advice}",
            scheme.n(),
            sizes.len(),
            if sizes.len() == 1 { "" } else { "s" },
        )
    }

    /// Whether an operator would count on surviving the loss of one of these. With two zones, only a code that doubles
    /// the data can, so that is not taken for granted.
    pub(super) fn is_expected(&self, level: Level) -> bool {
        self.required >= level || self.size.at(level) >= if level == Level::Zone { 3 } else { 2 }
    }
}

/// How many of these nodes one stripe can use.
pub fn usable(scheme: Scheme, pool: &[Site]) -> usize {
    pool.len() - pool.iter().filter(|site| site.is_provisional).count().saturating_sub(scheme.tolerance())
}
