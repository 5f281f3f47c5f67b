//! How often a code loses a stripe, and which codes a cluster can hold.

use std::time::Duration;

use restripe_codes::{MAX_SHARDS, Scheme};
use restripe_common::{Error, Result};

use crate::advice::DAYS_IN_A_YEAR;

const MAX_NODES: usize = 1_000_000;
const MAX_NINES: f64 = 30.0;

#[derive(Clone, Copy, Debug)]
pub struct Needs {
    pub nodes: usize,
    /// If the loss of a whole zone must be survived: how many there are, with the nodes spread evenly.
    pub zones: Option<usize>,
    /// A stripe may be lost 10^−nines times a year.
    pub nines: f64,
    pub repair_time: Duration,
}

impl Needs {
    pub(crate) fn check(&self) -> Result<()> {
        let problem = match *self {
            Self { nodes, .. } if !(2..=MAX_NODES).contains(&nodes) => format!("give from 2 to {MAX_NODES} nodes"),
            Self { nodes, zones: Some(zones), .. } if !(1..=nodes).contains(&zones) => {
                format!("{nodes} nodes can be in 1 to {nodes} zones, and not in {zones}")
            }
            Self { nines, .. } if !(1.0..=MAX_NINES).contains(&nines) => {
                format!("give from 1 to {MAX_NINES} nines. 99.999% is 5")
            }
            _ if self.repair_time.is_zero() || self.repair_years() > 1.0 => {
                "give a repair time from 1s to 365d".to_owned()
            }
            _ => return Ok(()),
        };
        Err(Error::invalid(problem))
    }

    fn repair_years(&self) -> f64 {
        self.repair_time.as_secs_f64() / (DAYS_IN_A_YEAR * 86_400.0)
    }

    /// n·C(n − 1, r)·λ·(λT)^r: one disk fails, and r more before it is rebuilt.
    pub fn losses_per_year(&self, code: Scheme, failure_rate: f64) -> f64 {
        let during_a_repair = failure_rate * self.repair_years();
        let further = (1..=code.r()).map(|count| (code.n() - count) as f64 / count as f64 * during_a_repair);
        code.n() as f64 * failure_rate * further.product::<f64>()
    }

    pub(crate) fn is_met(&self, code: Scheme, failure_rate: f64) -> bool {
        self.losses_per_year(code, failure_rate) <= 10f64.powf(-self.nines)
    }

    /// Whether a stripe finds nodes, with at most r of its shards in any zone.
    fn fits(&self, code: Scheme) -> bool {
        let room = |zones: usize| {
            let (size, larger) = (self.nodes / zones, self.nodes % zones);
            larger * code.r().min(size + 1) + (zones - larger) * code.r().min(size)
        };
        code.n() <= self.zones.filter(|&zones| zones > 1).map_or(self.nodes, room)
    }

    /// The codes of width `k` that fit, with the fewest parities first.
    pub(crate) fn codes_of_width(self, k: usize) -> impl Iterator<Item = Scheme> {
        (1..MAX_SHARDS).map_while(move |r| Scheme::new(k, r).ok()).filter(move |&code| self.fits(code))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NEEDS: Needs = Needs { nodes: 16, zones: None, nines: 11.0, repair_time: Duration::from_secs(86_400) };

    #[test]
    fn the_formula_gives_the_known_values() {
        for (code, losses) in [("6+3", "1.04e-13"), ("12+3", "1.12e-12"), ("24+3", "1.44e-11")] {
            assert_eq!(format!("{:.2e}", NEEDS.losses_per_year(code.parse().unwrap(), 0.01)), losses);
        }
    }

    #[test]
    fn a_zone_holds_at_most_r_shards_and_no_more_than_it_has_nodes() {
        for (nodes, zones, code, fits) in [
            (16, 4, "9+3", true),
            (16, 4, "10+3", false),
            (13, 4, "9+4", true),
            (13, 4, "10+4", false),
            (16, 1, "13+3", true),
        ] {
            assert_eq!(Needs { nodes, zones: Some(zones), ..NEEDS }.fits(code.parse().unwrap()), fits, "{code}");
        }
    }
}
