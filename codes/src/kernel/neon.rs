//! NEON, which every 64-bit ARM processor has: a product is two table look-ups, one for each nibble.
#![allow(unsafe_op_in_unsafe_fn, reason = "each body is one instruction, under the contract of `Lanes`")]

use std::{arch::aarch64::*, ops::Range};

use super::{
    lanes::{self, Lanes},
    pass::{Pass, Table},
};

/// # Safety
/// See [`super::RunPass`].
#[target_feature(enable = "neon")]
pub unsafe fn run(pass: &Pass, inputs: &[*const u8], outputs: &[*mut u8], range: Range<usize>) {
    lanes::run::<Vector>(pass, inputs, outputs, range);
}

#[derive(Clone, Copy)]
struct Vector(uint8x16_t);

impl Lanes for Vector {
    const BYTES: usize = 16;
    const ACCUMULATORS: usize = 20;
    type Operand = [uint8x16_t; 2];
    type Factor = [uint8x16_t; 2];

    #[inline(always)]
    unsafe fn zero() -> Self {
        Self(vdupq_n_u8(0))
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        Self(vld1q_u8(from))
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        vst1q_u8(to, self.0);
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        Self(veorq_u8(self.0, other.0))
    }

    #[inline(always)]
    unsafe fn operand(self) -> Self::Operand {
        [vandq_u8(self.0, vdupq_n_u8(0x0f)), vshrq_n_u8::<4>(self.0)]
    }

    #[inline(always)]
    unsafe fn factor(table: &Table) -> Self::Factor {
        [vld1q_u8(table.0[0].as_ptr()), vld1q_u8(table.0[1].as_ptr())]
    }

    #[inline(always)]
    unsafe fn add_product(self, factor: Self::Factor, operand: Self::Operand) -> Self {
        self.xor(Self(vqtbl1q_u8(factor[0], operand[0]))).xor(Self(vqtbl1q_u8(factor[1], operand[1])))
    }
}
