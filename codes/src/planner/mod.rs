//! Plans a conversion: the new codes, the subsymbols to read, and the matrix between them.
//!
//! One rule covers merges, splits and every other change. An old stripe's longest run of data shards that stays
//! together contributes to the new parities either through the old parities (plus the carrier subsymbols, for a
//! raise) or through its data, whichever is less to read. Its other data shards are read. A repair is a conversion
//! to the same code with some shards missing.

mod matrix;
mod reads;
mod stripes;
mod types;

use std::collections::BTreeMap;

pub(crate) use matrix::check_matrix_size;
pub use types::{Conversion, Method, NewStripe, Reading, Stripe};

use self::{
    reads::{Choice, Chooser, Run, Tactic, longest_runs},
    stripes::new_code,
};
use crate::{Code, Error, Family, Scheme, Selection, Slot};

/// Plans the conversion of `old` into stripes with the given `members` (see [`regroup`](crate::regroup)) and `r`
/// parities each.
pub fn convert(old: &[Stripe], members: &[Vec<Slot>], r: usize, method: Method) -> Result<Conversion, Error> {
    convert_to(old, members, Scheme::new(1, r)?, method)
}

/// The same, into stripes with the parities of `to`, which may be local ones. Their widths are those of `members`.
pub fn convert_to(old: &[Stripe], members: &[Vec<Slot>], to: Scheme, method: Method) -> Result<Conversion, Error> {
    check_partition(old, members)?;
    let schemes = members.iter().map(|slots| to.resized(slots.len())).collect::<Result<Vec<Scheme>, Error>>()?;
    let planner = Planner { old, members, schemes, runs: longest_runs(old.len(), members), method };
    let mut best = planner.plan(Tactic::Wary)?;
    if method != Method::Reencode && (to.locals() > 0 || old.iter().any(|stripe| stripe.code.scheme().locals() > 0)) {
        for other in [Tactic::Eager, Tactic::Local].into_iter().filter_map(|tactic| planner.plan(tactic).ok()) {
            best = std::cmp::min_by_key(best, other, |conversion| planner.traffic(conversion));
        }
    }
    Ok(best)
}

fn check_partition(old: &[Stripe], members: &[Vec<Slot>]) -> Result<(), Error> {
    let mut given: Vec<Slot> = members.concat();
    given.sort_unstable();
    let all =
        old.iter().enumerate().flat_map(|(stripe, old)| (0..old.code.k()).map(move |shard| Slot { stripe, shard }));
    if !all.eq(given) || members.iter().any(Vec::is_empty) {
        return Err(Error::Malformed("the new stripes must hold each old data shard exactly once"));
    }
    if old.iter().any(|stripe| stripe.code.alpha() != old[0].code.alpha()) {
        return Err(Error::Malformed("stripes that are converted together must have the same α"));
    }
    Ok(())
}

struct Planner<'a> {
    old: &'a [Stripe],
    members: &'a [Vec<Slot>],
    /// Of each new stripe.
    schemes: Vec<Scheme>,
    /// Of each old stripe.
    runs: Vec<Run>,
    method: Method,
}

