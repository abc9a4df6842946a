//! What goes between ESP's header and a client's packet: nothing, GRE (RFC 2890) or VXLAN (RFC 7348). In tunnel mode
//! those two have an IP header of their own, from one node ID to the other.

use std::net::IpAddr;

use arrayvec::ArrayVec;
use stitch_shared::id::{NodeId, VpnId};
use stitch_shared::ipsec::Mode;
use stitch_shared::state::Inner;

use super::envelope::{HOP_LIMIT, Layout, Transport, id_octets};
use super::gre::{Gre, HAS_KEY};
use super::*;

const VXLAN_PORT: u16 = 4789;
/// Nobody spreads by a port that is encrypted.
const VXLAN_SOURCE_PORT: u16 = 0xc000;
const VXLAN_HEADER: usize = 8;
const HAS_VNI: u8 = 0x08;
/// The packet is routed at both ends, so the Ethernet addresses inside VXLAN mean nothing.
const VXLAN_MACS: [u8; 12] = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1];

const GRE_HEADER: usize = 8;

/// ESP's Next Header for a dummy packet (RFC 4303 §2.6).
pub const NO_NEXT_HEADER: u8 = 59;

/// ESP's Next Header for an IP packet.
#[inline(always)]
pub fn next_header(ipv6: bool) -> u8 {
    if ipv6 { PROTOCOL_IPV6 } else { PROTOCOL_IPV4 }
}

/// The inner headers of one tunnel, ready but for each packet's lengths, IP version and VPN.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lining {
    inner: Inner,
    ends: Ends,
    /// Of the IP header, in tunnel mode.
    layout: Option<Layout>,
    headers: ArrayVec<u8, { IPV6_HEADER + UDP_HEADER + VXLAN_HEADER + ETHERNET_HEADER }>,
}

impl Lining {
    /// The headers from the node `ends[0]` to the node `ends[1]`.
    pub fn new(inner: Inner, mode: Mode, ends: [NodeId; 2]) -> Self {
        let mut headers = ArrayVec::new();
        let udp = Transport::Udp { from: VXLAN_SOURCE_PORT, to: VXLAN_PORT };
        let layout = match (inner, mode) {
            (Inner::None, _) | (Inner::Gre, Mode::Transport) => None,
            (Inner::Gre, Mode::Tunnel) => Some(Transport::Gre.emit(ends, HOP_LIMIT, &mut headers)),
            (Inner::Vxlan, Mode::Tunnel) => Some(udp.emit(ends, HOP_LIMIT, &mut headers)),
            (Inner::Vxlan, Mode::Transport) => {
                headers.extend([VXLAN_SOURCE_PORT, VXLAN_PORT, 0, 0].into_iter().flat_map(u16::to_be_bytes));
                None
            }
        };
        match inner {
            Inner::None => {}
            Inner::Gre => headers.extend(HAS_KEY.to_be_bytes().into_iter().chain([0; 6])),
            Inner::Vxlan => headers.extend([HAS_VNI].into_iter().chain([0; 7]).chain(VXLAN_MACS).chain([0; 2])),
        }
        Self { inner, ends: Ends::new(ends), layout, headers }
    }

    /// Whether the other end would take a client's `packet` for this node's own: a probe, or a header that names a VPN.
    #[inline(always)]
    pub fn would_mistake(&self, packet: &[u8]) -> bool {
        self.inner == Inner::None && self.ends.header_of(packet).is_some()
    }

    /// The node that they lead to.
    #[inline(always)]
    pub fn peer(&self) -> NodeId {
        let ends = &self.ends.0;
        match (ends.last_chunk::<16>(), ends.last_chunk::<4>()) {
            (Some(&id), _) => IpAddr::from(id).to_canonical(),
            (None, id) => IpAddr::from(id.copied().unwrap_or_default()),
        }
    }

    /// How many octets they take.
    #[inline(always)]
    pub fn size(&self) -> usize {
        self.headers.len()
    }

    /// Writes them at the start of `payload`, whose rest is a client's packet. Returns ESP's Next Header.
    #[inline(always)]
    pub fn put(&self, payload: &mut [u8], ipv6: bool, vpn: VpnId) -> u8 {
        if self.inner == Inner::None { next_header(ipv6) } else { self.put_headers(payload, ipv6, vpn) }
    }

