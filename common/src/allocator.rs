//! Tunes the system's allocator for a process that moves data.

/// Up to twice this is kept, which covers what a degraded get frees at once.
const THRESHOLD_BYTES: usize = 16 << 20;

/// Stops glibc from handing each freed slice back to the kernel, and faulting the next one in, which slows a get by half.
///
/// Freeing one large block raises its threshold for that to the block's size: see mallopt(3). Allocators with a heap for
/// each thread are as fast, but kept over twice the memory that a coordinator had in use.
pub fn keep_freed_buffers() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(THRESHOLD_BYTES)));
}
