//! A code as its matrix, which is all that encoding and decoding ever consult.

mod base;
mod coding;
mod format;

use std::{collections::BTreeMap, sync::Arc};

pub use base::Family;

use crate::{
    Scheme,
    field::{add_scaled, inverse, mul},
    ladder,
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
}
