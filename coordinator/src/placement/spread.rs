//! The one rule by which shards are spread: survive a zone if that can be done, else a host, and be as even as can be.
//!
//! Each shard goes to the zone that has fewest of its stripe so far, and there to the host that has fewest. Hosts lie
//! inside zones, so no choice can spoil a later one, and the result is the most even that there is. If even that does
//! not survive a zone, the hosts are compared first and the zones second.

use restripe_codes::Scheme;

use super::survival::{Level, Site, Survival, counted};

/// How many shards each disk, host and zone has.
#[derive(Default)]
pub struct Loads {
    /// By the domain's number, as far as the last that has any.
    by_level: [Vec<usize>; 3],
    provisional: usize,
}

impl Loads {
    pub fn of<'a>(sites: impl IntoIterator<Item = &'a Site>) -> Self {
        let mut loads = Self::default();
        sites.into_iter().for_each(|site| loads.add(site));
        loads
    }

    pub fn add(&mut self, site: &Site) {
        for (loads, domain) in self.by_level.iter_mut().zip(site.domains) {
            loads.resize(loads.len().max(domain + 1), 0);
            loads[domain] += 1;
        }
        self.provisional += usize::from(site.is_provisional);
    }

    pub fn at(&self, site: &Site, level: Level) -> usize {
        self.by_level[level as usize].get(site.domain(level)).copied().unwrap_or(0)
    }
}

/// The best that a stripe of one code can do on some set of nodes.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    scheme: Scheme,
    /// The shards that find a node.
    placed: usize,
    /// Local parities count for nothing here, so any arrangement of the shards on the same nodes does as well.
    pub survival: Survival,
    /// Which is evened out first, and which second.
    levels: [Level; 2],
    /// The most shards that one host, and one zone, has at those levels.
    caps: [usize; 2],
}

impl Target {
    pub fn new(scheme: Scheme, pool: &[Site], has_zones: bool) -> Self {
        let by = |levels: [Level; 2]| {
            let target = Self { scheme, placed: 0, survival: Survival::default(), levels, caps: [0; 2] };
            let sites = target.fill(&[], pool);
            let loads = Loads::of(&sites);
            let caps = levels.map(|level| sites.iter().map(|site| loads.at(site, level)).max().unwrap_or(0));
            Self { placed: sites.len(), survival: Survival::counted(scheme, &sites, has_zones), caps, ..target }
        };
        let zones_first = has_zones.then(|| by([Level::Zone, Level::Host]));
        zones_first.filter(|target| target.survival.zones > 0).unwrap_or_else(|| by([Level::Host, Level::Zone]))
    }

    pub fn is_whole(&self) -> bool {
        self.placed == self.scheme.n()
    }

    /// Whether a stripe with these loads may have a shard on this node at all.
    pub fn admits(&self, loads: &Loads, site: &Site) -> bool {
        loads.at(site, Level::Disk) == 0 && (!site.is_provisional || loads.provisional < self.scheme.tolerance())
    }

    /// The less, the better a place for the next shard.
    pub fn crowding(&self, loads: &Loads, site: &Site) -> [usize; 2] {
        self.levels.map(|level| loads.at(site, level))
    }

    /// Whether one more shard here would make the stripe less even than it could be.
    pub fn is_at_cap(&self, loads: &Loads, site: &Site) -> bool {
        self.crowding(loads, site).iter().zip(&self.caps).any(|(load, cap)| load >= cap)
    }

    /// `kept`, and then as many nodes from `pool` as the stripe still needs and can find. Ties go to the earliest.
    pub fn fill(&self, kept: &[Site], pool: &[Site]) -> Vec<Site> {
        let (mut sites, mut loads) = (kept.to_vec(), Loads::of(kept));
        while sites.len() < self.scheme.n()
            && let Some(site) =
                pool.iter().filter(|site| self.admits(&loads, site)).min_by_key(|site| self.crowding(&loads, site))
        {
            loads.add(site);
            sites.push(*site);
        }
        sites
    }

    /// The level at which a stripe with shards on these nodes falls short, if it does.
    pub fn missed_level(&self, sites: &[Site]) -> Option<Level> {
        let margin = self.scheme.tolerance().saturating_sub(self.scheme.n() - self.placed);
        let is_missed =
            |&level: &Level| self.survival.at(level) > 0 && counted(sites, level, margin) < self.survival.at(level);
        [Level::Zone, Level::Host].into_iter().find(is_missed)
    }

    /// How many shards on these nodes would have to move. They may be only part of a stripe.
    pub fn clashes(&self, sites: &[Site]) -> usize {
        let mut kept = Vec::from_iter(distinct(self.scheme, sites.iter().copied().map(Some)).into_iter().flatten());
        while let Some(crowded) = self.missed_level(&kept).and_then(|level| most_crowded(&kept, level)) {
            kept.retain(|site| *site != crowded);
        }
        sites.len() - kept.len()
    }
}

/// Leaves out each shard that is on the node of an earlier one, or is one too many on provisional nodes.
pub fn distinct(scheme: Scheme, sites: impl Iterator<Item = Option<Site>>) -> Vec<Option<Site>> {
    let (mut kept, mut provisional) = (Vec::<Option<Site>>::new(), 0..scheme.tolerance());
    for site in sites {
        let is_new = |site: &Site| kept.iter().flatten().all(|own| own.domains[0] != site.domains[0]);
        let site = site.filter(|site| is_new(site) && (!site.is_provisional || provisional.next().is_some()));
        kept.push(site);
    }
    kept
}

/// The shard whose leaving helps most at a level. Of equals it is the last, so that parities move before data does.
pub fn most_crowded(sites: &[Site], level: Level) -> Option<Site> {
    let load = |site: &Site, level: Level| sites.iter().filter(|own| own.domain(level) == site.domain(level)).count();
    sites.iter().max_by_key(|site| [level, Level::Host, Level::Zone].map(|level| load(site, level))).copied()
}
