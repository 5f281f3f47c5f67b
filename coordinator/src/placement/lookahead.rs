//! Places a new group so that the conversions in its plan need not move any data shard.

use rand::{Rng, SeedableRng, rngs::SmallRng};
use restripe_codes::{Plan, Scheme, regroup};
use restripe_common::Result;
use restripe_model::NodeId;

use super::{Candidates, StripeNodes};

/// Greedy placement can corner itself where zones are tight, and another order then nearly always works.
const ATTEMPTS: u64 = 8;

pub struct GroupNodes {
    pub data: Vec<NodeId>,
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

impl Candidates {
    /// Places group number `index` of the object that `seed` stands for.
    pub fn place_group(&self, plan: &Plan, seed: u64, index: u64) -> Result<GroupNodes> {
        self.require(plan.written())?;
        let written = Vec::from_iter(0..plan.group_width()).chunks(plan.written().k()).map(<[usize]>::to_vec).collect();
        let futures = futures(plan.written(), written, plan.targets());
        let (usable, mut homes) = (self.usable(plan.written()), parity_homes(&futures));
        if count_homes(&homes) + plan.written().k() > usable {
            homes = parity_homes(&futures[..1]);
        }
        // Neighbouring groups share an order and take turns along it, which spares unplanned merges their moves too.
        let neighbours = ((usable - count_homes(&homes)) / plan.group_width()).max(1) as u64;
        let skip = (index % neighbours) as usize * plan.group_width();
        let attempt = |number: u64| {
            let mut order = self.clone().shuffled(seed.wrapping_add(index / neighbours * ATTEMPTS + number));
            if number == 0 {
                order.lead_in_turn(count_homes(&homes), seed, index / neighbours);
            }
            // Filling is greedy and may bend a zone's share, so the limit that must hold is kept out of its hands.
            order.with_provisional(plan.written().tolerance()).fill(plan, &futures, &homes, skip)
        };
        let mut best = attempt(0);
        let fits_all = plan.targets().iter().all(|target| target.n() <= usable);
        for number in (1..ATTEMPTS).filter(|_| fits_all) {
            if best.0 > 0 {
                best = std::cmp::min_by_key(best, attempt(number), |(clashes, _)| *clashes);
            }
        }
        Ok(best.1)
    }

    /// Moves to the front the `count` nodes whose `turn` it is to hold an object's parities.
    ///
    /// A direct conversion runs on those nodes, so chance alone would give some of them far more work than others.
    /// Here the nodes stand on a circle, each as wide as its free space, and the turns go round it in equal steps.
    fn lead_in_turn(&mut self, count: usize, seed: u64, turn: u64) {
        let mut circle = Vec::from_iter(self.open.iter().map(|node| (node.id, node.free_bytes.max(1) as f64)));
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
            if let Some(place) = self.open.iter().position(|node| chosen.is_some_and(|&(id, _)| id == node.id)) {
                self.open[..=place].rotate_right(1);
            }
        }
    }

    /// Returns the placement, and the number of moves that it leaves for later.
    fn fill(
        &self,
        plan: &Plan,
        futures: &[(Scheme, Stripes)],
        homes: &[Vec<usize>],
        skip: usize,
    ) -> (usize, GroupNodes) {
        let mut order: Vec<NodeId> = self.open_nodes().collect();
        let (mut spread, mut parities) = (self.stripe(plan.written()), Vec::new());
        for _ in 0..count_homes(homes) {
            let place =
                (0..order.len()).min_by_key(|&place| spread.zone_load(order[place])).expect("there are k + r nodes");
            spread.count(order[place]);
            parities.push(order.remove(place));
        }
        order.rotate_left(skip);
        let parities = Vec::from_iter(homes.iter().map(|own| Vec::from_iter(own.iter().map(|&home| parities[home]))));
        let (written, k) = (plan.written(), plan.written().k());
        let node_of =
            |parent: usize, member: usize| Some(parities[member / k][written.parity_for(parent, member % k)?]);

        // For each data shard, the stripes that it will ever be in. The written one comes first.
        let (mut layouts, mut memberships) = (Vec::<StripeNodes>::new(), vec![Vec::new(); plan.group_width()]);
        for (scheme, stripes) in futures {
            let empty = self.stripe(*scheme);
            for members in stripes {
                let mut layout = empty.clone();
                future_parities(*scheme, members, node_of).into_iter().for_each(|node| _ = layout.keep(node));
                members.iter().for_each(|&member| memberships[member].push(layouts.len()));
                layouts.push(layout);
            }
        }
        let (mut uses, mut data, mut clashes) = (vec![0; order.len()], Vec::new(), 0);
        for stripes in &memberships {
            let cost = |&place: &usize| {
                // Compared in order, so that an earlier conversion counts for more than all later ones.
                let refusals: Vec<bool> = stripes.iter().map(|&stripe| !layouts[stripe].admits(order[place])).collect();
                (refusals, uses[place], layouts[stripes[0]].zone_load(order[place]))
            };
            let place = (0..order.len()).min_by_key(cost).expect("there are k + r nodes");
            uses[place] += 1;
            data.push(order[place]);
            clashes += stripes.iter().filter(|&&stripe| !layouts[stripe].keep(order[place])).count();
        }
        (clashes, GroupNodes { data, parities })
    }
}
