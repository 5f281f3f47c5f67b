//! The codes that an object is written for, and what taking them in turn costs.

use num_integer::lcm;

use crate::{
    Code, Error, Family, MAX_ALPHA, MAX_SHARDS, Method, Scheme, Shards, Step, code::rotated, ladder,
    planner::check_matrix_size, split::Split,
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
    /// The target whose split the shards are laid out for, in the place of a ladder.
    split: Option<Scheme>,
    is_rotated: bool,
}

impl Plan {
    /// Laid out so that raising r is cheap. [`Plan::cheapest`] also thinks of splits.
    ///
    /// Fails if the targets' parity counts need an α over [`MAX_ALPHA`].
    pub fn new(written: Scheme, targets: &[Scheme]) -> Result<Self, Error> {
        if targets.len() > MAX_TARGETS {
            return Err(Error::PlanTooLong { count: targets.len(), limit: MAX_TARGETS });
        }
        // A parity can be piggybacked only if the field has a point for it beside the written data shards.
        let is_rung = |r: &usize| *r > written.tolerance() && written.k() + r <= MAX_SHARDS;
        let mut ladder: Vec<usize> = targets.iter().map(|target| target.tolerance()).filter(is_rung).collect();
        ladder.push(written.tolerance());
        ladder.sort_unstable();
        ladder.dedup();
        match ladder::alpha(&ladder) {
            alpha if alpha > MAX_ALPHA as u64 => Err(Error::AlphaTooLarge { alpha }),
            _ => Ok(Self { written, targets: targets.to_vec(), ladder, split: None, is_rotated: false }),
        }
    }

    /// Like [`Plan::new`], in [rotated codes](Family::Rotated), which are cheap to repair. With no targets, it is prepared
    /// for merging stripes in pairs where that is not too wide.
    ///
    /// Fails if one of the codes has no rotated form.
    pub fn rotated(written: Scheme, targets: &[Scheme]) -> Result<Self, Error> {
        let mut plan = Self { is_rotated: true, ..Self::new(written, targets)? };
        let period = plan.ladder[plan.ladder.len() - 1];
        if targets.is_empty() {
            plan.targets = Self::pairs(written).targets;
            plan.targets.retain(|&target| rotated::check(target, period).is_ok());
        }
        // A code with too many parities is blamed before those that it would drag along.
        let mut all = [&[written], targets].concat();
        all.sort_by_key(|scheme| scheme.tolerance() < period);
        all.into_iter().try_for_each(|scheme| rotated::check(scheme, period))?;
        match plan.alpha() as u64 {
            alpha if alpha > MAX_ALPHA as u64 => Err(Error::AlphaTooLarge { alpha }),
            _ => Ok(plan),
        }
    }

    /// Whether it is from [`Plan::rotated`].
    pub fn is_rotated(&self) -> bool {
        self.is_rotated
    }

    /// Like [`Plan::new`], but laid out for a split that lowers r, where that moves less over the whole plan.
    ///
    /// One layout serves either the raises or one such split.
    pub fn cheapest(written: Scheme, targets: &[Scheme]) -> Result<Self, Error> {
        let plan = Self::new(written, targets)?;
        let mut layouts = Vec::from_iter(targets.iter().filter_map(|&target| plan.for_split(target)));
        if layouts.is_empty() {
            return Ok(plan);
        }
        layouts.insert(0, plan);
        // The targets are meant to be taken in turn. If that cannot decide, what each costs at once does.
        layouts.sort_by_cached_key(|plan| {
            let at_once: Option<Shards> = targets.chunks(1).map(|target| plan.traffic_per_shard(target)).sum();
            [plan.traffic_per_shard(targets), at_once].map(|traffic| (traffic.is_none(), traffic))
        });
        Ok(layouts.swap_remove(0))
    }

