//! AVX-512 without GFNI: two table look-ups, added to the sum by one three-way XOR.
#![allow(unsafe_op_in_unsafe_fn, reason = "each body is one instruction, under the contract of `Lanes`")]

use std::{arch::x86_64::*, ops::Range};

use super::{
    lanes::{self, Lanes},
    pass::{Pass, Table},
};

/// The truth table of a ^ b ^ c.
const XOR3: i32 = 0x96;

/// # Safety
/// See [`super::RunPass`].
#[target_feature(enable = "avx512f,avx512bw")]
pub unsafe fn run(pass: &Pass, inputs: &[*const u8], outputs: &[*mut u8], range: Range<usize>) {
    lanes::run::<Vector>(pass, inputs, outputs, range);
}

#[derive(Clone, Copy)]
struct Vector(__m512i);

impl Lanes for Vector {
    const BYTES: usize = 64;
    const ACCUMULATORS: usize = 16;
    type Operand = [__m512i; 2];
    type Factor = [__m512i; 2];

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
        let mask = _mm512_set1_epi8(0x0f);
        [_mm512_and_si512(self.0, mask), _mm512_and_si512(_mm512_srli_epi16::<4>(self.0), mask)]
    }

    #[inline(always)]
    unsafe fn factor(table: &Table) -> Self::Factor {
        let [low, high] = &table.0;
        [
            _mm512_broadcast_i32x4(_mm_loadu_si128(low.as_ptr().cast())),
            _mm512_broadcast_i32x4(_mm_loadu_si128(high.as_ptr().cast())),
        ]
    }

    #[inline(always)]
    unsafe fn add_product(self, factor: Self::Factor, operand: Self::Operand) -> Self {
        let (low, high) = (_mm512_shuffle_epi8(factor[0], operand[0]), _mm512_shuffle_epi8(factor[1], operand[1]));
        Self(_mm512_ternarylogic_epi64::<XOR3>(self.0, low, high))
    }
}
