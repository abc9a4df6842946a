//! The Authentication Header (RFC 4302), and where it or ESP's header is in a packet.

use std::ops::Range;

use arrayvec::ArrayVec;
use stitch_shared::auth::Protocol;

use super::envelope::Layout;
use super::ip::Ip;
use super::*;

/// All that comes before the ICV.
const FIXED: usize = 12;
const SPI_AT: usize = 4;
const SEQUENCE_AT: usize = 8;
const LONGEST_ICV: usize = 32;

/// The start of AH or ESP in a packet, which may be a first fragment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Carrier {
    /// What it would be, if its SA were a neighbour's.
    pub protocol: Protocol,
    /// Where it starts in the frame.
    pub at: usize,
    /// Its SPI.
    pub spi: u32,
    /// The lower half of its sequence number.
    pub low: u32,
    /// That of the UDP header in front of it, if there is one.
    pub source_port: Option<u16>,
}

impl Carrier {
    /// Finds it in the packet `ip` of `frame`.
    pub fn of(frame: &[u8], ip: &Ip) -> Option<Self> {
        let segment = ip.segment(frame);
        let (protocol, start, spi_at, source_port) = match ip.protocol {
            PROTOCOL_AH => (Protocol::Ah, 0, SPI_AT, None),
            PROTOCOL_ESP => (Protocol::EspNull, 0, 0, None),
            PROTOCOL_UDP if be16(segment, 2)? == ESP_UDP_PORT => {
                (Protocol::EspNullInUdp, UDP_HEADER, UDP_HEADER, be16(segment, 0))
            }
            _ => return None,
        };
        let both = u64::from_be_bytes(*octets(segment, spi_at)?);
        Some(Self { protocol, at: ip.transport + start, spi: (both >> 32) as u32, low: both as u32, source_port })
    }
}

/// A received header. Offsets count from the frame's start.
pub struct Header {
    /// The packet up to the ICV's end, as the ICV covers it.
    pub covered: ArrayVec<u8, { IPV6_HEADER + FIXED + LONGEST_ICV }>,
    /// Where the ICV is.
    pub icv: Range<usize>,
    /// Where the payload starts.
    pub end: usize,
    /// Its protocol.
    pub next_header: u8,
}

impl Header {
    /// Reads the header of the packet `ip`, which may have no IPv4 options and no IPv6 extension headers before it.
    /// It may be padded as for IPv6 whatever the version, since Linux does so unless it is told otherwise.
    pub fn parse(frame: &[u8], ip: &Ip, icv_len: usize) -> Option<Self> {
        let &[next_header, words] = octets(ip.segment(frame), 0)?;
        let own = (usize::from(words) + 2) * 4;
        let is_plain = ip.transport - ip.start == if ip.ipv6 { IPV6_HEADER } else { IPV4_HEADER };
        if !is_plain || own > ip.segment(frame).len() || own != len(icv_len, ip.ipv6) && own != len(icv_len, true) {
            return None;
        }
        let icv = ip.transport + FIXED..ip.transport + FIXED + icv_len;
        let mut covered: ArrayVec<_, _> = frame[ip.start..icv.end].try_into().ok()?;
        covered[icv.start - ip.start..].fill(0);
        blank_mutable(&mut covered, ip.ipv6);
        Some(Self { covered, icv, end: ip.transport + own, next_header })
    }
}

/// The length of a header, with its padding (RFC 4302 §3.3.3.2.1).
pub fn len(icv_len: usize, ipv6: bool) -> usize {
    (FIXED + icv_len).next_multiple_of(if ipv6 { 8 } else { 4 })
}

/// Makes all of `header` one that lacks only its sequence number and its ICV.
pub fn put(header: &mut [u8], next_header: u8, spi: u32) {
    header.fill(0);
    (header[0], header[1]) = (next_header, (header.len() / 4 - 2) as u8);
    header[SPI_AT..SEQUENCE_AT].copy_from_slice(&spi.to_be_bytes());
}

/// Finishes an IP `packet` that starts with a header of that `layout`. `sign` gets it as the ICV covers it, and the
/// place of the sequence number. The ICV covers IPv4's `identification`, so fragments cannot be given one later.
pub fn signed<E>(
    packet: &mut [u8],
    layout: Layout,
    identification: u16,
    tos: u8,
    sign: impl FnOnce(&mut [u8], usize) -> Result<(), E>,
) -> Result<(), E> {
    layout.finish(packet, tos);
    if !layout.is_ipv6() {
        put16(packet, 4, identification);
        fragment::sum(&mut packet[..IPV4_HEADER]);
    }
    let (ipv6, mutable) = (layout.is_ipv6(), *packet.first_chunk::<12>().unwrap_or(&[0; 12]));
    blank_mutable(packet, ipv6);
    sign(packet, SEQUENCE_AT + if ipv6 { IPV6_HEADER } else { IPV4_HEADER })?;
    packet[..mutable.len()].copy_from_slice(&mutable);
    Ok(())
}

/// Zeroes what routers may change (RFC 4302 §3.3.3.1).
fn blank_mutable(ip: &mut [u8], ipv6: bool) {
    if ipv6 {
        ip[..4].copy_from_slice(&[0x60, 0, 0, 0]);
        ip[7] = 0;
    } else {
        for at in [1, 6, 7, 8, 10, 11] {
            ip[at] = 0;
        }
    }
}
