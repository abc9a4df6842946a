//! The state machine of one peer: its connections, its timers, and what it remembers when they end.

mod receive;
mod secure;
mod send;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::connection::{Connection, Phase};
use super::outbox::Outbox;
use super::{Action, Counters, Direction, Error, Event, Negotiated, Settings, State, Status};
use crate::wire::{ErrorCode, Message, Notification};

/// An attempt to connect is given this long at least, however short `connect-retry` is.
const MIN_DIAL_TIMEOUT: Duration = Duration::from_secs(5);
/// After a NOTIFICATION, many speakers turn connections away for a while. For this long, that does not hide it.
const NOTIFICATION_ECHO: Duration = Duration::from_secs(300);
/// A connection that arrives this soon after the session came up is the loser of a collision, not a restart.
const COLLISION_WINDOW: Duration = Duration::from_secs(2);

/// The protocol state for one peer.
pub struct Session {
    settings: Settings,
    /// Indexed by [`Direction`].
    connections: [Option<Connection>; 2],
    /// When to make the next attempt to connect, which is also when the one under way has failed.
    dial_at: Option<Instant>,
    dialing: bool,
    stopped: bool,
    /// No connection is made or taken before this.
    suspended_until: Option<Instant>,
    /// What our OPEN says of graceful restart.
    restarting: bool,
    outbox: Outbox,
    actions: VecDeque<Action>,
    events: VecDeque<Event>,
    random: fastrand::Rng,
    since: Instant,
    last_error: Option<Error>,
    /// When a NOTIFICATION ended a connection, if none has been established since.
    notified_at: Option<Instant>,
    counters: Counters,
}

impl Session {
    /// Starts a session, which connects at once unless it is passive. `seed` drives the jitter of its timers.
    pub fn new(settings: Settings, seed: u64, now: Instant) -> Self {
        Self {
            dial_at: (!settings.peer.passive).then_some(now),
            settings,
            connections: [None, None],
            dialing: false,
            stopped: false,
            suspended_until: None,
            restarting: false,
            outbox: Outbox::default(),
            actions: VecDeque::new(),
            events: VecDeque::new(),
            random: fastrand::Rng::with_seed(seed),
            since: now,
            last_error: None,
            notified_at: None,
            counters: Counters::default(),
        }
    }

    /// The settings in force.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The session as it is now.
    pub fn status(&self) -> Status {
        Status {
            state: self.state(),
            since: self.since,
            negotiated: self.established().cloned(),
            last_error: self.last_error.clone(),
            pending: self.outbox.len(),
            counters: self.counters,
        }
    }

    /// Its state.
    pub fn state(&self) -> State {
        let unconnected = match (self.stopped, self.dialing) {
            (true, _) => State::Idle,
            (false, true) => State::Connect,
            (false, false) => State::Active,
        };
        self.connections.iter().flatten().map(Connection::state).max().unwrap_or(unconnected)
    }

    /// Takes new settings. A connection is closed only if it was opened, or negotiated, with something that changed.
    pub fn reconfigure(&mut self, settings: Settings, now: Instant) {
        let old = std::mem::replace(&mut self.settings, settings);
        if old == self.settings {
            return;
        }
        let open =
            |s: &Settings| (s.asn, s.router_id, s.cluster_id, s.peer.asn, s.peer.hold_time, s.peer.graceful_restart);
        let socket = |s: &Settings| (s.peer.address, s.peer.port, s.peer.local_address, s.lan.clone());
        if open(&old) != open(&self.settings) || old.peer.password != self.settings.peer.password {
            self.reset(ErrorCode::CONFIGURATION_CHANGE, now);
        } else if socket(&old) != socket(&self.settings) {
            self.close(Direction::Outbound, ErrorCode::CONFIGURATION_CHANGE.into(), now);
        }
        for connection in self.connections.iter_mut().flatten() {
            if let Phase::OpenConfirm(negotiated) | Phase::Established(negotiated) = &mut connection.phase {
                negotiated.dialect.nlri = self.settings.peer.nlri;
            }
        }
        self.resume(now);
    }

    /// Says in every OPEN from now on whether this speaker is still recovering from a start.
    pub fn set_restarting(&mut self, restarting: bool) {
        self.restarting = restarting;
    }

