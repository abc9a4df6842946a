//! Prefixes: plain ones (RFC 4271 §4.3), and those of a VPN, behind one label (RFC 8277 §2.2).

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use crate::wire::octets::Reader;

/// The bits of a label field and a route distinguisher.
const VPN_BITS: u8 = 24 + 64;
const BOTTOM_OF_STACK: u32 = 1;
/// What a withdrawal has in place of a label (RFC 8277 §2.4).
const NO_LABEL: u32 = 0x80_0000;

/// A prefix in a VPN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VpnNlri {
    /// Tells it from the same prefix in other VPNs.
    pub rd: RouteDistinguisher,
    /// Without host bits.
    pub prefix: IpNet,
    /// Twenty bits. It is zero in a withdrawal.
    pub label: u32,
}

/// A route distinguisher (RFC 4364 §4.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouteDistinguisher(pub [u8; 8]);

impl RouteDistinguisher {
    /// Type 0: `ASN:NUMBER`.
    pub fn from_asn(asn: u16, number: u32) -> Self {
        Self((u64::from(asn) << 32 | u64::from(number)).to_be_bytes())
    }

    /// Type 1: `ADDRESS:NUMBER`.
    pub fn from_address(address: Ipv4Addr, number: u16) -> Self {
        Self((1 << 48 | u64::from(address.to_bits()) << 16 | u64::from(number)).to_be_bytes())
    }

    /// The address of one of type 1.
    pub fn address(self) -> Option<Ipv4Addr> {
        let [0, 1, a, b, c, d, ..] = self.0 else { return None };
        Some([a, b, c, d].into())
    }
}

impl VpnNlri {
    pub(super) fn read(reader: &mut Reader<'_>, ipv6: bool) -> Option<Self> {
        let bits = reader.u8()?.checked_sub(VPN_BITS)?;
        let [high, middle, low] = reader.array()?;
        let (label, rd) = (u32::from_be_bytes([0, high, middle, low]) >> 4, RouteDistinguisher(reader.array()?));
        Some(Self { label, rd, prefix: read_bits(reader, bits, ipv6)? })
    }

    pub(super) fn encode(&self, withdrawn: bool, out: &mut Vec<u8>) {
        let label = if withdrawn { NO_LABEL } else { self.label << 4 | BOTTOM_OF_STACK };
        let [_, high, middle, low] = label.to_be_bytes();
        out.extend([VPN_BITS + self.prefix.prefix_len(), high, middle, low]);
        out.extend(self.rd.0);
        put_bits(&self.prefix, out);
    }
}

pub fn read_unicast(reader: &mut Reader<'_>, ipv6: bool) -> Option<IpNet> {
    let bits = reader.u8()?;
    read_bits(reader, bits, ipv6)
}

pub fn encode_unicast(prefix: &IpNet, out: &mut Vec<u8>) {
    out.push(prefix.prefix_len());
    put_bits(prefix, out);
}

/// The bits that pad the last octet mean nothing, so they must not make a key of their own.
fn read_bits(reader: &mut Reader<'_>, bits: u8, ipv6: bool) -> Option<IpNet> {
    let address = Reader(&reader.padded::<16>(bits)?).address(ipv6)?;
    Some(IpNet::new(address, bits).ok()?.trunc())
}

fn put_bits(prefix: &IpNet, out: &mut Vec<u8>) {
    let len = prefix.prefix_len().div_ceil(8).into();
    match prefix.addr() {
        IpAddr::V4(v4) => out.extend(&v4.octets()[..len]),
        IpAddr::V6(v6) => out.extend(&v6.octets()[..len]),
    }
}

impl fmt::Display for VpnNlri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} rd {}", self.prefix, self.rd)
    }
}

impl fmt::Display for RouteDistinguisher {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            [0, 0, a, b, c, d, e, f] => {
                write!(out, "{}:{}", u16::from_be_bytes([a, b]), u32::from_be_bytes([c, d, e, f]))
            }
            [0, 1, a, b, c, d, e, f] => write!(out, "{}:{}", Ipv4Addr::new(a, b, c, d), u16::from_be_bytes([e, f])),
            [0, 2, a, b, c, d, e, f] => {
                write!(out, "{}:{}", u32::from_be_bytes([a, b, c, d]), u16::from_be_bytes([e, f]))
            }
            other => out.write_str(&hex::encode(other)),
        }
    }
}
