//! Taps: the packets that match a filter, for `trace` and `capture`.
//!
//! ```text
//! worker: Recorder --filter--> Tap --> session thread: text, JSON or pcapng --tap.sock--> command
//! ```
//!
//! While no tap is open, a worker tests one word for each burst. While one is, it copies frames into buffers that were
//! made beforehand, and waits for nobody: what finds no buffer is counted as lost. A tap closes with its connection.

mod command;
mod filter;
mod output;
mod pcapng;
mod record;
mod recorder;
mod session;
#[cfg(test)]
mod tests;
mod trace;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::sync::{Arc, PoisonError, RwLock};

use arrayvec::ArrayVec;
use crossbeam_queue::ArrayQueue;
use serde::{Deserialize, Serialize};

pub use self::command::{Capture, Trace};
pub use self::filter::Filter;
use self::filter::Sieve;
pub(crate) use self::output::Output;
use self::record::{HEADERS, Origin, Record};
pub use self::record::{Step, Witness};
pub use self::recorder::Recorder;
pub(crate) use self::session::serve;
use crate::tables::Tables;

const MOST_TAPS: usize = 4;
/// Records that a tap holds for its reader.
const BUFFERS: usize = 4096;
/// An Ethernet header and a tag.
const LINK: usize = 18;

/// What is asked of a tap.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Order {
    pub filter: Filter,
    pub format: Format,
    /// How many packets to show.
    pub count: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Format {
    Text,
    Json,
    Pcapng { snap: u32, received: bool, sent: bool },
}

impl Format {
    fn command(self) -> &'static str {
        if let Self::Pcapng { .. } = self { "capture" } else { "trace" }
    }
}

/// A filter, and the queue of what has passed it.
struct Tap {
    sieve: Sieve,
    format: Format,
    snap: usize,
    /// How many more packets it is to show. Workers that race take it below zero.
    wanted: AtomicI64,
    /// By port.
    lost: Box<[AtomicU64]>,
    free: ArrayQueue<Record>,
    full: ArrayQueue<Record>,
}

impl Tap {
    fn new(Order { filter, format, count }: &Order, tables: &Tables) -> Result<Self, String> {
        let snap = if let Format::Pcapng { snap, .. } = *format { snap as usize } else { HEADERS };
        let longest = tables.underlay.ports().iter().map(|port| usize::from(port.mtu) + LINK).max().unwrap_or(0);
        let (free, full) = (ArrayQueue::new(BUFFERS), ArrayQueue::new(BUFFERS));
        while free.push(Record::new(snap.min(longest))).is_ok() {}
        let wanted = count.and_then(|count| count.try_into().ok()).unwrap_or(i64::MAX).into();
        let lost = tables.underlay.ports().iter().map(|_| 0.into()).collect();
        Ok(Self { sieve: filter.resolve(tables)?, format: *format, snap, wanted, lost, free, full })
    }

    /// Runs on a worker.
    fn offer(&self, record: &Record, tables: &Tables) {
        let ports: ArrayVec<_, 2> = match self.format {
            Format::Text | Format::Json if record.origin == Origin::Piece => return,
            Format::Text | Format::Json => [record.port].into_iter().collect(),
            Format::Pcapng { .. } => pcapng::frames(self, record).map(|frame| frame.port).collect(),
        };
        if ports.is_empty() || self.wanted.load(Relaxed) <= 0 || !self.sieve.passes(record, tables) {
            return;
        }
        match self.free.pop() {
            Some(mut copy) => {
                self.wanted.fetch_sub(ports.len() as i64, Relaxed);
                copy.copy(record, self.snap);
                let _ = self.full.push(copy);
            }
            None => ports.iter().for_each(|&port| _ = self.lost[port].fetch_add(1, Relaxed)),
        }
    }
}

/// The taps that are open on a forwarder.
#[derive(Default)]
pub struct Taps {
    /// Zero while there are none, and else a number that changes with them.
    version: AtomicU64,
    /// How often they have changed, and which they are.
    open: RwLock<(u64, Vec<Arc<Tap>>)>,
    /// Whether packets have the times of a capture.
    is_replay: bool,
}

impl Taps {
    /// Those of a replay.
    pub(crate) fn for_replay() -> Self {
        Self { is_replay: true, ..Self::default() }
    }

    #[inline(always)]
    fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    /// A worker that finds them being changed does not wait, and asks again for its next burst.
    fn changed_since(&self, version: u64) -> Option<(u64, Vec<Arc<Tap>>)> {
        (self.version() != version).then(|| self.open.try_read().ok().map(|open| open.clone()))?
    }

    fn change<R>(&self, change: impl FnOnce(&mut Vec<Arc<Tap>>) -> R) -> R {
        let (changes, open) = &mut *self.open.write().unwrap_or_else(PoisonError::into_inner);
        let outcome = change(open);
        *changes += 1;
        self.version.store(if open.is_empty() { 0 } else { *changes }, Release);
        outcome
    }

    fn add(&self, tap: Arc<Tap>) -> Result<(), String> {
        self.change(|open| (open.len() < MOST_TAPS).then(|| open.push(tap)))
            .ok_or_else(|| format!("{MOST_TAPS} traces or captures are running already (end one of them)"))
    }

    fn remove(&self, tap: &Arc<Tap>) {
        self.change(|open| open.retain(|other| !Arc::ptr_eq(other, tap)));
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.open.read().unwrap_or_else(PoisonError::into_inner).1.len()
    }
}
