//! Rotated codes, which merge as Power codes do, and rebuild a data shard from about half of the usual reads.
//!
//! Each shard is cut into p subsymbols, where the *period* p is the most parities that the code will have. Data shard
//! i is turned i places before it is coded. At 3+3, with the data shards a, b and c, and leaving out the weights:
//!
//! ```text
//!               parity 0        parity 1             parity 2
//! subsymbol 0   a0 + b2 + c1    a0 + b2 + c1 + a1    a0 + b2 + c1 + a2
//! subsymbol 1   a1 + b0 + c2    a1 + b0 + c2 + b1    a1 + b0 + c2 + b2
//! subsymbol 2   a2 + b1 + c0    a2 + b1 + c0 + c1    a2 + b1 + c0 + c2
//! ```
//!
//! The last term of parities 1 and 2 is a piggyback. So the first row alone, with b2 and c1, gives all three
//! subsymbols of a. Moving a run of shards only turns and scales its share of each parity, which is why merges work.

use std::collections::BTreeSet;

use super::{Code, Family, Row};
use crate::{
    Error, Scheme, Shards,
    field::{mul, theta},
    ladder,
};

/// The weight of each parity's piggyback, for the periods 2, 3 and 4.
const WEIGHTS: [&[u8]; 3] = [&[0, 0x03], &[0, 0x60, 0x60], &[0, 0x60, 0xD1, 0xA6]];

/// The most data shards for which `r` parities of this period are MDS. The piggybacks run in a circle, so that does not
/// follow from the base code. A test tries every loss.
fn widest(period: usize, r: usize) -> usize {
    match (period, r) {
        (3, 3) => 65,
        (4, 3) => 87,
        (4, 4) => 27,
        _ => usize::MAX,
    }
}

/// Fails unless a stripe of this shape can be a rotated code of this period.
pub(crate) fn check(scheme: Scheme, period: usize) -> Result<(), Error> {
    let why = match () {
        () if scheme.locals() > 0 => "it cannot be combined with local parities".to_owned(),
        () if !(2..=4).contains(&period) || scheme.r() > period => "it needs 2, 3 or 4 parities".to_owned(),
        () if scheme.k() > widest(period, scheme.r()) => {
            format!("with these parities it allows at most {} data shards", widest(period, scheme.r()))
        }
        () => return Ok(()),
    };
    Err(Error::NotRotated { scheme, why })
}

impl Code {
    /// Each layer of the ladder is cut into a period of subsymbols, and the rotated code is its base code.
    pub(crate) fn rotated(scheme: Scheme, ladder: &[usize]) -> Self {
        let (k, period, layers) = (scheme.k(), ladder[ladder.len() - 1], ladder::layers(ladder));
        let row = |sums: &[ladder::Sum], subsymbol: usize| {
            let mut row = Row::new();
            for (&ladder::Sum { layer, base_row }, shard) in sums.iter().flat_map(|sum| (0..k).map(move |i| (sum, i))) {
                let (turned, weight) = (
                    (subsymbol + shard * (period - 1)) % period,
                    theta(shard * (layers[layer].exponent_offset + base_row)),
                );
                let mut add = |own: usize, value: u8| {
                    row.entry(layer * period + own).or_insert_with(|| vec![0; k])[shard] ^= value;
                };
                add(turned, weight);
                if turned == 0 && base_row > 0 {
                    add(base_row, mul(WEIGHTS[period - 2][base_row], weight));
                }
            }
            row
        };
        let sums = (0..period).flat_map(|parity| layers.iter().map(move |layer| &layer.parities[parity]));
        let rows = sums.flat_map(|sums| (0..period).map(move |subsymbol| row(sums, subsymbol))).collect();
        Self::of_rows(scheme, layers.len() * period, Family::Rotated, ladder.to_vec(), rows)
    }

    /// The subsymbols in each layer of the ladder: 1 for a code that is not rotated.
    pub(crate) fn period(&self) -> usize {
        if self.family == Family::Rotated { self.ladder[self.ladder.len() - 1] } else { 1 }
    }

    /// Whether its data shards, cut as they are, can be part of a rotated stripe of this shape.
    pub(crate) fn can_stay_rotated(&self, scheme: Scheme) -> bool {
        check(scheme, self.period()).is_ok()
    }

    /// Whether `to` has a rotated code that this stripe can reach only by having its data shards cut anew.
    #[doc(hidden)]
    pub fn needs_recut(&self, to: Scheme) -> bool {
        check(to, to.r()).is_ok() && !self.can_stay_rotated(to)
    }

