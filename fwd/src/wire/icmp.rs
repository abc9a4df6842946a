//! The ICMP error that tells a sender what size will fit (RFC 1191, RFC 4443 §3.2).

use arrayvec::ArrayVec;
use stitch_shared::id::MacAddr;

use super::checksum::Sum;
use super::envelope::{Envelope, Transport};
use super::outer::Link;
use super::*;

const ICMP_HEADER: usize = 8;
/// An error fits the smallest MTU of its family (RFC 1812 §4.3.2.3, RFC 4443 §2.4).
const LARGEST_V4: usize = 576;
const LARGEST_V6: usize = 1280;
const INTERNETWORK_CONTROL: u8 = 0xc0;

/// A frame that holds an ICMP error.
pub type Error = ArrayVec<u8, { ETHERNET_HEADER + VLAN_TAG + LARGEST_V6 }>;

/// The answer to `frame`, which was too big. It goes back the way that the frame came, so it needs no route.
pub fn too_big(frame: &[u8], own_mac: MacAddr, fits: u16) -> Option<Error> {
    let link = Link::parse(frame).ok()?;
    let packet = &frame[link.len..];
    let ipv6 = packet.first()? >> 4 == 6;
    let (sender, own, quoted) = if ipv6 {
        let address = |at| octets::<16>(packet, at).map(|&octets| octets.into());
        (address(8)?, address(24)?, LARGEST_V6 - IPV6_HEADER - ICMP_HEADER)
    } else {
        let address = |at| octets::<4>(packet, at).map(|&octets| octets.into());
        (address(12)?, address(16)?, LARGEST_V4 - IPV4_HEADER - ICMP_HEADER)
    };
    let envelope = Envelope {
        source_mac: own_mac,
        destination_mac: MacAddr(*octets(frame, 6)?),
        vlan: link.vlan,
        source: own,
        destination: sender,
        transport: Transport::Icmp,
    };

    let mut error = Error::new();
    let layout = envelope.emit(&mut error);
    let icmp = error.len();
    error.extend(if ipv6 { [2, 0, 0, 0, 0, 0] } else { [3, 4, 0, 0, 0, 0] });
    error.extend(fits.to_be_bytes());
    error.extend(packet.iter().take(quoted).copied());
    layout.finish(&mut error, INTERNETWORK_CONTROL);

    let (headers, message) = error.split_at_mut(icmp);
    let pseudo = ipv6.then(|| Sum::pseudo_header(&headers[icmp - 32..], PROTOCOL_ICMPV6, message.len() as u16));
    put16(message, 2, pseudo.unwrap_or_default().bytes(message).finish());
    Some(error)
}
