//! Packet formats. Each has a checked view over received bytes, and a plain value that emits them.

pub mod ah;
pub mod bfd;
pub mod checksum;
pub mod client;
pub mod envelope;
pub mod fragment;
pub mod geneve;
pub mod gre;
pub mod icmp;
pub mod inner;
pub mod ip;
pub mod outer;
pub mod probe;
pub mod vlan;

pub use stitch_shared::state::{ESP_UDP_PORT, GENEVE_PORT};

/// The SPI and the sequence number: all of ESP that a gateway reads.
pub const ESP_HEADER: usize = 8;

/// RFC 3948 §2.3.
pub const NAT_KEEPALIVE: [u8; 1] = [0xff];

const ETHERNET_HEADER: usize = 14;
const VLAN_TAG: usize = 4;
const IPV4_HEADER: usize = 20;
const IPV6_HEADER: usize = 40;
pub(crate) const UDP_HEADER: usize = 8;

const ETHERTYPE_IPV4: u16 = 0x0800;
const ETHERTYPE_ARP: u16 = 0x0806;
const ETHERTYPE_VLAN: u16 = 0x8100;
const ETHERTYPE_IPV6: u16 = 0x86dd;

const PROTOCOL_ICMP: u8 = 1;
const PROTOCOL_IPV4: u8 = 4;
const PROTOCOL_TCP: u8 = 6;
pub(crate) const PROTOCOL_UDP: u8 = 17;
const PROTOCOL_IPV6: u8 = 41;
const PROTOCOL_FRAGMENT: u8 = 44;
const PROTOCOL_GRE: u8 = 47;
const PROTOCOL_ESP: u8 = 50;
const PROTOCOL_AH: u8 = 51;
const PROTOCOL_ICMPV6: u8 = 58;
const PROTOCOL_SCTP: u8 = 132;

#[inline(always)]
fn ethertype(ipv6: bool) -> u16 {
    if ipv6 { ETHERTYPE_IPV6 } else { ETHERTYPE_IPV4 }
}

/// The `N` octets at `at`, if they are all there.
#[inline(always)]
pub(crate) fn octets<const N: usize>(bytes: &[u8], at: usize) -> Option<&[u8; N]> {
    bytes.get(at..)?.first_chunk()
}

#[inline(always)]
fn be16(bytes: &[u8], at: usize) -> Option<u16> {
    octets(bytes, at).copied().map(u16::from_be_bytes)
}

#[inline(always)]
fn put16(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}
