//! Sub-TLV framing, and which type code means what in an SD-WAN tunnel.

use std::net::IpAddr;

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use super::{AssociatedGateway, Encapsulation, ExtendedPort, GeoLocation, Underlay};
use super::{Nonce, Proposal, PublicKey, SimplifiedSa, ipsec, node};
use crate::wire::TooLong;
use crate::wire::octets::{Reader, put_prefixed, whole};

const ENCAPSULATION: u8 = 1;
const EGRESS_ENDPOINT: u8 = 6;
const SA_IDS: u8 = 64;
const EXTENDED_PORT: u8 = 65;
const UNDERLAY: u8 = 66;
const NONCE: u8 = 67;
const PUBLIC_KEY: u8 = 68;
const PROPOSAL: u8 = 69;
const SIMPLIFIED_SA: u8 = 70;
const ASSOCIATED_GATEWAY: u8 = 126;
const GEO_LOCATION: u8 = 127;
/// The type of [`SubTlv::EncryptedVpns`].
pub const ENCRYPTED_VPNS: u8 = 254;

/// One property of an SD-WAN node or port.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum SubTlv {
    /// 1: what is inside the SAs of the next sub-TLV.
    Encapsulation(Encapsulation),
    /// 6: where the tunnel ends.
    EgressEndpoint {
        /// The node ID. `None` stands for the next hop.
        address: Option<IpAddr>,
    },
    /// 64: SAs that were established beforehand.
    SaIds {
        /// Their identifiers.
        ids: Vec<u32>,
    },
    /// 65.
    ExtendedPort(ExtendedPort),
    /// 66.
    Underlay(Underlay),
    /// 67.
    Nonce(Nonce),
    /// 68.
    PublicKey(PublicKey),
    /// 69.
    Proposal(Proposal),
    /// 70.
    SimplifiedSa(SimplifiedSa),
    /// 126.
    AssociatedGateway(AssociatedGateway),
    /// 127.
    GeoLocation(GeoLocation),
    /// 254, an experimental code: the VPNs that a trusted port takes only encrypted.
    EncryptedVpns {
        /// Their IDs.
        ids: Vec<u32>,
    },
    /// Unknown or malformed.
    Opaque(OpaqueSubTlv),
}

/// A sub-TLV that was not understood.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OpaqueSubTlv {
    /// Its type.
    pub code: u8,
    /// Its value.
    pub value: Vec<u8>,
}

impl SubTlv {
    pub(super) fn decode_all(tunnel: &[u8]) -> impl Iterator<Item = Self> {
        split(tunnel).map(|raw| Self::decode(raw).unwrap_or_else(|| Self::Opaque(raw.into())))
    }

    /// The sub-TLVs inside an Extended Port. Only Underlay has a meaning there, which also bounds the nesting.
    pub(super) fn decode_nested(rest: &[u8]) -> Option<Vec<Self>> {
        check_framing(rest)?;
        let underlay = |raw: (u8, &[u8])| if raw.0 == UNDERLAY { Self::decode(raw) } else { None };
        Some(split(rest).map(|raw| underlay(raw).unwrap_or_else(|| Self::Opaque(raw.into()))).collect())
    }

    /// Whether an opaque sub-TLV with this code is a malformed one.
    pub(crate) fn is_known(code: u8) -> bool {
        matches!(
            code,
            ENCAPSULATION | EGRESS_ENDPOINT | SA_IDS
                ..=SIMPLIFIED_SA | ASSOCIATED_GATEWAY | GEO_LOCATION | ENCRYPTED_VPNS
        )
    }

