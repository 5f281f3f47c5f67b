//! Codes that are cheaper to repair than the ones that were advised.

use serde::Serialize;

use crate::advice::{Advice, Needs, advise};

/// One code for all ages, with its figures at the worst.
#[derive(Serialize)]
pub struct Alternative {
    pub kind: &'static str,
    pub code: String,
    pub space: f64,
    pub repair_shards: f64,
    pub losses_per_year: f64,
}

/// The rotated code and the one with local parities that take least space, of those that read less than `advice` does.
pub fn alternatives(needs: &Needs, advice: &Advice) -> Vec<Alternative> {
    let rates = advice.stages.iter().map(|stage| stage.rate);
    let Some(worst) = rates.max_by(|a, b| a.per_year.total_cmp(&b.per_year)) else { return Vec::new() };
    let most_read = advice.stages.iter().map(|stage| stage.repair_shards).fold(0.0, f64::max);
    let cheap = Needs { cheap_repair: true, ..*needs };
    let rotated = (!needs.cheap_repair).then(|| advise(&cheap, &[worst]).ok()).flatten().map(|advice| advice.fixed);
    let rotated = rotated.filter(|&code| cheap.repair_shards(code) < most_read);
    let describe = |(kind, code): (&'static str, Option<_>)| {
        let (code, losses_per_year) = (code?, cheap.losses_per_year(code?, worst.per_year));
        let (space, repair_shards) = (Advice::space(code), cheap.repair_shards(code));
        Some(Alternative { kind, code: code.to_string(), space, repair_shards, losses_per_year })
    };
    [("--cheap-repair", rotated), ("local parities", needs.best_local(worst.per_year, most_read))]
        .into_iter()
        .filter_map(describe)
        .collect()
}
