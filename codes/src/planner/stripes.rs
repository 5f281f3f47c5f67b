//! Gives each new stripe its code, and finds the old parities that it can keep.

use std::collections::BTreeSet;

use super::{
    reads::Run,
    types::{NewStripe, Stripe},
};
use crate::{Code, Family, Scheme, Slot, ladder, solve::Solver};

/// The code of a new stripe, in which each `derived` run's columns follow from its old parities.
pub fn new_code(scheme: Scheme, derived: &[(&Code, &Run)], fallback: &Code) -> Code {
    let all_power = derived.iter().all(|(code, _)| code.family() == Family::Power);
    let family = if all_power { Family::best(scheme.k(), scheme.tolerance()) } else { Family::Cauchy };
    let model = derived.first().map_or(fallback, |(code, _)| code);
    let ladder = model.ladder();
    let keeps_ladder = family == Family::Power
        && scheme.tolerance() <= ladder[ladder.len() - 1]
        && ladder::alpha(ladder) == model.alpha() as u64
        && derived.iter().all(|(code, _)| code.ladder() == ladder);
    if keeps_ladder {
        return Code::fresh(scheme, ladder, family);
    }
    let flat = Code::flat(scheme, model.alpha(), family);
    derived.iter().fold(flat, |code, (old, run)| code.adopt_run(old, run.shards.clone(), run.position))
}

impl NewStripe {
    pub(super) fn new(code: Code, members: &[Slot]) -> Self {
        Self { kept_parities: vec![None; code.r()], code, members: members.to_vec(), keeps_parities_of: None }
    }

    /// For a stripe that is old stripe `index` with other parities: those that both have stay.
    pub(super) fn keep_in_place(&mut self, index: usize, from: Scheme) {
        let to = self.code.scheme();
        self.keeps_parities_of = (from.locals() + to.locals() == 0).then_some(index);
        for (parity, kept) in self.kept_parities.iter_mut().enumerate() {
            let old = from.parity_for(to.parent_of(parity), to.covered_by(parity).start);
            let is_same = |&old: &usize| {
                from.covered_by(old) == to.covered_by(parity)
                    && (from.run() == to.run() || parity >= to.locals().max(1))
            };
            *kept = old.filter(is_same).map(|old| Slot { stripe: index, shard: from.k() + old });
        }
    }

    /// An old parity that says just what a new local one would stays, and the new code takes its coefficients. So does
    /// an old local parity that is the very first parity of a new MDS stripe.
    pub(super) fn keep_locals(&mut self, old: &[Stripe]) {
        let (to, alpha) = (self.code.scheme(), self.code.alpha());
        for parity in 0..to.locals().max(1) {
            let covered = &self.members[to.covered_by(parity)];
            let (Slot { stripe, shard }, source) = (covered[0], &old[covered[0].stripe].code);
            let own = source.scheme().parity_for(0, shard).unwrap_or(0);
            let theirs = source.scheme().covered_by(own).map(|shard| Slot { stripe, shard });
            if self.kept_parities[parity].is_some()
                || source.scheme().locals() + to.locals() == 0
                || BTreeSet::from_iter(theirs) != BTreeSet::from_iter(covered.iter().copied())
            {
                continue;
            }
            let place = |shard: usize| self.members.iter().position(|&member| member == Slot { stripe, shard });
            let Some(rows) = source.moved_rows(own, to.k(), place) else { continue };
            let solver = Solver::new(source, old[stripe].all_of([source.k() + own]).into_iter());
            let positions = Vec::from_iter(to.covered_by(parity));
            let follows = |subsymbol: usize| solver.express(stripe, self.terms(parity, subsymbol, &positions)).is_ok();
            match to.locals() {
                0 if (0..alpha).all(|subsymbol| *self.code.row(0, subsymbol) == rows[subsymbol]) => {}
                1.. if (0..alpha).all(follows) => self.code.keep_local(parity, rows),
                _ => continue,
            }
            self.kept_parities[parity] = Some(Slot { stripe, shard: source.k() + own });
        }
    }

    /// What the data at some positions adds to a parity's subsymbol, as `(old shard, subsymbol, weight)`.
    pub(super) fn terms(
        &self,
        parity: usize,
        subsymbol: usize,
        positions: &[usize],
    ) -> impl Iterator<Item = (usize, usize, u8)> {
        self.code.row(parity, subsymbol).iter().flat_map(move |(&layer, weights)| {
            positions.iter().map(move |&position| (self.members[position].shard, layer, weights[position]))
        })
    }
}
