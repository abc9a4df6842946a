//! What the end that opens a session does beside BFD: it measures the path, and judges it.

use stitch_shared::config::Class;

use super::damper::Damper;
use super::meter::Meter;
use super::mtu::Search;
use super::{Health, Verdict};
use crate::wire::probe::Echo;
use crate::{MILLISECOND, Nanos, SECOND};

/// Between echoes on a path that matters now. At this rate a loss of 10% shows within two seconds.
const QUICK: Nanos = 25 * MILLISECOND;
/// Between searches for the MTU, with traffic and without.
const MTU_PERIODS: [Nanos; 2] = [5 * SECOND, 60 * SECOND];
/// A path counts as carrying traffic for this long after it was last seen to.
const BUSY: Nanos = 3 * SECOND;
/// The least time between two changes of its badness.
const REGRADE: Nanos = 2 * SECOND;

/// What a watch needs to know of its surroundings.
#[derive(Clone, Copy, Debug)]
pub struct Context {
    /// The least time between echoes, and the time when there is no hurry.
    pub least_gap: Nanos,
    pub slow_gap: Nanos,
    /// Whether traffic has another path to move to.
    pub has_rivals: bool,
    /// The MTU of its port, if the path's is to be found.
    pub ceiling: Option<u16>,
}

#[derive(Debug)]
pub struct Watch {
    pub verdict: Verdict,
    pub meter: Meter,
    /// How often it has gone down.
    pub falls: u64,
    mtu: Search,
    session: Damper,
    classes: Vec<Damper>,
    asked_at: Option<Nanos>,
    graded_at: Nanos,
    /// A count of the traffic, and until when the path counts as busy.
    traffic: (u64, Nanos),
}

impl Default for Watch {
    fn default() -> Self {
        let (verdict, meter, mtu, classes, asked_at, traffic) = Default::default();
        Self { verdict, meter, falls: 0, mtu, session: Damper::SESSION, classes, asked_at, graded_at: 0, traffic }
    }
}

impl Watch {
    /// Takes a number that rises with the traffic that might use the path.
    pub fn note_traffic(&mut self, count: u64, now: Nanos) {
        if count != self.traffic.0 {
            self.traffic = (count, now + BUSY);
        }
    }

    /// When the next echo and the next step of the search for the MTU are due.
    fn timeouts(&self, context: &Context, now: Nanos) -> [Option<Nanos>; 2] {
        if !matches!(self.verdict.health, Health::Up | Health::Damped) {
            return [None; 2];
        }
        let is_busy = now < self.traffic.1;
        let is_urgent = context.has_rivals && (is_busy || self.meter.has_lost());
        let gap = if is_urgent { QUICK } else { context.slow_gap }.max(context.least_gap);
        // Until an echo has been answered, nobody knows that the other end answers them, or how soon.
        let period = MTU_PERIODS[usize::from(!is_busy)].max(10 * context.least_gap);
        let mtu = context.ceiling.and(self.meter.readings()).map(|_| self.mtu.timeout(period, self.meter.patience()));
        [Some(self.asked_at.map_or(0, |at| at + gap)), mtu]
    }

    pub fn timeout(&self, context: &Context, now: Nanos) -> Option<Nanos> {
        self.timeouts(context, now).into_iter().flatten().min()
    }

    /// Gives `send` the echo requests that are due.
    pub fn poll(&mut self, asker: u32, context: &Context, now: Nanos, mut send: impl FnMut(Echo)) {
        let [echo, mtu] = self.timeouts(context, now).map(|at| at.is_some_and(|at| at <= now));
        let request = Echo { asker, number: 0, size: 0, is_answer: false };
        if echo {
            self.asked_at = Some(now);
            send(Echo { number: self.meter.ask(now), ..request });
        }
        if let Some(ceiling) = context.ceiling.filter(|_| mtu) {
            self.mtu.poll(ceiling, now).into_iter().for_each(|size| send(Echo { size, ..request }));
        }
    }

    pub fn answer(&mut self, echo: Echo, now: Nanos) {
        if echo.size == 0 { self.meter.answer(echo.number, now) } else { self.mtu.answer(echo.size) }
    }

    /// Brings the verdict up to date, and says whether it has changed.
    pub fn judge(&mut self, is_up: bool, classes: &[Class], now: Nanos) -> bool {
        let old = self.verdict;
        let health = match (self.session.judge(is_up, now), old.health) {
            (true, _) => Health::Up,
            _ if is_up => Health::Damped,
            (_, Health::Unknown) => Health::Unknown,
            _ => Health::Down,
        };
        if health == Health::Down && old.health != Health::Down {
            // What was lost as it went down says nothing of how it will be, and it may come back by another way.
            (self.meter, self.asked_at, self.falls) = (Meter::default(), None, self.falls + 1);
            self.classes.clear();
            self.mtu.restart();
        }
        self.classes.resize(classes.len(), Damper::CLASS);
        let judged =
            self.classes.iter_mut().zip(classes).map(|(damper, class)| damper.judge(self.meter.meets(class), now));
        let fails = judged.enumerate().map(|(index, meets)| u128::from(!meets) << index).sum();
        let badness = match fails {
            0 => 0,
            _ if fails == old.fails && now - self.graded_at < REGRADE => old.badness,
            _ => {
                self.graded_at = now;
                self.meter.badness()
            }
        };
        self.verdict = Verdict { health, fails, badness, mtu: self.mtu.found };
        self.verdict != old
    }
}
