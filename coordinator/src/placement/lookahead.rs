//! Places a new group so that the conversions in its plan need not move any data shard.

use std::collections::BTreeMap;

use rand::{Rng, SeedableRng, rngs::SmallRng};
use restripe_codes::{Plan, Scheme, regroup};
use restripe_common::{Error, Result};
use restripe_model::NodeId;

use super::{
    Candidates, Level, Placer, ShardSlot, Site,
    search::{Demand, Search},
    spread::Loads,
};

pub struct GroupNodes {
    pub data: Vec<NodeId>,
    pub stripes: Stripes,
    /// Of each stripe. Parities that a merge will add up share a node, so that it can run there with no traffic.
    pub parities: Vec<Vec<NodeId>>,
}

/// Stripes as lists of the group's data shards.
pub type Stripes = Vec<Vec<usize>>;

fn regrouped(stripes: &Stripes, k: usize) -> Stripes {
    let members = regroup(&stripes.iter().map(Vec::len).collect::<Vec<usize>>(), k);
    members.iter().map(|slots| slots.iter().map(|slot| stripes[slot.stripe][slot.shard]).collect()).collect()
}

/// A group's stripes as they are, then at each of `targets`, reached in turn and reached at once.
pub fn futures(scheme: Scheme, now: Stripes, targets: &[Scheme]) -> Vec<(Scheme, Stripes)> {
    let mut futures = vec![(scheme, now.clone())];
    for &target in targets {
        futures.push((target, regrouped(&futures[futures.len() - 1].1, target.k())));
    }
    futures.extend(targets.iter().skip(1).map(|&target| (target, regrouped(&now, target.k()))));
    futures
}

/// Where a future stripe's parities will be, if each goes to the node of a present one that it is made from.
///
/// `node_of` is given a parity of the code without local ones, and a data shard. It finds the present parity over that.
pub fn future_parities<T>(scheme: Scheme, members: &[usize], node_of: impl Fn(usize, usize) -> Option<T>) -> Vec<T> {
    let scheme = scheme.resized(members.len()).unwrap_or(scheme);
    let node = |parity: usize| node_of(scheme.parent_of(parity), members[scheme.covered_by(parity).start]);
    (0..scheme.r()).filter_map(node).collect()
}

/// For each parity of each written stripe, a number. Those with the same number share a node.
///
/// Parity j of every stripe shares one, except for first parities that will be different local ones in some future.
fn parity_homes(futures: &[(Scheme, Stripes)]) -> Vec<Vec<usize>> {
    let (written, stripes) = &futures[0];
    let local_over = |(scheme, stripes): &(Scheme, Stripes), member: usize| {
        stripes.iter().find_map(|members| scheme.parity_for(0, members.iter().position(|&own| own == member)?))
    };
    let mut fates = Vec::new();
    let mut home = |members: &[usize], parity: usize| {
        let (parent, member) = (written.parent_of(parity), members[written.covered_by(parity).start]);
        let locals = futures.iter().filter(|(scheme, _)| parent == 0 && scheme.locals() > 0);
        let fate = (parent, Vec::from_iter(locals.map(|future| local_over(future, member))));
        fates.iter().position(|known| *known == fate).unwrap_or_else(|| {
            fates.push(fate);
            fates.len() - 1
        })
    };
    stripes.iter().map(|members| (0..written.r()).map(|parity| home(members, parity)).collect()).collect()
}

fn count_homes(homes: &[Vec<usize>]) -> usize {
    homes.iter().flatten().max().map_or(0, |last| last + 1)
}

/// A group whose nodes are to be chosen. The list of those has the parities' first, and then the data shards'.
struct Layout {
    /// The stripes that are written come first.
    futures: Vec<(Scheme, Stripes)>,
    /// For each parity of each written stripe, its place in that list.
    homes: Vec<Vec<usize>>,
}

