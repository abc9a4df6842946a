//! Runs each worker on a thread that is pinned to its CPU.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Context;

use super::Worker;
use crate::dpdk::Eal;
use crate::tables::Tables;
use crate::tables::published::Published;
use crate::{Nanos, nanos};

/// An idle worker polls on for this long, and then sleeps for a quarter of the time that it has been idle.
const SPIN: Nanos = 100_000;
/// A queue of 1,024 fills in this time at a million packets a second. Ports that go from nothing to more need `spin`.
const LONGEST_SLEEP: Nanos = 1_000_000;

/// What the control thread tells all workers.
#[derive(Debug, Default)]
pub struct Signals {
    /// Never sleep.
    pub spin: AtomicBool,
    stop: AtomicBool,
}

/// The running workers. Dropping this stops them, each after its present burst.
pub struct Crew {
    /// Their orders.
    pub signals: Arc<Signals>,
    eal: Eal,
    tables: Arc<Published<Tables>>,
    epoch: Instant,
    threads: Vec<JoinHandle<()>>,
}

impl Crew {
    /// No workers yet.
    pub fn new(eal: Eal, tables: Arc<Published<Tables>>) -> Self {
        Self { signals: Arc::default(), eal, tables, epoch: Instant::now(), threads: Vec::new() }
    }

    /// When the workers' clock began.
    pub fn epoch(&self) -> Instant {
        self.epoch
    }

    /// Starts a worker on `cpu`. It is made there, so that its memory is on that CPU's NUMA node.
    pub fn start(&mut self, cpu: usize, make: impl FnOnce() -> Worker + Send + 'static) -> anyhow::Result<()> {
        let (eal, tables, signals, epoch) = (self.eal, self.tables.clone(), self.signals.clone(), self.epoch);
        let (started, outcome) = mpsc::channel();
        let thread = thread::Builder::new().name(format!("worker-{}", self.threads.len())).spawn(move || {
            match eal.adopt_thread(cpu).map(|()| make()) {
                Ok(worker) => {
                    let _ = started.send(Ok(()));
                    run(worker, &tables, &signals, epoch);
                }
                Err(error) => _ = started.send(Err(error)),
            }
        });
        self.threads.push(thread.context("cannot start a worker")?);
        Ok(outcome.recv()??)
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        self.signals.stop.store(true, Relaxed);
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}

fn run(mut worker: Worker, tables: &Published<Tables>, signals: &Signals, epoch: Instant) {
    let (tables, mut busy_at) = (tables.handle(), 0);
    while !signals.stop.load(Relaxed) {
        let now = nanos(epoch.elapsed());
        if tables.read(|tables| worker.poll(tables, now, &mut ())) {
            busy_at = now;
        } else if now - busy_at > SPIN && !signals.spin.load(Relaxed) {
            thread::sleep(Duration::from_nanos(((now - busy_at) / 4).min(LONGEST_SLEEP)));
        }
    }
}
