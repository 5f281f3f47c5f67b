//! Chooses a code for each age, such that one plan makes every change cheap.
//!
//! The cheapest code for each age alone could give widths such as 13, 11, 12, which fill whole stripes only in groups of
//! 1,716 shards. So a chain's widths must divide one modest group. Of those, the least space over the disks' life wins.

use std::collections::BTreeSet;

use restripe_codes::{MAX_SHARDS, Method, Plan, Scheme, Shards, Step, bounds};
use restripe_common::{Error, Result};
use restripe_model::{check_plan, limits, plan_for};

use crate::{
    advice::{
        DAYS_IN_A_YEAR, Needs,
        rates::{Rate, percent},
    },
    units::format,
};

/// Every object gets a whole group of shard files. Only a code that is itself wider makes a wider group.
const WIDEST_GROUP: usize = 64;
/// A change that moves more than this share of what re-encoding would is not cheap.
const CHEAP: f64 = 0.8;
/// What a change must save, as a share of the data over the disks' life. The higher ones give chains with fewer changes.
const LEAST_GAINS: [f64; 5] = [1e-6, 1e-3, 4e-3, 0.016, f64::MAX];
const MAX_CHANGES: usize = 16;

#[derive(Debug)]
pub struct Advice {
    /// One for each rate.
    pub stages: Vec<Stage>,
    /// The codes after the first, each once, as `--plan` takes them.
    pub planned: Vec<Scheme>,
    /// The cheapest code that meets the target at every age.
    pub fixed: Scheme,
    /// Stored bytes for each byte of data, as a mean over the disks' life.
    pub mean_space: f64,
}

#[derive(Debug)]
pub struct Stage {
    pub rate: Rate,
    pub code: Scheme,
    pub losses_per_year: f64,
    /// What is read to rebuild a data shard.
    pub repair_shards: f64,
    /// The cheapest code for this age, if there were no other ages.
    pub cheapest_alone: Scheme,
    /// Of the conversion to `code`, where the stage before has another.
    pub traffic: Option<Traffic>,
}

/// Bytes moved for each byte of data, by each method.
#[derive(Clone, Copy, Debug)]
pub struct Traffic {
    pub reencode: f64,
    pub whole_shards: f64,
    pub optimal: f64,
    pub direct: f64,
}

impl Traffic {
    fn of(step: &Step) -> Option<Self> {
        let share = |shards: Shards| format::float(shards) / (step.old.len() * step.from.k()) as f64;
        Some(Self {
            reencode: share(bounds::reencode(step.from, step.to)),
            whole_shards: share(step.by(Method::WholeShards).ok()?.traffic()),
            optimal: share(step.traffic()),
            direct: share(step.direct_traffic()),
        })
    }
}

impl Advice {
    /// Stored bytes for each byte of data.
    pub fn space(code: Scheme) -> f64 {
        code.n() as f64 / code.k() as f64
    }

    /// The share of the disks that changing codes saves, against keeping [`Advice::fixed`].
    pub fn saving(&self) -> f64 {
        (1.0 - self.mean_space / Self::space(self.fixed)).max(0.0)
    }

    pub fn changes(&self) -> impl Iterator<Item = (&Stage, Traffic)> {
        self.stages.iter().filter_map(|stage| Some((stage, stage.traffic?)))
    }
}

/// `rates` rise in age, and there is at least one.
pub fn advise(needs: &Needs, rates: &[Rate]) -> Result<Advice> {
    needs.check()?;
    limits::at_most("the number of ages", rates.len(), crate::advice::rates::MAX_AGES)?;
    let by_rate = |a: &&Rate, b: &&Rate| a.per_year.total_cmp(&b.per_year);
    let (Some(best), Some(worst)) = (rates.iter().min_by(by_rate), rates.iter().max_by(by_rate)) else {
        return Err(Error::invalid("give at least one failure rate"));
    };
    let codes = candidates(needs, best.per_year, worst.per_year);
    let cheapest = |rate: &Rate| codes.iter().copied().find(|&code| needs.is_met(code, rate.per_year));
    let (fixed, weights) = (cheapest(worst).ok_or_else(|| out_of_reach(needs, worst))?, weights(rates));

    let (widest, mut chains) = (codes.iter().map(|code| code.k()).fold(WIDEST_GROUP, usize::max), BTreeSet::new());
    for group_width in 1..=widest {
        let codes = Vec::from_iter(codes.iter().copied().filter(|code| group_width.is_multiple_of(code.k())));
        chains.extend(LEAST_GAINS.iter().filter_map(|&gain| least_space(needs, rates, &weights, &codes, gain)));
    }
    let mean_space = |chain: &[Scheme]| -> f64 {
        chain.iter().zip(&weights).map(|(&code, weight)| Advice::space(code) * weight).sum()
    };
    let mut chains = Vec::from_iter(chains);
    chains.sort_by_cached_key(|chain| ((mean_space(chain) * 1e9).round() as u64, chain.chunk_by(Scheme::eq).count()));
    let advice_for = |chain: &Vec<Scheme>| {
        let (planned, route) = plan_of(needs, chain)?;
        let ages = chain.chunk_by(Scheme::eq).zip(route).flat_map(|(same, (repair_shards, traffic))| {
            same.iter().enumerate().map(move |(index, &code)| (code, repair_shards, traffic.filter(|_| index == 0)))
        });
        let stage = |(&rate, (code, repair_shards, traffic)): (&Rate, (Scheme, f64, Option<Traffic>))| Stage {
            rate,
            code,
            losses_per_year: needs.losses_with(code, repair_shards, rate.per_year),
            repair_shards,
            cheapest_alone: cheapest(&rate).unwrap_or(code),
            traffic,
        };
        let stages = Vec::from_iter(rates.iter().zip(ages).map(stage));
        // A rotated code that is prepared for a raise is dearer to repair than was assumed in choosing it.
        let is_safe = stages.iter().all(|stage| needs.allows(stage.losses_per_year));
        is_safe.then(|| Advice { stages, planned, fixed, mean_space: mean_space(chain) })
    };
    Ok(chains.iter().find_map(advice_for).expect("one code for all ages needs no plan"))
}

