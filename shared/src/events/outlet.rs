//! The queue and the thread in front of one receiver. Each event that is offered ends as delivered or as lost.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use tracing::{info, warn};

use super::{Event, Origin, lock};
use crate::config::Server;

/// The most events that wait, and that go at once.
const QUEUE: usize = 1024;
const BATCH: usize = 64;
/// The pause after each failure but the last.
const PAUSES: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(2)];

/// Something that events are sent to.
pub trait Receiver: fmt::Debug + Send + Sync {
    /// All of its address that may be shown.
    fn server(&self) -> &Server;

    /// Blocks, but not for ever.
    fn deliver(&self, origin: Origin, events: &[Event]) -> io::Result<()>;
}

#[derive(Clone, Debug)]
pub struct Outlet {
    pub name: &'static str,
    shared: Arc<(Mutex<State>, Condvar)>,
}

#[derive(Debug, Default)]
struct State {
    receiver: Option<(Origin, Arc<dyn Receiver>)>,
    queue: VecDeque<Event>,
    is_sending: bool,
    is_closed: bool,
    delivered: u64,
    lost: u64,
}

impl Outlet {
    pub fn start(name: &'static str) -> io::Result<Self> {
        let outlet = Self { name, shared: Arc::default() };
        let own = outlet.clone();
        thread::Builder::new().name(name.into()).spawn(move || own.run())?;
        Ok(outlet)
    }

    pub fn direct(&self, receiver: Option<(Origin, Arc<dyn Receiver>)>) {
        lock(&self.shared.0).receiver = receiver;
    }

    /// A full queue loses its oldest, since the receiver that comes back should hear what is happening now.
    pub fn offer(&self, events: &[Event]) {
        let mut state = lock(&self.shared.0);
        if state.receiver.is_some() && !events.is_empty() {
            state.queue.extend(events.iter().cloned());
            let excess = state.queue.len().saturating_sub(QUEUE);
            state.lost += state.queue.drain(..excess).count() as u64;
            self.shared.1.notify_all();
        }
    }

    /// How many events were delivered, and how many lost.
    pub fn results(&self) -> [u64; 2] {
        let state = lock(&self.shared.0);
        [state.delivered, state.lost]
    }

    /// Has the thread end once the queue is empty, and waits for that until `deadline`.
    pub fn close(&self, deadline: Instant) {
        let mut state = lock(&self.shared.0);
        state.is_closed = true;
        self.shared.1.notify_all();
        let patience = deadline.saturating_duration_since(Instant::now());
        drop(self.shared.1.wait_timeout_while(state, patience, |state| state.is_sending || !state.queue.is_empty()));
    }

    fn next_batch(&self) -> Option<Vec<Event>> {
        let waited = self.shared.1.wait_while(lock(&self.shared.0), |it| it.queue.is_empty() && !it.is_closed);
        let mut state: MutexGuard<'_, State> = waited.unwrap_or_else(PoisonError::into_inner);
        let len = state.queue.len().min(BATCH);
        state.is_sending = len > 0;
        state.is_sending.then(|| state.queue.drain(..len).collect())
    }

    fn run(&self) {
        let mut is_failing = false;
        while let Some(batch) = self.next_batch() {
            let outcome = PAUSES.iter().fold(self.attempt(&batch), |outcome, &pause| {
                outcome.or_else(|_| {
                    thread::sleep(pause);
                    self.attempt(&batch)
                })
            });
            match (&outcome, is_failing) {
                (Ok(()), true) => info!("{}: events are being delivered again", self.name),
                (Err(why), false) => warn!("{}: events are being lost: {why}", self.name),
                _ => {}
            }
            is_failing = outcome.is_err();
            let mut state = lock(&self.shared.0);
            *if is_failing { &mut state.lost } else { &mut state.delivered } += batch.len() as u64;
            state.is_sending = false;
            self.shared.1.notify_all();
        }
    }

    fn attempt(&self, batch: &[Event]) -> Result<(), String> {
        let (origin, receiver) = lock(&self.shared.0).receiver.clone().ok_or("it is no longer configured")?;
        receiver.deliver(origin, batch).map_err(|error| format!("{}: {error}", receiver.server()))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::time::SystemTime;

    use super::*;
    use crate::control::Program;
    use crate::events::{Kind, Sender, Unit};

    /// Tells of each batch, and then waits to be let go on.
    #[derive(Debug)]
    struct Slow(mpsc::Sender<Vec<u64>>, Mutex<mpsc::Receiver<()>>);

    impl Receiver for Slow {
        fn server(&self) -> &Server {
            unreachable!("it does not fail")
        }

        fn deliver(&self, _: Origin, events: &[Event]) -> io::Result<()> {
            self.0.send(events.iter().map(|event| event.count).collect()).unwrap();
            let _ = lock(&self.1).recv();
            Ok(())
        }
    }

    #[test]
    fn a_stuck_receiver_holds_nobody_up_and_loses_the_oldest() {
        let ((tell, told), (go_on, gate)) = (mpsc::channel(), mpsc::channel());
        let (outlet, origin) =
            (Outlet::start("test").unwrap(), Origin { node: [1; 4].into(), program: Program::Agent });
        outlet.direct(Some((origin, Arc::new(Slow(tell, gate.into())))));
        let kind = Kind { name: "", cause: "", unit: Unit::Routes, least: 1 };
        let event =
            |count| Event { time: SystemTime::UNIX_EPOCH, kind, sender: Sender::default(), count, detail: None };
        outlet.offer(&[event(0)]);
        assert_eq!(told.recv().unwrap(), [0]);
        (1..=3000).for_each(|count| outlet.offer(&[event(count)]));
        assert_eq!(outlet.results(), [0, 1976]);

        drop(go_on);
        outlet.close(Instant::now() + Duration::from_secs(90));
        assert_eq!(outlet.results(), [1025, 1976]);
        assert_eq!(Vec::from_iter(told.try_iter().flatten()), Vec::from_iter(1977..=3000));
    }
}
