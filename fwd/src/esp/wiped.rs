//! A home for ring's keys, which do not erase themselves as AWS-LC's do.
#![allow(unsafe_code)]

use std::mem::{MaybeUninit, needs_drop};
use std::ops::Deref;

/// A boxed value whose memory is overwritten before it is freed.
pub struct Wiped<T>(Box<MaybeUninit<T>>);

impl<T> Wiped<T> {
    pub fn new(value: T) -> Self {
        const { assert!(!needs_drop::<T>(), "what it points to would be neither erased nor freed") };
        Self(Box::new(MaybeUninit::new(value)))
    }
}

impl<T> Deref for Wiped<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: `new` has filled it, and only `drop` writes to it.
        unsafe { self.0.assume_init_ref() }
    }
}

impl<T> Drop for Wiped<T> {
    fn drop(&mut self) {
        // SAFETY: the range is the box's, and a `MaybeUninit` may hold anything.
        unsafe { libc::explicit_bzero(self.0.as_mut_ptr().cast(), size_of::<T>()) };
    }
}