/// The codes that are enough at some age and not more than the worst age needs. The cheapest and narrowest come first.
fn candidates(needs: &Needs, best_rate: f64, worst_rate: f64) -> Vec<Scheme> {
    let mut codes = Vec::new();
    for k in 1..MAX_SHARDS {
        for code in needs.codes_of_width(k).filter(|&code| needs.is_met(code, best_rate)) {
            codes.push(code);
            if needs.is_met(code, worst_rate) {
                break;
            }
        }
    }
    codes.sort_by(|a, b| (a.n() * b.k()).cmp(&(b.n() * a.k())));
    codes
}

/// Each age's share of the disks' life. The last lasts as long as the one before it.
fn weights(rates: &[Rate]) -> Vec<f64> {
    let mut days = Vec::from_iter(rates.windows(2).map(|pair| (pair[1].age_days - pair[0].age_days) as f64));
    days.push(days.last().copied().unwrap_or(DAYS_IN_A_YEAR));
    let life: f64 = days.iter().sum();
    days.iter().map(|own| own / life).collect()
}

/// The chain of `codes` with the least mean space, where each change counts as `gain` more. None if none is safe.
fn least_space(needs: &Needs, rates: &[Rate], weights: &[f64], codes: &[Scheme], gain: f64) -> Option<Vec<Scheme>> {
    // For each code, the cost of the best chain that ends in it. For each age, where those chains came from.
    let (mut costs, mut origins) = (vec![0.0; codes.len()], Vec::<Vec<usize>>::new());
    let least = |costs: &[f64]| {
        let best = costs.iter().copied().enumerate().min_by(|a, b| a.1.total_cmp(&b.1));
        best.filter(|(_, cost)| *cost < f64::MAX)
    };
    for (rate, weight) in rates.iter().zip(weights) {
        let ((best, best_cost), mut came_from) = (least(&costs)?, Vec::new());
        for (index, (&code, cost)) in codes.iter().zip(&mut costs).enumerate() {
            came_from.push(if best_cost + gain < *cost { best } else { index });
            let own = if needs.is_met(code, rate.per_year) { weight * Advice::space(code) } else { f64::INFINITY };
            *cost = own + cost.min(best_cost + gain);
        }
        origins.push(came_from);
    }
    let (mut at, mut chain) = (least(&costs)?.0, Vec::new());
    for came_from in origins.iter().rev() {
        chain.push(codes[at]);
        at = came_from[at];
    }
    chain.reverse();
    Some(chain)
}

/// What a code of a chain reads in a repair, and the traffic of the change to it.
type Leg = (f64, Option<Traffic>);

