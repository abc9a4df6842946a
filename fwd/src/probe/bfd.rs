//! One BFD session in asynchronous mode (RFC 5880 §6). It does no I/O, and is given the time.

use crate::Nanos;
use crate::wire::bfd::{Control, State};

const MICROSECOND: Nanos = 1000;
/// The least Desired Min TX Interval of a session that is not up (§6.8.3).
const SLOW: u32 = 1_000_000;

/// The most Detection Times that a silence is forgiven for.
const MOST_FORGIVEN: Nanos = 32;

const DETECTION_TIME_EXPIRED: u8 = 1;
const NEIGHBOR_SIGNALED_DOWN: u8 = 3;

/// This end's Desired Min TX and Required Min RX Intervals, in microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Intervals {
    send: u32,
    receive: u32,
}

/// The session.
#[derive(Debug)]
pub struct Session {
    /// This end's. It may change while the session is down.
    pub discriminator: u32,
    is_passive: bool,
    state: State,
    diagnostic: u8,
    /// What is configured, in microseconds, and the Detect Mult.
    interval: u32,
    multiplier: u8,
    advertised: Intervals,
    /// During a Poll Sequence, what the other end may still believe.
    earlier: Option<Intervals>,
    /// The last packet received, and when, until a Detection Time has passed.
    remote: Option<(Control, Nanos)>,
    /// Silence counts only from this time.
    forgiven_at: Nanos,
    /// When the last packet was sent, and by how many 256ths of a quarter the wait for the next is shortened.
    sent: Option<(Nanos, u8)>,
    owes_final: bool,
}

impl Session {
    /// A session that is down. A passive one sends only to an end that it has heard.
    pub fn new(discriminator: u32, is_passive: bool, interval: Nanos, multiplier: u8) -> Self {
        let interval = micros(interval);
        Self {
            discriminator,
            is_passive,
            state: State::Down,
            diagnostic: 0,
            interval,
            multiplier,
            advertised: Intervals { send: interval.max(SLOW), receive: interval },
            earlier: None,
            remote: None,
            forgiven_at: 0,
            sent: None,
            owes_final: false,
        }
    }

    /// Its state.
    pub fn state(&self) -> State {
        self.state
    }

    /// Changes its timers, with no flap.
    pub fn configure(&mut self, interval: Nanos, multiplier: u8) {
        (self.interval, self.multiplier) = (micros(interval), multiplier);
        self.advertise();
    }

    /// Has the next packet go at once.
    pub fn hurry(&mut self) {
        self.sent = None;
    }

    /// A Poll Sequence waits for the last one to end, and then for a packet that is no Final (§6.8.3).
    fn advertise(&mut self) {
        let is_up = self.state == State::Up;
        let wanted = Intervals { send: self.interval.max(if is_up { 0 } else { SLOW }), receive: self.interval };
        if !is_up {
            (self.advertised, self.earlier) = (wanted, None);
        } else if wanted != self.advertised && self.earlier.is_none() && self.remote.is_none_or(|(it, _)| !it.fin) {
            self.earlier = Some(std::mem::replace(&mut self.advertised, wanted));
        }
    }

    fn enter(&mut self, state: State, diagnostic: u8) {
        (self.state, self.diagnostic) = (state, diagnostic);
        self.hurry();
    }

    /// Takes a packet that was meant for this session (§6.8.6).
    pub fn handle(&mut self, control: Control, now: Nanos) {
        self.remote = Some((control, now));
        self.owes_final |= control.poll;
        self.earlier = self.earlier.filter(|_| !control.fin);
        match (self.state, control.state) {
            (State::Init | State::Up, State::AdminDown) | (State::Up, State::Down) => {
                self.enter(State::Down, NEIGHBOR_SIGNALED_DOWN);
            }
            (State::Down, State::Down) => self.enter(State::Init, self.diagnostic),
            (State::Down, State::Init) | (State::Init, State::Init | State::Up) => self.enter(State::Up, 0),
            _ => {}
        }
        self.advertise();
    }

    /// How long the other end may be silent (§6.8.4).
    pub fn detection_time(&self) -> Option<Nanos> {
        let (remote, _) = self.remote?;
        let receive = self.earlier.map_or(0, |earlier| earlier.receive).max(self.advertised.receive);
        Some(Nanos::from(remote.multiplier) * Nanos::from(receive.max(remote.send_every)) * MICROSECOND)
    }

    fn expires_at(&self) -> Option<Nanos> {
        let (heard_at, time) = (self.remote?.1, self.detection_time()?);
        Some((heard_at.max(self.forgiven_at) + time).min(heard_at + MOST_FORGIVEN * time))
    }

    /// Starts the Detection Time again, because this end may have lost what was sent to it. There is a limit to that.
    pub fn forgive(&mut self, now: Nanos) {
        self.forgiven_at = now;
    }

    /// Whether that time has passed, which [`Session::poll`] has yet to act on.
    pub fn has_expired(&self, now: Nanos) -> bool {
        self.expires_at().is_some_and(|at| at <= now)
    }

    /// §6.8.7.
    fn sends_at(&self) -> Option<Nanos> {
        let remote = self.remote.map(|(remote, _)| remote);
        let on_demand = |remote: Control| remote.demand && (self.state, remote.state) == (State::Up, State::Up);
        let wants_none = remote.is_some_and(|it| it.receive_every == 0 || on_demand(it) && self.earlier.is_none());
        if self.owes_final {
            return Some(0);
        }
        if wants_none || self.is_passive && remote.is_none() {
            return None;
        }
        let send = self.earlier.map_or(u32::MAX, |earlier| earlier.send).min(self.advertised.send);
        let interval = Nanos::from(send.max(remote.map_or(1, |remote| remote.receive_every))) * MICROSECOND;
        Some(self.sent.map_or(0, |(at, jitter)| at + interval - interval / 1024 * Nanos::from(jitter)))
    }

    /// When [`Session::poll`] next has something to do.
    pub fn timeout(&self) -> Option<Nanos> {
        self.sends_at().into_iter().chain(self.expires_at()).min()
    }

    /// Runs the timers, and gives a packet that is due. `jitter` is random.
    pub fn poll(&mut self, now: Nanos, jitter: u8) -> Option<Control> {
        if self.has_expired(now) {
            self.remote = None;
            if self.state != State::Down {
                self.enter(State::Down, DETECTION_TIME_EXPIRED);
                self.advertise();
            }
        }
        self.sends_at().filter(|&at| at <= now)?;
        let fin = std::mem::take(&mut self.owes_final);
        if !fin {
            self.sent = Some((now, jitter));
        }
        Some(Control {
            diagnostic: self.diagnostic,
            state: self.state,
            poll: self.earlier.is_some() && !fin,
            fin,
            demand: false,
            multiplier: self.multiplier,
            mine: self.discriminator,
            yours: self.remote.map_or(0, |(remote, _)| remote.mine),
            send_every: self.advertised.send,
            receive_every: self.advertised.receive,
        })
    }
}

fn micros(interval: Nanos) -> u32 {
    (interval / MICROSECOND).try_into().unwrap_or(u32::MAX)
}
