//! AH (RFC 4302) or ESP-NULL (RFC 4303, RFC 2410) around GENEVE's datagram, for one hop and in transport mode.
//!
//! ```text
//! IP | AH                  | UDP to 6081 | GENEVE | ESP
//! IP | [UDP to 4500] | ESP | UDP to 6081 | GENEVE | ESP | trailer, ICV
//! ```
//!
//! A jacket goes on last, around a finished frame. It is never taken off: the stages are told where the datagram lies.
//! It is no part of any other mode's path.

use std::collections::HashMap;
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;

use stitch_shared::auth::{self, Protocol};

use crate::datapath::Frame;
use crate::drop::DropReason;
use crate::esp::{self, Inbound, Outbound};
use crate::wire::ah::{self, Carrier};
use crate::wire::envelope::{HOP_LIMIT, Layout, Transport};
use crate::wire::ip::{Address, Ip, Piece};
use crate::wire::outer::{Link, Outer};
use crate::wire::{ESP_HEADER, ESP_UDP_PORT, GENEVE_PORT, PROTOCOL_UDP, UDP_HEADER, octets};

/// The SAs with one neighbour.
pub struct Jacket {
    /// What the config says of them.
    pub terms: auth::Jacket,
    /// To the neighbour.
    pub outbound: Arc<Outbound>,
    /// From it. There are two while its key is being changed.
    pub inbound: Vec<Arc<Inbound>>,
}

impl std::fmt::Debug for Jacket {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.terms.fmt(f)
    }
}

/// All of a node's, by each SPI that it receives on.
#[derive(Clone, Default)]
pub struct Jackets(Option<Arc<HashMap<u32, Arc<Jacket>, foldhash::fast::RandomState>>>);

/// A packet whose ICV is right, and whose sequence number has yet to be recorded.
pub struct Opened<'a> {
    /// Where GENEVE lies. Its port is the one that a NAT has seen.
    pub outer: Outer,
    /// The SA that it came by.
    pub sa: &'a Inbound,
    /// For [`Inbound::accept`].
    pub number: u64,
}

impl FromIterator<Arc<Jacket>> for Jackets {
    fn from_iter<I: IntoIterator<Item = Arc<Jacket>>>(jackets: I) -> Self {
        let mut by_spi = HashMap::default();
        for jacket in jackets {
            by_spi.extend(jacket.inbound.iter().map(|sa| (sa.spi, jacket.clone())));
        }
        Self((!by_spi.is_empty()).then(|| Arc::new(by_spi)))
    }
}

impl Jackets {
    /// Whether no neighbour has one.
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// The one that has these terms.
    pub fn of(&self, terms: &auth::Jacket) -> Option<&Arc<Jacket>> {
        self.0.as_ref()?.get(&terms.receive.spi).filter(|jacket| jacket.terms == *terms)
    }

    /// Every SA that this node receives on, perhaps twice.
    pub fn inbound(&self) -> impl Iterator<Item = &Arc<Inbound>> {
        self.0.iter().flat_map(|by_spi| by_spi.values()).flat_map(|jacket| &jacket.inbound)
    }

    /// Checks a frame, unless it is not for one of the `local` addresses or names no SA of these.
    pub fn open(&self, frame: &[u8], local: &[Address]) -> Option<Result<Opened<'_>, DropReason>> {
        let link = Link::parse(frame).ok()?;
        let ip = link.ip(frame, false).filter(|ip| local.contains(&ip.destination))?;
        let Carrier { protocol, at, spi, low, source_port } = Carrier::of(frame, &ip)?;
        let jacket = self.0.as_ref()?.get(&spi)?;
        let sa = &**jacket.inbound.iter().find(|sa| sa.spi == spi)?;
        let open = || {
            if ip.piece != Piece::Whole {
                return Err(DropReason::Fragmented);
            } else if protocol != jacket.terms.protocol {
                return Err(DropReason::AuthFailed);
            }
            let (number, inner, next_header) = match protocol {
                Protocol::Ah => open_ah(sa, low, frame, &ip)?,
                Protocol::EspNull | Protocol::EspNullInUdp => open_esp(sa, low, &frame[..ip.end], at)?,
            };
            // The ICV has covered all that the UDP checksum does but the addresses, which a NAT may have changed
            // (RFC 3948 §3.1.2).
            let udp = octets::<UDP_HEADER>(&frame[inner.clone()], 0).filter(|_| next_header == PROTOCOL_UDP);
            let [from, to, len] = [0, 2, 4].map(|at| udp.map_or(0, |udp| u16::from_be_bytes([udp[at], udp[at + 1]])));
            if to != GENEVE_PORT || usize::from(len) != inner.len() {
                return Err(DropReason::BadEsp);
            }
            let (start, end) = ((inner.start + UDP_HEADER) as u16, inner.end.try_into().or(Err(DropReason::BadFrame))?);
            let source_port = source_port.unwrap_or(from);
            let outer = Outer { source: ip.source, source_port, tos: ip.tos, ip: link.len as u8, start, end };
            Ok(Opened { outer, sa, number })
        };
        Some(open())
    }
}

