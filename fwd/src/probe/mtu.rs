//! Finds a path's MTU by trying sizes (RFC 8899). No ICMP error is believed, so a forged one changes nothing.
//!
//! The port's own MTU is tried first, and on most paths that is all. Otherwise each round tries several sizes at
//! once, and the next looks between the largest that was answered and the one above it.

use arrayvec::ArrayVec;

use crate::Nanos;

/// Every path carries this much (RFC 791).
const FLOOR: u16 = 576;
const SIZES_PER_ROUND: u16 = 8;
/// How often the port's MTU is tried alone (RFC 8899 §5.1.2), and how often each round is sent.
const FIRST_TRIES: u8 = 3;
const ROUND_TRIES: u8 = 2;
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
    /// The sizes are `step` apart, above `low` and up to `high`. The first round has a step of zero.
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
    pub fn poll(&mut self, ceiling: u16, now: Nanos) -> ArrayVec<u16, { SIZES_PER_ROUND as usize + 1 }> {
        self.since = Some(now);
        let first = Round { low: FLOOR, high: ceiling, step: 0, tries_left: FIRST_TRIES, ceiling, answered: None };
        let mut round = self.round.take().unwrap_or(first);
        if round.tries_left == 0 {
            match round.answered {
                _ if round.step == 0 => {}
                // The path itself is failing, which says nothing of its MTU.
                None => return ArrayVec::new(),
                Some(answered) => {
                    (round.low, round.high) = (answered, (answered + round.step).min(round.high));
                    // What is known not to fit ends at once. What may still fit stays until the search is over.
                    if round.step <= PRECISION || self.found.is_none_or(|found| found >= round.high) {
                        self.found = Some(answered);
                    }
                    if round.step <= PRECISION {
                        return ArrayVec::new();
                    }
                }
            }
            round.step = round.high.saturating_sub(round.low).div_ceil(SIZES_PER_ROUND).max(1);
            round.tries_left = ROUND_TRIES;
        }
        round.tries_left -= 1;
        let sizes = (0..SIZES_PER_ROUND).filter(|_| round.step > 0).map(|index| round.low + index * round.step);
        let untried = sizes.filter(|&size| size < round.high && Some(size) > round.answered);
        let sizes = untried.chain([round.ceiling]).collect();
        self.round = Some(round);
        sizes
    }

    /// Has the next search begin at once.
    pub fn restart(&mut self) {
        (self.since, self.round) = (None, None);
    }

    /// Takes the answer to a request of `size`.
    pub fn answer(&mut self, size: u16) {
        match &mut self.round {
            Some(round) if size == round.ceiling => (self.found, self.round) = (None, None),
            Some(round) if size < round.ceiling => round.answered = round.answered.max(Some(size)),
            _ => {}
        }
    }
}
