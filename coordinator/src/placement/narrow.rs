//! Keeps writes going while too few nodes are up for their code.
//!
//! Each stripe is cut into runs, and every run gets parities of its own. With five nodes up, 4+2 is written as two
//! stripes of 2+2:
//!
//! ```text
//! data shards   d0 d1     d2 d3
//! written       \ + p p /  \ + p p /     on five nodes, with the parities of one number sharing a node
//! widened       \----- + p p -----/      once the sixth is back: the parities are added in place, and d3 moves to it
//! ```
//!
//! 3+2 would take less space meanwhile, but its stripes would have to be read and taken apart again.
//!
//! The group's record still names 4+2, and only has more stripes than that calls for. So nothing else needs to know.

use restripe_codes::{Plan, Scheme};
use restripe_common::Result;
use restripe_model::max_written_shards;

use super::{Candidates, Level, Site};

impl Candidates {
    /// The widths of the stripes to write in the place of one at the plan's code. That is just k if the code fits.
    pub fn widths(&self, plan: &Plan) -> Result<Vec<usize>> {
        let scheme = plan.written();
        let Err(shortage) = self.require(scheme) else { return Ok(vec![scheme.k()]) };
        // A run that has a local parity must stay apart from the others, for that parity to come from its own.
        let (run, runs) = (scheme.covered_by(0).len(), scheme.locals().max(1));
        let cut = |parts: usize| Vec::from_iter((0..parts).map(|part| (run + parts - 1 - part) / parts)).repeat(runs);
        let fits = |widths: &Vec<usize>| {
            let stripes = plan.group_width() / scheme.k() * widths.len();
            plan.group_width() + stripes * scheme.tolerance() <= max_written_shards(plan.alpha())
                && scheme.resized(widths[0]).is_ok_and(|narrow| self.require(narrow).is_ok())
        };
        self.is_short_by_absence(scheme).then(|| (1..=run).map(cut).find(fits)).flatten().ok_or(shortage)
    }

    /// Whether a code that does not fit is kept out by nodes that are down or faulty. A narrower code takes more space,
    /// so it is no cure for nodes that are full.
    fn is_short_by_absence(&self, scheme: Scheme) -> bool {
        let fits_with =
            |more: &[Site]| self.fleet.holds(scheme, &Vec::from_iter(self.open_sites().chain(more.to_vec())));
        self.fleet.holds(scheme, &self.fleet.staying) && (fits_with(&self.absent) || !fits_with(&self.passed_over))
    }

    /// Whether narrow stripes can be brought to their code now, without giving up a host or a zone that they could
    /// survive with every node back.
    pub fn can_widen(&self, scheme: Scheme) -> bool {
        let now = self.fleet.best_survival(scheme, &Vec::from_iter(self.open_sites()));
        let is_kept = |level: Level| now.at(level) > 0 || self.fleet.allowed(scheme).at(level) == 0;
        self.require(scheme).is_ok() && Level::ALL.into_iter().all(is_kept)
    }
}