/// The sequence number, where the payload is, and its protocol.
type Contents = (u64, Range<usize>, u8);

fn open_ah(sa: &Inbound, low: u32, frame: &[u8], ip: &Ip) -> Result<Contents, DropReason> {
    let header = ah::Header::parse(frame, ip, sa.icv_len()).ok_or(DropReason::AuthFailed)?;
    let number = sa.check(low, &[&header.covered, &frame[header.icv.end..ip.end]], &frame[header.icv])?;
    Ok((number, header.end..ip.end, header.next_header))
}

fn open_esp(sa: &Inbound, low: u32, frame: &[u8], at: usize) -> Result<Contents, DropReason> {
    let len = (frame.len() - at).checked_sub(sa.icv_len()).filter(|len| *len > ESP_HEADER && len % 4 == 0);
    let (covered, icv) = frame[at..].split_at(len.ok_or(DropReason::BadEsp)?);
    let number = sa.check(low, &[covered], icv)?;
    let (payload, next_header) = esp::unpad(covered, ESP_HEADER)?;
    Ok((number, at + payload.start..at + payload.end, next_header))
}

/// A jacket as it is put on for one destination.
pub struct Fitted {
    sa: Arc<Outbound>,
    protocol: Protocol,
    /// The IP header and any UDP header that come in front of it, and where their lengths are.
    headers: Vec<u8>,
    layout: Layout,
    /// How many octets come between those and GENEVE's UDP header.
    head: usize,
}

impl Fitted {
    /// For GENEVE that would leave between these `ends` by `transport`. Also gives the transport inside the jacket.
    pub fn new(jacket: &Jacket, ends: [IpAddr; 2], transport: Transport) -> (Self, Transport) {
        let (sa, protocol) = (jacket.outbound.clone(), jacket.terms.protocol);
        let (outside, inside) = match (protocol, transport) {
            (Protocol::Ah, _) => (Transport::Ah, transport),
            // Any other port than GENEVE's own is where a NAT has put the neighbour.
            (Protocol::EspNullInUdp, Transport::Udp { from, to }) => (
                Transport::Udp { from: ESP_UDP_PORT, to: if to == GENEVE_PORT { ESP_UDP_PORT } else { to } },
                Transport::Udp { from, to: GENEVE_PORT },
            ),
            _ => (Transport::Esp, transport),
        };
        let mut headers = Vec::new();
        let layout = outside.emit(ends, HOP_LIMIT, &mut headers);
        let head = if protocol == Protocol::Ah { ah::len(sa.sizes.icv.into(), layout.is_ipv6()) } else { ESP_HEADER };
        (Self { sa, protocol, headers, layout, head }, inside)
    }

    /// The longest UDP datagram that makes an IP packet of at most `mtu`.
    pub fn room(&self, mtu: u16) -> u16 {
        let room = usize::from(mtu).saturating_sub(self.headers.len());
        (if self.protocol == Protocol::Ah { room.saturating_sub(self.head) } else { self.sa.sizes.most_payload(room) })
            as u16
    }

    /// Puts it around the UDP `datagram` of a finished frame, whose IP header starts at `ip`. Returns the new length.
    /// After an error the frame is fit only to be dropped.
    pub fn put_on(&self, frame: &mut impl Frame, [ip, datagram]: [usize; 2], tos: u8) -> Result<u16, DropReason> {
        let (end, is_ah) = (frame.bytes().len(), self.protocol == Protocol::Ah);
        let tail = if is_ah { 0 } else { self.sa.sizes.tail(end - datagram) };
        let added = self.headers.len() + self.head - (datagram - ip);
        let bytes = frame.make_room(added, 0..end, tail).ok_or(DropReason::BadFrame)?;
        bytes.copy_within(added..added + ip, 0);
        let packet = &mut bytes[ip..];
        let (headers, jacket) = packet.split_at_mut(self.headers.len());
        headers.copy_from_slice(&self.headers);
        if is_ah {
            ah::put(&mut jacket[..self.head], PROTOCOL_UDP, self.sa.spi);
            let identification = self.sa.sent() as u16;
            ah::signed(packet, self.layout, identification, tos, |packet, at| self.sa.sign(packet, at))?;
        } else {
            self.sa.seal(jacket, end - datagram, PROTOCOL_UDP)?;
            self.layout.complete(packet, tos);
        }
        Ok(bytes.len() as u16)
    }
}
