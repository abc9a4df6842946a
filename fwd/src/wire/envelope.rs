//! Writes the Ethernet, IP and UDP headers of what is sent: once for a flow, then only lengths and sums per packet.

use std::net::IpAddr;

use stitch_shared::id::MacAddr;

use super::checksum::Sum;
use super::*;

/// The most that [`Envelope::emit`] writes.
pub const MAX_ENVELOPE: usize = ETHERNET_HEADER + VLAN_TAG + IPV6_HEADER + UDP_HEADER;
/// Of the packets that start here.
pub const HOP_LIMIT: u8 = 64;
const DONT_FRAGMENT: u8 = 0x40;

/// What follows the IP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// Bare ESP.
    Esp,
    /// AH, which the caller writes.
    Ah,
    /// GRE.
    Gre,
    /// ICMP or ICMPv6, whose checksum is the caller's job.
    Icmp,
    /// UDP, with a checksum over IPv6 alone.
    Udp {
        /// The source port.
        from: u16,
        /// The destination port.
        to: u16,
    },
}

/// The headers in front of a payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Envelope {
    /// The Ethernet source.
    pub source_mac: MacAddr,
    /// The Ethernet destination.
    pub destination_mac: MacAddr,
    /// The VLAN ID, or 0 for no tag.
    pub vlan: u16,
    /// The IP source.
    pub source: IpAddr,
    /// The IP destination, of the source's family.
    pub destination: IpAddr,
    /// What follows.
    pub transport: Transport,
}

/// Where the fields that differ between packets are, in headers that [`Envelope::emit`] wrote.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// Where the IP header starts.
    pub ip: u8,
    ipv6: bool,
    udp: bool,
    /// The sum of the IPv4 header's other fields.
    partial: u16,
}

impl Transport {
    /// UDP between two ports, or bare ESP if the destination has none.
    pub fn between(from: u16, to: u16) -> Self {
        if to == 0 { Self::Esp } else { Self::Udp { from, to } }
    }

    /// Appends the IP header and any UDP header, with lengths and checksums left for [`Layout::finish`]. It is IPv6
    /// unless both addresses are IPv4.
    pub fn emit(self, [source, destination]: [IpAddr; 2], hop_limit: u8, out: &mut impl Extend<u8>) -> Layout {
        let ipv6 = !(source.is_ipv4() && destination.is_ipv4());
        let protocol = match self {
            Self::Esp => PROTOCOL_ESP,
            Self::Ah => PROTOCOL_AH,
            Self::Gre => PROTOCOL_GRE,
            Self::Icmp if ipv6 => PROTOCOL_ICMPV6,
            Self::Icmp => PROTOCOL_ICMP,
            Self::Udp { .. } => PROTOCOL_UDP,
        };
        let mut partial = 0;
        if let (IpAddr::V4(source), IpAddr::V4(destination)) = (source, destination) {
            // An ID of zero will do for a packet that is never fragmented (RFC 6864 §4.1).
            let fixed = [0x45, 0, 0, 0, 0, 0, DONT_FRAGMENT, 0, hop_limit, protocol, 0, 0];
            partial = Sum::default().bytes(&fixed).bytes(&source.octets()).bytes(&destination.octets()).fold();
            out.extend(fixed.into_iter().chain(source.octets()).chain(destination.octets()));
        } else {
            out.extend([0x60, 0, 0, 0, 0, 0, protocol, hop_limit]);
            out.extend([source, destination].into_iter().flat_map(id_octets));
        }
        if let Self::Udp { from, to } = self {
            out.extend([from, to, 0, 0].into_iter().flat_map(u16::to_be_bytes));
        }
        Layout { ip: 0, ipv6, udp: protocol == PROTOCOL_UDP, partial }
    }
}

/// An address as sixteen octets, IPv4 mapped into IPv6.
pub fn id_octets(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(v4) => v4.to_ipv6_mapped().octets(),
        IpAddr::V6(v6) => v6.octets(),
    }
}

