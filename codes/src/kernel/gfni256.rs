//! GFNI on 256-bit vectors, for processors that have it without AVX-512.
#![allow(unsafe_op_in_unsafe_fn, reason = "each body is one instruction, under the contract of `Lanes`")]

use std::{arch::x86_64::*, ops::Range};

use super::{
    gfni::BIT_MATRICES,
    lanes::{self, Lanes},
    pass::{Pass, Table},
};

/// # Safety
/// See [`super::RunPass`].
#[target_feature(enable = "avx2,gfni")]
pub unsafe fn run(pass: &Pass, inputs: &[*const u8], outputs: &[*mut u8], range: Range<usize>) {
    lanes::run::<Vector>(pass, inputs, outputs, range);
}

#[derive(Clone, Copy)]
struct Vector(__m256i);

impl Lanes for Vector {
    const BYTES: usize = 32;
    const ACCUMULATORS: usize = 12;
    type Operand = __m256i;
    type Factor = __m256i;

    #[inline(always)]
    unsafe fn zero() -> Self {
        Self(_mm256_setzero_si256())
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        Self(_mm256_loadu_si256(from.cast()))
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        _mm256_storeu_si256(to.cast(), self.0);
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        Self(_mm256_xor_si256(self.0, other.0))
    }

    #[inline(always)]
    unsafe fn operand(self) -> Self::Operand {
        self.0
    }

    #[inline(always)]
    unsafe fn factor(table: &Table) -> Self::Factor {
        _mm256_set1_epi64x(BIT_MATRICES[usize::from(table.coefficient())] as i64)
    }

    #[inline(always)]
    unsafe fn add_product(self, factor: Self::Factor, operand: Self::Operand) -> Self {
        self.xor(Self(_mm256_gf2p8affine_epi64_epi8::<0>(operand, factor)))
    }
}
