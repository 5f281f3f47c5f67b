//! Chooses nodes for shards that each belong to several stripes: the one that is written, and those of the plan.
//!
//! A greedy choice is nearly always right. On a tight or uneven fleet it can corner itself, and shards then trade
//! nodes at random for a while, keeping each trade that does no harm.

use std::collections::BTreeSet;

use rand::{Rng, rngs::SmallRng, seq::IndexedRandom};

use super::{
    Level, Site,
    spread::{Loads, Target},
};

/// Divided by the widest stripe's shards, this is the number of trades that are tried. They take a few milliseconds.
const EFFORT: usize = 10_000;

/// One stripe, of now or of the future.
pub struct Demand {
    pub target: Target,
    /// Its shards, as indices into the list of nodes that is being chosen.
    pub shards: Vec<usize>,
    /// 0 for a stripe that is written, and else the number of conversions that lead to it.
    pub step: usize,
}

impl Demand {
    /// The shards that would have to move, weighted so that an earlier step counts for more than all later ones.
    fn cost(&self, sites: &[Site]) -> u64 {
        let clashes = self.target.clashes(&Vec::from_iter(self.shards.iter().map(|&shard| sites[shard])));
        (clashes as u64) << 48_usize.saturating_sub(12 * self.step)
    }
}

pub struct Search {
    demands: Vec<Demand>,
    /// For each shard, the demands that it is in.
    memberships: Vec<Vec<usize>>,
}

impl Search {
    pub fn new(shard_count: usize, demands: Vec<Demand>) -> Self {
        let mut memberships = vec![Vec::new(); shard_count];
        for (index, demand) in demands.iter().enumerate() {
            demand.shards.iter().for_each(|&shard| memberships[shard].push(index));
        }
        Self { demands, memberships }
    }

    /// Adds the best node of `order` for the next shard. Ties go to the earliest.
    pub fn choose_next(&self, sites: &mut Vec<Site>, order: &[Site]) {
        let with_loads = |&index: &usize| {
            let demand: &Demand = &self.demands[index];
            (demand, Loads::of(demand.shards.iter().filter_map(|&shard| sites.get(shard))))
        };
        let stripes = Vec::from_iter(self.memberships[sites.len()].iter().map(with_loads));
        let (uses, (first, last)) = (Loads::of(&*sites), (&stripes[0], &stripes[stripes.len() - 1]));
        let cost = |site: &&Site| {
            // For the written stripes and then the others: a node that is taken, and a host or a zone that has its share.
            let mut refusals = [[0; 2]; 2];
            for (Demand { target, step, .. }, loads) in &stripes {
                refusals[(*step).min(1)][0] += usize::from(!target.admits(loads, site));
                refusals[(*step).min(1)][1] += usize::from(target.is_at_cap(loads, site));
            }
            let crowding = |(demand, loads): &(&Demand, Loads)| demand.target.crowding(loads, site);
            (refusals, crowding(first), uses.at(site, Level::Disk), crowding(last))
        };
        let best = *order.iter().min_by_key(cost).expect("there are k + r nodes");
        sites.push(best);
    }

    /// Whether no shard would have to move.
    pub fn is_met(&self, sites: &[Site]) -> bool {
        self.demands.iter().all(|demand| demand.cost(sites) == 0)
    }

    /// Trades nodes until no shard would have to move, or the effort is spent. Returns whether none would.
    ///
    /// `wanders` also keeps the trades that gain nothing, which may lead to one that does.
    pub fn improve(&self, sites: &mut [Site], open: &[Site], wanders: bool, rng: &mut SmallRng) -> bool {
        let mut costs = Vec::from_iter(self.demands.iter().map(|demand| demand.cost(sites)));
        let widest = self.demands.iter().map(|demand| demand.shards.len()).max().unwrap_or(1);
        for _ in 0..EFFORT / widest {
            let unmet = Vec::from_iter(self.demands.iter().zip(&costs).filter(|(_, cost)| **cost > 0));
            let Some((demand, _)) = unmet.choose(rng) else { return true };
            let before = sites.to_vec();
            trade(sites, demand.shards[rng.random_range(0..demand.shards.len())], open, rng);
            let changed = (0..sites.len()).filter(|&shard| sites[shard] != before[shard]);
            let touched = BTreeSet::from_iter(changed.flat_map(|shard| &self.memberships[shard]).copied());
            let after = Vec::from_iter(touched.iter().map(|&index| self.demands[index].cost(sites)));
            let (old, new) = (touched.iter().map(|&index| costs[index]).sum::<u64>(), after.iter().sum::<u64>());
            match new < old || (wanders && new == old) {
                true => touched.into_iter().zip(after).for_each(|(index, cost)| costs[index] = cost),
                false => sites.copy_from_slice(&before),
            }
        }
        costs.iter().all(|&cost| cost == 0)
    }
}

/// One random change that may help the stripe of `shard`.
fn trade(sites: &mut [Site], shard: usize, open: &[Site], rng: &mut SmallRng) {
    let (other, (before, after)) = (rng.random_range(0..sites.len()), open.split_at(rng.random_range(0..open.len())));
    match rng.random_range(0..6) {
        0 => sites[shard] = after[0],
        // On a tight fleet, chance alone would seldom hit the one node that is still unused.
        1 => sites[shard] = *after.iter().chain(before).find(|site| !sites.contains(site)).unwrap_or(&after[0]),
        2 => sites[other] = after[0],
        3 | 4 => sites.swap(shard, other),
        // Two nodes exchange all their shards, which is how a parity that stripes share can take a data shard's node.
        _ => {
            let pair = [sites[shard], sites[other]];
            for site in sites {
                *site = pair.iter().position(|own| own == site).map_or(*site, |place| pair[1 - place]);
            }
        }
    }
}
