//! Finds nodes for stripes whose shards mostly have one, as in a conversion, a repair or a drain.
//!
//! Safety comes first: shards move until the stripe survives all that the nodes at hand allow, and then no more do.
//! Next, data shards stay where they are. Last, a new parity goes where the old ones are, to be added up in place.

use std::collections::{BTreeMap, BTreeSet};

use restripe_codes::{Code, Scheme};
use restripe_model::{CodeId, Group, NodeId, Shard, Stripe};

use super::{
    Candidates, Fleet, Level, Site, Survival,
    spread::{Loads, Target, distinct, most_crowded},
};

/// Hosts that are tried for the sake of the whole group, before a shard goes wherever its own stripe needs it.
const TRIED_HOSTS: usize = 8;

/// One shard of a new stripe, which needs a node.
pub struct ShardSlot {
    /// Where it is, if it may stay there, or where it has been told to go.
    pub stays: Option<NodeId>,
    /// Where writing it would be cheapest.
    pub preferred: Vec<NodeId>,
}

impl ShardSlot {
    pub fn at(node: NodeId) -> Self {
        Self { stays: Some(node), preferred: Vec::new() }
    }
}

pub struct Placer<'a> {
    candidates: &'a Candidates,
    /// Nodes with shards of these groups. One more there, or on the same host, would be in the way of a later merge.
    occupied: BTreeSet<NodeId>,
    /// Where parity j of an earlier stripe went. Parities that share a node can later be merged with no traffic.
    parity_nodes: BTreeMap<usize, NodeId>,
    /// How many shards each node has been given, which its free bytes do not show yet.
    given: BTreeMap<NodeId, u64>,
}

/// A stripe whose shards are being given nodes.
#[derive(Clone)]
struct Draft<'a> {
    fleet: &'a Fleet,
    scheme: Scheme,
    target: Target,
    sites: Vec<Option<Site>>,
}

impl Draft<'_> {
    fn placed(&self) -> Vec<Site> {
        self.sites.iter().flatten().copied().collect()
    }

    /// The shards that it will have, and what they will survive, if the rest go to the best nodes of `pool`.
    fn outlook(&self, pool: &[Site]) -> (usize, Survival) {
        let sites = self.target.fill(&self.placed(), pool);
        (sites.len(), Survival::counted(self.scheme, &sites, self.fleet.has_zones))
    }

    /// Puts a shard on the first of `choices` that does not make the outlook worse.
    fn try_each(&mut self, place: usize, choices: impl IntoIterator<Item = Site>, pool: &[Site]) {
        let (loads, mut before) = (Loads::of(&self.placed()), None);
        for site in choices {
            if self.sites[place].is_none() && self.target.admits(&loads, &site) {
                let before = *before.get_or_insert_with(|| self.outlook(pool));
                self.sites[place] = Some(site);
                self.sites[place] = Some(site).filter(|_| self.outlook(pool) >= before);
            }
        }
    }

    /// Takes as few shards off their nodes as it must for the target to be in reach. `pool` includes those nodes.
    fn thinned(&self, pool: &[Site]) -> Self {
        let mut draft = self.clone();
        while let Some(level) = self.target.missed_level(&self.target.fill(&draft.placed(), pool))
            && let Some(crowded) = most_crowded(&draft.placed(), level)
        {
            draft.sites.iter_mut().for_each(|site| *site = site.filter(|site| *site != crowded));
        }
        // Some may have had to leave only because others had not yet.
        self.sites.iter().enumerate().for_each(|(place, &site)| draft.try_each(place, site, pool));
        draft
    }
}

impl<'a> Placer<'a> {
    pub fn new(candidates: &'a Candidates, occupied: impl Iterator<Item = NodeId>) -> Self {
        Self { candidates, occupied: occupied.collect(), parity_nodes: BTreeMap::new(), given: BTreeMap::new() }
    }

