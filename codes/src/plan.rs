//! The codes that an object is written for, and what taking them in turn costs.

use num_integer::lcm;

use crate::{
    Code, Conversion, Error, Family, MAX_ALPHA, MAX_SHARDS, Method, Reading, Recipe, Scheme, Selection, Shards, Slot,
    Stripe, convert, ladder, planner::check_matrix_size, regroup,
};

const MAX_TARGETS: usize = 16;

/// The code that an object is written in, and the codes that it is prepared to become.
///
/// ```
/// use restripe_codes::{Method, Plan, Scheme, Shards};
///
/// let plan = Plan::new("6+2".parse()?, &Scheme::parse_list("12+3,24+4")?)?;
/// let steps = plan.steps(plan.targets(), Method::Optimal)?;
/// assert_eq!(steps[0].traffic(), Shards::from_integer(11));
/// assert_eq!(steps[1].traffic(), Shards::from_integer(16));
/// # Ok::<(), restripe_codes::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    written: Scheme,
    targets: Vec<Scheme>,
    ladder: Vec<usize>,
}

impl Plan {
    /// Fails if the targets' parity counts need an α over [`MAX_ALPHA`].
    pub fn new(written: Scheme, targets: &[Scheme]) -> Result<Self, Error> {
        if targets.len() > MAX_TARGETS {
            return Err(Error::PlanTooLong { count: targets.len(), limit: MAX_TARGETS });
        }
        // A parity can be piggybacked only if the field has a point for it beside the written data shards.
        let is_rung = |r: &usize| *r > written.r() && written.k() + r <= MAX_SHARDS;
        let mut ladder: Vec<usize> = targets.iter().map(|target| target.r()).filter(is_rung).collect();
        ladder.push(written.r());
        ladder.sort_unstable();
        ladder.dedup();
        match ladder::alpha(&ladder) {
            alpha if alpha > MAX_ALPHA as u64 => Err(Error::AlphaTooLarge { alpha }),
            _ => Ok(Self { written, targets: targets.to_vec(), ladder }),
        }
    }

    /// The default: prepared for merging stripes in pairs at the same r, where the result is not too wide.
    pub fn pairs(written: Scheme) -> Self {
        let targets = Scheme::new(2 * written.k(), written.r()).into_iter().collect();
        Self { written, targets, ladder: vec![written.r()] }
    }

    /// The code that is written.
    pub fn written(&self) -> Scheme {
        self.written
    }

    /// The planned codes.
    pub fn targets(&self) -> &[Scheme] {
        &self.targets
    }

    /// Subsymbols in a shard.
    pub fn alpha(&self) -> usize {
        ladder::alpha(&self.ladder) as usize
    }

    /// The fewest data shards that fill whole stripes at every code of the plan. Saturates.
    pub fn group_width(&self) -> usize {
        let widen =
            |width: usize, target: &Scheme| width.saturating_mul(target.k() / num_integer::gcd(width, target.k()));
        self.targets.iter().fold(self.written.k(), widen)
    }

    /// The matrix that is written.
    pub fn code(&self) -> Code {
        Code::fresh(self.written, &self.ladder, Family::best(self.written.k(), self.ladder[self.ladder.len() - 1]))
    }

    /// Converts the written code to each of `route` in turn, planned or not.
    pub fn steps(&self, route: &[Scheme], method: Method) -> Result<Vec<Step>, Error> {
        let mut codes = vec![self.code()];
        let (mut steps, mut entries) = (Vec::new(), 0);
        for &to in route {
            let from = codes[0].scheme();
            let count = lcm(from.k(), to.k()) / from.k();
            let step = Step::new(codes.iter().cycle().take(count).cloned().collect(), to, method)?;
            codes = step.conversion.stripes.iter().map(|stripe| stripe.code.clone()).collect();
            // All the steps are held at once, so they share the limit.
            entries += step.conversion.recipe.rows().iter().map(Vec::len).sum::<usize>();
            check_matrix_size(entries)?;
            steps.push(step);
        }
        Ok(steps)
    }
}

/// One conversion of the fewest equal stripes that convert evenly.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Step {
    /// The code before.
    pub from: Scheme,
    /// The code after.
    pub to: Scheme,
    /// The old stripes' codes.
    pub old: Vec<Code>,
    /// The new stripes and the recipe.
    pub conversion: Conversion,
}

impl Step {
    fn new(old: Vec<Code>, to: Scheme, method: Method) -> Result<Self, Error> {
        let from = old[0].scheme();
        let stripes: Vec<Stripe> = old.iter().cloned().map(Stripe::whole).collect();
        let conversion = convert(&stripes, &regroup(&vec![from.k(); old.len()], to.k()), to.r(), method)?;
        Ok(Self { from, to, old, conversion })
    }

    /// The same stripes, converted another way.
    pub fn by(&self, method: Method) -> Result<Self, Error> {
        Self::new(self.old.clone(), self.to, method)
    }

    fn shards(&self, subsymbols: usize) -> Shards {
        Shards::new(subsymbols as u64, self.old[0].alpha() as u64)
    }

    /// Shards that the coordinator pulls.
    pub fn read(&self) -> Shards {
        self.shards(self.conversion.recipe.input_count())
    }

    /// Shards that the coordinator pushes.
    pub fn written(&self) -> Shards {
        self.shards(self.conversion.recipe.rows().len())
    }

    /// Shards read and written.
    pub fn traffic(&self) -> Shards {
        self.read() + self.written()
    }

    /// β(x): how much of an old shard is pulled.
    pub fn beta(&self, slot: Slot) -> Shards {
        let read = self.conversion.recipe.reads().iter().find(|read| read.slot == slot);
        self.shards(read.map_or(0, |read| read.subsymbols.len()))
    }

    /// Shards that cross the network when nodes run the recipe's parts, given that the old parities j share a node.
    pub fn direct_traffic(&self) -> Shards {
        let has_choice = self.to.r() <= self.from.r() && self.conversion.readings.contains(&Reading::Data);
        let by_parities = has_choice.then(|| self.by(Method::Parities).ok()).flatten();
        by_parities.iter().map(Self::remote_traffic).fold(self.remote_traffic(), Shards::min)
    }

    fn remote_traffic(&self) -> Shards {
        let remote = |part: &Recipe| {
            let size = |selection: &Selection| selection.subsymbols.len();
            let on_parity_node = |j: usize| {
                let read = part.reads().iter().filter(|read| read.slot.shard == self.from.k() + j).map(size);
                // A node holds one shard of each new stripe, whichever parity that is.
                let mut stripes: Vec<usize> = part.writes().iter().map(|write| write.slot.stripe).collect();
                stripes.dedup();
                let is_taken = self.from.k() == self.to.k() && self.conversion.stripes[0].keeps_parities_of.is_some();
                read.sum::<usize>() + if is_taken { 0 } else { stripes.len() * self.old[0].alpha() }
            };
            let local = (0..self.from.r()).map(on_parity_node).fold(self.old[0].alpha(), usize::max);
            part.input_count() + part.rows().len() - local
        };
        self.shards(self.conversion.recipe.parts().iter().map(remote).sum())
    }
}
