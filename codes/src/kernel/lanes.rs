//! The loop that every kernel shares, written over a vector type.

use std::ops::Range;

use super::pass::{MAX_OUTPUTS, Pass, Table};
use crate::field::mul;

/// How far ahead of its loads a sweep asks for memory. A wide code has more streams than the processor follows.
#[cfg(target_arch = "x86_64")]
const PREFETCH_BYTES: usize = 512;

/// A vector of field elements.
///
/// # Safety
/// Every method needs the implementation's instruction set. Loads and stores need `BYTES` valid bytes, at any alignment.
pub trait Lanes: Copy {
    const BYTES: usize;
    /// How many vectors of sums fit in registers beside the multiplication's own needs.
    const ACCUMULATORS: usize;
    /// A vector made ready to be multiplied several times.
    type Operand: Copy;
    /// A coefficient made ready to multiply several vectors.
    type Factor: Copy;

    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn xor(self, other: Self) -> Self;
    unsafe fn operand(self) -> Self::Operand;
    unsafe fn factor(table: &Table) -> Self::Factor;
    unsafe fn add_product(self, factor: Self::Factor, operand: Self::Operand) -> Self;
}

/// # Safety
/// See [`super::RunPass`].
#[inline(always)]
pub unsafe fn run<L: Lanes>(pass: &Pass, inputs: &[*const u8], outputs: &[*mut u8], range: Range<usize>) {
    macro_rules! for_outputs {
        ($($count:literal)*) => {
            match (pass.outputs.len(), pass.first_is_plain) {
                $(($count, true) => unrolled::<L, $count, true>(pass, inputs, outputs, range),
                  ($count, false) => unrolled::<L, $count, false>(pass, inputs, outputs, range),)*
                _ => unreachable!("a pass has 1 to {MAX_OUTPUTS} outputs"),
            }
        };
    }
    // SAFETY: the caller's promises are passed on.
    unsafe { for_outputs!(1 2 3 4 5 6) }
}

#[inline(always)]
unsafe fn unrolled<L: Lanes, const N: usize, const FIRST_IS_PLAIN: bool>(
    pass: &Pass,
    inputs: &[*const u8],
    outputs: &[*mut u8],
    range: Range<usize>,
) {
    // SAFETY: the caller's promises are passed on, and each sweep gets a range of at least one of its steps.
    unsafe {
        if range.len() < 4 * L::BYTES {
            bytewise(pass, inputs, outputs, range);
        } else if const { 4 * N <= L::ACCUMULATORS && (L::ACCUMULATORS >= 16 || N == 1) } {
            sweep::<L, N, 4, FIRST_IS_PLAIN>(pass, inputs, outputs, range);
        } else if const { 2 * N <= L::ACCUMULATORS } {
            sweep::<L, N, 2, FIRST_IS_PLAIN>(pass, inputs, outputs, range);
        } else {
            sweep::<L, N, 1, FIRST_IS_PLAIN>(pass, inputs, outputs, range);
        }
    }
}

/// Makes `N` outputs, `U` vectors at a time. Closures would lose the caller's target features, so there are none.
#[inline(always)]
#[allow(clippy::needless_range_loop)]
unsafe fn sweep<L: Lanes, const N: usize, const U: usize, const FIRST_IS_PLAIN: bool>(
    pass: &Pass,
    inputs: &[*const u8],
    outputs: &[*mut u8],
    range: Range<usize>,
) {
    let targets: [*mut u8; N] = std::array::from_fn(|place| outputs[pass.outputs[place]]);
    let (plain, single, shared) = (pass.plain.as_slice(), pass.single.as_slice(), pass.shared.as_slice());
    let (single_tables, shared_tables) = pass.tables.as_chunks::<N>().0.split_at(single.len());
    let last = range.end - U * L::BYTES;
    let mut at = range.start;
    // SAFETY: `at + U * L::BYTES` never passes the end of the range, over which the caller vouches for every pointer.
    unsafe {
        loop {
            let mut sums = [add_up::<L, U>(plain, inputs, at); N];
            for (input, tables) in single.iter().zip(single_tables) {
                let vectors = add_up::<L, U>(std::slice::from_ref(input), inputs, at);
                accumulate::<L, N, U, FIRST_IS_PLAIN>(&mut sums, vectors, tables);
            }
            for (group, tables) in shared.iter().zip(shared_tables) {
                accumulate::<L, N, U, FIRST_IS_PLAIN>(&mut sums, add_up::<L, U>(group, inputs, at), tables);
            }
            for place in 0..N {
                for (input, table) in &pass.lone[place] {
                    let (vectors, factor) = (add_up::<L, U>(std::slice::from_ref(input), inputs, at), L::factor(table));
                    for lane in 0..U {
                        sums[place][lane] = sums[place][lane].add_product(factor, vectors[lane].operand());
                    }
                }
                for lane in 0..U {
                    sums[place][lane].store(targets[place].add(at + lane * L::BYTES));
                }
            }
            if at == last {
                return;
            }
            // The last step overlaps the one before, and writes the same bytes again.
            at = last.min(at + U * L::BYTES);
        }
    }
}

