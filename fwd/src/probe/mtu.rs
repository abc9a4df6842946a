//! Finds a path's MTU by trying sizes (RFC 8899). No ICMP error is believed, so a forged one changes nothing.
//!
//! The port's own MTU is tried first, and on most paths that is all. Otherwise each round tries several sizes at
//! once, and the next looks between the largest that was answered and the one above it. That one is tried again, since it
//! may merely have been lost.

use arrayvec::ArrayVec;

use crate::Nanos;

/// Every path carries this much (RFC 791).
const FLOOR: u16 = 576;
const SIZES_PER_ROUND: u16 = 8;
/// How often the first round is sent (RFC 8899 §5.1.2), each later one, and the last.
const FIRST_TRIES: u8 = 3;
const ROUND_TRIES: u8 = 2;
const LAST_TRIES: u8 = 4;
/// ESP's lengths are multiples of this.
const PRECISION: u16 = 4;

/// The search, and its last result.
#[derive(Debug, Default)]
pub struct Search {
    /// The path's MTU, if it is below the port's.
    pub found: Option<u16>,
    /// When the last search ended, or when this one's last requests were sent.
    since: Option<Nanos>,
    round: Option<Round>,
}

#[derive(Debug)]
struct Round {
    /// The sizes are `step` apart, above `low` and up to `high`. The first round has a step of zero, and
    /// tries only what was last found.
    low: u16,
    high: u16,
    step: u16,
    tries_left: u8,
    ceiling: u16,
    answered: Option<u16>,
}

impl Search {
    /// When [`Search::poll`] is next due, if searches are `period` apart and answers take up to `patience`.
    pub fn timeout(&self, period: Nanos, patience: Nanos) -> Nanos {
        self.since.map_or(0, |since| since + if self.round.is_some() { patience } else { period })
    }

    /// The sizes to try now, on a port whose MTU is `ceiling`.
    pub fn poll(&mut self, ceiling: u16, now: Nanos) -> ArrayVec<u16, { SIZES_PER_ROUND as usize + 2 }> {
        self.since = Some(now);
        let first = Round { low: FLOOR, high: ceiling, step: 0, tries_left: FIRST_TRIES, ceiling, answered: None };
        let round = self.round.take().unwrap_or(first);
        self.round = if round.tries_left == 0 { self.next(round) } else { Some(round) };
        let Some(round) = &mut self.round else { return ArrayVec::new() };
        round.tries_left -= 1;
        let steps = (0..SIZES_PER_ROUND).filter(|_| round.step > 0).map(|index| round.low + index * round.step);
        let sizes = steps.chain(self.found.filter(|_| round.step == 0)).filter(|&size| size < round.high);
        let untried = sizes.chain([round.high]).filter(|&size| size < round.ceiling && Some(size) > round.answered);
        untried.chain([round.ceiling]).collect()
    }

    /// The round after `last`, unless the search is over.
    fn next(&mut self, last: Round) -> Option<Round> {
        let (low, high) = match last.answered {
            None if last.step == 0 => (FLOOR, last.ceiling),
            // The path itself is failing, which says nothing of its MTU.
            None => return None,
            Some(answered) if answered >= last.high => (answered, last.ceiling),
            Some(answered) if last.high.saturating_sub(last.low) <= PRECISION => {
                self.found = Some(answered);
                return None;
            }
            Some(answered) => (answered, (answered + last.step.max(PRECISION)).min(last.high)),
        };
        // What is known not to fit ends at once. What may still fit stays until the search is over.
        if last.answered.is_some() && self.found.is_none_or(|found| found >= high) {
            self.found = Some(low);
        }
        let span = high.saturating_sub(low);
        let tries_left = if span <= PRECISION { LAST_TRIES } else { ROUND_TRIES };
        Some(Round { low, high, step: span.div_ceil(SIZES_PER_ROUND).max(1), tries_left, ..last })
    }

    /// Has the next search begin at once.
    pub fn restart(&mut self) {
        (self.since, self.round) = (None, None);
    }

    /// Takes the answer to a request of `size`.
    pub fn answer(&mut self, size: u16) {
        match &mut self.round {
            Some(round) if size == round.ceiling => (self.found, self.round) = (None, None),
            Some(round) if (FLOOR..round.ceiling).contains(&size) => round.answered = round.answered.max(Some(size)),
            _ => {}
        }
    }
}
