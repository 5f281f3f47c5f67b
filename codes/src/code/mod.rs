//! A code as its matrix, which is all that encoding and decoding ever consult.

mod base;
mod format;

use std::{collections::BTreeMap, sync::Arc};

pub use base::Family;

use crate::{
    Error, Fingerprint, Recipe, Scheme, Selection, Slot, Term,
    field::{add_scaled, inverse, mul},
    ladder,
    solve::Solver,
};

/// One parity subsymbol: for each layer of the data that it draws on, a weight for each data shard.
pub(crate) type Row = BTreeMap<usize, Vec<u8>>;

/// An MDS code over shards that are cut into α subsymbols. Cloning is cheap.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Code {
    scheme: Scheme,
    alpha: usize,
    family: Family,
    ladder: Vec<usize>,
    /// Row `j·α + c` is subsymbol c of parity j. Parities from r up exist on paper only, until a raise.
    rows: Arc<Vec<Row>>,
}

impl Code {
    /// The code with the piggybacks of `ladder`.
    pub(crate) fn fresh(scheme: Scheme, ladder: &[usize], family: Family) -> Self {
        let layers = ladder::layers(ladder);
        let row = |sums: &[ladder::Sum]| -> Row {
            let weights = |sum: &ladder::Sum| family.row(scheme.k(), layers[sum.layer].exponent_offset, sum.base_row);
            sums.iter().map(|sum| (sum.layer, weights(sum))).collect()
        };
        let parities = 0..ladder[ladder.len() - 1];
        let rows = parities.flat_map(|j| layers.iter().map(move |layer| row(&layer.parities[j]))).collect();
        Self { scheme, alpha: layers.len(), family, ladder: ladder.to_vec(), rows: Arc::new(rows) }
    }

    /// A code with no piggybacks, over shards that are already cut into `alpha` subsymbols.
    pub(crate) fn flat(scheme: Scheme, alpha: usize, family: Family) -> Self {
        let row = |index: usize| Row::from([(index % alpha, family.row(scheme.k(), 0, index / alpha))]);
        let rows = (0..scheme.r() * alpha).map(row).collect();
        Self { scheme, alpha, family, ladder: vec![scheme.r()], rows: Arc::new(rows) }
    }

    /// The same data shards with r parities, of which the present ones stay as they are. None if that is not MDS.
    pub(crate) fn with_parities(&self, scheme: Scheme) -> Option<Self> {
        if self.family == Family::Power && Family::best(scheme.k(), scheme.r()) != Family::Power {
            return None;
        }
        let mut code = Self { scheme, ..self.clone() };
        let first = self.family.row(scheme.k(), 0, 0);
        for index in self.rows.len()..scheme.r() * self.alpha {
            // A new row takes the column weights that the layer's first parity shows.
            let layer = index % self.alpha;
            let weights =
                self.rows[layer][&layer].iter().zip(&first).map(|(&actual, &base)| mul(actual, inverse(base)));
            let row = weights.zip(self.family.row(scheme.k(), 0, index / self.alpha)).map(|(a, b)| mul(a, b));
            Arc::make_mut(&mut code.rows).push(Row::from([(layer, row.collect())]));
        }
        Some(code)
    }

    /// Replaces the columns from `position` on by those of `old`'s data shards `run`, moved there.
    pub(crate) fn adopt_run(&mut self, old: &Self, run: std::ops::Range<usize>, position: usize) {
        let (k, r, alpha) = (self.k(), self.r(), self.alpha);
        let mix = old.family.mix(self.family, r, run.start, position);
        let columns = position..position + run.len();
        for (index, row) in Arc::make_mut(&mut self.rows).iter_mut().enumerate() {
            row.values_mut().for_each(|weights| weights[columns.clone()].fill(0));
            for (old_parity, &factor) in mix[index / alpha].iter().enumerate().filter(|(_, factor)| **factor != 0) {
                for (&layer, old_weights) in old.row(old_parity, index % alpha) {
                    let weights = row.entry(layer).or_insert_with(|| vec![0; k]);
                    add_scaled(&mut weights[columns.clone()], factor, &old_weights[run.clone()]);
                }
            }
        }
    }

    pub(crate) fn row(&self, parity: usize, subsymbol: usize) -> &Row {
        &self.rows[parity * self.alpha + subsymbol]
    }

    /// The subsymbols of each data shard that a raise to `r` parities reads, if it was planned.
    pub(crate) fn carriers(&self, r: usize) -> Option<Vec<usize>> {
        if !(self.ladder[0] <= self.r() && self.r() < r && r <= self.ladder[self.ladder.len() - 1]) {
            return None;
        }
        let is_needed = |layer: &ladder::Layer| layer.carries.iter().any(|&(low, high)| high > self.r() && low < r);
        Some(ladder::layers(&self.ladder).iter().enumerate().filter(|(_, l)| is_needed(l)).map(|(c, _)| c).collect())
    }

    /// The shape, k+r.
    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    /// Data shards in a stripe.
    pub fn k(&self) -> usize {
        self.scheme.k()
    }

    /// Parity shards in a stripe.
    pub fn r(&self) -> usize {
        self.scheme.r()
    }

    /// Subsymbols in a shard.
    pub fn alpha(&self) -> usize {
        self.alpha
    }

    /// The base code.
    pub fn family(&self) -> Family {
        self.family
    }

    /// The parity counts between which this code's piggybacks make a raise cheap.
    pub fn ladder(&self) -> &[usize] {
        &self.ladder
    }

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
            rows: self.rows[..self.r() * self.alpha].iter().map(terms).collect(),
        }
    }

    /// Produces the `wanted` subsymbols of stripe 0 without the shards in `missing`. Those that are there are copied.
    pub fn decoder(&self, wanted: &[Selection], missing: &[usize]) -> Result<Recipe, Error> {
        let shards = match wanted.iter().any(|selection| missing.contains(&selection.slot.shard)) {
            true => self.any_k(missing)?,
            false => Vec::new(),
        };
        let solver = Solver::new(self, shards.iter().flat_map(|&shard| (0..self.alpha).map(move |c| (shard, c))));
        self.decode_with(&solver, wanted, |shard, _| missing.contains(&shard))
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

    /// The first k shards that are not missing.
    pub(crate) fn any_k(&self, missing: &[usize]) -> Result<Vec<usize>, Error> {
        let present: Vec<usize> = (0..self.scheme.n()).filter(|shard| !missing.contains(shard)).collect();
        let lost = self.scheme.n() - present.len();
        present.get(..self.k()).map(<[usize]>::to_vec).ok_or(Error::TooManyLost { scheme: self.scheme, lost })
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
