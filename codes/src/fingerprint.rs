//! A 16-byte summary of a subsymbol that is linear over the field.
//!
//! The fingerprint of bytes x_0, x_1, … is Σ x_i·z^−(i+1) in GF(2^128), built as polynomials over GF(2^8) modulo an
//! irreducible m(z). So a parity's fingerprint is the code applied to the data's fingerprints, trailing zeros change
//! nothing, any damage within 16 adjacent bytes is caught, and other damage is missed once in 2^128. It guards
//! against accidents, not against someone who chooses the damage.
//!
//! m(z) divides z^128 + z^7 + z^2 + z + 1, whose coefficients are all ones. Long inputs are first folded modulo that
//! polynomial, which takes only XORs.

use std::sync::LazyLock;

use crate::{
    Program, Term,
    field::{inverse, mul},
};

/// m(z) without its leading z^16, lowest power first.
const MODULUS: [u8; 16] =
    [0x58, 0xf0, 0x52, 0xe9, 0xc8, 0x81, 0x3e, 0x8d, 0xa9, 0xf6, 0x15, 0x46, 0x13, 0x61, 0x89, 0x90];
/// How far below z^128 the other terms of the folding polynomial are.
const TAPS: [usize; 4] = [121, 126, 127, 128];
/// Squaring the folding polynomial only spreads its terms, so it folds at any power-of-two stride.
const STRIDES: [usize; 3] = [64, 16, 4];

struct Tables {
    /// What each overflowing coefficient of z^16 reduces to.
    overflow: [u128; 256],
    /// z^(2^i) and z^−(2^i).
    forward: [u128; 64],
    backward: [u128; 64],
    xor_five: Program,
}

static TABLES: LazyLock<Tables> = LazyLock::new(|| {
    let modulus = u128::from_le_bytes(MODULUS);
    let mut tables = Tables {
        overflow: std::array::from_fn(|factor| scale(modulus, factor as u8)),
        forward: [1 << 8; 64],
        backward: [scale(modulus >> 8 | 1 << 120, inverse(MODULUS[0])); 64],
        xor_five: Program::new(&[(0..5).map(|input| Term { input, coefficient: 1 }).collect()]),
    };
    for bit in 1..64 {
        tables.forward[bit] = tables.product(tables.forward[bit - 1], tables.forward[bit - 1]);
        tables.backward[bit] = tables.product(tables.backward[bit - 1], tables.backward[bit - 1]);
    }
    tables
});

fn scale(value: u128, factor: u8) -> u128 {
    u128::from_le_bytes(value.to_le_bytes().map(|coefficient| mul(factor, coefficient)))
}

impl Tables {
    fn times_z(&self, value: u128) -> u128 {
        value << 8 ^ self.overflow[(value >> 120) as usize]
    }

    fn product(&self, a: u128, b: u128) -> u128 {
        b.to_be_bytes().iter().fold(0, |sum, &coefficient| self.times_z(sum) ^ scale(a, coefficient))
    }

    fn shift(&self, value: u128, powers: &[u128; 64], places: u64) -> u128 {
        (0..64)
            .filter(|bit| value != 0 && places >> bit & 1 == 1)
            .fold(value, |value, bit| self.product(value, powers[bit]))
    }

    /// `bytes`, highest power first, modulo m(z).
    fn remainder(&self, bytes: &[u8], strides: &[usize]) -> u128 {
        match strides {
            [] => bytes.iter().fold(0, |sum, &byte| self.times_z(sum) ^ u128::from(byte)),
            [stride, rest @ ..] if bytes.len() > 256 * stride => self.remainder(&self.fold(bytes, *stride), rest),
            [_, rest @ ..] => self.remainder(bytes, rest),
        }
    }

    /// Long division by the folding polynomial, keeping only a sliding window of the quotient.
    fn fold(&self, bytes: &[u8], stride: usize) -> Vec<u8> {
        let (degree, run_bytes) = (128 * stride, TAPS[0] * stride);
        let step = |window: &[u8], at: usize, run: &[u8], output: &mut [u8]| {
            let [a, b, c, d] = TAPS.map(|tap| &window[at - tap * stride..][..run.len()]);
            self.xor_five.run(&[run, a, b, c, d], &mut [output]);
        };
        let (head, tail) = bytes.split_at(bytes.len() - degree);
        let (mut window, mut end) = (vec![0; 3 * degree], degree);
        for run in head.chunks(run_bytes) {
            if end + run.len() > window.len() {
                window.copy_within(end - degree..end, 0);
                end = degree;
            }
            let (quotient, free) = window.split_at_mut(end);
            step(quotient, end, run, &mut free[..run.len()]);
            end += run.len();
        }
        window.copy_within(end - degree..end, 0);
        window[degree..2 * degree].fill(0);
        let mut remainder = vec![0; degree];
        step(&window, degree, tail, &mut remainder);
        remainder
    }
}

