//! Local parities: parity 0 of an MDS code, cut into one piece for each run of the data shards.
//!
//! The pieces add up to that parity, so the code survives all that the MDS code does. And a shard that is the only one
//! lost from its run is rebuilt from that run alone.

use std::sync::Arc;

use super::{Code, Row};

impl Code {
    pub(super) fn cut_locals(self) -> Self {
        let piece = |index: usize| -> Row {
            let (run, mut row) = (self.scheme.covered_by(index / self.alpha), self.rows[index % self.alpha].clone());
            for weights in row.values_mut() {
                weights[..run.start].fill(0);
                weights[run.end..].fill(0);
            }
            row
        };
        let local_rows = (0..self.scheme.locals() * self.alpha).map(piece).collect();
        Self { local_rows: Arc::new(local_rows), ..self }
    }

    /// The rows of one parity, over a stripe of `k` data shards in which this one's shard i is at `place(i)`. None if it
    /// draws on a shard that has no place there.
    pub(crate) fn moved_rows(
        &self,
        parity: usize,
        k: usize,
        place: impl Fn(usize) -> Option<usize>,
    ) -> Option<Vec<Row>> {
        let move_weights = |weights: &[u8]| {
            let mut moved = vec![0; k];
            for shard in self.scheme.covered_by(parity) {
                moved[place(shard)?] = weights[shard];
            }
            Some(moved)
        };
        let move_row = |row: &Row| row.iter().map(|(&layer, weights)| Some((layer, move_weights(weights)?))).collect();
        (0..self.alpha).map(|subsymbol| move_row(self.row(parity, subsymbol))).collect()
    }

    /// Gives a local parity the rows of a stored one that says the same in other coefficients.
    pub(crate) fn keep_local(&mut self, parity: usize, rows: Vec<Row>) {
        Arc::make_mut(&mut self.local_rows).splice(parity * self.alpha..(parity + 1) * self.alpha, rows);
    }
}
