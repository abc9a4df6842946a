//! The connections between one node and one reflector. Side 0 is the node, which dials.

use std::collections::VecDeque;
use std::time::Instant;

use stitch_bgp::session::{Action, Direction, Session};

use crate::world::Nanos;

enum Segment {
    Opened,
    Data(Vec<u8>),
    Closed,
}

#[derive(Default)]
pub struct Tcp {
    /// Nothing arrives, and nothing is lost.
    pub is_stalled: bool,
    pub delay: Nanos,
    /// Towards each side: when it was sent, and on which connection.
    queues: [VecDeque<(Nanos, u32, Segment)>; 2],
    attached: [Option<u32>; 2],
    dialing: Option<u32>,
    dialed: u32,
}

impl Tcp {
    /// The process on one side has died.
    pub fn abandon(&mut self, side: usize, at: Nanos) {
        self.queues[1 - side].extend(self.attached[side].take().map(|connection| (at, connection, Segment::Closed)));
        self.dialing.take_if(|_| side == 0);
    }

    /// Gives one side what has arrived, and takes what it has to send. `at` and `now` are the same moment.
    pub fn serve(&mut self, side: usize, mut session: Option<&mut Session>, at: Nanos, now: Instant) {
        let (direction, delay) = (Direction::BOTH[side], if self.is_stalled { Nanos::MAX } else { self.delay });
        while let Some((_, connection, segment)) = self.queues[side].pop_front_if(|(sent, ..)| at - *sent >= delay) {
            let is_current = self.attached[side] == Some(connection);
            let was_dialed = self.dialing.take_if(|&mut dialing| side == 0 && dialing == connection).is_some();
            match (segment, session.as_deref_mut()) {
                (Segment::Opened, Some(session)) if side == 1 || was_dialed => {
                    let is_taken = session.handle_connected(direction, now).is_ok();
                    self.perform(side, session, at);
                    if is_taken {
                        self.attached[side] = Some(connection);
                    }
                    if !is_taken || side == 1 {
                        let answer = if is_taken { Segment::Opened } else { Segment::Closed };
                        self.queues[1 - side].push_back((at, connection, answer));
                    }
                }
                (Segment::Opened, _) => self.queues[1 - side].push_back((at, connection, Segment::Closed)),
                (Segment::Data(octets), Some(session)) if is_current => session.handle_input(direction, &octets, now),
                (Segment::Closed, Some(session)) if is_current => session.handle_disconnected(direction, "closed", now),
                (Segment::Closed, Some(session)) if was_dialed => session.handle_dial_failed("refused", now),
                _ => {}
            }
            session.iter_mut().for_each(|session| self.perform(side, session, at));
        }

        let Some(session) = session else { return };
        session.handle_timeout(now);
        self.perform(side, session, at);
        while let Some(connection) = self.attached[side]
            && let octets @ [_, ..] = session.poll_output(direction)
        {
            let len = octets.len();
            self.queues[1 - side].push_back((at, connection, Segment::Data(octets.into())));
            session.handle_written(direction, len);
        }
    }

    fn perform(&mut self, side: usize, session: &mut Session, at: Nanos) {
        while let Some(action) = session.poll_action() {
            match action {
                Action::Dial => {
                    self.dialed += 1;
                    self.dialing = Some(self.dialed);
                    self.queues[1].push_back((at, self.dialed, Segment::Opened));
                }
                Action::AbortDial => self.dialing = None,
                Action::Close(_, last) => {
                    self.queues[1 - side].extend(self.attached[side].map(|it| (at, it, Segment::Data(last))));
                    self.abandon(side, at);
                }
            }
        }
    }
}
