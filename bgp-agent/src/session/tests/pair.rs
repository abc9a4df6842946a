//! Two sessions, the network between them, and a virtual clock.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use stitch_shared::config::{Identity, NlriForm, Peer};

use crate::session::{Action, Direction, Event, Session, Settings};
use crate::wire::Family;

/// The settings of side 0 or 1 of an internal session in which both connect.
pub fn settings(side: u8) -> Settings {
    let peer = Peer {
        vpn: None,
        identity: Identity::Address([127, 0, 0, 2 - side].into()),
        address: Some([127, 0, 0, 2 - side].into()),
        password: None,
        asn: 65000,
        passive: false,
        port: 179,
        local_address: None,
        hold_time: 90,
        connect_retry: Duration::from_secs(5),
        nlri: NlriForm::Classic,
        send_hold_time: Duration::from_mins(8),
        graceful_restart: true,
        prefix_limit: 8_000_000,
        grant: Default::default(),
        route_targets: None,
    };
    Settings {
        lan: None,
        asn: 65000,
        router_id: Ipv4Addr::new(10, 0, 0, 1 + side),
        cluster_id: None,
        families: &Family::SDWAN,
        restart_time: Duration::from_secs(60),
        peer,
    }
}

enum Segment {
    Connected,
    Data(Vec<u8>),
    Closed,
}

/// One direction of one TCP connection.
struct Pipe {
    connection: usize,
    to: usize,
    direction: Direction,
    segments: VecDeque<Segment>,
}

pub struct Pair {
    pub sessions: [Session; 2],
    pub events: [Vec<Event>; 2],
    pub now: Instant,
    /// A side whose writes are not taken, as if the other had stopped reading.
    pub blocked: Option<usize>,
    pipes: Vec<Pipe>,
    /// By side and direction, the connection that is in use, and by side the one that is being dialled.
    attached: [[Option<usize>; 2]; 2],
    dialing: [Option<usize>; 2],
    random: fastrand::Rng,
}

impl Pair {
    /// `seed` picks the jitter, the order in which things arrive and where TCP cuts the stream.
    pub fn new(settings: [Settings; 2], seed: u64) -> Self {
        let (now, mut random) = (Instant::now(), fastrand::Rng::with_seed(seed));
        Self {
            sessions: settings.map(|settings| Session::new(settings, random.u64(..), now)),
            events: Default::default(),
            now,
            blocked: None,
            pipes: Vec::new(),
            attached: Default::default(),
            dialing: Default::default(),
            random,
        }
    }

    /// Runs until the clock has moved on by `seconds` and nothing is in flight.
    pub fn run(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        loop {
            self.sessions.iter_mut().for_each(|session| session.handle_timeout(self.now));
            while self.step() {}
            match self.sessions.iter().filter_map(Session::poll_timeout).min() {
                Some(at) if at <= end => self.now = self.now.max(at),
                _ => return self.now = end,
            }
        }
    }

    fn step(&mut self) -> bool {
        (0..2).for_each(|side| self.collect(side));
        let busy = self.pipes.iter_mut().filter(|pipe| !pipe.segments.is_empty());
        let Some(pipe) = self.random.choice(busy.collect::<Vec<_>>()) else { return false };
        let Pipe { connection, to, direction, .. } = *pipe;
        let segment = pipe.segments.pop_front().unwrap();
        let current = self.attached[to][direction as usize] == Some(connection);
        match segment {
            Segment::Connected => {
                let wanted = direction == Direction::Inbound || self.dialing[to] == Some(connection);
                if wanted && self.sessions[to].handle_connected(direction, self.now).is_ok() {
                    self.perform(to);
                    self.attached[to][direction as usize] = Some(connection);
                } else {
                    self.send(to, connection, Segment::Closed);
                }
            }
            Segment::Data(octets) if current => self.sessions[to].handle_input(direction, &octets, self.now),
            Segment::Closed if current => self.sessions[to].handle_disconnected(direction, "closed", self.now),
            _ => {}
        }
        true
    }

    fn collect(&mut self, side: usize) {
        self.perform(side);
        for direction in Direction::BOTH {
            while let Some(connection) = self.attached[side][direction as usize].filter(|_| self.blocked != Some(side))
                && let output @ [_, ..] = self.sessions[side].poll_output(direction)
            {
                let octets = output[..self.random.usize(1..=output.len())].to_vec();
                self.sessions[side].handle_written(direction, octets.len());
                self.send(side, connection, Segment::Data(octets));
            }
        }
        self.events[side].extend(std::iter::from_fn(|| self.sessions[side].poll_event()));
    }

    fn perform(&mut self, side: usize) {
        while let Some(action) = self.sessions[side].poll_action() {
            match action {
                Action::Dial => {
                    let connection = self.pipes.len();
                    self.dialing[side] = Some(connection);
                    for (to, direction) in [(side, Direction::Outbound), (1 - side, Direction::Inbound)] {
                        self.pipes.push(Pipe { connection, to, direction, segments: [Segment::Connected].into() });
                    }
                }
                Action::AbortDial => self.dialing[side] = None,
                Action::Close(direction, last) => {
                    let connection = self.attached[side][direction as usize].take().unwrap();
                    self.send(side, connection, Segment::Data(last));
                    self.send(side, connection, Segment::Closed);
                }
            }
        }
    }

    fn send(&mut self, from: usize, connection: usize, segment: Segment) {
        let pipe = self.pipes.iter_mut().find(|pipe| pipe.connection == connection && pipe.to != from);
        pipe.unwrap().segments.push_back(segment);
    }
}
