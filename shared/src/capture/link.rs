//! Link types, and how each becomes Ethernet.
//!
//! Only Ethernet records a destination address. The others get zeros there, or the broadcast address where a cooked
//! header says that the packet went to a group.

use super::input::Stop;

const IPV4: [u8; 2] = [0x08, 0x00];
const IPV6: [u8; 2] = [0x86, 0xdd];
const PPP: [u8; 2] = [0x88, 0x0b];
/// `PACKET_BROADCAST` and `PACKET_MULTICAST`.
const TO_GROUP: [u8; 2] = [1, 2];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Ethernet,
    Cooked,
    CookedV2,
    Ppp,
    RawIp,
}

impl Link {
    /// From a `LINKTYPE_` number.
    pub fn from_type(number: u16) -> Result<Self, Stop> {
        match number {
            1 => Ok(Self::Ethernet),
            9 | 50 => Ok(Self::Ppp),
            113 => Ok(Self::Cooked),
            276 => Ok(Self::CookedV2),
            // 12 and 14 are `DLT_RAW` as old writers left it; 228 and 229 are IPv4 and IPv6 alone.
            12 | 14 | 101 | 228 | 229 => Ok(Self::RawIp),
            _ => Err(Stop::LinkType(number)),
        }
    }

    /// `packet` as an Ethernet frame, built in `scratch` if need be. One that lacks part of its cooked header
    /// becomes an empty frame, so that it is still counted.
    pub fn to_ethernet<'a>(self, packet: &'a [u8], scratch: &'a mut Vec<u8>) -> &'a [u8] {
        let (kind, source, ether_type, payload) = match self {
            Self::Ethernet => return packet,
            Self::Cooked => {
                let Some((header, payload)) = packet.split_first_chunk::<16>() else { return &[] };
                (header[1], (header[4..6] == [0, 6]).then_some(&header[6..12]), &header[14..], payload)
            }
            Self::CookedV2 => {
                let Some((header, payload)) = packet.split_first_chunk::<20>() else { return &[] };
                (header[10], (header[11] == 6).then_some(&header[12..18]), &header[..2], payload)
            }
            // The address and control fields may be left out (RFC 1661 §6.6).
            Self::Ppp => match packet.strip_prefix(&[0xff, 3]).unwrap_or(packet) {
                [0, 0x21, payload @ ..] => (0, None, &IPV4[..], payload),
                [0, 0x57, payload @ ..] => (0, None, &IPV6[..], payload),
                other => (0, None, &PPP[..], other),
            },
            Self::RawIp => {
                let is_ipv6 = packet.first().is_some_and(|octet| octet >> 4 == 6);
                (0, None, if is_ipv6 { &IPV6[..] } else { &IPV4[..] }, packet)
            }
        };
        let destination = if TO_GROUP.contains(&kind) { [0xff; 6] } else { [0; 6] };
        scratch.clear();
        for part in [&destination, source.unwrap_or(&[0; 6]), ether_type, payload] {
            scratch.extend_from_slice(part);
        }
        scratch
    }
}