/// The fingerprint of one subsymbol. The fingerprint of a sum is the sum of the fingerprints.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fingerprint(pub [u8; 16]);

impl Fingerprint {
    /// The fingerprint of these bytes.
    pub fn of(bytes: &[u8]) -> Self {
        let mut fingerprinter = Fingerprinter::default();
        fingerprinter.update(bytes);
        fingerprinter.finish()
    }

    /// The fingerprint of a whole shard, from those of its subsymbols. It is the same however the shard is cut.
    #[doc(hidden)]
    pub fn joined(subsymbols: &[Self], subsymbol_bytes: u64) -> Self {
        let join =
            |rest: u128, own: &Self| TABLES.shift(rest, &TABLES.backward, subsymbol_bytes) ^ u128::from_le_bytes(own.0);
        Self(subsymbols.iter().rev().fold(0, join).to_le_bytes())
    }

    pub(crate) fn plus(mut self, factor: u8, term: Self) -> Self {
        crate::field::add_scaled(&mut self.0, factor, &term.0);
        self
    }
}

/// Computes a [`Fingerprint`] of bytes that arrive in pieces.
#[derive(Clone, Debug, Default)]
pub struct Fingerprinter {
    remainder: u128,
    length: u64,
}

impl Fingerprinter {
    /// Takes the next bytes.
    pub fn update(&mut self, bytes: &[u8]) {
        let earlier = TABLES.shift(self.remainder, &TABLES.forward, bytes.len() as u64);
        self.remainder = earlier ^ TABLES.remainder(bytes, &STRIDES);
        self.length += bytes.len() as u64;
    }

    /// The fingerprint of all bytes so far.
    pub fn finish(&self) -> Fingerprint {
        Fingerprint(TABLES.shift(self.remainder, &TABLES.backward, self.length).to_le_bytes())
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;

    fn random(length: usize) -> Vec<u8> {
        StdRng::seed_from_u64(length as u64).random_iter().take(length).collect()
    }

    #[test]
    fn folding_agrees_with_plain_division() {
        for length in [0, 1, 16, 17, 1024, 1025, 4097, 16384, 16385, 24000, 100_003, 262_144] {
            let bytes = random(length);
            assert_eq!(TABLES.remainder(&bytes, &STRIDES), TABLES.remainder(&bytes, &[]), "{length}");
        }
    }

    #[test]
    fn the_modulus_is_irreducible() {
        // z has degree exactly 16 over GF(2^8): sixteen Frobenius steps return to it, and eight do not.
        let frobenius = |steps: usize| (0..8 * steps).fold(1 << 8, |value, _| TABLES.product(value, value));
        assert_eq!(frobenius(16), 1 << 8);
        assert_ne!(frobenius(8), 1 << 8);
    }

    #[test]
    fn it_is_linear_and_ignores_trailing_zeros_and_piece_boundaries() {
        let (long, short) = (random(70_001), random(333));
        let mut sum = long.clone();
        crate::field::add_scaled(&mut sum, 0x53, &short);
        let mut pieces = Fingerprinter::default();
        sum.chunks(20_000).for_each(|piece| pieces.update(piece));
        assert_eq!(pieces.finish(), Fingerprint::of(&long).plus(0x53, Fingerprint::of(&short)));
        assert_ne!(pieces.finish(), Fingerprint::of(&long));
    }

    #[test]
    fn it_can_be_joined_from_any_cut() {
        let bytes = random(1000);
        for length in [1000, 500, 334, 7] {
            let subsymbols = Vec::from_iter(bytes.chunks(length).map(Fingerprint::of));
            assert_eq!(Fingerprint::joined(&subsymbols, length as u64), Fingerprint::of(&bytes));
        }
    }

    #[test]
    fn every_flipped_byte_and_every_swap_shows() {
        let bytes = random(2000);
        let mut seen = std::collections::BTreeSet::from([Fingerprint::of(&bytes).0]);
        for place in 0..bytes.len() {
            let (mut flipped, mut rotated) = (bytes.clone(), bytes.clone());
            flipped[place] ^= 1;
            rotated.rotate_left(place);
            assert!(seen.insert(Fingerprint::of(&flipped).0));
            assert!(place == 0 || seen.insert(Fingerprint::of(&rotated).0));
        }
    }
}