impl Layout {
    /// With `in_place`, a future stripe also needs the nodes of the parities that its own are made from.
    fn search(&self, candidates: &Candidates, open: &[Site], in_place: bool) -> Search {
        let (fleet, (written, stripes), first_data) = (candidates.fleet(), &self.futures[0], count_homes(&self.homes));
        let home_of = |parent: usize, member: usize| {
            let stripe = stripes.partition_point(|members| members[0] <= member) - 1;
            Some(self.homes[stripe][written.parity_for(parent, member - stripes[stripe][0])?])
        };
        let (mut demands, mut targets_now) = (Vec::new(), BTreeMap::new());
        for (step, (scheme, stripes)) in self.futures.iter().enumerate() {
            for (index, members) in stripes.iter().enumerate() {
                let own = scheme.resized(members.len()).unwrap_or(*scheme);
                // By the time of a conversion, the nodes that are down may be back.
                let (target, mut shards) = match step {
                    0 => (
                        *targets_now.entry(own).or_insert_with(|| fleet.target_among(own, open)),
                        self.homes[index].clone(),
                    ),
                    _ if in_place => (fleet.target(own), future_parities(own, members, home_of)),
                    _ => (fleet.target(own), Vec::new()),
                };
                shards.extend(members.iter().map(|member| first_data + member));
                demands.extend(target.is_whole().then_some(Demand { target, shards, step }));
            }
        }
        Search::new(first_data + stripes.iter().map(Vec::len).sum::<usize>(), demands)
    }

    /// Gives each parity a place of its own in the list, with the node that it has.
    fn part_parities(&mut self, sites: &mut Vec<Site>) {
        let parities = Vec::from_iter(self.homes.iter().flatten().map(|&home| sites[home]));
        sites.splice(..count_homes(&self.homes), parities);
        self.homes.iter_mut().flatten().enumerate().for_each(|(place, home)| *home = place);
    }
}

impl Candidates {
    /// Places group number `index` of the object that `seed` stands for. `widths` is from [`Candidates::widths`].
    pub fn place_group(&self, plan: &Plan, widths: &[usize], seed: u64, index: u64) -> Result<GroupNodes> {
        let (width, mut members) = (plan.group_width(), 0..);
        let stripes = widths.repeat(width / plan.written().k()).into_iter().map(|k| members.by_ref().take(k).collect());
        let written = plan.written().resized(widths[0]).map_err(Error::other)?;
        self.require(written)?;
        let way_back = Some(plan.written()).filter(|&scheme| scheme != written);
        let futures = futures(written, stripes.collect(), &[way_back.as_slice(), plan.targets()].concat());
        let mut layout = Layout { homes: parity_homes(&futures), futures };
        let usable = super::fleet::usable(written, &Vec::from_iter(self.open_sites()));
        if count_homes(&layout.homes) + written.k() > usable {
            layout.homes = parity_homes(&layout.futures[..1]);
        }
        // Neighbouring groups share an order and take turns along it, which spares unplanned merges their moves too.
        let homes = count_homes(&layout.homes);
        let neighbours = ((usable - homes) / width).max(1) as u64;
        let mut shuffled = self.clone().shuffled(seed.wrapping_add(index / neighbours));
        shuffled.lead_in_turn(homes, seed, index / neighbours);
        // The search may leave a stripe short of its target, so the limit that must hold is kept out of its hands.
        let mut provisional = 0..written.tolerance();
        let open = shuffled.open_sites().filter(|site| !site.is_provisional || provisional.next().is_some());
        let open = Vec::from_iter(open);

        let search = layout.search(self, &open, true);
        let choose = |for_parities: &[Site]| {
            let (mut sites, mut for_data) = (Vec::new(), open.clone());
            (0..homes).for_each(|_| search.choose_next(&mut sites, for_parities));
            for_data.sort_by_key(|site| sites.contains(site));
            for_data[..usable - homes].rotate_left((index % neighbours) as usize * width);
            (0..width).for_each(|_| search.choose_next(&mut sites, &for_data));
            sites
        };
        let mut sites = choose(&open);
        let fits_now = |scheme: &Scheme| scheme.n() <= usable || !self.fleet.target(*scheme).is_whole();
        let mut rng = SmallRng::seed_from_u64(seed.wrapping_sub(index));
        if layout.futures.iter().all(|(scheme, _)| fits_now(scheme))
            && !search.improve(&mut sites, &open, true, &mut rng)
        {
            // A parity that stripes share keeps their data off the rest of its host, so the smallest hosts suit it best.
            let (sizes, mut smallest_first) = (Loads::of(&open), open.clone());
            smallest_first.sort_by_key(|site| [Level::Zone, Level::Host].map(|level| sizes.at(site, level)));
            let tight = choose(&smallest_first);
            if search.is_met(&tight) {
                return shuffled.settle(plan, layout, &tight);
            }
            // To leave data shards in place is worth more than to add parities in place.
            layout.part_parities(&mut sites);
            let search = layout.search(self, &open, false);
            if !search.improve(&mut sites, &open, false, &mut rng)
                && let mut wandered = sites.clone()
                && search.improve(&mut wandered, &open, true, &mut rng)
            {
                sites = wandered;
            }
        }
        shuffled.settle(plan, layout, &sites)
    }

