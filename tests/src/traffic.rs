//! Traffic that runs while a test does something else.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use crate::wait_until;

/// A thread that sends round after round, until [`Traffic::end`].
///
/// Merely to drop one fails the test. Variables are dropped last first, so it could outlive a peer that it depends on,
/// and fail only now and then.
pub struct Traffic {
    rounds: Arc<AtomicU32>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Traffic {
    /// Calls `round` with 0, 1 and so on. A panic there fails the test.
    pub fn repeat(mut round: impl FnMut(u32) + Send + 'static) -> Self {
        let (rounds, stop) = (Arc::<AtomicU32>::default(), Arc::<AtomicBool>::default());
        let mut traffic = Self { rounds: rounds.clone(), stop: stop.clone(), thread: None };
        traffic.thread = Some(thread::spawn(move || {
            while !stop.load(Relaxed) {
                round(rounds.load(Relaxed));
                rounds.fetch_add(1, Relaxed);
            }
        }));
        traffic.goes_on();
        traffic
    }

    /// Waits for some more rounds.
    #[track_caller]
    pub fn goes_on(&self) {
        let goal = self.rounds.load(Relaxed) + 4;
        wait_until("the traffic to go on", || {
            assert!(!self.thread.as_ref().unwrap().is_finished(), "the traffic has failed");
            self.rounds.load(Relaxed) >= goal
        });
    }

    /// Waits for some more rounds, and stops.
    #[track_caller]
    pub fn end(mut self) {
        self.goes_on();
        self.stop.store(true, Relaxed);
        self.thread.take().unwrap().join().expect("the traffic has failed");
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        assert!(self.thread.is_none() || thread::panicking(), "the traffic was never ended");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[should_panic = "never ended"]
    fn traffic_that_is_merely_dropped_fails_every_time() {
        drop(Traffic::repeat(|_| thread::yield_now()));
    }

    #[test]
    #[should_panic = "the traffic has failed"]
    fn a_round_that_fails_shows_at_the_end() {
        let is_broken = Arc::<AtomicBool>::default();
        let seen = is_broken.clone();
        let traffic = Traffic::repeat(move |_| assert!(!seen.load(Relaxed)));
        is_broken.store(true, Relaxed);
        traffic.end();
    }
}
