//! One direction of a TCP connection: puts its segments in order, and cuts what they hold into messages.
//!
//! A capture may start anywhere and miss anything. The stream then says so, and reads on from the next marker.

use std::collections::BTreeMap;

use crate::wire::{Dialect, HEADER_LEN, Message};

pub const MARKER: [u8; 16] = [0xff; 16];
/// So many octets may wait behind a gap for it to be filled.
const MOST_HELD: usize = 8 << 20;

pub struct Segment<'a> {
    pub sequence: u32,
    pub is_syn: bool,
    pub data: &'a [u8],
    /// How many more octets it had than a snap length has left.
    pub missing: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    /// Its header is right.
    Message(Vec<u8>),
    Malformed(String),
    /// Through no fault of the sender.
    Unread(String),
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Framed,
    /// It looks for a marker, and has said why.
    Adrift,
    Encrypted,
}

#[derive(Default)]
pub struct Stream {
    /// The sequence number of the first octet, and how many octets have been read or given up since.
    first: Option<u32>,
    position: i64,
    /// By position: the octets, and how many follow them that the capture lacks.
    held: BTreeMap<i64, (Vec<u8>, usize)>,
    held_octets: usize,
    /// The start of a message.
    buffer: Vec<u8>,
    state: State,
    /// For the caller to take.
    pub events: Vec<Event>,
}

impl Stream {
    /// The position nearest to the present one that has this sequence number.
    fn position_of(&self, sequence: u32) -> Option<i64> {
        let ahead = sequence.wrapping_sub(self.first?).wrapping_sub(self.position as u32);
        Some(self.position + i64::from(ahead.cast_signed()))
    }

    pub fn take(&mut self, Segment { sequence, is_syn, data, missing }: Segment<'_>) {
        let sequence = sequence.wrapping_add(is_syn.into());
        if is_syn && self.first != Some(sequence) {
            self.end();
            *self = Self { first: Some(sequence), events: std::mem::take(&mut self.events), ..Self::default() };
        }
        if data.is_empty() && missing == 0 {
            return;
        }
        if self.first.is_none() {
            self.first = Some(sequence);
            if !data.starts_with(&MARKER[..data.len().min(MARKER.len())]) && !is_tls(data) {
                self.lose_track(Event::Unread("the capture starts in the middle of a message".into()));
            }
        }
        let (held, held_missing) = self.held.entry(self.position_of(sequence).unwrap_or(0)).or_default();
        if data.len() >= held.len() {
            self.held_octets += data.len() - held.len();
            (*held, *held_missing) = (data.into(), missing);
        }
        self.read_held(if self.held_octets > MOST_HELD { i64::MAX } else { i64::MIN });
    }

    /// The other end has all that comes before `sequence`, so no gap there will be filled.
    pub fn acknowledge(&mut self, sequence: u32) {
        self.read_held(self.position_of(sequence).unwrap_or(i64::MIN));
    }

    /// Nothing more will come.
    pub fn end(&mut self) {
        self.read_held(i64::MAX);
        if self.state == State::Framed && !self.buffer.is_empty() {
            self.events.push(Event::Unread(format!("a message is cut short after {} octets", self.buffer.len())));
        }
    }

    /// Reads what is next, and what lies behind gaps that end by `settled`.
    fn read_held(&mut self, settled: i64) {
        while let Some(next) = self.held.first_entry().filter(|next| *next.key() <= self.position.max(settled)) {
            let (start, (data, missing)) = next.remove_entry();
            self.held_octets -= data.len();
            self.skip_to(start, "the capture lacks");
            let new = data.get((self.position - start) as usize..).unwrap_or_default();
            self.position += new.len() as i64;
            self.append(new);
            self.skip_to(start + (data.len() + missing) as i64, "the snap length has cut off");
        }
    }

    fn skip_to(&mut self, position: i64, why: &str) {
        if position > self.position && self.state != State::Encrypted {
            self.buffer.clear();
            self.lose_track(Event::Unread(format!("{why} {} octets", position - self.position)));
        }
        self.position = self.position.max(position);
    }

    fn lose_track(&mut self, why: Event) {
        self.events.push(why);
        self.state = State::Adrift;
    }

