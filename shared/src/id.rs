//! Identifiers. A value of one of these types is valid, however it was made.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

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

/// What an edge calls one of its VPNs. Other edges put it in GRE's key or VXLAN's VNI.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u32")]
pub struct VpnId(u32);

/// A number too large for a [`VpnId`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("VPN ID {0} is out of range (use 0 to {max})", max = VpnId::MAX)]
pub struct VpnIdOutOfRange(u32);

impl VpnId {
    /// The highest that a label can carry.
    pub const MAX: u32 = (1 << 20) - 1 - Self::FIRST_LABEL;
    /// RFC 3032 §2.1 reserves those below.
    const FIRST_LABEL: u32 = 16;

    /// The number.
    pub const fn get(self) -> u32 {
        self.0
    }

    /// The label of the VPN's client routes.
    pub const fn label(self) -> u32 {
        self.0 + Self::FIRST_LABEL
    }

    /// The VPN that a client route's label stands for.
    pub fn from_label(label: u32) -> Option<Self> {
        label.checked_sub(Self::FIRST_LABEL)?.try_into().ok()
    }
}

impl TryFrom<u32> for VpnId {
    type Error = VpnIdOutOfRange;

    fn try_from(number: u32) -> Result<Self, VpnIdOutOfRange> {
        if number <= Self::MAX { Ok(Self(number)) } else { Err(VpnIdOutOfRange(number)) }
    }
}

impl fmt::Display for VpnId {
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

/// Text that is not a [`MacAddr`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a MAC address (write it like \"02:00:5e:10:00:01\")")]
pub struct BadMacAddr;

impl FromStr for MacAddr {
    type Err = BadMacAddr;

    /// Reads `02:00:5e:10:00:01`, `02-00-5E-10-00-01`, `0200.5e10.0001` or `02005e100001`.
    fn from_str(text: &str) -> Result<Self, BadMacAddr> {
        let groups: Vec<&str> = text.split([':', '-', '.']).collect();
        let digits: String = match groups.len() {
            // BSD's tools leave out an octet's leading zero.
            6 if groups.iter().all(|group| matches!(group.len(), 1 | 2)) => {
                groups.iter().map(|group| format!("{group:0>2}")).collect()
            }
            count @ 1..=3 if groups.iter().all(|group| group.len() == 12 / count) => groups.concat(),
            _ => return Err(BadMacAddr),
        };
        hex::FromHex::from_hex(digits).map(Self).map_err(|_| BadMacAddr)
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

/// Text that is not a [`RouteTarget`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a Route Target (write it like \"65000:7\" or \"192.0.2.1:7\"; at most one half may exceed 65535)")]
pub struct BadRouteTarget;

impl FromStr for RouteTarget {
    type Err = BadRouteTarget;

    /// Reads `ASN:NUMBER` or `ADDRESS:NUMBER`, with or without `target:` or `rt:` in front.
    fn from_str(text: &str) -> Result<Self, BadRouteTarget> {
        let text = text.to_ascii_lowercase();
        let bare = ["target:", "rt:"].iter().find_map(|prefix| text.strip_prefix(prefix)).unwrap_or(&text);
        let read = |(global, local): (&str, &str)| match global.parse() {
            Ok(address) => Some(Self::from_address(address, local.parse().ok()?)),
            Err(_) => Self::from_asn(parse_asn(global)?, local.parse().ok()?),
        };
        bare.split_once(':').and_then(read).ok_or(BadRouteTarget)
    }
}

/// Reads an AS number in either notation of RFC 5396: `65546` or `1.10`.
pub(crate) fn parse_asn(text: &str) -> Option<u32> {
    match text.split_once('.') {
        Some((high, low)) => Some(u32::from(high.parse::<u16>().ok()?) << 16 | u32::from(low.parse::<u16>().ok()?)),
        None => text.parse().ok(),
    }
}

macro_rules! serde_as_text {
    ($($name:ty),*) => {$(
        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
            }
        }
    )*};
}

serde_as_text!(MacAddr, RouteTarget);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mac_addresses() {
        for text in ["02:00:5e:10:00:0a", "02-00-5E-10-00-0A", "0200.5e10.000a", "02005E10000a", "2:0:5e:10:0:a"] {
            assert_eq!(text.parse(), Ok(MacAddr([2, 0, 0x5e, 0x10, 0, 0xa])), "{text}");
        }
        for text in ["", "02:00:5e:10:00", "02:00:5e:10:00:0a:0b", "02:00:5e:10:00:0g", "020.05e10.000a", "é:0:0:0:0:0"]
        {
            assert_eq!(text.parse::<MacAddr>(), Err(BadMacAddr), "{text}");
        }
    }

    #[test]
    fn route_targets() {
        for (text, shown, community) in [
            ("65000:7", "65000:7", 0x0002_fde8_0000_0007_u64),
            ("Target:65000:70000", "65000:70000", 0x0002_fde8_0001_1170),
            ("192.0.2.1:7", "192.0.2.1:7", 0x0102_c000_0201_0007),
            ("rt:1.10:7", "65546:7", 0x0202_0001_000a_0007),
        ] {
            let target: RouteTarget = text.parse().unwrap();
            assert_eq!((target.to_string().as_str(), target.community()), (shown, community.to_be_bytes()));
        }
        for text in ["65000", "70000:70000", "192.0.2.1:70000", "65000:7:1", ":", "a:b"] {
            assert_eq!(text.parse::<RouteTarget>(), Err(BadRouteTarget), "{text}");
        }
    }

    #[test]
    fn both_are_text_in_json() {
        let json = r#"["02:00:00:00:00:fe","65000:7"]"#;
        let pair: (MacAddr, RouteTarget) = serde_json::from_str(json).unwrap();
        assert_eq!(serde_json::to_string(&pair).unwrap(), json);
    }
}
