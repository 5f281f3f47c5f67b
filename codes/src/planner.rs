//! Plans a conversion: the new codes, the subsymbols to read, and the matrix between them.
//!
//! One rule covers merges, splits and every other change. An old stripe's longest run of data shards that stays
//! together contributes to the new parities either through the old parities (plus the carrier subsymbols, for a
//! raise) or through its data, whichever is less to read. Its other data shards are read. A repair is a conversion
//! to the same code with some shards missing.

use std::{collections::BTreeMap, ops::Range};

use crate::{Code, Error, Family, Recipe, Scheme, Selection, Slot, recipe::Sum, solve::Solver};

/// Solving takes about 50 bytes of memory for each entry.
const MAX_MATRIX_ENTRIES: usize = 16_000_000;

/// A stored stripe, as the planner needs to know it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Stripe {
    code: Code,
    missing: Vec<usize>,
    lengths: Vec<u64>,
}

impl Stripe {
    /// A stripe that has all its shards, of equal length.
    pub fn whole(code: Code) -> Self {
        Self { lengths: vec![1; code.k()], missing: Vec::new(), code }
    }

    /// Marks shards that cannot be read. Those that a new stripe needs are rebuilt.
    pub fn without(self, missing: Vec<usize>) -> Self {
        Self { missing, ..self }
    }

    /// Gives the length of each data shard, in any unit. A parity is as long as the longest.
    ///
    /// # Panics
    /// If there are not k of them.
    pub fn with_lengths(self, lengths: Vec<u64>) -> Self {
        assert_eq!(lengths.len(), self.code.k());
        Self { lengths, ..self }
    }

    /// The stripe's code.
    pub fn code(&self) -> &Code {
        &self.code
    }

    fn cost(&self, reads: &[(usize, usize)]) -> u64 {
        let longest = self.lengths.iter().copied().max().unwrap_or(0);
        reads.iter().map(|&(shard, _)| self.lengths.get(shard).copied().unwrap_or(longest)).sum()
    }

    fn all_of(&self, shards: impl IntoIterator<Item = usize>) -> Vec<(usize, usize)> {
        some_of(shards, &(0..self.code.alpha()).collect::<Vec<usize>>())
    }

    /// Enough to know all the data: the data itself, or any k shards.
    fn full_reads(&self) -> Result<Choice, Error> {
        let has_all_data = self.missing.iter().all(|&shard| shard >= self.code.k());
        let reading = if has_all_data { Reading::Data } else { Reading::Decode };
        Ok(Choice { reading, reads: self.all_of(self.code.any_k(&self.missing)?) })
    }

    /// `shortcut` if it can be read and costs less than everything, and else everything.
    fn cheaper(&self, shortcut: Option<Choice>, method: Method) -> Result<Choice, Error> {
        let full = self.full_reads()?;
        let is_better = |choice: &Choice| {
            full.reading == Reading::Data
                && choice.reads.iter().all(|(shard, _)| !self.missing.contains(shard))
                && (method == Method::Parities || self.cost(&choice.reads) < self.cost(&full.reads))
        };
        Ok(shortcut.filter(is_better).unwrap_or(full))
    }
}

/// How much cleverness a conversion may use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// The least traffic.
    #[default]
    Optimal,
    /// The fewest whole shards, with no partial reads: an access-optimal conversion.
    WholeShards,
    /// Read all the data and write all the parities.
    Reencode,
    /// Read the old parities even if reading the data would take fewer bytes. The direct route can compute where the
    /// parities already are, so they may cost it no traffic.
    #[doc(hidden)]
    Parities,
}

/// What a conversion reads from one old stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Reading {
    /// Nothing: parities are only kept or dropped.
    Nothing,
    /// Old parities, and the data shards that leave the stripe's run.
    Parities,
    /// Old parities and the carrier subsymbols of the data.
    Piggybacks,
    /// All the data.
    Data,
    /// Any k shards, because some data is missing.
    Decode,
}

/// A stripe that a conversion makes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NewStripe {
    /// Its code.
    pub code: Code,
    /// Its data shards, as slots of the old stripes.
    pub members: Vec<Slot>,
    /// The old stripe whose parity j serves as its parity j wherever the recipe does not write one.
    pub keeps_parities_of: Option<usize>,
}

/// The outcome of planning.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Conversion {
    /// The new stripes.
    pub stripes: Vec<NewStripe>,
    /// Writes the new parities, and any data shard that was missing.
    pub recipe: Recipe,
    /// What is read from each old stripe.
    pub readings: Vec<Reading>,
}

struct Choice {
    reading: Reading,
    reads: Vec<(usize, usize)>,
}

/// Data shards that are consecutive both in their old stripe and in their new one.
#[derive(Clone, Default)]
struct Run {
    shards: Range<usize>,
    target: usize,
    position: usize,
}

