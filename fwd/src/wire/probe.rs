//! A probe: a UDP packet from one node ID to another, inside GENEVE between neighbours and inside ESP between edges.
//! It holds BFD, or an echo that measures the path. `docs/paths.md` has the layout.

use stitch_shared::id::NodeId;

use super::bfd::Control;
use super::envelope::Transport;
use super::inner::Ends;
use super::*;

/// RFC 5881 §4.
pub(super) const BFD_PORT: u16 = 3784;
pub(super) const ECHO_PORT: u16 = 60_081;
/// Source ports start here (RFC 5881 §4), and number the sender's sessions with one node.
const FIRST_SOURCE_PORT: u16 = 0xc000;
/// RFC 5881 §5.
const HOP_LIMIT: u8 = 255;
const ECHO_LEN: usize = 12;

/// DSCP CS6, as routing protocols have.
pub const TOS: u8 = 0xc0;

/// What a probe says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    /// Which of the opener's sessions with the other node it belongs to. Below 16,384.
    pub session: u16,
    /// BFD, or an echo.
    pub body: Body,
    /// Rises with each probe that the sender makes, so that a replay shows. BFD from other makers has none.
    pub serial: Option<u64>,
    /// From an edge to its gateway, how much it wants its traffic by this link. Lower wins.
    pub rank: u8,
}

/// The two kinds of probe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body {
    /// BFD.
    Control(Control),
    /// An echo.
    Echo(Echo),
}

/// A request that is answered at once, by the way that it came.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Echo {
    /// The discriminator of the session that asks.
    pub asker: u32,
    /// Counts its requests.
    pub number: u32,
    /// If it tries a size, that of the outer IP packet as it left. Such a request is padded, and its answer is not.
    pub size: u16,
    /// It is the answer.
    pub is_answer: bool,
}

impl Probe {
    /// Reads an IP packet that should be a probe between `ends`. It has been authenticated, so its sums are not checked.
    pub fn parse(packet: &[u8], ends: &Ends) -> Option<Self> {
        let (PROTOCOL_UDP, udp) = ends.header_of(packet)? else { return None };
        let hop_limit = packet[if udp == IPV4_HEADER { 8 } else { 7 }];
        let payload = packet.get(udp + UDP_HEADER..udp + usize::from(be16(packet, udp + 4)?))?;
        let (body, rest) = match be16(packet, udp + 2).filter(|_| hop_limit == HOP_LIMIT)? {
            BFD_PORT => Control::parse(payload).map(|(control, rest)| (Body::Control(control), rest))?,
            ECHO_PORT => {
                let (&[a, b, c, d, e, f, g, h, i, j, kind, _], rest) = payload.split_first_chunk::<ECHO_LEN>()?;
                let [asker, number] = [[a, b, c, d], [e, f, g, h]].map(u32::from_be_bytes);
                (Body::Echo(Echo { asker, number, size: u16::from_be_bytes([i, j]), is_answer: kind != 0 }), rest)
            }
            _ => return None,
        };
        Some(Self {
            session: be16(packet, udp)?.checked_sub(FIRST_SOURCE_PORT)?,
            body,
            serial: rest.first_chunk().copied().map(u64::from_be_bytes).filter(|&serial| serial != 0),
            rank: rest.get(8).copied().unwrap_or(0),
        })
    }

    /// The IP packet from `ends[0]` to `ends[1]`, padded to `len` if it is shorter, and whether it is IPv6.
    pub fn emit(&self, ends: [NodeId; 2], len: usize) -> (Vec<u8>, bool) {
        let to = if matches!(self.body, Body::Control(_)) { BFD_PORT } else { ECHO_PORT };
        let mut packet = Vec::new();
        let layout = Transport::Udp { from: FIRST_SOURCE_PORT | self.session, to }.emit(ends, HOP_LIMIT, &mut packet);
        match self.body {
            Body::Control(control) => control.emit(&mut packet),
            Body::Echo(Echo { asker, number, size, is_answer }) => {
                packet.extend([asker, number].into_iter().flat_map(u32::to_be_bytes));
                packet.extend(size.to_be_bytes().into_iter().chain([is_answer.into(), 0]));
            }
        }
        packet.extend(self.serial.unwrap_or(0).to_be_bytes().into_iter().chain([self.rank, 0, 0, 0]));
        packet.resize(packet.len().max(len), 0);
        layout.complete(&mut packet, TOS);
        (packet, layout.is_ipv6())
    }
}

/// Whether a datagram is a STUN Binding response (RFC 8489 §5). As GENEVE its Protocol Type would be no known one.
#[inline(always)]
pub fn is_stun(datagram: &[u8]) -> bool {
    matches!(datagram, &[1, 1, high, low, 0x21, 0x12, 0xa4, 0x42, ..]
        if usize::from(u16::from_be_bytes([high, low])) + 20 == datagram.len())
}