    /// Closes every connection, and has no other before `until`.
    pub fn suspend(&mut self, code: ErrorCode, detail: String, until: Instant, now: Instant) {
        for direction in Direction::BOTH {
            self.close(direction, Error::explained(code, detail.clone()), now);
        }
        self.stop_dialing();
        (self.suspended_until, self.dial_at) = (Some(until), self.wants_to_dial().then_some(until));
    }

    /// Ends a suspension, or the wait for the next attempt to connect.
    pub fn resume(&mut self, now: Instant) {
        self.stop_dialing();
        (self.suspended_until, self.dial_at) = (None, self.wants_to_dial().then_some(now));
    }

    /// Ends the wait for the next attempt to connect, but not a suspension.
    pub fn hasten(&mut self, now: Instant) {
        if self.suspended_until.is_none_or(|until| until <= now) {
            self.resume(now);
        }
    }

    /// Closes every connection with this NOTIFICATION. The session then starts over.
    pub fn reset(&mut self, why: impl Into<Notification>, now: Instant) {
        let error = Error::from(why.into());
        for direction in Direction::BOTH {
            self.close(direction, error.clone(), now);
        }
    }

    /// Closes every connection with this NOTIFICATION, for good.
    pub fn stop(&mut self, why: impl Into<Notification>, now: Instant) {
        self.stopped = true;
        self.stop_dialing();
        self.reset(why, now);
    }

    /// Offers the session a new connection. The error is the code to turn it away with.
    pub fn handle_connected(&mut self, direction: Direction, now: Instant) -> Result<(), ErrorCode> {
        match self.state() {
            State::Idle => return Err(ErrorCode::CONNECTION_REJECTED),
            _ if self.suspended_until.is_some_and(|until| now < until) => return Err(ErrorCode::CONNECTION_REJECTED),
            // The peer has restarted, and we have not noticed (RFC 4724 §4.2).
            State::Established if direction == Direction::Inbound && self.peer_may_have_restarted(now) => {
                for old in Direction::BOTH {
                    self.close(old, Error::Transport("the peer connected again".into()), now);
                }
            }
            State::Established => return Err(ErrorCode::COLLISION),
            _ => {}
        }
        if direction == Direction::Outbound {
            (self.dialing, self.dial_at) = (false, None);
        }
        // A peer that connects again has given up its earlier connection.
        if self.connections[direction as usize].is_some() {
            self.close(direction, ErrorCode::COLLISION.into(), now);
        }
        self.connections[direction as usize] =
            Some(Connection::open(&self.settings, self.restarting, &mut self.counters.sent, now));
        Ok(())
    }

    /// The attempt to connect has failed.
    pub fn handle_dial_failed(&mut self, cause: &str, now: Instant) {
        self.dialing = false;
        self.fail(Error::Transport(format!("cannot connect: {cause}")), now);
        self.dial_at = self.next_dial(now);
    }

    /// The transport has lost a connection.
    pub fn handle_disconnected(&mut self, direction: Direction, cause: &str, now: Instant) {
        self.close(direction, Error::Transport(cause.into()), now);
    }

    /// Takes octets from the peer, cut anywhere. Take the events that they cause before giving it more.
    pub fn handle_input(&mut self, direction: Direction, octets: &[u8], now: Instant) {
        let Some(connection) = self.connection(direction) else { return };
        let mut input = std::mem::take(&mut connection.input);
        input.extend(octets);
        let mut rest = &input[..];
        while let Some(connection) = self.connection(direction) {
            let handled = match Message::frame_in(rest, connection.dialect()) {
                Ok(None) => return connection.input = rest.to_vec(),
                Ok(Some(len)) => {
                    let message;
                    (message, rest) = rest.split_at(len);
                    let decoded = Message::decode(message, connection.dialect());
                    self.counters.received.count(message);
                    self.handle_message(direction, decoded, now)
                }
                Err(notification) => Err(notification.into()),
            };
            if let Err(error) = handled {
                self.close(direction, error, now);
            }
        }
    }

    /// The transport is not reading, so the peer's silence means nothing.
    pub fn handle_not_reading(&mut self, now: Instant) {
        let confirmed = self.connections.iter_mut().flatten().filter(|it| it.state() >= State::OpenConfirm);
        confirmed.for_each(|connection| connection.restart_hold_timer(now));
    }

