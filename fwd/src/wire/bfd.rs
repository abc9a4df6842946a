//! The BFD Control packet (RFC 5880 §4.1). It has no authentication of its own: the MAC or ESP around it does that.

use serde::Serialize;

use super::octets;

const VERSION: u8 = 1;
const POLL: u8 = 0x20;
const FINAL: u8 = 0x10;
const AUTHENTICATED: u8 = 0x04;
const DEMAND: u8 = 0x02;
const MULTIPOINT: u8 = 0x01;

/// A session's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    /// Held down by its operator.
    AdminDown,
    /// It does not hear the other end.
    Down,
    /// It hears the other end, which does not yet hear it.
    Init,
    /// Each hears the other.
    Up,
}

/// What a Control packet says. Intervals are in microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Control {
    /// Why the sender's state last changed.
    pub diagnostic: u8,
    /// The sender's state.
    pub state: State,
    /// It asks for a packet with `fin` at once.
    pub poll: bool,
    /// It answers a `poll`.
    pub fin: bool,
    /// The sender wants no periodic packets.
    pub demand: bool,
    /// How many of the sender's packets may be missed.
    pub multiplier: u8,
    /// The sender's discriminator.
    pub mine: u32,
    /// The receiver's, or zero if the sender does not know it.
    pub yours: u32,
    /// Desired Min TX Interval.
    pub send_every: u32,
    /// Required Min RX Interval.
    pub receive_every: u32,
}

impl Control {
    /// Its length on the wire.
    pub const LEN: usize = 24;

    /// Reads a packet and returns what follows it, unless RFC 5880 §6.8.6 discards it whatever the session.
    pub fn parse(payload: &[u8]) -> Option<(Self, &[u8])> {
        let &[first, flags, multiplier, len] = octets(payload, 0)?;
        let (packet, rest) = payload.split_at_checked(len.into()).filter(|(packet, _)| packet.len() >= Self::LEN)?;
        let word = |at| octets(packet, at).copied().map(u32::from_be_bytes);
        let control = Self {
            diagnostic: first & 0x1f,
            state: [State::AdminDown, State::Down, State::Init, State::Up][usize::from(flags >> 6)],
            poll: flags & POLL != 0,
            fin: flags & FINAL != 0,
            demand: flags & DEMAND != 0,
            multiplier,
            mine: word(4)?,
            yours: word(8)?,
            send_every: word(12)?,
            receive_every: word(16)?,
        };
        let is_valid = first >> 5 == VERSION
            && flags & (AUTHENTICATED | MULTIPOINT) == 0
            && multiplier != 0
            && control.mine != 0
            && (control.yours != 0 || matches!(control.state, State::Down | State::AdminDown));
        is_valid.then_some((control, rest))
    }

    /// Appends it. It asks for no Echo packets.
    pub fn emit(&self, out: &mut Vec<u8>) {
        let flag = |set: bool, flag: u8| if set { flag } else { 0 };
        let flags = (self.state as u8) << 6 | flag(self.poll, POLL) | flag(self.fin, FINAL) | flag(self.demand, DEMAND);
        out.extend([VERSION << 5 | self.diagnostic, flags, self.multiplier, Self::LEN as u8]);
        out.extend(
            [self.mine, self.yours, self.send_every, self.receive_every, 0].into_iter().flat_map(u32::to_be_bytes),
        );
    }
}