impl Planner<'_> {
    fn plan(&self, tactic: Tactic) -> Result<Conversion, Error> {
        let Self { old, members, method, .. } = *self;
        // The new stripes that one old stripe settles by itself.
        let (mut settled, mut choices) = (BTreeMap::<usize, NewStripe>::new(), Vec::new());
        let has_forward = old.iter().any(|stripe| !stripe.code.runs_backward());
        for (index, (stripe, run)) in old.iter().zip(&self.runs).enumerate() {
            let (to, k) = (self.schemes[run.target], stripe.code.k());
            let chooser = Chooser { stripe, run, to, method, tactic };
            let stays_whole = run.shards.len() == k && to.k() == k && method != Method::Reencode;
            choices.push(if let Some(code) = stays_whole.then(|| stripe.code.with_parities(to)).flatten() {
                settled
                    .entry(run.target)
                    .or_insert(NewStripe::new(code, &members[run.target]))
                    .keep_in_place(index, stripe.code.scheme());
                chooser.in_place()?
            } else if let Some((choice, new)) = self.planned_split(index) {
                settled.extend(new);
                choice
            } else {
                let has_use_for_parities = match stripe.code.family() {
                    Family::Rotated => self.stays_rotated(run.target),
                    _ => !(has_forward && stripe.code.runs_backward()),
                };
                chooser.cheaper(chooser.by_parity().filter(|_| has_use_for_parities))?
            });
        }

        let r = self.schemes.iter().map(|scheme| scheme.tolerance()).max().unwrap_or(0);
        check_matrix_size(matrix::estimate_entries(old, &choices, members, r))?;

        let new_stripe = |target: usize| settled.remove(&target).unwrap_or_else(|| self.derive(target, &choices));
        let mut stripes: Vec<NewStripe> = (0..members.len()).map(new_stripe).collect();
        stripes.iter_mut().filter(|_| method != Method::Reencode).for_each(|new| new.keep_locals(old));
        let recipe = matrix::solve(old, &choices, &stripes, method)?;
        Ok(Conversion { stripes, recipe, readings: choices.iter().map(|choice| choice.reading).collect() })
    }

    /// Whether a new stripe is rotated: all its data comes from stripes that are, in one way, and it is not too wide.
    fn stays_rotated(&self, target: usize) -> bool {
        let (members, code) = (&self.members[target], |slot: &Slot| &self.old[slot.stripe].code);
        let fits =
            |own: &Code| own.can_stay_rotated(self.schemes[target]) && own.ladder() == code(&members[0]).ladder();
        members.iter().map(code).all(fits)
    }

    fn derive(&self, target: usize, choices: &[Choice]) -> NewStripe {
        let members = &self.members[target];
        let first = &self.old[members[0].stripe].code;
        if self.stays_rotated(target) {
            return NewStripe::new(Code::rotated(self.schemes[target], first.ladder()), members);
        }
        let is_derived = |&index: &usize| {
            self.runs[index].target == target
                && matches!(choices[index].reading, Reading::Parities | Reading::Piggybacks)
        };
        let derived: Vec<(&Code, &Run)> =
            (0..self.old.len()).filter(is_derived).map(|index| (&self.old[index].code, &self.runs[index])).collect();
        NewStripe::new(new_code(self.schemes[target], &derived, first), members)
    }

    /// What to read and the new stripes, if an old stripe is whole and is being cut just as it was laid out for.
    fn planned_split(&self, index: usize) -> Option<(Choice, Vec<(usize, NewStripe)>)> {
        let Stripe { code, missing, .. } = &self.old[index];
        let split = code.split().filter(|_| self.method == Method::Optimal && missing.is_empty())?;
        let new_stripe = |piece: usize| {
            let shards = split.run(code.k(), piece);
            let slots = Vec::from_iter(shards.clone().map(|shard| Slot { stripe: index, shard }));
            let (target, to) =
                (self.members.iter().position(|own| *own == slots)?, Scheme::new(slots.len(), split.new_r).ok()?);
            let run = Run { shards, target, position: 0 };
            let new = || NewStripe::new(new_code(to, &[(&code.split_off(split, piece), &run)], code), &slots);
            (self.schemes[target] == to).then(|| (target, new()))
        };
        let new = (0..split.stripes).map(new_stripe).collect::<Option<_>>()?;
        Some((Choice { reading: Reading::Piggybacks, reads: split.reads(code.k()) }, new))
    }

    /// Read and written, in the unit of the stripes' lengths, times α.
    fn traffic(&self, Conversion { recipe, stripes, .. }: &Conversion) -> u64 {
        let length = |slot: &Slot| self.old[slot.stripe].length_of(slot.shard);
        let read = recipe.reads().iter().map(|read| length(&read.slot) * read.subsymbols.len() as u64);
        let written = |Selection { slot, subsymbols }: &Selection| {
            stripes[slot.stripe].members.iter().map(length).max().unwrap_or(0) * subsymbols.len() as u64
        };
        read.chain(recipe.writes().iter().map(written)).sum()
    }
}
