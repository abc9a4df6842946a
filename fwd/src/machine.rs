//! Hints to the CPU and to the allocator, which safe Rust has no words for. None changes what the program does.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

const LINE: usize = 64;
const HUGEPAGE: usize = 2 << 20;

/// Starts loading the cache line at `place`, which need not be valid.
#[inline(always)]
pub fn prefetch<T>(place: *const T) {
    // SAFETY: every x86-64 CPU has the instruction, which reads nothing and never faults.
    unsafe { _mm_prefetch(place.cast(), _MM_HINT_T0) }
}

/// The same for every line that the `T` at `place` may touch.
#[inline(always)]
pub fn prefetch_whole<T>(place: *const T) {
    let last = size_of::<T>().saturating_sub(1);
    (0..last).step_by(LINE).chain([last]).for_each(|at| prefetch(place.cast::<u8>().wrapping_add(at)));
}

/// Gives free memory back to the kernel. Reading a large config takes many times what is kept of it.
pub fn release_memory() {
    // SAFETY: it may be called at any time, from any thread.
    unsafe { libc::malloc_trim(0) };
}

/// An array that fills up to a fixed capacity, in transparent hugepages if the kernel has any. Random access to
/// megabytes of small pages spends more time on the TLB than on the data. Memory is touched only as it fills.
pub struct HugeArray<T> {
    start: NonNull<T>,
    len: usize,
    capacity: usize,
    layout: Layout,
}

// SAFETY: it owns its elements, as a `Vec` does.
unsafe impl<T: Send> Send for HugeArray<T> {}

impl<T> HugeArray<T> {
    pub fn new(capacity: usize) -> Self {
        let layout = Layout::array::<T>(capacity.max(1)).and_then(|layout| layout.align_to(HUGEPAGE));
        let layout =
            layout.ok().filter(|layout| layout.size() > 0).expect("the capacity is bounded, and `T` has a size");
        // SAFETY: the size is not zero.
        let start = NonNull::new(unsafe { alloc::alloc(layout) }).unwrap_or_else(|| alloc::handle_alloc_error(layout));
        // SAFETY: the range is ours, and this advice leaves its contents alone.
        unsafe { libc::madvise(start.as_ptr().cast(), layout.size(), libc::MADV_HUGEPAGE) };
        Self { start: start.cast(), len: 0, capacity, layout }
    }

    /// Returns the index of `value`, or `value` itself if the array is full.
    pub fn push(&mut self, value: T) -> Result<usize, T> {
        if self.len == self.capacity {
            return Err(value);
        }
        // SAFETY: the place lies within the allocation, and holds nothing yet.
        unsafe { self.start.add(self.len).write(value) };
        self.len += 1;
        Ok(self.len - 1)
    }
}

impl<T> Deref for HugeArray<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the first `len` elements have been written.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T> DerefMut for HugeArray<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl<T> Drop for HugeArray<T> {
    fn drop(&mut self) {
        // SAFETY: the elements are not used again, and the memory was allocated with this layout.
        unsafe {
            std::ptr::drop_in_place::<[T]>(&mut **self);
            alloc::dealloc(self.start.as_ptr().cast(), self.layout);
        }
    }
}
