//! The figures that a conversion's counted bytes are shown beside.

use std::collections::BTreeMap;

use restripe_codes::{Code, Conversion, Family, Method, Plan, Reading, Scheme, Selection, Stripe, bounds};
use restripe_model::check_plan;

use super::{
    grouping::FullStripe,
    recipes::{Recipes, Request},
};

/// What is read from an old stripe, and why.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    Nothing,
    Parities,
    Piggybacks,
    Data,
    /// All the data, only because the object's plan did not foresee this many parities.
    UnplannedRaise,
    Decode,
    /// All the data, whose shards are cut anew for a rotated code.
    Recut,
    /// All the data, because the stripe was rotated and its new shape cannot be.
    Outgrown,
}

impl Cause {
    fn of(code: &Code, reading: Reading, request: &Request) -> Self {
        let (ladder, r, new_r) = (code.ladder(), code.scheme().tolerance(), request.to.tolerance());
        let was_planned = ladder[0] <= r && new_r <= ladder[ladder.len() - 1];
        let planning_would_help = request.method == Method::Optimal && r < new_r && new_r < code.k();
        match reading {
            Reading::Nothing => Self::Nothing,
            Reading::Parities => Self::Parities,
            Reading::Piggybacks => Self::Piggybacks,
            Reading::Decode => Self::Decode,
            _ if planning_would_help && !was_planned => Self::UnplannedRaise,
            _ => Self::Data,
        }
    }

    /// As it appears in the JSON output.
    pub fn name(self) -> &'static str {
        match self {
            Self::Nothing => "nothing",
            Self::Parities => "parities",
            Self::Piggybacks => "piggybacks",
            Self::Data => "data",
            Self::UnplannedRaise => "unplanned_raise",
            Self::Decode => "decode",
            Self::Recut => "recut",
            Self::Outgrown => "outgrown",
        }
    }
}

#[derive(Debug, Default)]
pub struct Estimate {
    pub bound_bytes: u64,
    /// Some of the stripes convert in a way for which no bound is proved.
    pub bound_is_unknown: bool,
    pub reencode_bytes: u64,
    /// What the recipes move over the network when nothing is missing.
    pub planned_bytes: u64,
    /// The number of old stripes that are read in each way.
    pub readings: BTreeMap<Cause, u64>,
    /// A plan that would have made this cheaper, and by how many bytes.
    pub better_plan: Option<(Plan, u64)>,
}

impl Estimate {
    /// Adds one connected set.
    pub fn add(
        &mut self,
        old: &[&FullStripe],
        (request, is_recut): (&Request, bool),
        conversion: &Conversion,
        plan: &Plan,
        recipes: &Recipes,
    ) {
        for new in &conversion.stripes {
            let sizes = || new.members.iter().map(|slot| old[slot.stripe].shards[slot.shard].size_bytes());
            self.reencode_bytes += sizes().sum::<u64>() + new.code.r() as u64 * sizes().max().unwrap_or(0);
        }
        let (from, to) = (old[0].code.scheme(), conversion.stripes[0].code.scheme());
        let is_plain = are_lengths_equal(old)
            && old.iter().all(|stripe| stripe.code.scheme() == from)
            && conversion.stripes.iter().all(|stripe| stripe.code.scheme() == to);
        match bounds::least(from, to).filter(|_| is_plain && !is_recut) {
            Some(shards) => self.bound_bytes += (shards * old[0].shards[0].size_bytes()).to_integer(),
            None => self.bound_is_unknown = true,
        }
        let becomes_plain = conversion.stripes[0].code.family() != Family::Rotated;
        let cause = |(old, &reading): (&&FullStripe, &Reading)| match old.code.family() {
            _ if is_recut => Cause::Recut,
            Family::Rotated if becomes_plain && reading == Reading::Data => Cause::Outgrown,
            _ => Cause::of(&old.code, reading, request),
        };
        let causes = Vec::from_iter(old.iter().zip(&conversion.readings).map(cause));
        causes.iter().for_each(|&cause| *self.readings.entry(cause).or_default() += 1);
        if causes.contains(&Cause::UnplannedRaise)
            && let Some((better, saved_bytes)) = better_plan(old, request, conversion, plan, recipes)
        {
            self.better_plan.get_or_insert((better, 0)).1 += saved_bytes;
        }
    }

    /// Takes the figures that faults must not change.
    pub fn adopt_plan_of(&mut self, faultless: Self) {
        (self.planned_bytes, self.better_plan) = (faultless.planned_bytes, faultless.better_plan);
    }
}

pub fn are_lengths_equal(stripes: &[&FullStripe]) -> bool {
    stripes
        .iter()
        .flat_map(|stripe| &stripe.shards)
        .all(|shard| shard.size_bytes() == stripes[0].shards[0].size_bytes())
}

/// Plans the same stripes again, as if this target had been in the object's plan.
fn better_plan(
    old: &[&FullStripe],
    request: &Request,
    actual: &Conversion,
    plan: &Plan,
    recipes: &Recipes,
) -> Option<(Plan, u64)> {
    let to = actual.stripes[0].code.scheme();
    let mut targets: Vec<Scheme> =
        plan.targets().iter().copied().filter(|_| *plan != Plan::pairs(plan.written())).collect();
    // A short stripe with local parities may have no name that `--plan` takes.
    targets.push(if to.locals() > 0 { request.to } else { to });
    let better = Plan::new(plan.written(), &targets).ok().filter(|better| check_plan(better).is_ok())?;
    // Piggybacks outlast other conversions only in a Power code.
    let would_have_lasted = |stripe: &&FullStripe| {
        let is_power = stripe.code.family() == Family::Power && better.code().family() == Family::Power;
        stripe.code.scheme() == plan.written()
            || (is_power && stripe.code.scheme().tolerance() >= plan.written().tolerance())
    };
    if plan.targets().iter().any(|target| target.tolerance() >= to.tolerance()) || !old.iter().all(would_have_lasted) {
        return None;
    }
    let prepared = |stripe: &&FullStripe| Some(Stripe::whole(Plan::new(stripe.code.scheme(), &[to]).ok()?.code()));
    let planned =
        recipes.plan(Request { old: old.iter().map(prepared).collect::<Option<_>>()?, ..request.clone() }).ok()?;
    let read_bytes = |conversion: &Conversion| {
        let times_alpha = |read: &Selection| {
            old[read.slot.stripe].shards[read.slot.shard].size_bytes() * read.subsymbols.len() as u64
        };
        conversion.recipe.reads().iter().map(times_alpha).sum::<u64>() / conversion.stripes[0].code.alpha() as u64
    };
    let saved_bytes = read_bytes(actual).saturating_sub(read_bytes(&planned.conversion));
    (saved_bytes > 0).then_some((better, saved_bytes))
}
