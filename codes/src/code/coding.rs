//! The recipes that a code's matrix gives: encoding, and decoding around what is missing.

use super::{Code, Row};
use crate::{Error, Fingerprint, Recipe, Selection, Slot, Term, solve::Solver};

impl Code {
    /// The r·α rows of k·α numbers: row j·α + c is subsymbol c of parity j, and likewise the columns.
    pub fn matrix(&self) -> Vec<Vec<u8>> {
        let dense = |terms: &Vec<Term>| {
            let mut row = vec![0; self.k() * self.alpha];
            terms.iter().for_each(|term| row[term.input] = term.coefficient);
            row
        };
        self.encoder().rows().iter().map(dense).collect()
    }

    /// Reads the data shards of stripe 0, and writes its parities.
    pub fn encoder(&self) -> Recipe {
        let whole = |shard: usize| Selection::whole(Slot { stripe: 0, shard }, self.alpha);
        let terms = |row: &Row| {
            let layer_terms = row.iter().flat_map(|(&layer, weights)| {
                weights
                    .iter()
                    .enumerate()
                    .map(move |(i, &coefficient)| Term { input: i * self.alpha + layer, coefficient })
            });
            layer_terms.filter(|term| term.coefficient != 0).collect()
        };
        Recipe {
            reads: (0..self.k()).map(whole).collect(),
            writes: (self.k()..self.scheme.n()).map(whole).collect(),
            rows: (0..self.r() * self.alpha)
                .map(|index| terms(self.row(index / self.alpha, index % self.alpha)))
                .collect(),
        }
    }

    /// Produces the `wanted` subsymbols of stripe 0 without the shards in `missing`. Those that are there are copied.
    pub fn decoder(&self, wanted: &[Selection], missing: &[usize]) -> Result<Recipe, Error> {
        let shards = match wanted.iter().any(|selection| missing.contains(&selection.slot.shard)) {
            true => self.enough(missing)?,
            false => Vec::new(),
        };
        let solver = Solver::new(self, shards.iter().flat_map(|&shard| (0..self.alpha).map(move |c| (shard, c))));
        let decode = |solver: &Solver| self.decode_with(solver, wanted, |shard, _| missing.contains(&shard));
        let recipe = decode(&solver);
        let recipe =
            recipe.map_err(|error| if error == Error::Unsolvable { self.too_many_lost(missing) } else { error })?;
        let by_repair = self.repair_reads(missing).and_then(|reads| decode(&Solver::new(self, reads.into_iter())).ok());
        Ok(by_repair.filter(|other| other.input_count() < recipe.input_count()).unwrap_or(recipe))
    }

    /// Whether the shards that are not `missing` determine all the data.
    ///
    /// With local parities that depends on which are lost, and not only on how many.
    pub fn survives(&self, missing: &[usize]) -> bool {
        let lost = Vec::from_iter((0..self.scheme.n()).filter(|shard| missing.contains(shard)));
        let whole = |&shard: &usize| Selection::whole(Slot { stripe: 0, shard }, self.alpha);
        lost.len() <= self.scheme.tolerance()
            || (lost.len() <= self.r() && self.decoder(&Vec::from_iter(lost.iter().map(whole)), &lost).is_ok())
    }

    /// Like [`Code::decoder`], where single subsymbols are lost, which may be in more than r shards.
    #[doc(hidden)]
    pub fn decoder_around(
        &self,
        wanted: &[Selection],
        is_lost: impl Fn(usize, usize) -> bool,
    ) -> Result<Recipe, Error> {
        let all = (0..self.scheme.n()).flat_map(|shard| (0..self.alpha).map(move |c| (shard, c)));
        let solver = Solver::new(self, all.filter(|&(shard, subsymbol)| !is_lost(shard, subsymbol)));
        self.decode_with(&solver, wanted, is_lost)
    }

    fn decode_with(
        &self,
        solver: &Solver,
        wanted: &[Selection],
        is_lost: impl Fn(usize, usize) -> bool,
    ) -> Result<Recipe, Error> {
        let mut rows = Vec::new();
        for selection in wanted {
            let Slot { shard, .. } = selection.slot;
            if shard >= self.scheme.n() || selection.subsymbols.iter().any(|&c| c >= self.alpha) {
                return Err(Error::Malformed("a wanted subsymbol is not in the stripe"));
            }
            for &subsymbol in &selection.subsymbols {
                rows.push(match (is_lost(shard, subsymbol), shard.checked_sub(self.k())) {
                    (false, _) => vec![(Slot { stripe: 0, shard }, subsymbol, 1)],
                    (true, None) => solver.express(0, [(shard, subsymbol, 1)])?,
                    (true, Some(parity)) => solver.express(0, entries(self.row(parity, subsymbol)))?,
                });
            }
        }
        Ok(Recipe::from_sums(wanted.to_vec(), rows))
    }

    /// Shards to decode from: the first k that are not missing.
    ///
    /// With local parities, not just any k will do, so it is all of them. The solver tries the local parities first, and
    /// a recipe reads only what it uses.
    pub(crate) fn enough(&self, missing: &[usize]) -> Result<Vec<usize>, Error> {
        let present: Vec<usize> = (0..self.scheme.n()).filter(|shard| !missing.contains(shard)).collect();
        if self.scheme.locals() > 0 && missing.iter().any(|&shard| shard < self.k()) {
            return Ok(present);
        }
        present.get(..self.k()).map(<[usize]>::to_vec).ok_or_else(|| self.too_many_lost(missing))
    }

    pub(crate) fn too_many_lost(&self, missing: &[usize]) -> Error {
        let lost = (0..self.scheme.n()).filter(|shard| missing.contains(shard)).count();
        Error::TooManyLost { scheme: self.scheme, lost }
    }

    /// The α fingerprints that `parity` must have, given those of each data shard.
    pub fn parity_fingerprints(&self, parity: usize, data: &[&[Fingerprint]]) -> Vec<Fingerprint> {
        let sum = |subsymbol: usize| {
            let terms = entries(self.row(parity, subsymbol));
            terms.fold(Fingerprint::default(), |sum, (shard, layer, weight)| sum.plus(weight, data[shard][layer]))
        };
        (0..self.alpha).map(sum).collect()
    }
}

/// The `(shard, subsymbol, weight)` entries of a row.
fn entries(row: &Row) -> impl Iterator<Item = (usize, usize, u8)> {
    row.iter().flat_map(|(&layer, weights)| weights.iter().enumerate().map(move |(i, &weight)| (i, layer, weight)))
}
