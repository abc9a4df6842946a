//! A worker's side of the counting. It fills a sheet, and exchanges that for a blank one without ever waiting.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;

use crossbeam_queue::{ArrayQueue, SegQueue};

use super::sheet::Sheet;
use super::tabs::Tabs;
use super::{Account, Counts};
use crate::stats::WorkerStats;

/// The entries of a sheet, which are all that a hash table with 2¹⁷ places takes.
const ROOM: usize = 114_688;
/// The sheets that a worker has besides the one that it fills.
const BLANKS: usize = 2;
/// The flows that are read between two bursts.
const SLICE: usize = 32;

/// Where one worker and the clerk leave things for each other.
#[derive(Debug)]
pub struct Desk {
    /// The clerk asks for all counts by raising the first, and has them when the second has caught up.
    asked: AtomicU64,
    answered: AtomicU64,
    blank: ArrayQueue<Sheet>,
    filled: SegQueue<Sheet>,
    /// A replay has no clerk, and so no blank sheet either.
    clerk: OnceLock<Thread>,
}

impl Default for Desk {
    fn default() -> Self {
        let (asked, answered, filled, clerk) = Default::default();
        Self { asked, answered, blank: ArrayQueue::new(BLANKS), filled, clerk }
    }
}

impl Desk {
    pub(super) fn staff(&self, clerk: Thread) {
        self.clerk.get_or_init(|| clerk);
        (0..BLANKS).for_each(|_| _ = self.blank.push(Sheet::ready(ROOM)));
    }

    pub(super) fn ask(&self) {
        self.asked.fetch_add(1, Release);
    }

    /// Once this holds, [`Desk::collect`] gives all that was counted before [`Desk::ask`].
    pub(super) fn has_answered(&self) -> bool {
        self.answered.load(Acquire) == self.asked.load(Acquire)
    }

    /// Has `read` empty each sheet that has been handed in by now.
    pub(super) fn collect(&self, mut read: impl FnMut(&mut Sheet)) {
        for mut sheet in std::iter::from_fn(|| self.filled.pop()).take(self.filled.len()) {
            read(&mut sheet);
            let _ = self.blank.push(sheet);
        }
    }

    fn wake_clerk(&self) {
        self.clerk.get().inspect(|clerk| clerk.unpark());
    }
}

/// Where one worker's counts gather.
pub struct Meter {
    stats: Arc<WorkerStats>,
    sheet: Sheet,
    tabs: Tabs,
    /// The request that is being answered, and the next place to read for it.
    answering: Option<(u64, usize)>,
}

impl Meter {
    /// The meter of the worker that has `stats`.
    pub fn new(stats: Arc<WorkerStats>) -> Self {
        Self { stats, sheet: Sheet::ready(ROOM), tabs: Tabs::default(), answering: None }
    }

    /// Adds to an account.
    #[inline]
    pub fn add(&mut self, account: Account, counts: Counts) {
        self.sheet.add(account, counts);
        if self.sheet.is_heavy() {
            self.exchange();
        }
    }

    /// Adds to the accounts of one burst, which are likely to come again. Their lookups overlap.
    #[inline]
    pub(crate) fn add_burst<'a>(&mut self, all: impl Iterator<Item = (&'a Account, Counts)> + Clone) {
        all.clone().for_each(|(account, _)| self.tabs.prefetch(account));
        for (account, counts) in all {
            if !self.tabs.add(account, counts) {
                self.add(*account, counts);
            }
        }
    }

    /// Returns whether there was a blank sheet.
    #[cold]
    fn exchange(&mut self) -> bool {
        self.stats.desk.blank.pop().map(|blank| self.hand_in(blank)).is_some()
    }

    fn hand_in(&mut self, blank: Sheet) {
        self.stats.desk.filled.push(std::mem::replace(&mut self.sheet, blank));
        self.stats.desk.wake_clerk();
    }

    /// Does a slice of the work that the clerk has asked for, and returns whether there was any that could be done.
    /// `take` empties one of the `places` at which the worker counts.
    #[inline(always)]
    pub fn answer(&mut self, places: usize, take: impl FnMut(usize) -> Option<(Account, Counts)>) -> bool {
        !self.stats.desk.has_answered() && self.read_slice(places, take)
    }

    #[inline(never)]
    fn read_slice(&mut self, places: usize, mut take: impl FnMut(usize) -> Option<(Account, Counts)>) -> bool {
        // Counts are safe where they are, so there is no need to fold any.
        if self.sheet.is_heavy() && !self.exchange() {
            return false;
        }
        let (request, start) = self.answering.unwrap_or_else(|| (self.stats.desk.asked.load(Acquire), 0));
        // The tabs come first, and always count for as many places, since there may be more of the others by the next slice.
        let start = if self.tabs.is_unused() { start.max(Tabs::PLACES) } else { start };
        let (last, end) = (Tabs::PLACES + places, start + SLICE);
        for place in start..end.min(last) {
            let taken = place.checked_sub(Tabs::PLACES).map_or_else(|| self.tabs.take(place), &mut take);
            taken.into_iter().for_each(|(account, counts)| self.add(account, counts));
        }
        self.answering = Some((request, end.min(last)));
        if end < last {
            return true;
        }
        let is_done = self.sheet.is_empty() || self.exchange();
        if is_done {
            self.answering = None;
            self.stats.desk.answered.store(request, Release);
            self.stats.desk.wake_clerk();
        }
        is_done
    }

    /// Hands in all the counts of a worker that stops, on as many new sheets as that takes.
    pub fn close(&mut self, counts: impl IntoIterator<Item = (Account, Counts)>) {
        let mut tabs = std::mem::take(&mut self.tabs);
        for (account, counts) in (0..Tabs::PLACES).filter_map(|place| tabs.take(place)).chain(counts) {
            if self.sheet.is_heavy() {
                self.hand_in(Sheet::new(ROOM));
            }
            self.sheet.add(account, counts);
        }
        self.hand_in(Sheet::ready(ROOM));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::super::{Holder, Leg};
    use super::*;

    #[test]
    fn every_sa_is_counted_in_full_though_some_find_no_tab() {
        let stats = Arc::new(WorkerStats::new(1));
        stats.desk.staff(std::thread::current());
        let mut meter = Meter::new(stats.clone());
        let account = |spi: u32| {
            let to = Some(spi.to_be_bytes().into());
            Account { holder: Holder::new("corp", 1), leg: Leg::Encrypted, from: None, to, spi }
        };
        let accounts = Vec::from_iter((1..=20_000).map(account));
        for is_closing in [false, true] {
            (0..2).for_each(|_| meter.add_burst(accounts.iter().map(|it| (it, Counts(1, it.spi.into())))));
            assert!(!meter.sheet.is_empty(), "all have found a tab");
            stats.desk.ask();
            if is_closing {
                meter.close([]);
            } else {
                while meter.answer(0, |_| None) {}
            }
            let mut found = HashMap::<Account, Counts>::new();
            stats.desk.collect(|sheet| sheet.drain().for_each(|(it, counts)| *found.entry(it).or_default() += counts));
            assert!(found == accounts.iter().map(|&it| (it, Counts(2, 2 * u64::from(it.spi)))).collect());
        }
    }
}
