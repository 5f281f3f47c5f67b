//! Tunes the system's allocator for a process that moves data.

/// Does nothing but on glibc. To be called before any other thread is started.
///
/// Left alone, glibc hands each freed slice back to the kernel and faults the next one in, which slows a get by half.
/// It also gives each thread a heap, and every heap keeps its own peak, which doubles a put's memory.
pub fn tune_allocator() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        const CORES_PER_HEAP: usize = 4;
        let heaps = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(CORES_PER_HEAP));
        let settings =
            [(libc::M_ARENA_MAX, heaps as i32), (libc::M_MMAP_THRESHOLD, 8 << 20), (libc::M_TRIM_THRESHOLD, 64 << 20)];
        for (name, value) in settings {
            #[allow(unsafe_code)]
            // SAFETY: it takes two integers and no pointer, and refuses values that it cannot use.
            unsafe {
                libc::mallopt(name, value)
            };
        }
    }
}
