//! Any processor: eight bytes to a word, and one table look-up for each product.

use std::ops::Range;

use super::{
    lanes::{self, Lanes},
    pass::{Pass, Table},
};
use crate::field::PRODUCTS;

/// # Safety
/// See [`super::RunPass`].
pub unsafe fn run(pass: &Pass, inputs: &[*const u8], outputs: &[*mut u8], range: Range<usize>) {
    // SAFETY: the caller's promises are passed on.
    unsafe { lanes::run::<u64>(pass, inputs, outputs, range) }
}

impl Lanes for u64 {
    const BYTES: usize = 8;
    const ACCUMULATORS: usize = 4;
    type Operand = [u8; 8];
    type Factor = &'static [u8; 256];

    unsafe fn zero() -> Self {
        0
    }

    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller vouches for eight bytes.
        unsafe { from.cast::<Self>().read_unaligned() }
    }

    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller vouches for eight bytes.
        unsafe { to.cast::<Self>().write_unaligned(self) }
    }

    unsafe fn xor(self, other: Self) -> Self {
        self ^ other
    }

    unsafe fn operand(self) -> Self::Operand {
        self.to_ne_bytes()
    }

    unsafe fn factor(table: &Table) -> Self::Factor {
        &PRODUCTS[usize::from(table.coefficient())]
    }

    unsafe fn add_product(self, factor: Self::Factor, operand: Self::Operand) -> Self {
        self ^ Self::from_ne_bytes(operand.map(|byte| factor[usize::from(byte)]))
    }
}
