//! Chooses what may be read from each old stripe.

use std::ops::Range;

use super::types::{Method, Reading, Stripe};
use crate::{Error, Scheme, Slot, solve::Solver};

pub struct Choice {
    pub reading: Reading,
    /// `(shard, subsymbol)` pairs.
    pub reads: Vec<(usize, usize)>,
}

/// Data shards that are consecutive both in their old stripe and in their new one.
#[derive(Clone, Default)]
pub struct Run {
    pub shards: Range<usize>,
    pub target: usize,
    pub position: usize,
}

pub fn longest_runs(old_count: usize, members: &[Vec<Slot>]) -> Vec<Run> {
    let mut longest = vec![Run::default(); old_count];
    for (target, slots) in members.iter().enumerate() {
        let mut position = 0;
        for run in slots.chunk_by(|a, b| a.stripe == b.stripe && a.shard + 1 == b.shard) {
            let Slot { stripe, shard } = run[0];
            if run.len() > longest[stripe].shards.len() {
                longest[stripe] = Run { shards: shard..shard + run.len(), target, position };
            }
            position += run.len();
        }
    }
    longest
}

/// How to read where there are local parities. It is hard to tell which is best, so the planner tries each.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tactic {
    /// The old parities only if they look cheaper than the data, counting even those that will not be needed.
    Wary,
    /// The old parities, and of a run's data all but what one new local parity covers.
    Eager,
    /// The same, where each old local parity spares some data of its own. That fails if parities have to be mixed.
    Local,
}

fn some_of(shards: impl IntoIterator<Item = usize>, subsymbols: &[usize]) -> Vec<(usize, usize)> {
    shards.into_iter().flat_map(|shard| subsymbols.iter().map(move |&subsymbol| (shard, subsymbol))).collect()
}

/// Chooses for one old stripe.
pub struct Chooser<'a> {
    pub stripe: &'a Stripe,
    pub run: &'a Run,
    /// Of the new stripe that takes the run.
    pub to: Scheme,
    pub method: Method,
    pub tactic: Tactic,
}

impl Stripe {
    pub(super) fn length_of(&self, shard: usize) -> u64 {
        self.lengths.get(shard).or(self.lengths.iter().max()).copied().unwrap_or(0)
    }

    pub(super) fn all_of(&self, shards: impl IntoIterator<Item = usize>) -> Vec<(usize, usize)> {
        some_of(shards, &Vec::from_iter(0..self.code.alpha()))
    }

    fn cost(&self, reads: &[(usize, usize)]) -> u64 {
        reads.iter().map(|&(shard, _)| self.length_of(shard)).sum()
    }
}

impl Chooser<'_> {
    /// `shortcut` if it can be read and is worth it. Else enough to know all the data: the data itself, or any k shards.
    pub fn cheaper(&self, shortcut: Option<Choice>) -> Result<Choice, Error> {
        let Stripe { code, missing, .. } = self.stripe;
        if !code.survives(missing) {
            return Err(code.too_many_lost(missing));
        }
        let reading = if missing.iter().all(|&shard| shard >= code.k()) { Reading::Data } else { Reading::Decode };
        let full = Choice { reading, reads: self.stripe.all_of(code.enough(missing)?) };
        let is_eager = self.method == Method::Parities || self.tactic != Tactic::Wary;
        let is_better = |choice: &Choice| {
            reading == Reading::Data
                && choice.reads.iter().all(|(shard, _)| !missing.contains(shard))
                && (is_eager || self.stripe.cost(&choice.reads) < self.stripe.cost(&full.reads))
        };
        Ok(shortcut.filter(is_better).unwrap_or(full))
    }

    /// The stripe keeps its data shards and parities, and only gains, drops, cuts or joins parities.
    pub fn in_place(&self) -> Result<Choice, Error> {
        let (Stripe { code, missing, .. }, to) = (self.stripe, self.to);
        let (from, is_recut) = (code.scheme(), code.scheme().run() != to.run());
        let is_raise = to.tolerance() > from.tolerance();
        if !is_raise && !is_recut && missing.iter().all(|&shard| shard >= to.n()) {
            return Ok(Choice { reading: Reading::Nothing, reads: Vec::new() });
        }
        if let Some(reads) = self.cheap_repair().filter(|_| to == from) {
            return Ok(Choice { reading: Reading::Decode, reads });
        }
        let carriers = code.carriers(to.tolerance()).filter(|_| self.method == Method::Optimal);
        let mut reads = some_of(0..from.n(), carriers.as_deref().unwrap_or_default());
        if is_recut {
            let first_parities = (0..from.locals().max(1)).map(|parity| from.k() + parity);
            reads.extend(self.stripe.all_of(self.unspared().chain(first_parities)));
            reads.sort_unstable();
            reads.dedup();
        }
        // A kept parity that is missing has to be made anew, from all the data.
        let is_whole = missing.iter().all(|&shard| from.parent_of(shard.saturating_sub(from.k())) >= to.tolerance());
        let reading =
            if is_raise { carriers.map(|_| Reading::Piggybacks) } else { is_whole.then_some(Reading::Parities) };
        self.cheaper(reading.map(|reading| Choice { reading, reads }))
    }

    /// The few subsymbols from which a rotated code rebuilds its one missing shard, once they are shown to be enough.
    fn cheap_repair(&self) -> Option<Vec<(usize, usize)>> {
        let Stripe { code, missing, .. } = self.stripe;
        let reads = code.repair_reads(missing).filter(|_| self.method == Method::Optimal)?;
        let solver = Solver::new(code, reads.iter().copied());
        (0..code.alpha()).all(|subsymbol| solver.express(0, [(missing[0], subsymbol, 1)]).is_ok()).then_some(reads)
    }

    /// The run's share of the new parities comes from the old parities.
    pub fn by_parity(&self) -> Option<Choice> {
        let (code, from, r) = (&self.stripe.code, self.stripe.code.scheme(), self.to.tolerance());
        let (reading, carriers) = match self.method {
            Method::Reencode => return None,
            _ if r <= from.tolerance() => (Reading::Parities, Vec::new()),
            Method::WholeShards | Method::Parities => return None,
            Method::Optimal => (Reading::Piggybacks, code.carriers(r)?),
        };
        let parities = (0..from.r()).filter(|&parity| from.parent_of(parity) < r).map(|parity| from.k() + parity);
        let whole = Vec::from_iter(self.unspared().chain(parities));
        let mut reads = self.stripe.all_of(whole.iter().copied());
        reads.extend(some_of(self.run.shards.clone().filter(|shard| !whole.contains(shard)), &carriers));
        Some(Choice { reading, reads })
    }

    /// The data shards that have to be read whole. An old parity gives one sum, so it can stand in only for shards of
    /// the run that one new local parity covers.
    fn unspared(&self) -> impl Iterator<Item = usize> {
        let (from, Run { shards, position, .. }) = (self.stripe.code.scheme(), self.run);
        let old_parity = |shard: usize| from.parity_for(0, shard).filter(|_| self.tactic == Tactic::Local);
        let new_parity = |shard: usize| self.to.parity_for(0, shard - shards.start + position);
        let (run, mut spared) = (Vec::from_iter(shards.clone()), Vec::<usize>::new());
        for covered in run.chunk_by(|&a, &b| old_parity(a) == old_parity(b)) {
            let pieces = covered.chunk_by(|&a, &b| new_parity(a) == new_parity(b));
            spared.extend(pieces.max_by_key(|piece| piece.len()).unwrap_or_default());
        }
        (0..from.k()).filter(move |shard| !spared.contains(shard))
    }
}