/// Plans the conversion of `old` into stripes with the given `members` (see [`regroup`](crate::regroup)) and `r`
/// parities each.
pub fn convert(old: &[Stripe], members: &[Vec<Slot>], r: usize, method: Method) -> Result<Conversion, Error> {
    check_partition(old, members)?;
    let runs = longest_runs(old, members);
    let mut in_place: BTreeMap<usize, (usize, Code)> = BTreeMap::new();
    let mut choices = Vec::new();
    for (index, (stripe, run)) in old.iter().zip(&runs).enumerate() {
        let k = stripe.code.k();
        let scheme = Scheme::new(members[run.target].len(), r)?;
        let stays_whole = run.shards.len() == k && scheme.k() == k && method != Method::Reencode;
        choices.push(match stays_whole.then(|| stripe.code.with_parities(scheme)).flatten() {
            Some(code) => {
                in_place.insert(run.target, (index, code));
                reads_in_place(stripe, r, method)?
            }
            None => stripe.cheaper(reads_by_parity(stripe, run, r, method), method)?,
        });
    }

    check_matrix_size(estimate_entries(old, &choices, members, r))?;

    let mut stripes = Vec::new();
    for (target, members) in members.iter().enumerate() {
        let (keeps_parities_of, code) = match in_place.remove(&target) {
            Some((index, code)) => (Some(index), code),
            None => {
                let is_derived = |&index: &usize| {
                    runs[index].target == target
                        && matches!(choices[index].reading, Reading::Parities | Reading::Piggybacks)
                };
                let derived: Vec<(&Code, &Run)> =
                    (0..old.len()).filter(is_derived).map(|index| (&old[index].code, &runs[index])).collect();
                (None, new_code(Scheme::new(members.len(), r)?, &derived, &old[members[0].stripe].code))
            }
        };
        stripes.push(NewStripe { code, members: members.clone(), keeps_parities_of });
    }
    let recipe = solve(old, &choices, &stripes, method)?;
    Ok(Conversion { stripes, recipe, readings: choices.iter().map(|choice| choice.reading).collect() })
}

pub(crate) fn check_matrix_size(entries: usize) -> Result<(), Error> {
    match entries > MAX_MATRIX_ENTRIES {
        true => Err(Error::MatrixTooLarge { entries, limit: MAX_MATRIX_ENTRIES }),
        false => Ok(()),
    }
}

/// Each subsymbol of a new parity draws on about one subsymbol of every shard that is read for its stripe.
fn estimate_entries(old: &[Stripe], choices: &[Choice], members: &[Vec<Slot>], r: usize) -> usize {
    let alpha = old.first().map_or(1, |stripe| stripe.code.alpha());
    let shards_read = |run: &[Slot]| run.len().min(choices[run[0].stripe].reads.len().div_ceil(alpha));
    let runs = members.iter().flat_map(|slots| slots.chunk_by(|a, b| a.stripe == b.stripe));
    runs.map(shards_read).sum::<usize>() * r * alpha
}

fn check_partition(old: &[Stripe], members: &[Vec<Slot>]) -> Result<(), Error> {
    let mut given: Vec<Slot> = members.concat();
    given.sort_unstable();
    let all =
        old.iter().enumerate().flat_map(|(stripe, old)| (0..old.code.k()).map(move |shard| Slot { stripe, shard }));
    if !all.eq(given) || members.iter().any(Vec::is_empty) {
        return Err(Error::Malformed("the new stripes must hold each old data shard exactly once"));
    }
    if old.iter().any(|stripe| stripe.code.alpha() != old[0].code.alpha()) {
        return Err(Error::Malformed("stripes that are converted together must have the same α"));
    }
    Ok(())
}

fn longest_runs(old: &[Stripe], members: &[Vec<Slot>]) -> Vec<Run> {
    let mut longest = vec![Run::default(); old.len()];
    for (target, slots) in members.iter().enumerate() {
        let mut position = 0;
        for run in slots.chunk_by(|a, b| a.stripe == b.stripe && a.shard + 1 == b.shard) {
            let Slot { stripe, shard } = run[0];
            if run.len() > longest[stripe].shards.len() {
                longest[stripe] = Run { shards: shard..shard + run.len(), target, position };
            }
            position += run.len();
        }
    }
    longest
}

fn some_of(shards: impl IntoIterator<Item = usize>, subsymbols: &[usize]) -> Vec<(usize, usize)> {
    shards.into_iter().flat_map(|shard| subsymbols.iter().map(move |&subsymbol| (shard, subsymbol))).collect()
}

