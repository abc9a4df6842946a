//! Address families, and the form that a next hop takes in each.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use super::octets::{Reader, put_address};

/// An AFI and a SAFI.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Family {
    /// The address family: 1 is IPv4 and 2 is IPv6.
    pub afi: u16,
    /// The subsequent address family.
    pub safi: u8,
}

impl Family {
    /// What an UPDATE without multiprotocol attributes is about.
    pub const IPV4_UNICAST: Self = Self { afi: 1, safi: 1 };
    /// IPv6 prefixes.
    pub const IPV6_UNICAST: Self = Self { afi: 2, safi: 1 };
    /// SD-WAN nodes with IPv4 IDs.
    pub const IPV4_SDWAN: Self = Self { afi: 1, safi: 74 };
    /// SD-WAN nodes with IPv6 IDs.
    pub const IPV6_SDWAN: Self = Self { afi: 2, safi: 74 };
    /// VPN-IPv4 (RFC 4364).
    pub const IPV4_VPN: Self = Self { afi: 1, safi: 128 };
    /// VPN-IPv6 (RFC 4659).
    pub const IPV6_VPN: Self = Self { afi: 2, safi: 128 };
    /// Route Target membership (RFC 4684).
    pub const RT_CONSTRAINT: Self = Self { afi: 1, safi: 132 };

    /// Both families of SAFI 74.
    pub const SDWAN: [Self; 2] = [Self::IPV4_SDWAN, Self::IPV6_SDWAN];
    /// The families whose routes this codec reads. Those of any other are skipped.
    pub const ALL: [Self; 7] = [
        Self::RT_CONSTRAINT,
        Self::IPV4_UNICAST,
        Self::IPV6_UNICAST,
        Self::IPV4_VPN,
        Self::IPV6_VPN,
        Self::IPV4_SDWAN,
        Self::IPV6_SDWAN,
    ];
    const NAMES: [&str; 7] =
        ["rt-constraint", "ipv4-unicast", "ipv6-unicast", "ipv4-vpn", "ipv6-vpn", "ipv4-sdwan", "ipv6-sdwan"];

    /// Whether it is IPv4 or IPv6 unicast.
    pub fn is_unicast(self) -> bool {
        self.safi == Self::IPV4_UNICAST.safi
    }

    /// Whether RT constraint filters its routes.
    pub fn is_constrained(self) -> bool {
        self.is_vpn() || Self::SDWAN.contains(&self)
    }

    /// Whether a route with this next hop may only go to a peer that has asked for such (RFC 8950 §4).
    pub fn needs_extended_next_hop(self, next_hop: IpAddr) -> bool {
        matches!(self, Self::IPV4_UNICAST | Self::IPV4_VPN) && next_hop.is_ipv6()
    }

    pub(super) fn is_ipv6(self) -> bool {
        self.afi == Self::IPV6_UNICAST.afi
    }

    pub(super) fn is_vpn(self) -> bool {
        self.safi == Self::IPV4_VPN.safi
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self { afi: reader.u16()?, safi: reader.u8()? })
    }

    pub(super) fn octets(self) -> [u8; 3] {
        let [high, low] = self.afi.to_be_bytes();
        [high, low, self.safi]
    }

    /// Reads the next hop of MP_REACH_NLRI. A link-local address behind a global one is left out.
    pub(super) fn decode_next_hop(self, field: &[u8]) -> Option<IpAddr> {
        let padding = self.next_hop_padding();
        let ipv6 = [padding + 16, 2 * (padding + 16)].contains(&field.len());
        let ipv4 = field.len() == padding + 4 && !self.maps_next_hop();
        Reader(field.get(padding..).filter(|_| ipv4 || ipv6)?).address(ipv6)
    }

    pub(super) fn encode_next_hop(self, next_hop: IpAddr) -> Vec<u8> {
        let mut field = vec![0; self.next_hop_padding()];
        match next_hop {
            IpAddr::V4(v4) if self.maps_next_hop() => field.extend(v4.to_ipv6_mapped().octets()),
            _ => put_address(&mut field, next_hop),
        }
        field
    }

    /// A VPN's next hop stands behind a route distinguisher of zero.
    fn next_hop_padding(self) -> usize {
        if self.is_vpn() { 8 } else { 0 }
    }

    /// An IPv4 next hop travels as an IPv4-mapped address (RFC 4659 §3.2.1.2).
    fn maps_next_hop(self) -> bool {
        matches!(self, Self::IPV6_UNICAST | Self::IPV6_VPN)
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::ALL.iter().position(|known| known == self) {
            Some(index) => f.write_str(Self::NAMES[index]),
            None => write!(f, "{}/{}", self.afi, self.safi),
        }
    }
}

impl FromStr for Family {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let index = Self::NAMES.iter().position(|name| name.eq_ignore_ascii_case(text));
        index.map(|index| Self::ALL[index]).ok_or_else(|| format!("not a family (use {})", Self::NAMES.join(", ")))
    }
}