    /// Makes sure that each stripe is as safe as it can be now, at whatever cost to the plan.
    fn settle(&self, plan: &Plan, Layout { mut futures, homes }: Layout, sites: &[Site]) -> Result<GroupNodes> {
        let ((written, stripes), nodes) = (futures.swap_remove(0), Vec::from_iter(sites.iter().map(|site| site.node)));
        let (mut placer, first_data) = (Placer::new(self, nodes.iter().copied()), count_homes(&homes));
        let code = (written.locals() > 0 && written == plan.written()).then(|| plan.code());
        let mut placed = GroupNodes { data: Vec::new(), stripes: Vec::new(), parities: Vec::new() };
        for (members, homes) in stripes.into_iter().zip(homes) {
            let scheme = written.resized(members.len()).unwrap_or(written);
            let places = members.iter().map(|member| first_data + member).chain(homes);
            let slots = Vec::from_iter(places.map(|place| ShardSlot::at(nodes[place])));
            let own = placer.place((scheme, code.as_ref()), &slots);
            let mut own: Vec<NodeId> = own.into_iter().collect::<Option<_>>().ok_or_else(|| self.shortage(scheme))?;
            placed.parities.push(own.split_off(members.len()));
            placed.data.extend(own);
            placed.stripes.push(members);
        }
        Ok(placed)
    }

    /// Moves to the front the `count` nodes whose `turn` it is to hold an object's parities.
    ///
    /// A direct conversion runs on those nodes, so chance alone would give some of them far more work than others.
    /// Here the nodes stand on a circle, each as wide as its free space, and the turns go round it in equal steps.
    fn lead_in_turn(&mut self, count: usize, seed: u64, turn: u64) {
        let mut circle =
            Vec::from_iter(self.open.iter().map(|&(site, free_bytes)| (site.node, free_bytes.max(1) as f64)));
        circle.sort_by_key(|&(id, _)| id);
        let (steps, total) = (circle.len() as u64, circle.iter().map(|(_, width)| width).sum::<f64>());
        // Each lap starts at another point, or a narrow node might always be stepped over.
        let start: f64 = SmallRng::seed_from_u64(seed.wrapping_sub(turn / steps + 1)).random();
        for parity in (0..count).rev() {
            let mut left =
                total * (start + (turn % steps) as f64 / steps as f64 + parity as f64 / count as f64).fract();
            let chosen = circle.iter().find(|(_, width)| {
                left -= width;
                left < 0.0
            });
            if let Some(place) = self.open.iter().position(|(site, _)| chosen.is_some_and(|&(id, _)| id == site.node)) {
                self.open[..=place].rotate_right(1);
            }
        }
    }
}