/// The stripe keeps its data shards and parities, and only gains or drops parities.
fn reads_in_place(stripe: &Stripe, r: usize, method: Method) -> Result<Choice, Error> {
    let code = &stripe.code;
    if r <= code.r() && stripe.missing.iter().all(|&shard| shard >= code.k() + r) {
        return Ok(Choice { reading: Reading::Nothing, reads: Vec::new() });
    }
    let carriers = code.carriers(r).filter(|_| method == Method::Optimal);
    stripe.cheaper(
        carriers.map(|c| Choice { reading: Reading::Piggybacks, reads: some_of(0..code.scheme().n(), &c) }),
        method,
    )
}

fn reads_by_parity(stripe: &Stripe, run: &Run, r: usize, method: Method) -> Option<Choice> {
    let (code, k) = (&stripe.code, stripe.code.k());
    let (reading, carriers) = match method {
        Method::Reencode => return None,
        _ if r <= code.r() => (Reading::Parities, Vec::new()),
        Method::WholeShards | Method::Parities => return None,
        Method::Optimal => (Reading::Piggybacks, code.carriers(r)?),
    };
    let mut reads = stripe.all_of((0..k + r.min(code.r())).filter(|shard| !run.shards.contains(shard)));
    reads.extend(some_of(run.shards.clone(), &carriers));
    Some(Choice { reading, reads })
}

/// The code of a new stripe, in which each `derived` run's columns follow from its old parities.
fn new_code(scheme: Scheme, derived: &[(&Code, &Run)], fallback: &Code) -> Code {
    let all_power = derived.iter().all(|(code, _)| code.family() == Family::Power);
    let family = if all_power { Family::best(scheme.k(), scheme.r()) } else { Family::Cauchy };
    let model = derived.first().map_or(fallback, |(code, _)| code);
    let ladder = model.ladder();
    let keeps_ladder = family == Family::Power
        && scheme.r() <= ladder[ladder.len() - 1]
        && crate::ladder::alpha(ladder) == model.alpha() as u64
        && derived.iter().all(|(code, _)| code.ladder() == ladder);
    if keeps_ladder {
        return Code::fresh(scheme, ladder, family);
    }
    let mut code = Code::flat(scheme, model.alpha(), family);
    derived.iter().for_each(|(old, run)| code.adopt_run(old, run.shards.clone(), run.position));
    code
}

fn solve(old: &[Stripe], choices: &[Choice], stripes: &[NewStripe], method: Method) -> Result<Recipe, Error> {
    let solvers: Vec<Solver> = old
        .iter()
        .zip(choices)
        .map(|(stripe, choice)| Solver::new(&stripe.code, choice.reads.iter().copied()))
        .collect();
    let (mut writes, mut sums, mut entries) = (Vec::new(), Vec::<Sum>::new(), 0);
    for (target, NewStripe { code, members, keeps_parities_of }) in stripes.iter().enumerate() {
        let mut write = |shard: usize| writes.push(Selection::whole(Slot { stripe: target, shard }, code.alpha()));
        let mut by_source: BTreeMap<usize, Vec<(usize, usize)>> = BTreeMap::new();
        for (position, &Slot { stripe, shard }) in members.iter().enumerate() {
            by_source.entry(stripe).or_default().push((position, shard));
            if old[stripe].missing.contains(&shard) {
                write(position);
                for subsymbol in 0..code.alpha() {
                    sums.push(solvers[stripe].express(stripe, [(shard, subsymbol, 1)])?);
                }
            }
        }
        let kept = keeps_parities_of.map(|index| &old[index]);
        let is_kept = |j: usize| kept.is_some_and(|old| j < old.code.r() && !old.missing.contains(&(code.k() + j)));
        for parity in (0..code.r()).filter(|&parity| !is_kept(parity)) {
            write(code.k() + parity);
            // With more parities than data shards, elimination could make new parity j of others than old parity j.
            let with_own_parity = |&stripe: &usize| {
                let (code, k) = (&old[stripe].code, old[stripe].code.k());
                let reads = choices[stripe].reads.iter().copied();
                (stripe, Solver::new(code, reads.filter(|&(shard, _)| shard < k || shard == k + parity)))
            };
            let preferred: BTreeMap<usize, Solver> =
                by_source.keys().filter(|_| method == Method::Parities).map(with_own_parity).collect();
            for subsymbol in 0..code.alpha() {
                let mut sum = Sum::new();
                for (&stripe, shards) in &by_source {
                    let wanted = code.row(parity, subsymbol).iter().flat_map(|(&layer, weights)| {
                        shards.iter().map(move |&(position, shard)| (shard, layer, weights[position]))
                    });
                    let simple = preferred.get(&stripe).and_then(|solver| solver.express(stripe, wanted.clone()).ok());
                    sum.extend(simple.map_or_else(|| solvers[stripe].express(stripe, wanted), Ok)?);
                }
                // Piggybacks and missing shards can make it denser than was estimated.
                entries += sum.len();
                check_matrix_size(entries)?;
                sum.shrink_to_fit();
                sums.push(sum);
            }
        }
    }
    Ok(Recipe::from_sums(writes, sums))
}