    /// Takes the octets that are next.
    pub fn append(&mut self, data: &[u8]) {
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.extend(data);
        let mut rest = &buffer[..];
        while rest.len() >= HEADER_LEN && self.state != State::Encrypted {
            match (Message::frame_in(rest, Dialect { extended: true, ..Dialect::default() }), self.state) {
                (Ok(None), _) => {
                    self.state = State::Framed;
                    break;
                }
                (Ok(Some(len)), _) => {
                    self.events.push(Event::Message(rest[..len].into()));
                    (rest, self.state) = (&rest[len..], State::Framed);
                }
                (Err(_), State::Framed) if is_tls(rest) => {
                    self.events.push(Event::Unread("this is TLS (`show routes` has what it carries)".into()));
                    self.state = State::Encrypted;
                }
                (Err(why), State::Framed) => self.lose_track(Event::Malformed(why.to_string())),
                (Err(_), _) => rest = &rest[1..],
            }
        }
        self.buffer = if self.state == State::Encrypted { Vec::new() } else { rest.into() };
    }
}

/// Whether it starts like a record (RFC 8446 §5.1).
fn is_tls(octets: &[u8]) -> bool {
    matches!(octets, [20..=23, 3, 1..=3, ..])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::wire::ErrorCode;

    /// So near the end that sequence numbers wrap.
    const FIRST: u32 = u32::MAX - 50;

    /// Messages of 30 octets that all differ.
    fn messages() -> Vec<Vec<u8>> {
        let message = |mark| Message::Notification(ErrorCode::CEASE.with(&[mark; 9])).to_vec(Dialect::default());
        (0..6).map(|mark| message(mark).unwrap()).collect()
    }

    fn opened() -> Stream {
        let mut stream = Stream::default();
        stream.take(Segment { sequence: FIRST - 1, is_syn: true, data: &[], missing: 0 });
        stream
    }

    fn send(stream: &mut Stream, start: usize, end: usize, missing: usize) {
        let (sequence, data) = (FIRST.wrapping_add(start as u32), &messages().concat()[start..end]);
        stream.take(Segment { sequence, is_syn: false, data, missing });
    }

    fn whole(index: usize) -> Event {
        Event::Message(messages().remove(index))
    }

    proptest! {
        #![proptest_config(ProptestConfig { failure_persistence: None, ..Default::default() })]

        #[test]
        fn segments_may_come_in_any_order_and_overlap(size in 1..70usize, overlap in 0..40usize, seed: u64) {
            let (mut stream, mut starts) = (opened(), Vec::from_iter((0..180).step_by(size).chain([0, 77])));
            fastrand::Rng::with_seed(seed).shuffle(&mut starts);
            starts.into_iter().for_each(|start| send(&mut stream, start, (start + size + overlap).min(180), 0));
            stream.end();
            prop_assert_eq!(stream.events, Vec::from_iter((0..6).map(whole)));
        }
    }

    #[test]
    fn what_is_missing_costs_only_its_own_messages() {
        let (mut stream, unread) = (opened(), |why: &str| Event::Unread(why.into()));
        send(&mut stream, 0, 40, 0);
        send(&mut stream, 50, 100, 10);
        assert_eq!(stream.events, [whole(0)]);
        stream.acknowledge(FIRST.wrapping_add(110));
        send(&mut stream, 110, 175, 0);
        stream.end();
        let (gap, snap) = (unread("the capture lacks 10 octets"), unread("the snap length has cut off 10 octets"));
        let end = unread("a message is cut short after 25 octets");
        assert_eq!(stream.events, [whole(0), gap, whole(2), snap, whole(4), end]);

        let mut late = Stream::default();
        send(&mut late, 140, 180, 0);
        assert_eq!(late.events, [unread("the capture starts in the middle of a message"), whole(5)]);
    }

    #[test]
    fn a_bad_header_and_tls_are_each_told_once() {
        let mut stream = Stream::default();
        stream.append(&[&MARKER[..], &[0, 19, 9], &messages()[0], &[22, 3, 1], &[0; 40], &messages()[1]].concat());
        let [Event::Malformed(bad), first, Event::Unread(tls)] = &stream.events[..] else {
            panic!("{:?}", stream.events)
        };
        assert_eq!((&**bad, first, tls.contains("TLS")), ("bad message type (1/3)", &whole(0), true));
    }
}
