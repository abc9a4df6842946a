//! Reads the Ethernet, IP and UDP headers in front of GENEVE, and tells tunnel traffic from the host's.

use std::net::{IpAddr, Ipv6Addr};

use super::checksum::Sum;
use super::*;
use crate::drop::DropReason;

/// An address of either family that compares in two instructions. IPv4 is mapped into IPv6.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Address(pub [u64; 2]);

impl Address {
    #[inline(always)]
    fn v4(octets: [u8; 4]) -> Self {
        Self([0, u64::from(u32::from_le_bytes(octets)) << 32 | 0xffff_0000])
    }

    #[inline(always)]
    fn v6(octets: [u8; 16]) -> Self {
        let bits = u128::from_le_bytes(octets);
        Self([bits as u64, (bits >> 64) as u64])
    }

    #[inline(always)]
    fn is_v4(self) -> bool {
        self.0[0] == 0 && self.0[1] as u32 == 0xffff_0000
    }
}

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(v4) => Self::v4(v4.octets()),
            IpAddr::V6(v6) => Self::v6(v6.octets()),
        }
    }
}

impl From<Address> for IpAddr {
    fn from(Address([low, high]): Address) -> Self {
        Ipv6Addr::from((u128::from(high) << 64 | u128::from(low)).to_le_bytes()).to_canonical()
    }
}

/// The Ethernet header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    /// The VLAN ID, or 0 for an untagged or priority-tagged frame.
    pub vlan: u16,
    ethertype: u16,
    /// Where the network header starts.
    pub len: usize,
}

impl Link {
    /// Reads the header and at most one 802.1Q tag.
    #[inline(always)]
    pub fn parse(frame: &[u8]) -> Result<Self, DropReason> {
        let field = |at| be16(frame, at).ok_or(DropReason::BadFrame);
        Ok(match field(12)? {
            ETHERTYPE_VLAN => Self { vlan: field(14)? & 0xfff, ethertype: field(16)?, len: ETHERNET_HEADER + VLAN_TAG },
            ethertype => Self { vlan: 0, ethertype, len: ETHERNET_HEADER },
        })
    }

    /// Whether the frame is ARP or neighbour discovery.
    pub fn is_discovery(&self, frame: &[u8]) -> bool {
        let icmpv6 = self.ethertype == ETHERTYPE_IPV6 && frame.get(self.len + 6) == Some(&PROTOCOL_ICMPV6);
        self.ethertype == ETHERTYPE_ARP || icmpv6 && matches!(frame.get(self.len + IPV6_HEADER), Some(135 | 136))
    }
}

/// What the driver knows about a frame's checksums.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Checked {
    /// The NIC found the IPv4 header's to be right.
    pub ip: bool,
    /// The NIC found UDP's to be right.
    pub udp: bool,
    /// The frame may come from this machine's kernel, which over a veth leaves the checksum for a NIC to finish.
    pub maybe_unfinished: bool,
}

/// A GENEVE datagram for this gateway, with lengths and checksums verified. Offsets count from the frame's start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outer {
    /// The sender's address.
    pub source: Address,
    /// The sender's UDP port.
    pub source_port: u16,
    /// DSCP and ECN.
    pub tos: u8,
    /// Where the IP header starts.
    pub ip: u8,
    /// Where GENEVE starts.
    pub start: u16,
    /// Where the datagram ends, and any Ethernet padding starts.
    pub end: u16,
}

/// What both IP versions tell about a packet.
struct Ip<'a> {
    source: Address,
    destination: Address,
    /// Both, as the pseudo-header has them.
    addresses: &'a [u8],
    tos: u8,
    protocol: u8,
    more_fragments: bool,
    /// Where the transport header starts, and the packet ends.
    transport: usize,
    end: usize,
}

