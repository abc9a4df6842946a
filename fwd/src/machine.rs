//! Hints to the CPU and to the allocator, which safe Rust has no words for. Neither changes what the program does.
#![allow(unsafe_code)]

use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};

/// Starts loading the cache line at `place`, which need not be valid.
#[inline(always)]
pub fn prefetch<T>(place: *const T) {
    // SAFETY: every x86-64 CPU has the instruction, which reads nothing and never faults.
    unsafe { _mm_prefetch(place.cast(), _MM_HINT_T0) }
}

/// Gives free memory back to the kernel. Reading a large config takes many times what is kept of it.
pub fn release_memory() {
    // SAFETY: it may be called at any time, from any thread.
    unsafe { libc::malloc_trim(0) };
}
