//! When each device last had more waiting than its workers could take.
//!
//! Probes and ARP share the receive queues with traffic, and a queue that overflows loses them too. A neighbour's
//! silence is then this node's fault, and is forgiven for a while. Not every driver counts what it loses, so the sign is
//! an unbroken run of full bursts.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{MILLISECOND, Nanos};

/// Devices beyond so many share their places.
const PLACES: usize = 64;

/// The times, by device. Zero is never.
#[derive(Debug)]
pub struct Backlogs([AtomicU64; PLACES]);

impl Default for Backlogs {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU64::new(0)))
    }
}

impl Backlogs {
    /// So many full bursts in a row are half a queue.
    pub const RUN: u32 = 16;

    /// `device` has a backlog. It writes seldom, so that workers can share the cache line.
    #[cold]
    pub fn note(&self, device: usize, now: Nanos) {
        let last = &self.0[device % PLACES];
        if now >= last.load(Relaxed) + MILLISECOND {
            last.store(now, Relaxed);
        }
    }

    /// Whether `device` has had one after `time`.
    pub fn since(&self, device: usize, time: Nanos) -> bool {
        self.0[device % PLACES].load(Relaxed) > time
    }
}
