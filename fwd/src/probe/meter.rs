//! Loss, delay and jitter of one path, from echoes. All three are for the way there and back.

use std::collections::VecDeque;

use stitch_shared::config::Class;

use crate::{MILLISECOND, Nanos, SECOND, nanos};

/// How many echoes the loss is taken over.
const WINDOW: u32 = u128::BITS;
/// How many echoes that count as lost are remembered, in case they were only late.
const OVERDUE: usize = 256;
/// The loss that a class allows if it names none, in parts per million.
const USUAL_LOSS: u32 = 30_000;

/// The measurements.
#[derive(Debug, Default)]
pub struct Meter {
    next_number: u32,
    /// The requests that wait for their answers, each with when it was sent.
    waiting: VecDeque<(u32, Nanos)>,
    overdue: VecDeque<(u32, Nanos)>,
    /// A bit for each of the last echoes, set if it was lost, and how many there have been.
    lost: u128,
    settled: u32,
    last_delay: Option<Nanos>,
    delay: Nanos,
    jitter: Nanos,
}

impl Meter {
    /// The number for a request that is sent now.
    pub fn ask(&mut self, now: Nanos) -> u32 {
        let patience = self.patience();
        while let Some(request) = self.waiting.pop_front_if(|&mut (_, at)| now - at >= patience) {
            self.overdue.drain(..self.overdue.len().saturating_sub(OVERDUE - 1));
            self.overdue.push_back(request);
            self.settle(true);
        }
        self.next_number = self.next_number.wrapping_add(1);
        self.waiting.push_back((self.next_number, now));
        self.next_number
    }

    /// How long an answer may take before it counts as lost.
    pub fn patience(&self) -> Nanos {
        let expected = self.last_delay.map(|_| 2 * self.delay + 4 * self.jitter);
        expected.map_or(2 * SECOND, |expected| (expected + 200 * MILLISECOND).min(2 * SECOND))
    }

    /// Takes an answer. A late one stays lost, but shows the delay, or a path that has slowed would seem dead for good.
    pub fn answer(&mut self, number: u32, now: Nanos) {
        let take = |all: &mut VecDeque<(u32, Nanos)>| all.remove(all.iter().position(|&(own, _)| own == number)?);
        let timely = take(&mut self.waiting).inspect(|_| self.settle(false));
        let Some((_, sent)) = timely.or_else(|| take(&mut self.overdue)) else { return };
        let delay = now.saturating_sub(sent);
        // The weights of RFC 6298 §2.3 and RFC 3550 §6.4.1.
        (self.delay, self.jitter) = match self.last_delay.replace(delay) {
            Some(last) => ((7 * self.delay + delay) / 8, (15 * self.jitter + delay.abs_diff(last)) / 16),
            None => (delay, 0),
        };
    }

    fn settle(&mut self, lost: bool) {
        (self.lost, self.settled) = (self.lost << 1 | u128::from(lost), WINDOW.min(self.settled + 1));
    }

    /// Whether any of the last echoes was lost.
    pub fn has_lost(&self) -> bool {
        self.lost != 0
    }

    /// The loss as a fraction, the delay and the jitter, once there are any.
    pub fn readings(&self) -> Option<(f64, Nanos, Nanos)> {
        (self.settled > 0)
            .then(|| (f64::from(self.lost.count_ones()) / f64::from(self.settled), self.delay, self.jitter))
    }

    /// Whether the path is within `class`. Echoes not yet sent count as answered, so one early loss condemns no path.
    pub fn meets(&self, class: &Class) -> bool {
        self.lost.count_ones() * 1_000_000 / WINDOW <= class.loss.unwrap_or(USUAL_LOSS)
            && class.delay.is_none_or(|most| self.delay <= nanos(most))
            && class.jitter.is_none_or(|most| self.jitter <= nanos(most))
    }

    /// How bad the path is, in steps of a factor of √2, so that noise seldom changes the order of two. One lost echo
    /// weighs as much as 20 ms.
    pub fn badness(&self) -> u8 {
        let score = Nanos::from(self.lost.count_ones()) * 20 + (self.delay + 2 * self.jitter) / MILLISECOND;
        (score + 8).saturating_pow(2).ilog2() as u8
    }
}
