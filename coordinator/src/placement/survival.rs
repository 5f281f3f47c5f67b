//! How many disks, hosts and zones a stripe may lose, worked out from where its shards are.

use std::collections::BTreeMap;

use restripe_codes::{Code, Scheme};
use restripe_model::NodeId;
use restripe_proto::v1;

/// Sets of losses that are tried on a code with local parities. Past this, no more is claimed than has been shown.
const MAX_TRIALS: usize = 4096;

/// What can fail as a whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    #[default]
    Disk,
    Host,
    Zone,
}

impl Level {
    pub const ALL: [Self; 3] = [Self::Disk, Self::Host, Self::Zone];

    pub fn name(self) -> &'static str {
        ["disk", "host", "zone"][self as usize]
    }
}

/// Where a node is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Site {
    pub node: NodeId,
    /// A number for its disk, its host and its zone. These are its *failure domains*.
    pub(super) domains: [usize; 3],
    pub(super) is_provisional: bool,
}

impl Site {
    pub fn domain(&self, level: Level) -> usize {
        self.domains[level as usize]
    }
}

/// How many of each, whichever they are, can be lost. In comparisons, a zone counts for more than any number of hosts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Survival {
    pub zones: usize,
    pub hosts: usize,
    pub disks: usize,
}

impl Survival {
    pub fn from_fn(mut at: impl FnMut(Level) -> usize) -> Self {
        Self { zones: at(Level::Zone), hosts: at(Level::Host), disks: at(Level::Disk) }
    }

    /// As [`Self::from_fn`], in a cluster that may name no zones.
    pub fn of_levels(has_zones: bool, mut at: impl FnMut(Level) -> usize) -> Self {
        Self::from_fn(|level| if level == Level::Zone && !has_zones { 0 } else { at(level) })
    }

    /// Of a stripe whose remaining shards are at `present`. Local parities add nothing to it.
    pub fn counted(scheme: Scheme, present: &[Site], has_zones: bool) -> Self {
        let margin = scheme.tolerance().saturating_sub(scheme.n() - present.len());
        Self::of_levels(has_zones, |level| counted(present, level, margin))
    }

    pub fn at(self, level: Level) -> usize {
        [self.disks, self.hosts, self.zones][level as usize]
    }

    /// What two sets of stripes survive together.
    pub fn least(self, other: Self) -> Self {
        Self::from_fn(|level| self.at(level).min(other.at(level)))
    }

    /// Whether this is at least `other` at every level.
    pub fn covers(self, other: Self) -> bool {
        self.least(other) == other
    }

    pub fn parse(v1::Survival { disks, hosts, zones }: v1::Survival) -> Self {
        Self { zones: zones as usize, hosts: hosts as usize, disks: disks as usize }
    }

    pub fn message(self) -> v1::Survival {
        v1::Survival { disks: self.disks as u32, hosts: self.hosts as u32, zones: self.zones as u32 }
    }
}

/// How many of the fullest domains hold no more than `margin` of these shards between them.
///
/// `sites` may be only part of a stripe. The shards that are still to come then count as one in each further domain.
pub fn counted(sites: &[Site], level: Level, margin: usize) -> usize {
    let mut domains = Vec::from_iter(sites.iter().map(|site| site.domain(level)));
    domains.sort_unstable();
    let mut loads = Vec::from_iter(domains.chunk_by(usize::eq).map(<[usize]>::len));
    loads.sort_unstable();
    let fullest_first = loads.into_iter().rev().chain(std::iter::repeat(1));
    fullest_first.scan(margin, |left, load| left.checked_sub(load).map(|rest| *left = rest)).count()
}

/// The same for a whole stripe, in which a shard that is missing has no site. Local parities let some larger sets of
/// losses be decoded too, so those are tried on the code itself.
pub fn decoded(code: &Code, sites: &[Option<Site>], level: Level) -> usize {
    let (mut missing, mut by_domain) = (Vec::new(), BTreeMap::<usize, Vec<usize>>::new());
    for (place, site) in sites.iter().enumerate() {
        site.map_or(&mut missing, |site| by_domain.entry(site.domain(level)).or_default()).push(place);
    }
    let mut domains = Vec::from_iter(by_domain.into_values());
    domains.sort_by_key(|places| (std::cmp::Reverse(places.len()), places[0]));
    let (most, mut trials) = (code.scheme().tolerance().min(domains.len()), 0..MAX_TRIALS);
    (1..=most).take_while(|&count| survives_any(code, &missing, &domains, count, &mut trials)).count()
}

/// Whether the code does without `lost` and any `count` of `domains`, which are the fullest first.
fn survives_any(
    code: &Code,
    lost: &[usize],
    domains: &[Vec<usize>],
    count: usize,
    trials: &mut std::ops::Range<usize>,
) -> bool {
    if lost.len() + domains[..count].iter().map(Vec::len).sum::<usize>() <= code.scheme().tolerance() {
        return true;
    }
    if count == 0 {
        return trials.next().is_some() && code.survives(lost);
    }
    (0..=domains.len() - count)
        .all(|first| survives_any(code, &[lost, &domains[first]].concat(), &domains[first + 1..], count - 1, trials))
}
