//! The figures that a conversion's counted bytes are shown beside.

use std::collections::BTreeMap;

use restripe_codes::{Conversion, Family, Method, Plan, Reading, Scheme, Stripe, bounds};
use restripe_model::{Shard, check_plan};

use super::{
    design::Striped,
    recipes::{Recipes, Request},
};

#[derive(Debug, Default)]
pub struct Estimate {
    pub bound_bytes: u64,
    pub bound_is_unknown: bool,
    pub reencode_bytes: u64,
    /// What the recipes move over the network when nothing is missing.
    pub planned_bytes: u64,
    /// The number of old stripes that are read in each way.
    pub readings: BTreeMap<&'static str, u64>,
    /// A plan that would have made this cheaper, and by how many bytes.
    pub better_plan: Option<(Plan, u64)>,
}

impl Estimate {
    pub fn add(&mut self, other: Self) {
        self.bound_bytes += other.bound_bytes;
        self.bound_is_unknown |= other.bound_is_unknown;
        self.reencode_bytes += other.reencode_bytes;
        other.readings.into_iter().for_each(|(reading, count)| *self.readings.entry(reading).or_default() += count);
        if let Some((plan, bytes)) = other.better_plan {
            self.better_plan.get_or_insert((plan, 0)).1 += bytes;
        }
    }

    /// Takes the figures that faults must not change.
    pub fn adopt_plan_of(&mut self, faultless: &Self) {
        (self.planned_bytes, self.better_plan) = (faultless.planned_bytes, faultless.better_plan.clone());
    }
}

pub fn of(
    kin: &[&Striped],
    request: &Request,
    conversion: &Conversion,
    plan: &Plan,
    recipes: &Recipes,
    are_lengths_equal: bool,
) -> Estimate {
    let mut estimate = Estimate::default();
    for new in &conversion.stripes {
        let sizes = || new.members.iter().map(|slot| kin[slot.stripe].shards[slot.shard].size_bytes());
        estimate.reencode_bytes += sizes().sum::<u64>() + request.r as u64 * sizes().max().unwrap_or(0);
    }
    let from = kin[0].code.scheme();
    let is_plain_merge =
        are_lengths_equal && conversion.stripes.len() == 1 && kin.iter().all(|stripe| stripe.code.scheme() == from);
    match bounds::bandwidth(from, conversion.stripes[0].code.scheme()).filter(|_| is_plain_merge) {
        Some(shards) => estimate.bound_bytes = (shards * kin[0].shards[0].size_bytes()).to_integer(),
        None => estimate.bound_is_unknown = true,
    }
    for (stripe, &reading) in kin.iter().zip(&conversion.readings) {
        *estimate.readings.entry(name(stripe, reading, request)).or_default() += 1;
    }
    if estimate.readings.contains_key("unplanned_raise") {
        estimate.better_plan = better_plan(kin, request, conversion, plan, recipes);
    }
    estimate
}

/// How a stripe is read, and why. These names are part of the JSON output.
fn name(stripe: &Striped, reading: Reading, request: &Request) -> &'static str {
    let (code, ladder) = (&stripe.code, stripe.code.ladder());
    let is_planned = ladder[0] <= code.r() && request.r <= ladder[ladder.len() - 1];
    match reading {
        Reading::Nothing => "nothing",
        Reading::Parities => "parities",
        Reading::Piggybacks => "piggybacks",
        Reading::Decode => "decode",
        _ if request.method == Method::Optimal && code.r() < request.r && request.r < code.k() && !is_planned => {
            "unplanned_raise"
        }
        _ => "data",
    }
}

/// Plans the same stripes again, as if this target had been in the object's plan.
fn better_plan(
    kin: &[&Striped],
    request: &Request,
    actual: &Conversion,
    plan: &Plan,
    recipes: &Recipes,
) -> Option<(Plan, u64)> {
    let to = actual.stripes[0].code.scheme();
    let mut targets: Vec<Scheme> =
        plan.targets().iter().copied().filter(|_| *plan != Plan::pairs(plan.written())).collect();
    targets.push(to);
    let better = Plan::new(plan.written(), &targets).ok().filter(|better| check_plan(better).is_ok())?;
    // Piggybacks outlast other conversions only in a Power code.
    let would_have_lasted = |stripe: &&Striped| {
        let is_power = stripe.code.family() == Family::Power && better.code().family() == Family::Power;
        stripe.code.scheme() == plan.written() || (is_power && stripe.code.r() >= plan.written().r())
    };
    if plan.targets().iter().any(|target| target.r() >= to.r()) || !kin.iter().all(would_have_lasted) {
        return None;
    }
    let prepared = |stripe: &&Striped| Some(Stripe::whole(Plan::new(stripe.code.scheme(), &[to]).ok()?.code()));
    let planned =
        recipes.plan(Request { old: kin.iter().map(prepared).collect::<Option<_>>()?, ..request.clone() }).ok()?;
    let read_bytes = |conversion: &Conversion| -> u64 {
        let alpha = conversion.stripes[0].code.alpha() as u64;
        let reads = conversion.recipe.reads().iter();
        reads
            .map(|read| {
                Shard::size_bytes(&kin[read.slot.stripe].shards[read.slot.shard]) * read.subsymbols.len() as u64
            })
            .sum::<u64>()
            / alpha
    };
    Some((better, read_bytes(actual).checked_sub(read_bytes(&planned.conversion)).filter(|&saved| saved > 0)?))
}
