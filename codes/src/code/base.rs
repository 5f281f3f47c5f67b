//! The base codes. Data shard i has the point θ^i in each.

use crate::field::{add_scaled, inverse, matrix_inverse, matrix_product, mul, theta};

/// The base code of a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Family {
    /// Parity j is Σ θ^(i·j)·m_i, so a merge needs only parity j of each old stripe. MDS up to a limited width.
    Power,
    /// Parity j is Σ m_i / (θ^i + θ^(254−j)), under weights that depend on the stripe's history. Always MDS.
    Cauchy,
    /// Power, over subsymbols that are turned and carry piggybacks, so that a data shard is rebuilt from fewer reads.
    Rotated,
}

impl Family {
    /// Power where it is MDS for k data shards and r parities, and Cauchy elsewhere.
    pub fn best(k: usize, r: usize) -> Self {
        // One shard wider, some loss pattern is unrecoverable. A test tries them all.
        let widest = match r {
            0..=3 => usize::MAX,
            4 => 27,
            5 | 6 => 9,
            7 => 7,
            8 => 6,
            _ => 0,
        };
        if k <= widest { Self::Power } else { Self::Cauchy }
    }

    /// `power`, `cauchy` or `rotated`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Power => "power",
            Self::Cauchy => "cauchy",
            Self::Rotated => "rotated",
        }
    }

    pub(crate) fn row(self, k: usize, exponent_offset: usize, parity: usize) -> Vec<u8> {
        let coefficient = |shard: usize| match self {
            Self::Power | Self::Rotated => theta(shard * (exponent_offset + parity)),
            Self::Cauchy => inverse(theta(shard) ^ parity_point(parity)),
        };
        (0..k).map(coefficient).collect()
    }

    /// Turns r consecutive power sums into the first r parities.
    fn basis(self, r: usize) -> Vec<Vec<u8>> {
        let row = |parity: usize| {
            let mut polynomial = vec![0; r];
            match self {
                Self::Power | Self::Rotated => polynomial[parity] = 1,
                // Over a common denominator, a Cauchy row is the product of the other rows' (x + point).
                Self::Cauchy => {
                    polynomial[0] = 1;
                    for other in (0..r).filter(|&other| other != parity) {
                        let before = polynomial.clone();
                        polynomial.rotate_right(1);
                        add_scaled(&mut polynomial, parity_point(other), &before);
                    }
                }
            }
            polynomial
        };
        (0..r).map(row).collect()
    }

    /// Turns r parities of this family into r parities of `to` whose data shards stand at `new_start`, not `old_start`.
    pub(crate) fn mix(self, to: Self, r: usize, old_start: usize, new_start: usize) -> Vec<Vec<u8>> {
        let distance = 255 + new_start - old_start;
        let mut sums = matrix_inverse(&self.basis(r)).expect("parity points are distinct");
        for (exponent, row) in sums.iter_mut().enumerate() {
            row.iter_mut().for_each(|value| *value = mul(*value, theta(distance * exponent)));
        }
        matrix_product(&to.basis(r), &sums)
    }
}

fn parity_point(parity: usize) -> u8 {
    theta(254 - parity)
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn subsets(count: usize, size: usize) -> Vec<Vec<usize>> {
        let extend = |chosen: Vec<usize>| {
            (chosen.last().map_or(0, |last| last + 1)..count).map(move |next| [&chosen[..], &[next]].concat())
        };
        (0..size).fold(vec![vec![]], |partial, _| partial.into_iter().flat_map(extend).collect())
    }

    fn power_is_mds(k: usize, r: usize) -> bool {
        (1..=r.min(k)).all(|lost| {
            // Shifting all data shards only scales the rows, so the first lost shard can be shard 0.
            let columns = subsets(k - 1, lost - 1);
            subsets(r, lost).iter().all(|parities| {
                columns.iter().all(|others| {
                    let row = |&j: &usize| [1].into_iter().chain(others.iter().map(|i| theta((i + 1) * j))).collect();
                    matrix_inverse(&parities.iter().map(row).collect::<Vec<_>>()).is_some()
                })
            })
        })
    }

    #[test]
    fn the_power_table_is_exact() {
        assert!(power_is_mds(254, 3));
        for r in 4..=8 {
            let widest = (1..).take_while(|&k| Family::best(k, r) == Family::Power).last().unwrap();
            assert!(power_is_mds(widest, r), "{widest}+{r}");
            assert!(!power_is_mds(widest + 1, r), "{}+{r}", widest + 1);
        }
    }
}
