//! One replay window, which any number of workers use at once without a lock.
//!
//! Sequence numbers are extended to 64 bits, counting their wraps. Each slot holds the bits for 32 consecutive numbers
//! beside a tag that says which 32, so moving the window clears nothing: a slot with another tag is simply empty.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

const PER_SLOT: u64 = 32;
const LAP: u64 = 1 << 32;

/// What a window makes of a packet that is older than all that it remembers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TooOld {
    /// The numbers are authenticated, so it is a replay.
    Refuse,
    /// The jump that moved the window may have been forged, so start again from this packet.
    Restart,
}

/// The sequence numbers seen of one SA. Clones are the same window.
///
/// It is one allocation, so that a worker knows where a number's slot is without first waiting for the header.
#[derive(Clone, Debug)]
pub struct Window(Arc<[AtomicU64]>);

/// The highest number accepted. It only grows, and does so before a slot takes a newer tag.
const TOP: usize = 0;
/// The size in packets, with [`RETIRED`].
const SIZE: usize = 1;
const RETIRED: u64 = 1 << 32;
/// The slots follow. There is a power of two of them.
const SLOTS: usize = 2;

impl Window {
    /// A window of `size` packets that has seen nothing, for an SA that is now at `first`.
    pub fn new(size: u32, first: u32) -> Self {
        Self::starting_at(size, first.into())
    }

    /// The same for ESP, which knows its whole sequence numbers.
    pub fn starting_at(size: u32, first: u64) -> Self {
        let slots = (u64::from(size).div_ceil(PER_SLOT) + 1).next_power_of_two();
        let header = [LAP + first, size.into()];
        Self(header.into_iter().chain((0..slots).map(|_| 0)).map(AtomicU64::new).collect())
    }

    /// Whether `other` is a clone of this.
    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    #[inline(always)]
    fn size(&self) -> u32 {
        self.0[SIZE].load(Relaxed) as u32
    }

    /// Records `sequence`, and says whether it is new.
    #[inline(always)]
    pub fn accept(&self, sequence: u32, too_old: TooOld) -> bool {
        let mut top = self.0[TOP].load(Acquire);
        loop {
            let ahead = sequence.wrapping_sub(top as u32) as i32;
            let mut number = top.wrapping_add_signed(ahead.into());
            if ahead <= 0 && ahead.unsigned_abs() >= self.size() {
                match too_old {
                    TooOld::Refuse => return false,
                    TooOld::Restart => number = number.wrapping_add(LAP),
                }
            } else if ahead <= 0 {
                return self.mark(number);
            }
            match self.0[TOP].compare_exchange_weak(top, number, AcqRel, Acquire) {
                Ok(_) => return self.mark(number),
                Err(moved) => top = moved,
            }
        }
    }

    /// The highest whole number accepted.
    #[inline(always)]
    pub fn highest(&self) -> u64 {
        self.0[TOP].load(Acquire).wrapping_sub(LAP)
    }

    /// The first whole number that ends in `low` and is not behind the window (RFC 4303 §A2.2).
    #[inline(always)]
    pub fn extend(&self, low: u32) -> u64 {
        let bottom = self.highest().saturating_sub(u64::from(self.size()) - 1);
        bottom.wrapping_add(low.wrapping_sub(bottom as u32).into())
    }

    /// Whether [`Window::accept_whole`] would take `number` now.
    #[inline(always)]
    pub fn is_new(&self, number: u64) -> bool {
        let Some(behind) = self.highest().checked_sub(number) else { return true };
        let (tag, bit) = Self::tag_and_bit(LAP + number);
        let slot = self.slot(number).load(Acquire);
        behind < self.size().into() && ((slot ^ tag) >> 32 != 0 || slot & bit == 0)
    }

    /// Records a whole `number`, and says whether it is new.
    #[inline(always)]
    pub fn accept_whole(&self, number: u64) -> bool {
        let number = LAP + number;
        self.0[TOP].fetch_max(number, AcqRel).saturating_sub(number) < self.size().into() && self.mark(number)
    }