#[inline(always)]
#[allow(clippy::needless_range_loop)]
unsafe fn add_up<L: Lanes, const U: usize>(chosen: &[usize], inputs: &[*const u8], at: usize) -> [L; U] {
    // SAFETY: the caller vouches for the chosen indices, and for `U` vectors from `at`.
    unsafe {
        let mut sum = [L::zero(); U];
        for &input in chosen {
            let from = inputs.get_unchecked(input).add(at);
            for lane in 0..U {
                #[cfg(target_arch = "x86_64")]
                if (lane * L::BYTES).is_multiple_of(64) {
                    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
                    _mm_prefetch::<_MM_HINT_T0>(from.wrapping_add(lane * L::BYTES + PREFETCH_BYTES).cast());
                }
                sum[lane] = sum[lane].xor(L::load(from.add(lane * L::BYTES)));
            }
        }
        sum
    }
}

#[inline(always)]
#[allow(clippy::needless_range_loop)]
unsafe fn accumulate<L: Lanes, const N: usize, const U: usize, const FIRST_IS_PLAIN: bool>(
    sums: &mut [[L; U]; N],
    vectors: [L; U],
    tables: &[Table; N],
) {
    // SAFETY: only registers are touched, and the caller vouches for the instruction set.
    unsafe {
        let mut operands = [vectors[0].operand(); U];
        for lane in 0..U {
            operands[lane] = vectors[lane].operand();
            if FIRST_IS_PLAIN {
                sums[0][lane] = sums[0][lane].xor(vectors[lane]);
            }
        }
        for place in usize::from(FIRST_IS_PLAIN)..N {
            let factor = L::factor(&tables[place]);
            for lane in 0..U {
                sums[place][lane] = sums[place][lane].add_product(factor, operands[lane]);
            }
        }
    }
}

/// For ranges too short for vectors.
unsafe fn bytewise(pass: &Pass, inputs: &[*const u8], outputs: &[*mut u8], range: Range<usize>) {
    for at in range {
        // SAFETY: `at` is in the range, over which the caller vouches for every pointer.
        let add_up = |chosen: &[usize]| chosen.iter().fold(0, |sum, &input| sum ^ unsafe { *inputs[input].add(at) });
        let mut sums = [add_up(&pass.plain); MAX_OUTPUTS];
        let groups = pass.single.iter().map(std::slice::from_ref).chain(pass.shared.iter().map(Vec::as_slice));
        for (chosen, tables) in groups.zip(pass.tables.chunks(pass.outputs.len())) {
            let value = add_up(chosen);
            sums.iter_mut().zip(tables).for_each(|(sum, table)| *sum ^= mul(table.coefficient(), value));
        }
        for ((&output, sum), lone) in pass.outputs.iter().zip(sums).zip(&pass.lone) {
            let sum = lone.iter().fold(sum, |sum, (input, table)| sum ^ mul(table.coefficient(), add_up(&[*input])));
            // SAFETY: as above.
            unsafe { *outputs[output].add(at) = sum };
        }
    }
}
