//! Arranges a stripe with local parities so that a host or a zone may hold more of it than counting would allow.
//!
//! 12+2+2 survives any three losses. It also survives four if they touch both runs of its data, since each run's local
//! parity then makes up for one. So on four hosts it matters which four shards each has, and not only how many.

use std::collections::{BTreeMap, BTreeSet};

use restripe_codes::{Code, Scheme};

use super::survival::{Level, Site, counted};

/// Shards whose changes are counted out in each step.
const TRIED_SHARDS: usize = 16;
/// The best of those changes, which are tried on the code itself. That costs far more than counting does.
const TRIED_CHANGES: usize = 32;

/// One stripe, and the level at which it is to survive a loss. Without `code`, it is taken to decode all that one of its
/// shape can.
#[derive(Clone, Copy)]
pub struct Mixer<'a> {
    pub scheme: Scheme,
    pub code: Option<&'a Code>,
    pub level: Level,
}

impl Mixer<'_> {
    /// How many of the shards at these places are too many to be lost together.
    fn excess_of(self, places: &[usize]) -> usize {
        let Self { scheme, code, .. } = self;
        let run = |&place: &usize| match place.checked_sub(scheme.k()) {
            None => scheme.parity_for(0, place),
            Some(parity) => Some(parity).filter(|&parity| parity < scheme.locals()),
        };
        let runs = BTreeSet::from_iter(places.iter().filter_map(run)).len();
        match places.len().saturating_sub(scheme.tolerance() + runs.saturating_sub(1)) {
            0 => usize::from(code.is_some_and(|code| !code.survives(places))),
            excess => excess,
        }
    }

    fn places_by_domain(self, sites: &[Site]) -> impl Iterator<Item = Vec<usize>> {
        let mut domains = BTreeMap::<usize, Vec<usize>>::new();
        (0..sites.len()).for_each(|place| domains.entry(sites[place].domain(self.level)).or_default().push(place));
        domains.into_values()
    }

    /// It is 0 if a stripe on these nodes survives the loss of any one domain.
    pub fn excess(self, sites: &[Site]) -> usize {
        self.places_by_domain(sites).map(|places| self.excess_of(&places)).sum()
    }

    /// Moves shards to nodes of `open`, or has two change places, until there is no excess. None if that fails.
    ///
    /// `count_moves` says how many shards an arrangement takes off the nodes that they are stored on.
    pub fn mix(self, sites: &[Site], open: &[Site], count_moves: impl Fn(&[Site]) -> usize) -> Option<Vec<Site>> {
        let hosts = |sites: &[Site]| counted(sites, Level::Host, self.scheme.tolerance());
        let (by_counting, least_hosts, mut sites) = (Self { code: None, ..self }, hosts(sites), sites.to_vec());
        while let before @ 1.. = self.excess(&sites) {
            let crowded = self.places_by_domain(&sites).filter(|places| self.excess_of(places) > 0).flatten();
            let mut changes = Vec::from_iter(crowded.take(TRIED_SHARDS).flat_map(|place| changes(&sites, place, open)));
            changes.retain(|changed| hosts(changed) >= least_hosts);
            changes.sort_by_cached_key(|changed| (by_counting.excess(changed), count_moves(changed)));
            sites = changes.into_iter().take(TRIED_CHANGES).find(|changed| self.excess(changed) < before)?;
        }
        Some(sites)
    }
}

/// The arrangements in which the shard at `place` has gone to a spare node, or has changed places with another.
fn changes(sites: &[Site], place: usize, open: &[Site]) -> Vec<Vec<Site>> {
    let mut hosts = BTreeSet::new();
    let is_spare = |site: &&Site| !site.is_provisional && !sites.contains(site);
    let spare = open.iter().filter(is_spare).filter(|site| hosts.insert(site.domain(Level::Host))).take(sites.len());
    let taken = sites.iter().filter(|site| open.contains(site) && open.contains(&sites[place]));
    let change = |&to: &Site| {
        let mut changed = Vec::from_iter(sites.iter().map(|&site| if site == to { sites[place] } else { site }));
        changed[place] = to;
        changed
    };
    spare.chain(taken).map(change).collect()
}