/// The length of the Ethernet header on this VLAN.
#[inline(always)]
pub fn ethernet_len(vlan: u16) -> usize {
    ETHERNET_HEADER + if vlan == 0 { 0 } else { VLAN_TAG }
}

/// Writes an Ethernet header at the start of `frame`.
#[inline(always)]
pub fn put_ethernet(frame: &mut [u8], [source, destination]: [MacAddr; 2], vlan: u16, ipv6: bool) {
    frame[..6].copy_from_slice(&destination.0);
    frame[6..12].copy_from_slice(&source.0);
    if vlan != 0 {
        put16(frame, 12, ETHERTYPE_VLAN);
        put16(frame, 14, vlan);
    }
    put16(frame, ethernet_len(vlan) - 2, ethertype(ipv6));
}

impl Envelope {
    /// Appends the headers, with lengths and checksums left for [`Layout::finish`].
    pub fn emit(&self, out: &mut impl Extend<u8>) -> Layout {
        let (mut ethernet, len) = ([0; ETHERNET_HEADER + VLAN_TAG], ethernet_len(self.vlan));
        let ipv6 = !(self.source.is_ipv4() && self.destination.is_ipv4());
        put_ethernet(&mut ethernet, [self.source_mac, self.destination_mac], self.vlan, ipv6);
        out.extend(ethernet.into_iter().take(len));
        Layout { ip: len as u8, ..self.transport.emit([self.source, self.destination], HOP_LIMIT, out) }
    }

    /// A whole frame that carries `payload`.
    pub fn wrap(&self, payload: &[u8], tos: u8) -> Vec<u8> {
        let mut frame = Vec::new();
        let layout = self.emit(&mut frame);
        frame.extend_from_slice(payload);
        layout.complete(&mut frame, tos);
        frame
    }
}

impl Layout {
    /// Fills in DSCP and ECN, the lengths and the IPv4 checksum of a complete frame.
    #[inline(always)]
    pub fn finish(&self, frame: &mut [u8], tos: u8) {
        let ip = &mut frame[self.ip.into()..];
        let len = ip.len() as u16;
        let header = if self.ipv6 {
            put16(ip, 0, 0x6000 | u16::from(tos) << 4);
            put16(ip, 4, len - IPV6_HEADER as u16);
            IPV6_HEADER
        } else {
            let ip = &mut ip[..IPV4_HEADER];
            ip[1] = tos;
            put16(ip, 2, len);
            put16(ip, 10, Sum::default().word(self.partial).word(tos.into()).word(len).finish());
            IPV4_HEADER
        };
        if self.udp {
            put16(ip, header + 4, len - header as u16);
        }
    }

    /// As [`Layout::finish`], and then the UDP checksum if it needs one.
    #[inline]
    pub fn complete(&self, frame: &mut [u8], tos: u8) {
        self.finish(frame, tos);
        if self.needs_udp_checksum() {
            self.sum_udp(frame, false);
        }
    }

    /// Whether the IP header is IPv6.
    pub fn is_ipv6(&self) -> bool {
        self.ipv6
    }

    /// Whether the frame is UDP over IPv6.
    #[inline(always)]
    pub fn needs_udp_checksum(&self) -> bool {
        self.ipv6 && self.udp
    }

    /// Writes the checksum of UDP over IPv6, or just the pseudo-header's part if the NIC is to do the rest.
    pub fn sum_udp(self, frame: &mut [u8], offloaded: bool) {
        let (ip, datagram) = frame[self.ip.into()..].split_at_mut(IPV6_HEADER);
        let pseudo = Sum::pseudo_header(&ip[8..], PROTOCOL_UDP, datagram.len() as u16);
        put16(datagram, 6, if offloaded { pseudo.fold() } else { pseudo.bytes(datagram).finish_udp() });
    }
}
