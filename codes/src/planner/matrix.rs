//! Finds the matrix from what is read to the shards that the new stripes lack.

use std::collections::BTreeMap;

use super::{
    reads::Choice,
    types::{Method, NewStripe, Stripe},
};
use crate::{Error, Recipe, Selection, Slot, recipe::Sum, solve::Solver};

/// Solving takes about 50 bytes of memory for each entry.
const MAX_MATRIX_ENTRIES: usize = 16_000_000;

pub fn check_matrix_size(entries: usize) -> Result<(), Error> {
    match entries > MAX_MATRIX_ENTRIES {
        true => Err(Error::MatrixTooLarge { entries, limit: MAX_MATRIX_ENTRIES }),
        false => Ok(()),
    }
}

/// Each subsymbol of a new parity draws on about one subsymbol of every shard that is read for its stripe.
pub fn estimate_entries(old: &[Stripe], choices: &[Choice], members: &[Vec<Slot>], r: usize) -> usize {
    let alpha = old.first().map_or(1, |stripe| stripe.code.alpha());
    let shards_read = |run: &[Slot]| run.len().min(choices[run[0].stripe].reads.len().div_ceil(alpha));
    let runs = members.iter().flat_map(|slots| slots.chunk_by(|a, b| a.stripe == b.stripe));
    runs.map(shards_read).sum::<usize>() * r * alpha
}

/// Ways to make a new parity from what lies on the old parities' nodes, the best first: from the old parity of the same
/// number, from the old parities together, which determine the data if there are k of them, and from the first with
/// data that is read anyway.
fn by_parities(stripe: &Stripe, choice: &Choice, parent: usize) -> Vec<Solver> {
    let (code, k) = (&stripe.code, stripe.code.k());
    let present = || (k..code.scheme().n()).filter(|shard| !stripe.missing.contains(shard));
    let own = stripe.all_of(present().filter(|shard| code.scheme().parent_of(shard - k) == parent));
    let with_data = choice.reads.iter().filter(|(shard, _)| *shard < k).chain(&own).copied().collect();
    let together = if code.r() >= k { stripe.all_of(present()) } else { Vec::new() };
    [own, together, with_data].map(|reads| Solver::new(code, reads.into_iter())).into()
}

pub fn solve(old: &[Stripe], choices: &[Choice], stripes: &[NewStripe], method: Method) -> Result<Recipe, Error> {
    let solvers: Vec<Solver> = old
        .iter()
        .zip(choices)
        .map(|(stripe, choice)| Solver::new(&stripe.code, choice.reads.iter().copied()))
        .collect();
    let (mut writes, mut sums, mut entries) = (Vec::new(), Vec::<Sum>::new(), 0);
    for (target, new @ NewStripe { code, members, kept_parities, .. }) in stripes.iter().enumerate() {
        let mut write = |shard: usize| writes.push(Selection::whole(Slot { stripe: target, shard }, code.alpha()));
        let mut by_source: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        for (position, &Slot { stripe, shard }) in members.iter().enumerate() {
            by_source.entry(stripe).or_default().push(position);
            if old[stripe].missing.contains(&shard) {
                write(position);
                for subsymbol in 0..code.alpha() {
                    sums.push(solvers[stripe].express(stripe, [(shard, subsymbol, 1)])?);
                }
            }
        }
        let is_there =
            |parity: usize| kept_parities[parity].is_some_and(|kept| !old[kept.stripe].missing.contains(&kept.shard));
        for parity in (0..code.r()).filter(|&parity| !is_there(parity)) {
            write(code.k() + parity);
            let ways = |&stripe: &usize| {
                (stripe, by_parities(&old[stripe], &choices[stripe], code.scheme().parent_of(parity)))
            };
            let preferred: BTreeMap<usize, Vec<Solver>> =
                by_source.keys().filter(|_| method == Method::Parities).map(ways).collect();
            for subsymbol in 0..code.alpha() {
                let mut sum = Sum::new();
                for (&stripe, positions) in &by_source {
                    let express = |solver: &Solver| solver.express(stripe, new.terms(parity, subsymbol, positions));
                    let simple = preferred.get(&stripe).into_iter().flatten().find_map(|solver| express(solver).ok());
                    sum.extend(simple.map_or_else(|| express(&solvers[stripe]), Ok)?);
                }
                // Piggybacks and missing shards can make it denser than was estimated.
                entries += sum.len();
                check_matrix_size(entries)?;
                sum.shrink_to_fit();
                sums.push(sum);
            }
        }
    }
    Ok(Recipe::from_sums(writes, sums))
}
