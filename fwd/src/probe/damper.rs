//! Keeps something that flaps out of use for longer each time.

use crate::{Nanos, SECOND};

const LONGEST_HOLD: Nanos = 60 * SECOND;
/// Whatever has been good for this long starts with a clean record.
const PARDON: Nanos = 120 * SECOND;

/// A verdict that turns bad at once, and good only after a hold.
#[derive(Clone, Copy, Debug)]
pub struct Damper {
    /// The first hold, and how many falls before it go unpunished.
    first_hold: Nanos,
    free_falls: u32,
    falls: u32,
    good_since: Option<Nanos>,
}

impl Damper {
    /// For a session. A restart or two of the other end should cost nothing.
    pub const SESSION: Self = Self { first_hold: 2 * SECOND, free_falls: 2, falls: 0, good_since: None };
    /// For a class. Traffic that moves may itself be what a path cannot bear.
    pub const CLASS: Self = Self { first_hold: 5 * SECOND, free_falls: 0, falls: 0, good_since: None };

    /// Takes what is so now, and gives the verdict.
    pub fn judge(&mut self, is_good: bool, now: Nanos) -> bool {
        if !is_good {
            if let Some(since) = self.good_since.take() {
                self.falls = if now - since >= PARDON { 1 } else { self.falls.saturating_add(1) };
            }
            return false;
        }
        let doublings = self.falls.checked_sub(self.free_falls + 1);
        let hold = doublings.map_or(0, |doublings| (self.first_hold << doublings.min(8)).min(LONGEST_HOLD));
        now - *self.good_since.get_or_insert(now) >= hold
    }
}
