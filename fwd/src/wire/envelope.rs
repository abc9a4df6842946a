//! Writes the Ethernet, IP and UDP headers of what is sent: once for a flow, then only lengths and sums per packet.

use std::net::IpAddr;

use stitch_shared::id::MacAddr;

use super::checksum::Sum;
use super::*;

/// The most that [`Envelope::emit`] writes.
pub const MAX_ENVELOPE: usize = ETHERNET_HEADER + VLAN_TAG + IPV6_HEADER + UDP_HEADER;
const HOP_LIMIT: u8 = 64;
const DONT_FRAGMENT: u8 = 0x40;

/// What follows the IP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// Bare ESP.
    Esp,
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

impl Envelope {
    /// Appends the headers, with lengths and checksums left for [`Layout::finish`].
    pub fn emit(&self, out: &mut impl Extend<u8>) -> Layout {
        out.extend(self.destination_mac.0.into_iter().chain(self.source_mac.0));
        let mut at = ETHERNET_HEADER;
        if self.vlan != 0 {
            out.extend([ETHERTYPE_VLAN, self.vlan].into_iter().flat_map(u16::to_be_bytes));
            at += VLAN_TAG;
        }
        let ipv6 = !(self.source.is_ipv4() && self.destination.is_ipv4());
        let protocol = match self.transport {
            Transport::Esp => PROTOCOL_ESP,
            Transport::Icmp if ipv6 => PROTOCOL_ICMPV6,
            Transport::Icmp => PROTOCOL_ICMP,
            Transport::Udp { .. } => PROTOCOL_UDP,
        };
        let mut partial = 0;
        if let (IpAddr::V4(source), IpAddr::V4(destination)) = (self.source, self.destination) {
            // An ID of zero will do for a packet that is never fragmented (RFC 6864 §4.1).
            let fixed = [0x45, 0, 0, 0, 0, 0, DONT_FRAGMENT, 0, HOP_LIMIT, protocol, 0, 0];
            partial = Sum::default().bytes(&fixed).bytes(&source.octets()).bytes(&destination.octets()).fold();
            out.extend(ETHERTYPE_IPV4.to_be_bytes().into_iter().chain(fixed));
            out.extend(source.octets().into_iter().chain(destination.octets()));
        } else {
            out.extend(ETHERTYPE_IPV6.to_be_bytes().into_iter().chain([0x60, 0, 0, 0, 0, 0, protocol, HOP_LIMIT]));
            out.extend([self.source, self.destination].into_iter().flat_map(|address| match address {
                IpAddr::V4(v4) => v4.to_ipv6_mapped().octets(),
                IpAddr::V6(v6) => v6.octets(),
            }));
        }
        if let Transport::Udp { from, to } = self.transport {
            out.extend([from, to, 0, 0].into_iter().flat_map(u16::to_be_bytes));
        }
        Layout { ip: at as u8, ipv6, udp: protocol == PROTOCOL_UDP, partial }
    }

    /// A whole frame that carries `payload`.
    pub fn wrap(&self, payload: &[u8], tos: u8) -> Vec<u8> {
        let mut frame = Vec::new();
        let layout = self.emit(&mut frame);
        frame.extend_from_slice(payload);
        layout.finish(&mut frame, tos);
        if layout.needs_udp_checksum() {
            layout.sum_udp(&mut frame, false);
        }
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
