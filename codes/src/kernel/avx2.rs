//! AVX2: a product is two table look-ups, one for each nibble.
#![allow(unsafe_op_in_unsafe_fn, reason = "each body is one instruction, under the contract of `Lanes`")]

use std::{arch::x86_64::*, ops::Range};

use super::{
    lanes::{self, Lanes},
    pass::{Pass, Table},
};

/// # Safety
/// See [`super::RunPass`].
#[target_feature(enable = "avx2")]
pub unsafe fn run(pass: &Pass, inputs: &[*const u8], outputs: &[*mut u8], range: Range<usize>) {
    lanes::run::<Vector>(pass, inputs, outputs, range);
}

#[derive(Clone, Copy)]
struct Vector(__m256i);

impl Lanes for Vector {
    const BYTES: usize = 32;
    const ACCUMULATORS: usize = 12;
    type Operand = [__m256i; 2];
    type Factor = [__m256i; 2];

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
        let mask = _mm256_set1_epi8(0x0f);
        [_mm256_and_si256(self.0, mask), _mm256_and_si256(_mm256_srli_epi16::<4>(self.0), mask)]
    }

    #[inline(always)]
    unsafe fn factor(table: &Table) -> Self::Factor {
        let [low, high] = &table.0;
        [
            _mm256_broadcastsi128_si256(_mm_loadu_si128(low.as_ptr().cast())),
            _mm256_broadcastsi128_si256(_mm_loadu_si128(high.as_ptr().cast())),
        ]
    }

    #[inline(always)]
    unsafe fn add_product(self, factor: Self::Factor, operand: Self::Operand) -> Self {
        self.xor(Self(_mm256_shuffle_epi8(factor[0], operand[0]))).xor(Self(_mm256_shuffle_epi8(factor[1], operand[1])))
    }
}
