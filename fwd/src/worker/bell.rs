//! Wakes a thread that sleeps in `poll`, with a system call only if it really is asleep.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst, fence};

use rustix::event::{EventfdFlags, eventfd};

/// The bell of one thread.
#[derive(Debug)]
pub struct Bell {
    asleep: AtomicBool,
    event: OwnedFd,
}

impl Bell {
    /// One that has not rung.
    pub fn new() -> io::Result<Self> {
        Ok(Self { asleep: AtomicBool::new(false), event: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)? })
    }

    /// To be called after work has been left for the thread.
    #[inline]
    pub fn ring(&self) {
        fence(SeqCst);
        if self.asleep.swap(false, SeqCst) {
            let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
        }
    }

    /// Calls `sleep`, which is to wait until the bell is readable, unless the thread `has_work`.
    pub fn sleep(&self, has_work: impl FnOnce() -> bool, sleep: impl FnOnce(BorrowedFd<'_>)) {
        self.asleep.store(true, SeqCst);
        fence(SeqCst);
        if !has_work() {
            sleep(self.event.as_fd());
            let _ = rustix::io::read(&self.event, &mut [0; 8]);
        }
        self.asleep.store(false, SeqCst);
    }
}
