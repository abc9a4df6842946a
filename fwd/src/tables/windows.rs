//! All replay windows. Workers add them when they set up a flow; the control thread takes idle ones away.
//!
//! A window is found by the names of its SA, so it outlives a reload, a withdrawal and the flow cache. A window in use
//! is never given to another SA: a sender that has its allowance gets no more until some of its own fall idle.
//!
//! An idle window goes at once if its packets passed only under derived keys that this node can never have again, since
//! no replay of them would get past the MAC.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crossbeam_skiplist::SkipMap;
use stitch_shared::config::Forwarder;
use stitch_shared::id::{NodeId, Vni};
use stitch_shared::state::Key;

use super::window::Window;
use crate::{Nanos, SECOND};

/// A window that has not moved for this long belongs to an SA that was replaced.
const IDLE: Nanos = 2 * 3600 * SECOND;
/// The same, for a sender that has used half its allowance.
const IDLE_WHEN_CROWDED: Nanos = 60 * SECOND;

/// The SA that a window belongs to, as one sender sends it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WindowKey {
    /// First, because it is the cheapest to compare and the likeliest to differ.
    pub spi: u32,
    /// The previous hop.
    pub sender: Key,
    /// The tenant.
    pub tenant: Vni,
    /// The endpoint's ID, however the packet named it.
    pub endpoint: NodeId,
    /// The Originator, if the sender is a gateway.
    pub originator: Option<IpAddr>,
    /// The Includes met so far, if the sender is a gateway: a path may cross a link again once it has met another.
    pub visited: u16,
}

#[derive(Debug)]
struct Entry {
    window: Window,
    first: u32,
    /// How many windows the sender has for the tenant.
    used: Arc<AtomicU32>,
    /// The window's progress at the last sweep, and since when it has stood there.
    progress: AtomicU64,
    since: AtomicU64,
    /// The latest generation of this node's keys that may have let a packet in, or the most if they were not derived.
    generation: AtomicU64,
}

/// The table.
#[derive(Debug)]
pub struct Windows {
    size: u32,
    per_edge: AtomicU32,
    per_gateway: AtomicU32,
    entries: SkipMap<WindowKey, Entry>,
    /// A gateway has its allowance for each tenant, so that one tenant's SAs cannot shut another's out.
    used: SkipMap<(Key, Vni), Arc<AtomicU32>>,
}

impl Windows {
    /// The table that `config` asks for: `current` if its windows have the right size, and none if the check is off.
    pub fn configure(current: Option<&Arc<Self>>, config: &Forwarder) -> Option<Arc<Self>> {
        let size = Some(config.replay_window).filter(|&size| size > 0)?;
        let windows = current.filter(|windows| windows.size == size).cloned().unwrap_or_else(|| {
            let (per_edge, per_gateway) = Default::default();
            Arc::new(Self { size, per_edge, per_gateway, entries: SkipMap::new(), used: SkipMap::new() })
        });
        windows.per_edge.store(config.replay_windows_per_edge, Relaxed);
        windows.per_gateway.store(config.replay_windows_per_gateway, Relaxed);
        Some(windows)
    }

    /// The window for `key`, made at `sequence` if it is new. `None` if the sender may have no more.
    pub fn get(&self, key: WindowKey, sequence: u32) -> Option<Window> {
        self.get_under(key, sequence, None)
    }

    /// The same, for packets that pass under derived keys of this node's `generation` or an earlier one.
    pub fn get_under(&self, key: WindowKey, sequence: u32, generation: Option<u64>) -> Option<Window> {
        let join = |entry: &Entry| {
            entry.generation.fetch_max(generation.unwrap_or(u64::MAX), Relaxed);
            entry.window.clone()
        };
        if let Some(entry) = self.entries.get(&key) {
            return Some(join(entry.value()));
        }
        let used = self.used.get_or_insert_with((key.sender, key.tenant), Arc::default).value().clone();
        let allowance = self.allowance(key.sender);
        used.fetch_update(Relaxed, Relaxed, |used| (used < allowance).then(|| used + 1)).ok()?;

        let window = Window::new(self.size, sequence);
        let (progress, since, generation) = Default::default();
        let entry = Entry { window: window.clone(), first: sequence, used: used.clone(), progress, since, generation };
        let winner = join(self.entries.get_or_insert(key, entry).value());
        if !winner.is(&window) {
            used.fetch_sub(1, Relaxed);
        }
        Some(winner)
    }

    fn allowance(&self, sender: Key) -> u32 {
        match sender {
            Key::Gateway(_) => self.per_gateway.load(Relaxed),
            _ => self.per_edge.load(Relaxed),
        }
    }

    /// How many windows there are.
    pub fn count(&self) -> usize {
        self.entries.len()
    }

    /// Frees the windows that have been idle for long. Call it every [`Windows::SWEEP_PERIOD`].
    pub fn sweep(&self, now: Nanos) {
        self.sweep_knowing(now, |_| None);
    }

    /// The same, given the `oldest` generation of the derived keys that each sender may still use.
    pub(super) fn sweep_knowing(&self, now: Nanos, oldest: impl Fn(Key) -> Option<u64>) {
        for found in &self.entries {
            let entry = found.value();
            let progress = entry.window.progress();
            if entry.progress.swap(progress, Relaxed) != progress {
                entry.since.store(now, Relaxed);
            }
            let crowded = entry.used.load(Relaxed) > self.allowance(found.key().sender) / 2;
            let idle = now.saturating_sub(entry.since.load(Relaxed));
            let is_spent = || idle > 0 && oldest(found.key().sender) > Some(entry.generation.load(Relaxed));
            if (idle >= if crowded { IDLE_WHEN_CROWDED } else { IDLE } || is_spent()) && found.remove() {
                entry.window.retire();
                entry.used.fetch_sub(1, Relaxed);
            }
        }
        for unused in self.used.iter().filter(|used| Arc::strong_count(used.value()) == 1) {
            unused.remove();
        }
    }

    /// How often to sweep.
    pub const SWEEP_PERIOD: Nanos = 20 * SECOND;

    /// Puts every window back to how it began, so that a capture can be played again. No worker may be running.
    pub fn rewind(&self) {
        self.entries.iter().for_each(|entry| entry.value().window.rewind(entry.value().first));
    }
}
