//! How often a code loses a stripe, and which codes a cluster can hold.

use std::time::Duration;

use restripe_codes::{MAX_SHARDS, Plan, Scheme};
use restripe_common::{Error, Result};

use crate::advice::DAYS_IN_A_YEAR;

const MAX_NODES: usize = 1_000_000;
const MAX_NINES: f64 = 30.0;

#[derive(Clone, Copy, Debug)]
pub struct Needs {
    pub nodes: usize,
    /// If the loss of a whole host must be survived: how many there are, with the nodes spread evenly.
    pub hosts: Option<usize>,
    /// The same for zones, with the hosts spread evenly.
    pub zones: Option<usize>,
    /// A stripe may be lost 10^−nines times a year.
    pub nines: f64,
    /// That of a code which reads k shards for each that it rebuilds.
    pub repair_time: Duration,
    /// Only rotated codes will do.
    pub cheap_repair: bool,
}

impl Needs {
    pub(crate) fn check(&self) -> Result<()> {
        let problem = match *self {
            Self { nodes, .. } if !(2..=MAX_NODES).contains(&nodes) => format!("give from 2 to {MAX_NODES} nodes"),
            Self { nodes, hosts: Some(hosts), .. } if !(1..=nodes).contains(&hosts) => {
                format!("{nodes} nodes can be on 1 to {nodes} hosts, and not on {hosts}")
            }
            Self { hosts: Some(hosts), zones: Some(zones), .. } if !(1..=hosts).contains(&zones) => {
                format!("{hosts} hosts can be in 1 to {hosts} zones, and not in {zones}")
            }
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

    /// The shards that are read to rebuild a data shard, if the code is written with no raise planned.
    pub fn repair_shards(&self, code: Scheme) -> f64 {
        let (k, r) = (code.k(), code.r());
        if !self.cheap_repair || code.locals() > 0 {
            return code.covered_by(0).len() as f64;
        }
        // The data shards that are turned as the lost one is are read whole. A test checks this against the matrices.
        let alike: usize = (0..k).map(|lost| (lost % r..k).step_by(r).len()).sum();
        (k * k + (r - 1) * alike) as f64 / (k * r) as f64
    }

    /// n·C(n − 1, r)·λ·(λT)^r: one disk fails, and r more before it is rebuilt. With local parities r is g + 1, which
    /// overstates the losses.
    ///
    /// T is shorter by as much as a repair reads less than k shards. A global parity always takes k.
    pub fn losses_with(&self, code: Scheme, repair_shards: f64, failure_rate: f64) -> f64 {
        let (cheap, n) = ((code.k() + code.locals()) as f64, code.n() as f64);
        let share = (cheap * repair_shards / code.k() as f64 + n - cheap) / n;
        let during_a_repair = failure_rate * self.repair_years() * share;
        let further = (1..=code.tolerance()).map(|count| (code.n() - count) as f64 / count as f64 * during_a_repair);
        n * failure_rate * further.product::<f64>()
    }

    pub fn losses_per_year(&self, code: Scheme, failure_rate: f64) -> f64 {
        self.losses_with(code, self.repair_shards(code), failure_rate)
    }

    pub(crate) fn allows(&self, losses_per_year: f64) -> bool {
        losses_per_year <= 10f64.powf(-self.nines)
    }

    pub(crate) fn is_met(&self, code: Scheme, failure_rate: f64) -> bool {
        self.allows(self.losses_per_year(code, failure_rate))
    }

    /// The code with local parities that meets the target in the least space, of those that read less than so much.
    pub fn best_local(&self, failure_rate: f64, repair_shards: f64) -> Option<Scheme> {
        let least_for = |k: usize| {
            let codes = (1..MAX_SHARDS).map_while(|globals| Scheme::local(k, 2, globals).ok());
            codes.filter(|&code| self.fits(code)).find(|&code| self.is_met(code, failure_rate))
        };
        let widths = (4..MAX_SHARDS).step_by(2).filter(|&k| k as f64 / 2.0 < repair_shards);
        widths.filter_map(least_for).min_by(|a, b| (a.n() * b.k()).cmp(&(b.n() * a.k())))
    }

    /// The largest thing whose loss must be survived, and how many of those there are.
    pub fn widest_domain(&self) -> Option<(&'static str, usize)> {
        let named = [("zone", self.zones), ("host", self.hosts)].into_iter();
        named.filter_map(|(name, count)| Some((name, count?))).find(|&(_, count)| count > 1)
    }

    /// Whether a stripe finds nodes. With hosts or zones, none of those may hold over r shards, even once a disk has
    /// died and been rebuilt elsewhere.
    pub fn fits(&self, code: Scheme) -> bool {
        let Some((_, count)) = self.widest_domain() else { return code.n() <= self.nodes };
        // Dealing the nodes to the hosts, and those to the zones, gives at most three sizes.
        let hosts = self.hosts.unwrap_or(self.nodes);
        let (disks, larger_hosts) = (self.nodes / hosts, self.nodes % hosts);
        let mut cuts = [0, hosts % count, larger_hosts % count, count];
        cuts.sort_unstable();
        let size =
            |index: usize| disks * ((hosts + count - 1 - index) / count) + (larger_hosts + count - 1 - index) / count;
        let room: usize =
            cuts.windows(2).map(|pair| (pair[1] - pair[0]) * size(pair[0].min(count - 1)).min(code.tolerance())).sum();
        code.n() + usize::from(size(count - 1) <= code.tolerance()) <= room
    }

    /// The codes of width `k` that fit, with the fewest parities first.
    pub(crate) fn codes_of_width(self, k: usize) -> impl Iterator<Item = Scheme> {
        let is_offered = move |&code: &Scheme| !self.cheap_repair || Plan::rotated(code, &[code]).is_ok();
        (1..MAX_SHARDS)
            .map_while(move |r| Scheme::new(k, r).ok())
            .filter(move |&code| self.fits(code))
            .filter(is_offered)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NEEDS: Needs = Needs {
        nodes: 16,
        hosts: None,
        zones: None,
        nines: 11.0,
        repair_time: Duration::from_secs(86_400),
        cheap_repair: false,
    };

    #[test]
    fn the_formula_gives_the_known_values() {
        for (code, losses) in [("6+3", "1.04e-13"), ("12+3", "1.12e-12"), ("24+3", "1.44e-11")] {
            assert_eq!(format!("{:.2e}", NEEDS.losses_per_year(code.parse().unwrap(), 0.01)), losses);
        }
    }

    #[test]
    fn a_repair_that_reads_less_buys_nines() {
        let cheap = Needs { cheap_repair: true, ..NEEDS };
        for code in (1..=13).flat_map(|k| (2..=4).map(move |r| Scheme::new(k, r).unwrap())) {
            let real = crate::units::format::float(Plan::rotated(code, &[]).unwrap().code().repair_cost());
            assert!((cheap.repair_shards(code) - real).abs() < 1e-9, "{code}");
        }
        // 12+3 reads 29/45 of what the plain code does, and three more disks have to fail in that time.
        let [plain, rotated] = [NEEDS, cheap].map(|needs| needs.losses_per_year("12+3".parse().unwrap(), 0.01));
        assert!((rotated / plain - (29.0_f64 / 45.0).powi(3)).abs() < 1e-9);
    }

    #[test]
    fn a_host_or_a_zone_holds_at_most_r_shards_and_leaves_room_to_rebuild_a_disk() {
        for (nodes, hosts, zones, code, fits) in [
            (16, Some(4), None, "9+3", true),
            (16, Some(4), None, "10+3", false),
            (16, Some(4), None, "12+4", false),
            (16, Some(4), None, "11+4", true),
            (12, Some(4), None, "9+3", false),
            (16, None, Some(4), "9+3", true),
            (13, None, Some(4), "8+4", true),
            (13, None, Some(4), "9+4", false),
            (16, Some(4), Some(3), "6+3", true),
            (16, Some(4), Some(3), "8+4", false),
            (16, Some(4), Some(1), "10+3", false),
            (16, Some(1), None, "13+3", true),
        ] {
            assert_eq!(Needs { nodes, hosts, zones, ..NEEDS }.fits(code.parse().unwrap()), fits, "{code}");
        }
    }
}