    /// A node for each slot, or None where there is none left. Data comes before parities.
    pub fn place(&mut self, (scheme, code): (Scheme, Option<&Code>), slots: &[ShardSlot]) -> Vec<Option<NodeId>> {
        let fleet = self.candidates.fleet();
        let sites = distinct(scheme, slots.iter().map(|slot| fleet.site(slot.stays?)));
        let mut draft = Draft { fleet, scheme, target: fleet.target(scheme), sites };
        let own = draft.placed();
        if own.len() < scheme.n() || draft.target.missed_level(&own).is_some() {
            let open = self.open_sites(&draft);
            let pool = [own, open.clone()].concat();
            draft.target = fleet.target_among(scheme, &pool);
            let thinned = draft.thinned(&pool);
            if thinned.outlook(&open) > draft.outlook(&open) {
                draft = thinned;
            }
            self.complete(&mut draft, slots, &open);
        }
        if scheme.locals() > 0 && !draft.sites.contains(&None) {
            let (sites, open) = (draft.placed(), self.open_sites(&draft));
            let count_moves =
                |sites: &[Site]| slots.iter().zip(sites).filter(|(slot, site)| slot.stays != Some(site.node)).count();
            let mixed = fleet.mixers(scheme, code).find_map(|mixer| mixer.mix(&sites, &open, count_moves));
            draft.sites = mixed.unwrap_or(sites).into_iter().map(Some).collect();
        }
        let nodes = Vec::from_iter(draft.sites.into_iter().map(|site| Some(site?.node)));
        let new = nodes.iter().zip(slots).filter_map(|(node, slot)| node.filter(|_| *node != slot.stays));
        new.for_each(|node| *self.given.entry(node).or_default() += 1);
        nodes
    }

    /// Leaves out the nodes that earlier stripes may have filled, unless this one cannot be whole without them.
    fn open_sites(&self, draft: &Draft) -> Vec<Site> {
        let roomy = Vec::from_iter(self.candidates.with_room_after(&self.given));
        if draft.outlook(&roomy).0 == draft.scheme.n() { roomy } else { self.candidates.open_sites().collect() }
    }

    fn complete(&mut self, draft: &mut Draft, slots: &[ShardSlot], open: &[Site]) {
        let (fleet, scheme, target) = (draft.fleet, draft.scheme, draft.target);
        // Local parities stay apart in a merge, so they share no node.
        let parity = |place: usize| place.checked_sub(scheme.k()).filter(|&parity| parity >= scheme.locals());
        let parity = |place: usize| parity(place).map(|parity| scheme.parent_of(parity));
        for (place, slot) in slots.iter().enumerate() {
            let earlier_parity = parity(place).and_then(|parity| self.parity_nodes.get(&parity));
            let preferred = slot.preferred.iter().chain(earlier_parity).filter(|_| draft.sites[place].is_none());
            let preferred = Vec::from_iter(preferred.filter_map(|&node| open.iter().find(|site| site.node == node)));
            draft.try_each(place, preferred.into_iter().copied(), open);
        }
        for place in Vec::from_iter((0..slots.len()).filter(|&place| draft.sites[place].is_none())) {
            let (own, placed) = (Loads::of(&draft.placed()), draft.placed());
            self.occupied.extend(placed.iter().map(|site| site.node));
            let group = Loads::of(&fleet.sites(self.occupied.iter().copied()));
            let mut order = Vec::from_iter(open.iter().copied().filter(|site| target.admits(&own, site)));
            order.sort_by_key(|site| {
                (group.at(site, Level::Disk), target.crowding(&group, site), target.crowding(&own, site))
            });
            let mut hosts = BTreeSet::new();
            let tried = order.iter().copied().filter(|site| hosts.insert(site.domain(Level::Host))).take(TRIED_HOSTS);
            draft.try_each(place, tried, open);
            draft.sites[place] = draft.sites[place].or_else(|| target.fill(&placed, &order).get(placed.len()).copied());
            let node = draft.sites[place].map(|site| site.node);
            self.occupied.extend(node);
            self.parity_nodes.extend(parity(place).zip(node));
        }
    }
}

/// For each of a group's stripes, the moves that would make it survive more.
pub fn spreading_moves(
    candidates: &Candidates,
    group: &Group,
    codes: &BTreeMap<CodeId, Code>,
) -> Vec<Vec<(Shard, NodeId)>> {
    let mut placer = Placer::new(candidates, group.shards().map(|shard| shard.node));
    let of_stripe = |stripe: &Stripe| {
        let shards = group.shards_of(stripe);
        let slots = Vec::from_iter(shards.iter().map(|shard| ShardSlot::at(shard.node)));
        let placed = shards.into_iter().zip(placer.place((group.scheme_of(stripe), codes.get(&stripe.code)), &slots));
        placed.filter_map(|(shard, node)| Some((shard, node.filter(|&node| node != shard.node)?))).collect()
    };
    group.stripes.iter().map(of_stripe).collect()
}
