//! Identifiers. A value of one of these types is valid, however it was made.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use serde::{Deserialize, Serialize};

/// An edge's or a gateway's ID. It has the form of an address, but nothing need be routed to it.
pub type NodeId = IpAddr;

/// The 24-bit GENEVE network identifier, which names a tenant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u32")]
pub struct Vni(u32);

/// A number too large for a [`Vni`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("VNI {0} is out of range (use 0 to 16777215)")]
pub struct VniOutOfRange(u32);

impl Vni {
    /// Reads the three octets of a GENEVE header.
    pub const fn from_octets([high, middle, low]: [u8; 3]) -> Self {
        Self(u32::from_be_bytes([0, high, middle, low]))
    }

    /// The number.
    pub const fn get(self) -> u32 {
        self.0
    }
}

impl TryFrom<u32> for Vni {
    type Error = VniOutOfRange;

    fn try_from(number: u32) -> Result<Self, VniOutOfRange> {
        if number < 1 << 24 { Ok(Self(number)) } else { Err(VniOutOfRange(number)) }
    }
}

impl fmt::Display for Vni {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// An Ethernet address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MacAddr(pub [u8; 6]);

impl fmt::Display for MacAddr {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

/// A Route Target (RFC 4360 §4, RFC 5668). The two AS forms are one target when their numbers are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouteTarget([u8; 8]);

impl RouteTarget {
    const SUBTYPE: u8 = 2;

    /// `ASN:NUMBER`, in the 2-octet AS form if the AS fits. `None` if both halves need four octets.
    pub fn from_asn(asn: u32, number: u32) -> Option<Self> {
        let (kind, value) = match u16::try_from(asn) {
            Ok(_) => (0, u64::from(asn) << 32 | u64::from(number)),
            Err(_) => (2, u64::from(asn) << 16 | u64::from(u16::try_from(number).ok()?)),
        };
        Some(Self::new(kind, value))
    }

    /// `ADDRESS:NUMBER`.
    pub fn from_address(address: Ipv4Addr, number: u16) -> Self {
        Self::new(1, u64::from(address.to_bits()) << 16 | u64::from(number))
    }

    /// Reads an extended community. `None` if it is of another kind.
    pub fn from_community(octets: [u8; 8]) -> Option<Self> {
        match octets {
            [0 | 1, Self::SUBTYPE, ..] => Some(Self(octets)),
            [2, Self::SUBTYPE, a, b, c, d, e, f] => {
                Self::from_asn(u32::from_be_bytes([a, b, c, d]), u16::from_be_bytes([e, f]).into())
            }
            _ => None,
        }
    }

    /// The extended community that carries this target.
    pub const fn community(self) -> [u8; 8] {
        self.0
    }

    fn new(kind: u8, value: u64) -> Self {
        Self((u64::from(kind) << 56 | u64::from(Self::SUBTYPE) << 48 | value).to_be_bytes())
    }
}

impl fmt::Display for RouteTarget {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [kind, _, a, b, c, d, e, f] = self.0;
        match kind {
            0 => write!(out, "{}:{}", u16::from_be_bytes([a, b]), u32::from_be_bytes([c, d, e, f])),
            1 => write!(out, "{}:{}", Ipv4Addr::new(a, b, c, d), u16::from_be_bytes([e, f])),
            _ => write!(out, "{}:{}", u32::from_be_bytes([a, b, c, d]), u16::from_be_bytes([e, f])),
        }
    }
}