    #[inline(always)]
    fn tag_and_bit(number: u64) -> (u64, u64) {
        ((number / PER_SLOT) << 32, 1 << (number % PER_SLOT))
    }

    #[inline(always)]
    fn mark(&self, number: u64) -> bool {
        let (tag, bit) = Self::tag_and_bit(number);
        let marked = self.slot(number).fetch_update(AcqRel, Acquire, |slot| {
            if (slot ^ tag) >> 32 == 0 {
                return (slot & bit == 0).then_some(slot | bit);
            }
            // While this worker was held up, others may have moved on so far that the slot is a later number's.
            (self.0[TOP].load(Acquire).wrapping_sub(number) < self.size().into()).then_some(tag | bit)
        });
        marked.is_ok()
    }

    #[inline(always)]
    fn slot(&self, number: u64) -> &AtomicU64 {
        &self.0[SLOTS + ((number / PER_SLOT) as usize & (self.0.len() - SLOTS - 1))]
    }

    /// Starts loading the memory that [`Window::accept`] will need for `sequence`.
    #[inline(always)]
    pub fn prefetch(&self, sequence: u32) {
        crate::prefetch(self.0.as_ptr());
        crate::prefetch(self.slot(sequence.into()));
    }

    /// A number that changes whenever the SA moves on.
    pub(super) fn progress(&self) -> u64 {
        self.0[TOP].load(Relaxed)
    }

    /// Forgets all that was seen, for an SA that starts again at `first`.
    pub(crate) fn rewind(&self, first: u32) {
        self.0[SLOTS..].iter().for_each(|slot| slot.store(0, Relaxed));
        self.0[TOP].store(LAP + u64::from(first), Relaxed);
    }

    /// Tells the flows that hold this window that it has left the table.
    pub(super) fn retire(&self) {
        self.0[SIZE].fetch_or(RETIRED, Relaxed);
    }

    /// Whether a flow that holds this window must ask the table for another.
    #[inline(always)]
    pub fn is_retired(&self) -> bool {
        self.0[SIZE].load(Relaxed) & RETIRED != 0
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_edge_of_the_window_is_exact() {
        let window = Window::new(1024, 5000);
        let passed = [5000, 3977, 3976, 3977].map(|sequence| window.accept(sequence, TooOld::Refuse));
        assert_eq!(passed, [true, true, false, false]);
    }

    #[test]
    fn a_forged_jump_does_not_silence_an_unauthenticated_flow() {
        let window = Window::new(1024, 1);
        let passed = [1, 900_000, 2, 3, 2].map(|sequence| window.accept(sequence, TooOld::Restart));
        assert_eq!(passed, [true, true, true, true, false]);
    }

    #[test]
    fn workers_never_both_accept_a_number() {
        let window = Window::new(64, 0);
        let mut accepted: Vec<u32> = std::thread::scope(|scope| {
            let run = || (0..200_000).filter(|&sequence| window.accept(sequence, TooOld::Refuse)).collect::<Vec<_>>();
            let workers: Vec<_> = (0..4).map(|_| scope.spawn(run)).collect();
            workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
        });
        let count = accepted.len();
        accepted.sort_unstable();
        accepted.dedup();
        assert_eq!(accepted.len(), count);
        assert_eq!(accepted.last(), Some(&199_999));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn agrees_with_a_set_of_everything_seen(
            size in prop_oneof![1..70u32, Just(1024)],
            first: u32,
            restart: bool,
            steps in prop::collection::vec(prop_oneof![8 => -40..40i32, 2 => -2100..2100i32, 1 => any::<i32>()], 1..200),
        ) {
            let window = Window::new(size, first);
            let (mut top, mut seen) = (i64::from(first), HashSet::new());
            for step in steps {
                let number = top + i64::from(step);
                let too_old = top - number >= size.into();
                if too_old && restart {
                    seen.clear();
                    top = number;
                }
                top = top.max(number);
                let expected = (restart || !too_old) && seen.insert(number);
                prop_assert_eq!(window.accept(number as u32, if restart { TooOld::Restart } else { TooOld::Refuse }), expected);
            }
        }
    }
}