    fn decode((code, value): (u8, &[u8])) -> Option<Self> {
        Some(match code {
            ENCAPSULATION => Self::Encapsulation(Encapsulation::decode(value)?),
            EGRESS_ENDPOINT => Self::EgressEndpoint { address: node::decode_endpoint(value)? },
            SA_IDS => Self::SaIds { ids: ipsec::padded(value, ipsec::read_sa_ids)? },
            EXTENDED_PORT => Self::ExtendedPort(ExtendedPort::decode(value)?),
            UNDERLAY => Self::Underlay(whole(value, Underlay::read)?),
            NONCE => Self::Nonce(ipsec::padded(value, Nonce::read)?),
            PUBLIC_KEY => Self::PublicKey(ipsec::padded(value, PublicKey::read)?),
            PROPOSAL => Self::Proposal(ipsec::padded(value, Proposal::read)?),
            SIMPLIFIED_SA => Self::SimplifiedSa(SimplifiedSa::decode(value)?),
            ASSOCIATED_GATEWAY => Self::AssociatedGateway(whole(value, AssociatedGateway::read)?),
            GEO_LOCATION => Self::GeoLocation(whole(value, GeoLocation::read)?),
            ENCRYPTED_VPNS => match value.as_chunks() {
                (ids, []) => Self::EncryptedVpns { ids: ids.iter().copied().map(u32::from_be_bytes).collect() },
                _ => return None,
            },
            _ => return None,
        })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) -> Result<(), TooLong> {
        let (code, value) = match self {
            Self::Encapsulation(encapsulation) => (ENCAPSULATION, encapsulation.encode()),
            Self::EgressEndpoint { address } => (EGRESS_ENDPOINT, node::encode_endpoint(*address)),
            Self::SaIds { ids } => (SA_IDS, ipsec::encode_sa_ids(ids)),
            Self::ExtendedPort(port) => (EXTENDED_PORT, port.encode()?),
            Self::Underlay(underlay) => (UNDERLAY, underlay.encode()),
            Self::Nonce(nonce) => (NONCE, nonce.encode()?),
            Self::PublicKey(key) => (PUBLIC_KEY, key.encode()),
            Self::Proposal(proposal) => (PROPOSAL, proposal.encode()?),
            Self::SimplifiedSa(sa) => (SIMPLIFIED_SA, sa.encode()?),
            Self::AssociatedGateway(gateway) => (ASSOCIATED_GATEWAY, gateway.encode()),
            Self::GeoLocation(location) => (GEO_LOCATION, location.encode()),
            Self::EncryptedVpns { ids } => (ENCRYPTED_VPNS, ids.iter().flat_map(|id| id.to_be_bytes()).collect()),
            Self::Opaque(opaque) => return opaque.write(out),
        };
        OpaqueSubTlv { code, value }.write(out)
    }
}

impl OpaqueSubTlv {
    pub(super) fn write(&self, out: &mut Vec<u8>) -> Result<(), TooLong> {
        out.push(self.code);
        put_prefixed(out, has_wide_length(self.code), &self.value, "a sub-TLV")
    }
}

impl From<(u8, &[u8])> for OpaqueSubTlv {
    fn from((code, value): (u8, &[u8])) -> Self {
        Self { code, value: value.to_vec() }
    }
}

impl Serialize for OpaqueSubTlv {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("code", &self.code)?;
        map.serialize_entry("length", &self.value.len())?;
        // A speaker of port-safi-05 puts secret keys into this one.
        if self.code != SIMPLIFIED_SA {
            map.serialize_entry("value", &hex::encode(&self.value))?;
        }
        map.end()
    }
}

/// RFC 9012 §2.
fn has_wide_length(code: u8) -> bool {
    code >= 128
}

fn read<'a>(reader: &mut Reader<'a>) -> Option<(u8, &'a [u8])> {
    let code = reader.u8()?;
    Some((code, reader.prefixed(has_wide_length(code))?))
}

/// The type and value of each sub-TLV in `octets`, whose framing has been checked.
pub(super) fn split(octets: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    let mut reader = Reader(octets);
    std::iter::from_fn(move || read(&mut reader))
}

/// Checks that the last sub-TLV ends where `octets` do.
pub(super) fn check_framing(octets: &[u8]) -> Option<()> {
    let mut reader = Reader(octets);
    while !reader.is_empty() {
        read(&mut reader)?;
    }
    Some(())
}