/// The planned codes, and a leg for each code in turn. None if a change is dear, or `put` or `gateway` would refuse it.
fn plan_of(needs: &Needs, chain: &[Scheme]) -> Option<(Vec<Scheme>, Vec<Leg>)> {
    let (mut route, mut codes) = (chain.to_vec(), Vec::new());
    route.dedup();
    for &code in &route {
        if !codes.contains(&code) {
            codes.push(code);
        }
    }
    let plan_at = |code: Scheme| if needs.cheap_repair { Plan::rotated(code, &codes) } else { Plan::new(code, &codes) };
    let is_writable = |&code: &Scheme| plan_at(code).is_ok_and(|plan| check_plan(&plan).is_ok());
    match route.len() - 1 {
        0 => return Some((Vec::new(), vec![(needs.repair_shards(route[0]), None)])),
        changes if changes > MAX_CHANGES || !codes.iter().all(is_writable) => return None,
        _ => {}
    }
    let plan = plan_for(codes[0], &codes[1..], needs.cheap_repair).ok()?;
    let leg = |step: &Step| {
        let traffic = Traffic::of(step).filter(|traffic| traffic.optimal <= CHEAP * traffic.reencode)?;
        Some((format::float(step.conversion.stripes[0].code.repair_cost()), Some(traffic)))
    };
    let (first, steps) =
        ((format::float(plan.code().repair_cost()), None), plan.steps(&route[1..], Method::Optimal).ok()?);
    Some((codes.split_off(1), [Some(first)].into_iter().chain(steps.iter().map(leg)).collect::<Option<_>>()?))
}

fn out_of_reach(needs: &Needs, worst: &Rate) -> Error {
    let losses = |code: Scheme| (needs.losses_per_year(code, worst.per_year), code);
    let safest = needs.codes_of_width(1).map(losses).min_by(|a, b| a.0.total_cmp(&b.0));
    let nearest = safest.map_or(String::new(), |(losses, code)| {
        format!(" The safest that fits, {code}, gives {:.1}.", ((-losses.log10()).max(0.0) * 10.0).floor() / 10.0)
    });
    Error::refused(format!(
        "no code on {} nodes{} meets {} nines at a failure rate of {}.{nearest} Add nodes, repair sooner or ask for less",
        needs.nodes,
        needs.widest_domain().map_or(String::new(), |(name, count)| format!(" that survives one of {count} {name}s")),
        needs.nines,
        percent(worst.per_year)
    ))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn needs(nodes: usize, nines: f64) -> Needs {
        Needs { nodes, hosts: None, zones: None, nines, repair_time: Duration::from_secs(86_400), cheap_repair: false }
    }

    fn yearly(rates: &[f64]) -> Vec<Rate> {
        rates.iter().zip(0..).map(|(&per_year, year)| Rate { age_days: 365 * year, per_year }).collect()
    }

    #[test]
    fn r_rises_as_disks_wear_out_and_the_raise_is_planned() {
        let advice = advise(&needs(28, 11.0), &yearly(&[0.008, 0.008, 0.03])).unwrap();
        assert_eq!(Vec::from_iter(advice.stages.iter().map(|stage| stage.code.to_string())), ["24+3", "24+3", "24+4"]);
        assert_eq!([advice.stages[0].cheapest_alone, advice.fixed].map(|code| code.to_string()), ["25+3", "24+4"]);
        let [(_, traffic)] = Vec::from_iter(advice.changes())[..] else { panic!("{advice:?}") };
        assert_eq!([traffic.optimal, traffic.reencode], [7.75 / 24.0, 28.0 / 24.0]);
        assert!((advice.saving() - 2.0 / 84.0).abs() < 1e-12);
    }

    #[test]
    fn with_no_node_for_another_parity_the_code_narrows() {
        let advice = advise(&needs(10, 11.0), &yearly(&[0.01, 0.01, 0.031])).unwrap();
        assert_eq!(Vec::from_iter(advice.stages.iter().map(|stage| stage.code.to_string())), ["7+3", "7+3", "6+3"]);
    }

    #[test]
    fn a_target_that_is_out_of_reach_names_the_nearest() {
        let error = advise(&needs(3, 11.0), &yearly(&[0.02])).unwrap_err().to_string();
        assert!(error.contains("no code on 3 nodes meets 11 nines") && error.contains("1+2, gives 9.7"), "{error}");
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(17), ..Default::default() })]

        #[test]
        fn every_stage_is_safe_and_no_single_code_is_cheaper(
            nodes in 8..40usize, nines in 6..14u8, rates in prop::collection::vec(0.002..0.2, 1..10),
        ) {
            let needs = needs(nodes, nines.into());
            let advice = advise(&needs, &yearly(&rates)).unwrap();
            let all = || (1..nodes).flat_map(|k| (1..=nodes - k).map(move |r| Scheme::new(k, r).unwrap()));
            for stage in &advice.stages {
                prop_assert!(stage.code.n() <= nodes && stage.losses_per_year <= 10f64.powi(-i32::from(nines)));
                let mut enough = all().filter(|&code| needs.is_met(code, stage.rate.per_year));
                prop_assert!(enough.all(|code| Advice::space(code) >= Advice::space(stage.cheapest_alone)));
            }
            prop_assert!(advice.mean_space <= Advice::space(advice.fixed) + 1e-9);
            prop_assert!(advice.changes().all(|(_, traffic)| traffic.optimal <= traffic.reencode));
        }
    }
}