    fn put_headers(&self, payload: &mut [u8], ipv6: bool, vpn: VpnId) -> u8 {
        let end = self.headers.len();
        payload[..end].copy_from_slice(&self.headers);
        let protocol = if self.inner == Inner::Gre {
            put16(payload, end - GRE_HEADER + 2, ethertype(ipv6));
            payload[end - 4..end].copy_from_slice(&vpn.get().to_be_bytes());
            PROTOCOL_GRE
        } else {
            let vxlan = end - ETHERNET_HEADER - VXLAN_HEADER;
            put16(payload, vxlan - 4, (payload.len() - vxlan + UDP_HEADER) as u16);
            payload[vxlan + 4..vxlan + 8].copy_from_slice(&(vpn.get() << 8).to_be_bytes());
            put16(payload, end - 2, ethertype(ipv6));
            PROTOCOL_UDP
        };
        self.layout.map_or(protocol, |layout| {
            layout.complete(payload, 0);
            next_header(layout.is_ipv6())
        })
    }
}

/// What ESP held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// A client's packet, which is yet to be checked.
    Client {
        /// Where it starts.
        at: usize,
        /// Whether it should be IPv6.
        ipv6: bool,
        /// The GRE key or the VNI.
        vpn: Option<u32>,
    },
    /// What may be a probe from the other node.
    Probe,
    /// A dummy packet.
    Nothing,
}

/// The addresses that mark a packet inside ESP as the other node's own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ends(ArrayVec<u8, 32>);

impl Ends {
    /// From `source` to `destination`.
    pub fn new([source, destination]: [NodeId; 2]) -> Self {
        Self(match (source, destination) {
            (IpAddr::V4(a), IpAddr::V4(b)) => [a, b].into_iter().flat_map(|id| id.octets()).collect(),
            _ => [source, destination].into_iter().flat_map(id_octets).collect(),
        })
    }

    /// The protocol of `packet` and where its header ends, if it is between these ends and is in one piece.
    #[inline(always)]
    pub fn header_of(&self, packet: &[u8]) -> Option<(u8, usize)> {
        match self.0.first_chunk::<8>().filter(|_| self.0.len() == 8) {
            Some(ends) => {
                let header: &[u8; IPV4_HEADER] = packet.first_chunk()?;
                let is_plain = header[0] == 0x45 && header[6] & 0x3f == 0 && header[7] == 0;
                (header[12..] == *ends && is_plain).then_some((header[9], IPV4_HEADER))
            }
            None => {
                let header: &[u8; IPV6_HEADER] = packet.first_chunk()?;
                (header[0] >> 4 == 6 && header[8..] == *self.0).then_some((header[6], IPV6_HEADER))
            }
        }
    }
}

/// Looks into the decrypted `payload` of a tunnel with these `ends`. `None` if it holds nothing that an edge takes.
#[inline(always)]
pub fn unwrap(payload: &[u8], next_header: u8, ends: &Ends) -> Option<Content> {
    match next_header {
        PROTOCOL_IPV4 | PROTOCOL_IPV6 => match ends.header_of(payload) {
            Some((protocol, at)) if let Some(content) = unwrap_segment(payload, protocol, at) => Some(content),
            _ => Some(Content::Client { at: 0, ipv6: next_header == PROTOCOL_IPV6, vpn: None }),
        },
        NO_NEXT_HEADER => Some(Content::Nothing),
        protocol => unwrap_segment(payload, protocol, 0).filter(|&content| content != Content::Probe),
    }
}

#[inline(always)]
fn unwrap_segment(payload: &[u8], protocol: u8, at: usize) -> Option<Content> {
    let word = |at| octets(payload, at).copied().map(u32::from_be_bytes);
    let client = |ethertype, at, vpn| {
        let ipv6 = ethertype == ETHERTYPE_IPV6;
        (ipv6 || ethertype == ETHERTYPE_IPV4).then_some(Content::Client { at, ipv6, vpn })
    };
    match (protocol, be16(payload, at + 2)?) {
        (PROTOCOL_GRE, _) => Gre::parse(&payload[at..]).and_then(|gre| client(gre.protocol, at + gre.len, gre.key)),
        (PROTOCOL_UDP, VXLAN_PORT) if payload.get(at + UDP_HEADER)? & HAS_VNI != 0 => {
            let end = at + UDP_HEADER + VXLAN_HEADER + ETHERNET_HEADER;
            client(be16(payload, end - 2)?, end, Some(word(at + UDP_HEADER + 4)? >> 8))
        }
        (PROTOCOL_UDP, probe::BFD_PORT | probe::ECHO_PORT) => Some(Content::Probe),
        _ => None,
    }
}
