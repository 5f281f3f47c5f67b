//! What data survives, for a person.

use restripe_client::{Safety, Survival};

use super::{count, text};

/// Such as "2 disks or 1 host". A level at which nothing may be lost is left to the warnings.
fn losses(Survival { disks, hosts, zones, .. }: Survival) -> String {
    let levels = [(disks, "disk"), (hosts, "host"), (zones, "zone")].into_iter().filter(|&(number, _)| number > 0);
    match &Vec::from_iter(levels.map(|(number, name)| count(number.into(), name)))[..] {
        [] => "no further disk".to_owned(),
        [disks] => format!("any {disks}"),
        [first @ .., last] => format!("any {} or {last}", first.join(", ")),
    }
}

pub fn survives(survival: Survival) -> String {
    format!("Survives the loss of {}.", losses(survival))
}

/// Each on a new line.
pub fn warnings(warnings: &[String]) -> String {
    warnings.iter().map(|warning| format!("\nWarning: {}.", text(warning))).collect()
}

/// Lines to add to a result.
pub fn describe(safety: Option<&Safety>) -> String {
    safety.map_or(String::new(), |safety| format!("\n{}{}", survives(safety.survives), warnings(&safety.warnings)))
}
