//! AVX-512 with GFNI. Its multiply instruction is tied to another polynomial, so products are 8×8 bit matrices.
#![allow(unsafe_op_in_unsafe_fn, reason = "each body is one instruction, under the contract of `Lanes`")]

use std::{arch::x86_64::*, ops::Range};

use super::{
    lanes::{self, Lanes},
    pass::{Pass, Table},
};
use crate::field::slow_mul;

/// Byte 7 − i of a matrix selects the input bits whose parity is output bit i.
pub static BIT_MATRICES: [u64; 256] = {
    let mut matrices = [0; 256];
    let mut index = 0;
    while index < 256 * 64 {
        let (coefficient, output_bit, input_bit) = (index / 64, index / 8 % 8, index % 8);
        let bit = slow_mul(coefficient as u8, 1 << input_bit) >> output_bit & 1;
        matrices[coefficient] |= (bit as u64) << (8 * (7 - output_bit) + input_bit);
        index += 1;
    }
    matrices
};

/// # Safety
/// See [`super::RunPass`].
#[target_feature(enable = "avx512f,avx512bw,gfni")]
pub unsafe fn run(pass: &Pass, inputs: &[*const u8], outputs: &[*mut u8], range: Range<usize>) {
    lanes::run::<Vector>(pass, inputs, outputs, range);
}

#[derive(Clone, Copy)]
struct Vector(__m512i);

impl Lanes for Vector {
    const BYTES: usize = 64;
    const ACCUMULATORS: usize = 24;
    type Operand = __m512i;
    type Factor = __m512i;

    #[inline(always)]
    unsafe fn zero() -> Self {
        Self(_mm512_setzero_si512())
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        Self(_mm512_loadu_si512(from.cast()))
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        _mm512_storeu_si512(to.cast(), self.0);
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        Self(_mm512_xor_si512(self.0, other.0))
    }

    #[inline(always)]
    unsafe fn operand(self) -> Self::Operand {
        self.0
    }

    #[inline(always)]
    unsafe fn factor(table: &Table) -> Self::Factor {
        _mm512_set1_epi64(BIT_MATRICES[usize::from(table.coefficient())] as i64)
    }

    #[inline(always)]
    unsafe fn add_product(self, factor: Self::Factor, operand: Self::Operand) -> Self {
        self.xor(Self(_mm512_gf2p8affine_epi64_epi8::<0>(operand, factor)))
    }
}
