//! Finds the fewest sums from which all the rows of a matrix can be made.

use crate::{
    Term,
    field::{add_scaled, inverse, mul},
};

/// A matrix as a product of two: its rows are `mix` applied to the results of `sums`.
#[doc(hidden)]
#[derive(Debug, Default)]
pub struct Factors {
    /// As many as the matrix's rank.
    pub sums: Vec<Vec<Term>>,
    pub mix: Vec<Vec<Term>>,
}

impl Factors {
    /// Of rows over `inputs` inputs.
    pub fn of(rows: &[Vec<Term>], inputs: usize) -> Self {
        // Each sum has a pivot, an input that no later sum draws on.
        let (mut sums, mut mix) = (Vec::<(usize, Vec<u8>)>::new(), Vec::new());
        for row in rows {
            let (mut rest, mut terms) = (vec![0; inputs], Vec::new());
            row.iter().for_each(|term| rest[term.input] ^= term.coefficient);
            for (input, (pivot, sum)) in sums.iter().enumerate() {
                if let coefficient @ 1.. = mul(rest[*pivot], inverse(sum[*pivot])) {
                    add_scaled(&mut rest, coefficient, sum);
                    terms.push(Term { input, coefficient });
                }
            }
            if let Some(pivot) = rest.iter().position(|&value| value != 0) {
                terms.push(Term { input: sums.len(), coefficient: 1 });
                sums.push((pivot, rest));
            }
            mix.push(terms);
        }
        let sparse = |(_, sum): (usize, Vec<u8>)| {
            let terms = sum.into_iter().enumerate().map(|(input, coefficient)| Term { input, coefficient });
            terms.filter(|term| term.coefficient != 0).collect()
        };
        Self { sums: sums.into_iter().map(sparse).collect(), mix }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::field::matrix_product;

    #[test]
    fn the_factors_multiply_back_and_are_no_more_than_the_rank() {
        let rows = matrix_product(&[vec![1, 2], vec![0, 0], vec![3, 4], vec![5, 6]], &[vec![0, 7, 8], vec![9, 1, 0]]);
        let term = |(input, &coefficient): (usize, &u8)| Term { input, coefficient };
        let Factors { sums, mix } =
            Factors::of(&Vec::from_iter(rows.iter().map(|row| row.iter().enumerate().map(term).collect())), 3);
        let dense = |rows: &[Vec<Term>], width: usize| {
            let entry =
                |row: &[Term], input| row.iter().find(|own| own.input == input).map_or(0, |own| own.coefficient);
            Vec::from_iter(rows.iter().map(|row| Vec::from_iter((0..width).map(|input| entry(row, input)))))
        };
        assert_eq!((sums.len(), matrix_product(&dense(&mix, 2), &dense(&sums, 3))), (2, rows));
    }
}
