//! A code as its matrix, which is all that encoding and decoding ever consult.

mod base;
mod coding;
mod format;
mod local;
pub(crate) mod rotated;
mod split;

use std::{collections::BTreeMap, ops::Range, sync::Arc};

pub use base::Family;

use crate::{
    Scheme,
    field::{add_scaled, inverse, mul},
    ladder,
    split::Split,
};

/// One parity subsymbol: for each layer of the data that it draws on, a weight for each data shard.
pub(crate) type Row = BTreeMap<usize, Vec<u8>>;

/// A code over shards that are cut into α subsymbols: an MDS code, or one with its first parity cut into local ones.
/// Cloning is cheap.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Code {
    scheme: Scheme,
    alpha: usize,
    family: Family,
    ladder: Vec<usize>,
    /// Of the MDS code. Row `j·α + c` is subsymbol c of its parity j. Those past the scheme's exist on paper only, until
    /// a raise.
    rows: Arc<Vec<Row>>,
    /// The rows of the local parities, which are stored in the place of parity 0.
    local_rows: Arc<Vec<Row>>,
    /// The split that its piggybacks are for, if they are not a ladder's.
    split: Option<Split>,
}

impl Code {
    /// Gives it the local parities that its scheme calls for.
    fn of_rows(scheme: Scheme, alpha: usize, family: Family, ladder: Vec<usize>, rows: Vec<Row>) -> Self {
        Self { scheme, alpha, family, ladder, rows: Arc::new(rows), local_rows: Arc::default(), split: None }
            .cut_locals()
    }

    /// The code with the piggybacks of `ladder`.
    pub(crate) fn fresh(scheme: Scheme, ladder: &[usize], family: Family) -> Self {
        let layers = ladder::layers(ladder);
        let row = |sums: &[ladder::Sum]| -> Row {
            let weights = |sum: &ladder::Sum| family.row(scheme.k(), layers[sum.layer].exponent_offset, sum.base_row);
            sums.iter().map(|sum| (sum.layer, weights(sum))).collect()
        };
        let parities = 0..ladder[ladder.len() - 1];
        let rows = parities.flat_map(|j| layers.iter().map(move |layer| row(&layer.parities[j]))).collect();
        Self::of_rows(scheme, layers.len(), family, ladder.to_vec(), rows)
    }

    /// A code with no piggybacks, over shards that are already cut into `alpha` subsymbols.
    pub(crate) fn flat(scheme: Scheme, alpha: usize, family: Family) -> Self {
        let row = |index: usize| Row::from([(index % alpha, family.row(scheme.k(), 0, index / alpha))]);
        let rows = (0..scheme.tolerance() * alpha).map(row).collect();
        Self::of_rows(scheme, alpha, family, vec![scheme.tolerance()], rows)
    }

    /// The same data shards with other parities, of which the present ones stay as they are. None if that is not MDS.
    pub(crate) fn with_parities(&self, scheme: Scheme) -> Option<Self> {
        match self.family {
            Family::Power if Family::best(scheme.k(), scheme.tolerance()) != Family::Power => return None,
            Family::Rotated if !self.can_stay_rotated(scheme) => return None,
            _ => {}
        }
        let mut code = Self { scheme, ..self.clone() };
        let first = self.family.row(scheme.k(), 0, 0);
        for index in self.rows.len()..scheme.tolerance() * self.alpha {
            // A new row takes the column weights that the layer's first parity shows.
            let layer = index % self.alpha;
            let weights =
                self.rows[layer][&layer].iter().zip(&first).map(|(&actual, &base)| mul(actual, inverse(base)));
            let row = weights.zip(self.family.row(scheme.k(), 0, index / self.alpha)).map(|(a, b)| mul(a, b));
            Arc::make_mut(&mut code.rows).push(Row::from([(layer, row.collect())]));
        }
        Some(if scheme.run() == self.scheme.run() { code } else { code.cut_locals() })
    }

    /// Replaces the columns from `position` on by those of `old`'s data shards `run`, moved there.
    pub(crate) fn adopt_run(mut self, old: &Self, run: Range<usize>, position: usize) -> Self {
        let (k, r, alpha) = (self.k(), self.scheme.tolerance(), self.alpha);
        let mix = old.family.mix(self.family, r, run.start, position);
        let columns = position..position + run.len();
        for (index, row) in Arc::make_mut(&mut self.rows).iter_mut().enumerate() {
            row.values_mut().for_each(|weights| weights[columns.clone()].fill(0));
            for (old_parity, &factor) in mix[index / alpha].iter().enumerate().filter(|(_, factor)| **factor != 0) {
                for (&layer, old_weights) in old.parent_row(old_parity, index % alpha) {
                    let weights = row.entry(layer).or_insert_with(|| vec![0; k]);
                    add_scaled(&mut weights[columns.clone()], factor, &old_weights[run.clone()]);
                }
            }
        }
        self.cut_locals()
    }

    fn parent_row(&self, parity: usize, subsymbol: usize) -> &Row {
        &self.rows[parity * self.alpha + subsymbol]
    }

    /// Of a parity that is stored.
    pub(crate) fn row(&self, parity: usize, subsymbol: usize) -> &Row {
        let local = self.local_rows.get(parity * self.alpha + subsymbol);
        local.unwrap_or_else(|| self.parent_row(self.scheme.parent_of(parity), subsymbol))
    }

    /// Whether some piggyback rides on an earlier layer than its own. Such a code cannot share a stripe with one whose
    /// piggybacks run forward, for then no layer could be decoded first.
    #[doc(hidden)]
    pub fn runs_backward(&self) -> bool {
        self.rows.iter().enumerate().any(|(index, row)| row.keys().next_back() > Some(&(index % self.alpha)))
    }

    /// The subsymbols of each data shard that a raise to a tolerance of `r` reads, if it was planned.
    pub(crate) fn carriers(&self, r: usize) -> Option<Vec<usize>> {
        let now = self.scheme.tolerance();
        if !(self.ladder[0] <= now && now < r && r <= self.ladder[self.ladder.len() - 1]) {
            return None;
        }
        let is_needed = |layer: &ladder::Layer| layer.carries.iter().any(|&(low, high)| high > now && low < r);
        let layers = ladder::layers(&self.ladder);
        Some((0..self.alpha).filter(|subsymbol| is_needed(&layers[subsymbol / self.period()])).collect())
    }

    /// Placement gives the parities of one number in a group's stripes one node. This is that number. None for a data
    /// shard or a local parity.
    #[doc(hidden)]
    pub fn home_of(&self, shard: usize) -> Option<usize> {
        let parity = shard.checked_sub(self.k()).filter(|&parity| parity >= self.scheme.locals());
        parity.map(|parity| self.scheme.parent_of(parity))
    }

    /// The shape.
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
