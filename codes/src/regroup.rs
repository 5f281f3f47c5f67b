//! Which data shards form each new stripe.
//!
//! Each old stripe keeps one run of its data shards together, as long as will fit in a new stripe, because only a
//! run can stay unread. Its other shards are loose, and fill the gaps.

use std::{collections::BTreeMap, ops::Range};

use crate::Slot;

/// Consecutive data shards of one old stripe.
#[derive(Clone)]
struct Run {
    stripe: usize,
    shards: Range<usize>,
}

impl Run {
    fn slots(&self) -> impl Iterator<Item = Slot> {
        self.shards.clone().map(|shard| Slot { stripe: self.stripe, shard })
    }
}

/// The members of each new stripe, given the number of data shards in each old one.
///
/// New stripes have `k` members, except for a shorter last one where `k` does not divide the total.
///
/// # Panics
/// If `k` is 0.
pub fn regroup(widths: &[usize], k: usize) -> Vec<Vec<Slot>> {
    flatten(&arrange(widths, k))
}

/// Like [`regroup`], but trades equally long runs between new stripes while that lowers their total `clashes`:
/// the number of a stripe's members that would have to move to another node.
pub fn regroup_apart(widths: &[usize], k: usize, clashes: impl Fn(&[Slot]) -> usize) -> Vec<Vec<Slot>> {
    /// Bounds the search on huge groups. Ordinary ones finish far below it.
    const MAX_TRIALS: usize = 200_000;

    let mut stripes = arrange(widths, k);
    let cost = |runs: &[Run]| clashes(&runs.iter().flat_map(Run::slots).collect::<Vec<Slot>>());
    let mut costs: Vec<usize> = stripes.iter().map(|runs| cost(runs)).collect();
    let mut alike: BTreeMap<usize, Vec<(usize, usize)>> = BTreeMap::new();
    for (stripe, runs) in stripes.iter().enumerate() {
        runs.iter()
            .enumerate()
            .for_each(|(place, run)| alike.entry(run.shards.len()).or_default().push((stripe, place)));
    }
    let (mut trials, mut improved) = (0, true);
    while std::mem::take(&mut improved) {
        for places in alike.values() {
            for (&(a, i), &(b, j)) in places.iter().flat_map(|one| places.iter().map(move |other| (one, other))) {
                if a == b || costs[a] == 0 || trials == MAX_TRIALS {
                    continue;
                }
                trials += 1;
                let [first, second] = stripes.get_disjoint_mut([a, b]).expect("two different stripes");
                std::mem::swap(&mut first[i], &mut second[j]);
                let after = (cost(first), cost(second));
                if after.0 + after.1 < costs[a] + costs[b] {
                    (costs[a], costs[b], improved) = (after.0, after.1, true);
                } else {
                    std::mem::swap(&mut first[i], &mut second[j]);
                }
            }
        }
    }
    flatten(&stripes)
}

fn flatten(stripes: &[Vec<Run>]) -> Vec<Vec<Slot>> {
    stripes.iter().map(|runs| runs.iter().flat_map(Run::slots).collect()).collect()
}

fn arrange(widths: &[usize], k: usize) -> Vec<Vec<Run>> {
    let total: usize = widths.iter().sum();
    let mut room: Vec<usize> = (0..total).step_by(k).map(|start| k.min(total - start)).collect();
    let mut stripes: Vec<Vec<Run>> = vec![Vec::new(); room.len()];
    let mut add = |room: &mut [usize], target: usize, run: Run| {
        room[target] -= run.shards.len();
        stripes[target].push(run);
    };

    let mut too_wide = Vec::new();
    for (stripe, &width) in widths.iter().enumerate() {
        match room.iter().position(|&free| free >= width) {
            Some(target) => add(&mut room, target, Run { stripe, shards: 0..width }),
            None => too_wide.push(stripe),
        }
    }
    // Where an old stripe fills whole new ones, those are neighbours, so that reads stay within a few stripes.
    let is_split = widths.iter().all(|width| width.is_multiple_of(k));
    let mut loose = Vec::new();
    for stripe in too_wide {
        let target = (0..room.len()).rev().max_by_key(|&target| room[target]).expect("there is room for every shard");
        let mut next = room[target].min(widths[stripe]);
        add(&mut room, target, Run { stripe, shards: 0..next });
        while is_split && next < widths[stripe] {
            let target = room.iter().position(|&free| free == k).expect("a split fills whole stripes");
            (next..next + k).for_each(|shard| add(&mut room, target, Run { stripe, shards: shard..shard + 1 }));
            next += k;
        }
        loose.extend((next..widths[stripe]).map(|shard| Run { stripe, shards: shard..shard + 1 }));
    }
    for run in loose {
        let target = room.iter().position(|&free| free > 0).expect("there is room for every shard");
        add(&mut room, target, run);
    }
    stripes
}
