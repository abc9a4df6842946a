//! Compares packet rates on a noisy machine. All contenders are started and then frozen; they take the one CPU in
//! short turns, and each is held against the others' turns of the same round.

use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

const WARM_UP: Duration = Duration::from_millis(50);
const TURN: Duration = Duration::from_millis(150);

/// A running program that works through the same frames again and again.
pub trait Contender {
    /// The process that polls.
    fn process(&self) -> u32;

    /// How many packets it has got through so far.
    fn count(&mut self) -> u64;

    /// Its turn begins, or ends.
    fn set_running(&mut self, _running: bool) {}
}

/// A contender's packets a second, round by round.
pub struct Rates(Vec<f64>);

impl Rates {
    /// The median, in millions.
    pub fn mpps(&self) -> f64 {
        median(self.0.clone()) / 1e6
    }

    /// The median of the rounds' ratios.
    pub fn of(&self, other: &Self) -> f64 {
        median(self.0.iter().zip(&other.0).map(|(own, other)| own / other).collect())
    }
}

pub fn median(values: Vec<f64>) -> f64 {
    quantile(values, 0.5)
}

pub fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

/// The contenders of one comparison.
#[derive(Default)]
pub struct Race(Vec<Box<dyn Contender>>);

impl Race {
    /// Freezes `contender` until its first turn.
    pub fn enter(&mut self, contender: impl Contender + 'static) {
        signal(&contender, Signal::STOP);
        self.0.push(Box::new(contender));
    }

    /// Returns their rates, in the order in which they entered.
    pub fn run(mut self, rounds: usize) -> Vec<Rates> {
        let mut rates: Vec<_> = self.0.iter().map(|_| Rates(Vec::new())).collect();
        for _ in 0..rounds {
            self.0.iter_mut().zip(&mut rates).for_each(|(contender, rates)| rates.0.push(turn(&mut **contender)));
        }
        assert!(rates.iter().all(|rates| rates.mpps() > 0.0), "a contender got through nothing");
        rates
    }
}

fn turn(contender: &mut dyn Contender) -> f64 {
    signal(contender, Signal::CONT);
    contender.set_running(true);
    let [(first, from), (last, to)] = [WARM_UP, TURN].map(|pause| {
        sleep(pause);
        let asked = Instant::now();
        (contender.count(), asked + asked.elapsed() / 2)
    });
    contender.set_running(false);
    signal(contender, Signal::STOP);
    (last - first) as f64 / (to - from).as_secs_f64()
}

fn signal(contender: &dyn Contender, signal: Signal) {
    kill_process(Pid::from_raw(contender.process() as i32).unwrap(), signal).unwrap();
}
