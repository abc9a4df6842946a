//! Traffic that runs while a test does something else.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use crate::wait_until;

/// A thread that sends round after round, until this is dropped.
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
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        if !thread::panicking() {
            self.thread.take().unwrap().join().expect("the traffic has failed");
        }
    }
}