    /// A stand-in for this stripe once its data shards have been cut for `to`. Its one parity does not exist, so the
    /// stripe has to be re-encoded.
    #[doc(hidden)]
    pub fn recut_for(&self, to: Scheme) -> Option<Self> {
        check(to, to.r()).ok()?;
        Some(Self::rotated(Scheme::new(self.k(), 1).ok()?, &[to.r()]))
    }

    /// The `(shard, subsymbol)` pairs that should rebuild the one shard in `missing`, if there are fewer than k shards'
    /// worth: one subsymbol of each parity, and what those draw on. It is for the caller to solve for it.
    pub(crate) fn repair_reads(&self, missing: &[usize]) -> Option<Vec<(usize, usize)>> {
        let (k, period, &[lost]) = (self.k(), self.period(), missing) else { return None };
        if period == 1 || lost >= k {
            return None;
        }
        // Another subsymbol of parity 0 stands in for a parity that is not stored.
        let sum =
            |parity: usize| if parity < self.r() { (parity, lost % period) } else { (0, (lost + parity) % period) };
        let mut reads = BTreeSet::new();
        for ((parity, own), first) in
            (0..period).flat_map(|j| (0..self.alpha).step_by(period).map(move |c| (sum(j), c)))
        {
            reads.insert((k + parity, first + own));
            for (&subsymbol, weights) in self.row(parity, first + own) {
                reads.extend((0..k).filter(|&i| i != lost && weights[i] != 0).map(|shard| (shard, subsymbol)));
            }
        }
        (reads.len() < k * self.alpha).then(|| reads.into_iter().collect())
    }

    /// What is read to rebuild a data shard, on average, when it is the only one lost.
    ///
    /// ```
    /// use restripe_codes::{Plan, Shards};
    ///
    /// assert_eq!(Plan::pairs("12+3".parse()?).code().repair_cost(), Shards::from_integer(12));
    /// assert_eq!(Plan::pairs("12+2+2".parse()?).code().repair_cost(), Shards::from_integer(6));
    /// assert_eq!(Plan::rotated("12+3".parse()?, &[])?.code().repair_cost(), Shards::new(20, 3));
    /// # Ok::<(), restripe_codes::Error>(())
    /// ```
    pub fn repair_cost(&self) -> Shards {
        let run = |lost: usize| self.scheme.covered_by(self.scheme.parity_for(0, lost).unwrap_or(0)).len();
        let reads = |lost: usize| self.repair_reads(&[lost]).map_or(run(lost) * self.alpha, |reads| reads.len());
        Shards::new((0..self.k()).map(reads).sum::<usize>() as u64, (self.k() * self.alpha) as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{code::base::tests::subsets, field::matrix_inverse};

    /// Whether every loss can be decoded in which data shards 0 and `last` are the outermost that are lost. Moving all
    /// the shards is invertible, so that covers every loss of this span.
    fn decodes(matrix: &[Vec<u8>], period: usize, r: usize, last: usize) -> bool {
        (2..=r).all(|count| {
            subsets(last - 1, count - 2).iter().all(|between| {
                let lost = Vec::from_iter([0, last].into_iter().chain(between.iter().map(|shard| shard + 1)));
                let row = |row: &Vec<u8>| lost.iter().flat_map(|&i| &row[i * period..][..period]).copied().collect();
                let block = |parities: &Vec<usize>| {
                    Vec::from_iter(parities.iter().flat_map(|&j| &matrix[j * period..][..period]).map(row))
                };
                subsets(r, count).iter().all(|parities| matrix_inverse(&block(parities)).is_some())
            })
        })
    }

    #[test]
    fn the_widths_are_exact() {
        for (period, r) in [(2, 2), (3, 2), (3, 3), (4, 2), (4, 3), (4, 4)] {
            let k = 255 - r;
            let matrix = Code::rotated(Scheme::new(k, r).unwrap(), &[period]).matrix();
            for rows in matrix.chunks(period) {
                assert!(matrix_inverse(&Vec::from_iter(rows.iter().map(|row| row[..period].to_vec()))).is_some());
            }
            let first_failure = (1..k).find(|&last| !decodes(&matrix, period, r, last));
            assert_eq!(first_failure.unwrap_or(usize::MAX), widest(period, r), "{r} parities of period {period}");
        }
    }
}