    /// The same codes, laid out for the split into `target`. None unless that is a split that lowers r.
    #[doc(hidden)]
    pub fn for_split(&self, target: Scheme) -> Option<Self> {
        Split::new(self.written, target).filter(|_| !self.is_rotated).map(|_| Self {
            ladder: vec![self.written.r()],
            split: Some(target),
            ..self.clone()
        })
    }

    /// The target whose split it is laid out for, if it is.
    pub fn split(&self) -> Option<Scheme> {
        self.split
    }

    /// What converting to each of `route` in turn moves for each data shard. None if that is too large to plan.
    #[doc(hidden)]
    pub fn traffic_per_shard(&self, route: &[Scheme]) -> Option<Shards> {
        let steps = self.steps(route, Method::Optimal).ok()?;
        Some(steps.iter().map(|step| step.traffic() / (step.old.len() * step.from.k()) as u64).sum())
    }

    fn split_layout(&self) -> Option<Split> {
        Split::new(self.written, self.split?)
    }

    /// The default: prepared for merging stripes in pairs with the same tolerance and runs, where the result is not too wide.
    pub fn pairs(written: Scheme) -> Self {
        let targets = written.resized(2 * written.k()).into_iter().collect();
        Self { written, targets, ladder: vec![written.tolerance()], split: None, is_rotated: false }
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
        let period = if self.is_rotated { self.ladder[self.ladder.len() - 1] } else { 1 };
        self.split_layout().map_or(ladder::alpha(&self.ladder) as usize * period, Split::alpha)
    }

    /// The fewest data shards that fill whole stripes at every code of the plan. Saturates.
    pub fn group_width(&self) -> usize {
        let widen =
            |width: usize, target: &Scheme| width.saturating_mul(target.k() / num_integer::gcd(width, target.k()));
        self.targets.iter().fold(self.written.k(), widen)
    }

    /// The matrix that is written.
    pub fn code(&self) -> Code {
        if let Some(split) = self.split_layout() {
            return Code::for_split(self.written, split);
        } else if self.is_rotated {
            return Code::rotated(self.written, &self.ladder);
        }
        Code::fresh(self.written, &self.ladder, Family::best(self.written.k(), self.ladder[self.ladder.len() - 1]))
    }

    /// The matrix for a stripe of only `k` data shards, which a merge will later bring to the written code. It has the
    /// same subsymbols, and the same piggybacks unless those are for a split.
    #[doc(hidden)]
    pub fn narrowed_code(&self, k: usize) -> Result<Code, Error> {
        let (scheme, top) = (self.written.resized(k)?, self.ladder[self.ladder.len() - 1]);
        Ok(match self.split {
            _ if scheme == self.written => self.code(),
            Some(_) => Code::flat(scheme, self.alpha(), Family::best(k, top)),
            None if self.is_rotated => Code::rotated(scheme, &self.ladder),
            None => Code::fresh(scheme, &self.ladder, Family::best(k, top)),
        })
    }

    /// Converts the written code to each of `route` in turn, planned or not.
    pub fn steps(&self, route: &[Scheme], method: Method) -> Result<Vec<Step>, Error> {
        let mut codes = vec![self.code()];
        let (mut steps, mut entries) = (Vec::new(), 0);
        for &to in route {
            let from = codes[0].scheme();
            let count = lcm(from.k(), to.k()) / from.k();
            let step = match (self.is_rotated && codes[0].needs_recut(to)).then(|| codes[0].recut_for(to)).flatten() {
                Some(recut) => Step { from, ..Step::new(vec![recut; count], to, Method::Reencode)? },
                None => Step::new(codes.iter().cycle().take(count).cloned().collect(), to, method)?,
            };
            codes = step.conversion.stripes.iter().map(|stripe| stripe.code.clone()).collect();
            // All the steps are held at once, so they share the limit.
            entries += step.conversion.recipe.rows().iter().map(Vec::len).sum::<usize>();
            check_matrix_size(entries)?;
            steps.push(step);
        }
        Ok(steps)
    }
}
