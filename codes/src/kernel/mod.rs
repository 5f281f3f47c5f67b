//! Multiplies a sparse matrix by long rows of bytes.
//!
//! The matrix is compiled into passes. A pass keeps several outputs in registers while it reads each of their inputs
//! once. Where there are several passes they take turns on a tile that fits the cache, so memory is still read once.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(target_arch = "x86_64")]
mod gfni;
#[cfg(target_arch = "x86_64")]
mod gfni256;
mod lanes;
#[cfg(target_arch = "aarch64")]
mod neon;
mod pass;
mod portable;
#[cfg(test)]
mod tests;

use std::ops::Range;

use pass::Pass;
pub use pass::Term;

/// What all inputs of one tile may add up to: half of a small L2 cache.
const TILE_BUDGET_BYTES: usize = 256 << 10;

/// Runs a pass over a range of every input and output.
///
/// # Safety
/// The processor has the kernel's instructions. Each pointer that the pass names is valid over the range, and no
/// output overlaps an input or another output.
type RunPass = unsafe fn(&Pass, &[*const u8], &[*mut u8], Range<usize>);

/// An implementation of the arithmetic that this processor can run.
#[derive(Clone, Copy, Debug)]
pub struct Kernel {
    name: &'static str,
    run: RunPass,
}

impl Kernel {
    /// Every kernel that runs here, fastest first.
    pub fn available() -> Vec<Self> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        {
            let has_avx512 = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
            if has_avx512 && is_x86_feature_detected!("gfni") {
                kernels.push(Self { name: "avx512-gfni", run: gfni::run });
            }
            if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("gfni") {
                kernels.push(Self { name: "avx2-gfni", run: gfni256::run });
            }
            if has_avx512 {
                kernels.push(Self { name: "avx512", run: avx512::run });
            }
            if is_x86_feature_detected!("avx2") {
                kernels.push(Self { name: "avx2", run: avx2::run });
            }
        }
        #[cfg(target_arch = "aarch64")]
        if std::arch::is_aarch64_feature_detected!("neon") {
            kernels.push(Self { name: "neon", run: neon::run });
        }
        kernels.push(Self { name: "portable", run: portable::run });
        kernels
    }

    /// The fastest kernel that runs here.
    pub fn best() -> Self {
        Self::available()[0]
    }

    /// The name of its instruction set.
    pub fn name(self) -> &'static str {
        self.name
    }
}

/// A matrix, compiled for a kernel.
#[derive(Clone, Debug)]
pub struct Program {
    kernel: Kernel,
    passes: Vec<Pass>,
    input_count: usize,
    output_count: usize,
}

impl Program {
    /// Compiles `rows` for the fastest kernel.
    pub fn new(rows: &[Vec<Term>]) -> Self {
        Self::with_kernel(rows, Kernel::best())
    }

    /// Compiles `rows` for the given kernel.
    pub fn with_kernel(rows: &[Vec<Term>], kernel: Kernel) -> Self {
        let input_count = rows.iter().flatten().map(|term| term.input + 1).max().unwrap_or(0);
        Self { kernel, passes: pass::compile(rows, input_count), input_count, output_count: rows.len() }
    }

    /// Overwrites each output with its row's sum of the inputs.
    ///
    /// # Panics
    /// If an input is missing, if there is not one output for each row, or if the lengths differ.
    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert!(inputs.len() >= self.input_count && outputs.len() == self.output_count, "wrong number of buffers");
        let Some(length) = outputs.first().map(|output| output.len()) else { return };
        let mut lengths = inputs.iter().map(|input| input.len()).chain(outputs.iter().map(|output| output.len()));
        assert!(lengths.all(|other| other == length), "buffers differ in length");

        let sources: Vec<*const u8> = inputs.iter().map(|input| input.as_ptr()).collect();
        let targets: Vec<*mut u8> = outputs.iter_mut().map(|output| output.as_mut_ptr()).collect();
        let tile_bytes = match self.passes.len() {
            1 => length,
            _ => (TILE_BUDGET_BYTES / self.input_count.max(1)).next_multiple_of(4096).max(4096),
        };
        let mut start = 0;
        while start < length {
            // The last tile takes the remainder, so that none is too short for a vector.
            let end = if length - start < 2 * tile_bytes { length } else { start + tile_bytes };
            for pass in &self.passes {
                // SAFETY: a `Kernel` exists only if the processor has it. The asserts above cover every index in the
                // pass and every byte in the range, and outputs are exclusive borrows.
                unsafe { (self.kernel.run)(pass, &sources, &targets, start..end) };
            }
            start = end;
        }
    }
}