impl Outer {
    /// A short cut for what most traffic is: good GENEVE in untagged IPv4, with no options and no UDP checksum left to
    /// verify. Every field is then at a fixed place. Where it gives an answer, [`Outer::parse`] gives the same.
    #[inline(always)]
    pub fn usual(frame: &[u8], checked: impl Fn() -> Checked, local: &[Address]) -> Option<Self> {
        const IP: usize = ETHERNET_HEADER;
        const UDP: usize = IP + IPV4_HEADER;
        const GENEVE: usize = UDP + UDP_HEADER;
        let headers: &[u8; GENEVE] = frame.first_chunk()?;
        let address = |at: usize| Address::v4([headers[at], headers[at + 1], headers[at + 2], headers[at + 3]]);
        let field = |at: usize| u16::from_be_bytes([headers[at], headers[at + 1]]);
        let end = IP + usize::from(field(IP + 2));
        let usual = field(12) == ETHERTYPE_IPV4
            && headers[IP] == 0x45
            && field(IP + 6) & (Ip::MORE_FRAGMENTS | Ip::FRAGMENT_OFFSET) == 0
            && headers[IP + 9] == PROTOCOL_UDP
            && field(UDP + 2) == GENEVE_PORT
            && end == UDP + usize::from(field(UDP + 4))
            && (GENEVE..=frame.len().min(u16::MAX.into())).contains(&end)
            && (field(UDP + 6) == 0 || checked().udp)
            && Sum::default().bytes(&headers[IP..UDP]).is_valid()
            && local.contains(&address(IP + 16));
        let (source, source_port, tos) = (address(IP + 12), field(UDP), headers[IP + 1]);
        usual.then_some(Self { source, source_port, tos, ip: IP as u8, start: GENEVE as u16, end: end as u16 })
    }

    /// Reads on from `link`. [`DropReason::NotTunnel`] means that the frame is for the host.
    #[inline(always)]
    pub fn parse(frame: &[u8], link: Link, checked: Checked, local: &[Address]) -> Result<Self, DropReason> {
        match link.ethertype {
            ETHERTYPE_IPV4 => Self::udp(frame, link, &Ip::v4(frame, link.len, checked)?, checked, local),
            ETHERTYPE_IPV6 => Self::udp(frame, link, &Ip::v6(frame, link.len)?, checked, local),
            _ => Err(DropReason::NotTunnel),
        }
    }

    #[inline(always)]
    fn udp(frame: &[u8], link: Link, ip: &Ip<'_>, checked: Checked, local: &[Address]) -> Result<Self, DropReason> {
        if ip.protocol != PROTOCOL_UDP {
            return Err(DropReason::NotTunnel);
        }
        let datagram = frame.get(ip.transport..ip.end).ok_or(DropReason::BadIp)?;
        let udp: &[u8; UDP_HEADER] = datagram.first_chunk().ok_or(DropReason::BadIp)?;
        let field = |at: usize| u16::from_be_bytes([udp[at], udp[at + 1]]);
        if field(2) != GENEVE_PORT {
            return Err(DropReason::NotTunnel);
        }
        if !local.contains(&ip.destination) {
            return Err(DropReason::NotOurAddress);
        }
        if ip.more_fragments {
            return Err(DropReason::Fragmented);
        }
        if usize::from(field(4)) != datagram.len() {
            return Err(DropReason::BadIp);
        }
        let intact = match field(6) {
            0 => link.ethertype == ETHERTYPE_IPV4, // RFC 8200 §8.1
            _ if checked.udp => true,
            sum => udp_is_intact(ip.addresses, datagram, sum, checked.maybe_unfinished),
        };
        if !intact {
            return Err(DropReason::BadChecksum);
        }
        Ok(Self {
            source: ip.source,
            source_port: field(0),
            tos: ip.tos,
            ip: link.len as u8,
            start: (ip.transport + UDP_HEADER) as u16,
            end: u16::try_from(ip.end).map_err(|_| DropReason::BadFrame)?,
        })
    }

    /// The GENEVE header and its payload.
    #[inline(always)]
    pub fn datagram<'a>(&self, frame: &'a [u8]) -> &'a [u8] {
        &frame[self.start.into()..self.end.into()]
    }

    /// The length of the IP packet.
    #[inline(always)]
    pub fn ip_len(&self) -> u16 {
        self.end - u16::from(self.ip)
    }
}

fn udp_is_intact(addresses: &[u8], datagram: &[u8], field: u16, maybe_unfinished: bool) -> bool {
    let pseudo = Sum::pseudo_header(addresses, PROTOCOL_UDP, datagram.len() as u16);
    maybe_unfinished && field == pseudo.fold() || pseudo.bytes(datagram).is_valid()
}

impl<'a> Ip<'a> {
    const MORE_FRAGMENTS: u16 = 0x2000;
    const FRAGMENT_OFFSET: u16 = 0x1fff;