    /// Runs the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        let due = |at: Option<Instant>| at.is_some_and(|at| at <= now);
        for direction in Direction::BOTH {
            let Some(connection) = &mut self.connections[direction as usize] else { continue };
            if due(connection.hold_at) {
                self.close(direction, ErrorCode::HOLD_TIMER_EXPIRED.into(), now);
            } else if due(connection.send_hold_at(self.settings.peer.send_hold_time)) {
                self.close(direction, ErrorCode::SEND_HOLD_TIMER_EXPIRED.into(), now);
            } else if due(connection.keepalive_at) {
                // Behind octets that the peer has not read, it would only grow the buffer.
                if connection.output.is_empty() {
                    connection.send(&Message::Keepalive, &mut self.counters.sent);
                }
                connection.restart_keepalive_timer(now, jitter(&mut self.random));
            }
        }
        if due(self.dial_at) {
            if self.dialing {
                self.handle_dial_failed(self.silence(), now);
            }
            self.dialing = true;
            self.dial_at = self.next_dial(now).max(Some(now + self.dial_timeout()));
            self.actions.push_back(Action::Dial);
        }
    }

    /// When [`Session::handle_timeout`] is next needed.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let timers = self.connections.iter().flatten().flat_map(|connection| {
            [connection.hold_at, connection.keepalive_at, connection.send_hold_at(self.settings.peer.send_hold_time)]
        });
        timers.chain([self.dial_at]).flatten().min()
    }

    /// The next thing for the transport to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// The next thing for the owner to know.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    fn close(&mut self, direction: Direction, error: Error, now: Instant) {
        let Some(mut connection) = self.connections[direction as usize].take() else { return };
        match &error {
            Error::Sent { notification, .. } => {
                connection.send(&Message::Notification(notification.clone()), &mut self.counters.sent);
            }
            _ => connection.output.clear(),
        }
        if connection.state() == State::Established {
            self.counters.connection_errors += 1;
            self.outbox = Outbox::default();
            self.since = now;
            self.notified_at = (!matches!(error, Error::Transport(_))).then_some(now);
            self.last_error = Some(error.clone());
            self.events.push_back(Event::Down(error));
        } else if !error.is_collision() {
            self.fail(error, now);
        }
        self.actions.push_back(Action::Close(direction, connection.output));
        self.dial_at = self.dial_at.or_else(|| self.next_dial(now));
    }

    /// A connection has failed before it was established.
    fn fail(&mut self, error: Error, now: Instant) {
        self.counters.connection_errors += 1;
        match error {
            Error::Transport(_) if self.notified_at.is_some_and(|at| now < at + NOTIFICATION_ECHO) => return,
            Error::Transport(_) => {}
            _ => self.notified_at = Some(now),
        }
        self.warn(error);
    }

    fn warn(&mut self, error: Error) {
        self.last_error = Some(error.clone());
        self.events.push_back(Event::Warning(error));
    }

    fn peer_may_have_restarted(&self, now: Instant) -> bool {
        let restart = self.established().and_then(|negotiated| negotiated.restart.as_ref());
        restart.is_some_and(|restart| !restart.families.is_empty()) && now >= self.since + COLLISION_WINDOW
    }

    fn wants_to_dial(&self) -> bool {
        let connected = self.connections[Direction::Outbound as usize].is_some() || self.state() >= State::OpenConfirm;
        !(connected || self.stopped || self.settings.peer.passive)
    }

    fn next_dial(&mut self, now: Instant) -> Option<Instant> {
        self.wants_to_dial().then(|| now + self.settings.peer.connect_retry.mul_f64(jitter(&mut self.random)))
    }

    fn stop_dialing(&mut self) {
        self.dial_at = None;
        if std::mem::take(&mut self.dialing) {
            self.actions.push_back(Action::AbortDial);
        }
    }

    fn connection(&mut self, direction: Direction) -> Option<&mut Connection> {
        self.connections[direction as usize].as_mut()
    }

    fn established(&self) -> Option<&Negotiated> {
        self.connections.iter().flatten().find_map(|connection| match &connection.phase {
            Phase::Established(negotiated) => Some(negotiated),
            _ => None,
        })
    }
}

/// A factor for a timer, so that many sessions do not fire together (RFC 4271 §10).
fn jitter(random: &mut fastrand::Rng) -> f64 {
    1.0 - random.f64() / 4.0
}
