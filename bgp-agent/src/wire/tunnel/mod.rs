//! The Tunnel Encapsulation attribute, 23 (RFC 9012), and the sub-TLVs of its SD-WAN tunnel.
//!
//! The attribute is held as the octets that arrived, with only their framing checked. So it is small, it passes on
//! byte for byte, and a sub-TLV that is unknown or malformed costs the route nothing.

mod ipsec;
mod node;
mod offer;
mod port;
mod sub_tlv;

use std::fmt;

pub use ipsec::{Nonce, Proposal, PublicKey, SimplifiedSa};
pub use node::{Angle, AssociatedGateway, Encapsulation, GeoLocation};
pub use offer::{full_offer, read_offer, simplified_offer};
pub use port::{ConnectionType, ExtendedPort, InnerEncapsulation, NatType, PortType, Underlay};
use serde::{Serialize, Serializer};
pub use sub_tlv::{ENCRYPTED_VPNS, OpaqueSubTlv, SubTlv};

use super::TooLong;
use super::octets::{Reader, put_prefixed};

/// The tunnel type SDWAN-Hybrid.
pub const SDWAN_HYBRID: u16 = 25;

/// A well-framed attribute 23: one tunnel or more.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct TunnelEncapsulation(Box<[u8]>);

/// One TLV of the attribute.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Tunnel {
    /// Tunnel type 25.
    #[serde(rename = "sdwan-hybrid")]
    SdWanHybrid {
        /// In the order of the wire.
        sub_tlvs: Vec<SubTlv>,
    },
    /// Any other type, whose sub-TLVs mean other things.
    Other {
        /// The tunnel type.
        code: u16,
        /// In the order of the wire.
        sub_tlvs: Vec<OpaqueSubTlv>,
    },
}

impl TunnelEncapsulation {
    /// Encodes `tunnels`. A receiver withdraws a route whose attribute has none.
    pub fn new(tunnels: &[Tunnel]) -> Result<Self, TooLong> {
        let mut out = Vec::new();
        for tunnel in tunnels {
            let mut value = Vec::new();
            let code = match tunnel {
                Tunnel::SdWanHybrid { sub_tlvs } => {
                    sub_tlvs.iter().try_for_each(|sub_tlv| sub_tlv.write(&mut value))?;
                    SDWAN_HYBRID
                }
                Tunnel::Other { code, sub_tlvs } => {
                    sub_tlvs.iter().try_for_each(|sub_tlv| sub_tlv.write(&mut value))?;
                    *code
                }
            };
            out.extend(code.to_be_bytes());
            put_prefixed(&mut out, true, &value, "a tunnel")?;
        }
        Ok(Self(out.into()))
    }

    /// Checks the attribute's value. `None` if it is empty, or its lengths do not add up (RFC 9012 §13).
    pub fn decode(value: &[u8]) -> Option<Self> {
        let mut reader = Reader(value);
        loop {
            let (_, tunnel) = read_tunnel(&mut reader)?;
            sub_tlv::check_framing(tunnel)?;
            if reader.is_empty() {
                return Some(Self(value.into()));
            }
        }
    }

    /// The attribute's value.
    pub fn octets(&self) -> &[u8] {
        &self.0
    }

    /// Decodes every tunnel.
    pub fn tunnels(&self) -> impl Iterator<Item = Tunnel> {
        self.raw_tunnels().map(|(code, value)| match code {
            SDWAN_HYBRID => Tunnel::SdWanHybrid { sub_tlvs: SubTlv::decode_all(value).collect() },
            _ => Tunnel::Other { code, sub_tlvs: sub_tlv::split(value).map(OpaqueSubTlv::from).collect() },
        })
    }

    /// The type of every tunnel.
    pub fn types(&self) -> impl Iterator<Item = u16> {
        self.raw_tunnels().map(|(code, _)| code)
    }

    /// Decodes the sub-TLVs of every SD-WAN tunnel.
    pub fn sdwan(&self) -> impl Iterator<Item = SubTlv> {
        self.raw_tunnels().filter(|&(code, _)| code == SDWAN_HYBRID).flat_map(|(_, value)| SubTlv::decode_all(value))
    }

    fn raw_tunnels(&self) -> impl Iterator<Item = (u16, &[u8])> {
        let mut reader = Reader(&self.0);
        std::iter::from_fn(move || read_tunnel(&mut reader))
    }
}

fn read_tunnel<'a>(reader: &mut Reader<'a>) -> Option<(u16, &'a [u8])> {
    Some((reader.u16()?, reader.prefixed(true)?))
}

impl fmt::Debug for TunnelEncapsulation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.tunnels()).finish()
    }
}

impl Serialize for TunnelEncapsulation {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.tunnels())
    }
}