    #[inline(always)]
    fn v4(frame: &'a [u8], at: usize, checked: Checked) -> Result<Self, DropReason> {
        let ip: &[u8; IPV4_HEADER] = octets(frame, at).ok_or(DropReason::BadIp)?;
        let transport = at + usize::from(ip[0] & 0xf) * 4;
        let end = at + usize::from(u16::from_be_bytes([ip[2], ip[3]]));
        if ip[0] >> 4 != 4 || transport < at + IPV4_HEADER || end < transport || end > frame.len() {
            return Err(DropReason::BadIp);
        }
        if !checked.ip && !Sum::default().bytes(&frame[at..transport]).is_valid() {
            return Err(DropReason::BadChecksum);
        }
        let fragment = u16::from_be_bytes([ip[6], ip[7]]);
        if fragment & Self::FRAGMENT_OFFSET != 0 {
            return Err(DropReason::NotTunnel);
        }
        Ok(Self {
            source: Address::v4([ip[12], ip[13], ip[14], ip[15]]),
            destination: Address::v4([ip[16], ip[17], ip[18], ip[19]]),
            addresses: &ip[12..],
            tos: ip[1],
            protocol: ip[9],
            more_fragments: fragment & Self::MORE_FRAGMENTS != 0,
            transport,
            end,
        })
    }

    #[inline(always)]
    fn v6(frame: &'a [u8], at: usize) -> Result<Self, DropReason> {
        let ip: &[u8; IPV6_HEADER] = octets(frame, at).ok_or(DropReason::BadIp)?;
        let address = |at| octets(ip, at).copied().map(Address::v6).filter(|address| !address.is_v4());
        let mut packet = Self {
            source: address(8).ok_or(DropReason::BadIp)?,
            destination: address(24).ok_or(DropReason::BadIp)?,
            addresses: &ip[8..],
            tos: ip[0] << 4 | ip[1] >> 4,
            protocol: ip[6],
            more_fragments: false,
            transport: at + IPV6_HEADER,
            end: at + IPV6_HEADER + usize::from(u16::from_be_bytes([ip[4], ip[5]])),
        };
        let frame = frame.get(..packet.end).filter(|_| ip[0] >> 4 == 6).ok_or(DropReason::BadIp)?;
        if packet.protocol != PROTOCOL_UDP {
            packet.skip_extensions(frame)?;
        }
        Ok(packet)
    }

    /// Steps over hop-by-hop options, destination options and a fragment header.
    fn skip_extensions(&mut self, frame: &[u8]) -> Result<(), DropReason> {
        const FRAGMENT: u8 = 44;
        while matches!(self.protocol, 0 | 60 | FRAGMENT) {
            let &[next, words, high, low, ..] = octets::<8>(frame, self.transport).ok_or(DropReason::BadIp)?;
            self.transport += 8;
            if self.protocol != FRAGMENT {
                self.transport += usize::from(words) * 8;
            } else if u16::from_be_bytes([high, low]) >> 3 != 0 {
                return Err(DropReason::NotTunnel);
            } else {
                self.more_fragments |= low & 1 != 0;
            }
            self.protocol = next;
        }
        Ok(())
    }
}

/// Whether the frame is the start of a TCP segment that was too long for its buffer.
#[cold]
pub fn is_cut_segment(frame: &[u8]) -> bool {
    let Ok(link) = Link::parse(frame) else { return false };
    let (protocol, length, uncounted) = match link.ethertype {
        ETHERTYPE_IPV4 => (9, 2, 0),
        ETHERTYPE_IPV6 => (6, 4, IPV6_HEADER),
        _ => return false,
    };
    frame.get(link.len + protocol) == Some(&PROTOCOL_TCP)
        && be16(frame, link.len + length).is_some_and(|len| link.len + uncounted + usize::from(len) > frame.len())
}

/// Finishes a TCP or UDP checksum that the sender's kernel left to a NIC (see [`Checked::maybe_unfinished`]).
pub fn finish_checksum(frame: &mut [u8]) {
    if let Some((at, sum)) = unfinished_checksum(frame) {
        put16(frame, at, sum);
    }
}

fn unfinished_checksum(frame: &[u8]) -> Option<(usize, u16)> {
    let link = Link::parse(frame).ok()?;
    let ip = match link.ethertype {
        ETHERTYPE_IPV4 => Ip::v4(frame, link.len, Checked::default()).ok()?,
        ETHERTYPE_IPV6 => Ip::v6(frame, link.len).ok()?,
        _ => return None,
    };
    let field = match ip.protocol {
        PROTOCOL_TCP => 16,
        PROTOCOL_UDP => 6,
        _ => return None,
    };
    let segment = frame.get(ip.transport..ip.end)?;
    let pseudo = Sum::pseudo_header(ip.addresses, ip.protocol, segment.len() as u16);
    (be16(segment, field)? == pseudo.fold()).then(|| (ip.transport + field, Sum::default().bytes(segment).finish_udp()))
}
