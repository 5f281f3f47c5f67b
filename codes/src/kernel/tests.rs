use rand::{Rng, SeedableRng, rngs::StdRng};

use super::*;
use crate::field::slow_mul;

/// Dense, sparse, all-ones and repeated columns, so that every kind of pass is made.
fn random_rows(rng: &mut StdRng, inputs: usize, outputs: usize) -> Vec<Vec<Term>> {
    let (density, palette) = ([0.3, 0.95, 1.0][rng.random_range(0..3)], [1, 2, 255][rng.random_range(0..3)]);
    let first_is_plain = rng.random();
    let mut rows = vec![Vec::new(); outputs];
    for (output, input) in (0..outputs).flat_map(|output| (0..inputs).map(move |input| (output, input))) {
        let coefficient = if output == 0 && first_is_plain { 1 } else { rng.random_range(1..=palette) };
        if rng.random_bool(density) {
            rows[output].push(Term { input, coefficient });
        }
    }
    rows
}

#[test]
fn every_kernel_agrees_with_the_naive_one() {
    let mut rng = StdRng::seed_from_u64(1);
    let lengths = [0, 1, 31, 32, 33, 127, 128, 129, 255, 256, 257, 511, 1000, 4099, 50_001];
    for (round, length) in lengths.into_iter().cycle().take(450).enumerate() {
        let (inputs, outputs) = (rng.random_range(1..14), round % 14 + 1);
        let rows = random_rows(&mut rng, inputs, outputs);
        let skew = round % 7;
        let data: Vec<Vec<u8>> = (0..inputs).map(|_| (0..skew + length).map(|_| rng.random()).collect()).collect();
        let data: Vec<&[u8]> = data.iter().map(|input| &input[skew..]).collect();
        let naive =
            |row: &Vec<Term>, at: usize| row.iter().fold(0, |sum, t| sum ^ slow_mul(t.coefficient, data[t.input][at]));
        let guarded = |row| (0..length).map(|at| naive(row, at)).chain([0xAA; 64]).collect();
        let expected: Vec<Vec<u8>> = rows.iter().map(guarded).collect();
        for kernel in Kernel::available() {
            let mut actual = vec![vec![0xAA; length + 64]; outputs];
            let mut buffers: Vec<&mut [u8]> = actual.iter_mut().map(|output| &mut output[..length]).collect();
            Program::with_kernel(&rows, kernel).run(&data, &mut buffers);
            assert!(actual == expected, "{} in round {round}", kernel.name());
        }
    }
}

#[test]
#[cfg(target_arch = "aarch64")]
fn arm_gets_the_neon_kernel() {
    assert_eq!(Kernel::best().name(), "neon");
}

/// Checks the GFNI tables on machines without GFNI, by the instruction's definition.
#[test]
#[cfg(target_arch = "x86_64")]
fn bit_matrices_multiply() {
    for (coefficient, matrix) in gfni::BIT_MATRICES.iter().enumerate() {
        for value in 0..=255 {
            let bit = |i: usize| ((matrix.to_le_bytes()[7 - i] & value).count_ones() as u8 & 1) << i;
            assert_eq!((0..8).map(bit).sum::<u8>(), slow_mul(coefficient as u8, value));
        }
    }
}

#[test]
#[should_panic(expected = "differ in length")]
fn a_short_input_is_refused() {
    Program::new(&[vec![Term { input: 0, coefficient: 2 }]]).run(&[&[0; 299]], &mut [&mut [0; 300]]);
}
