//! Address families, and the keys that name their routes.

use std::fmt;

use stitch_shared::id::NodeId;

use super::NlriForm;
use super::octets::{Reader, put_address, whole};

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
    /// SD-WAN nodes with IPv4 IDs.
    pub const IPV4_SDWAN: Self = Self { afi: 1, safi: 74 };
    /// SD-WAN nodes with IPv6 IDs.
    pub const IPV6_SDWAN: Self = Self { afi: 2, safi: 74 };
    /// The families whose routes this codec reads. Those of any other are skipped.
    pub const SUPPORTED: [Self; 2] = [Self::IPV4_SDWAN, Self::IPV6_SDWAN];

    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self { afi: reader.u16()?, safi: reader.u8()? })
    }

    pub(super) fn octets(self) -> [u8; 3] {
        let [high, low] = self.afi.to_be_bytes();
        [high, low, self.safi]
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::IPV4_SDWAN => f.write_str("ipv4-sdwan"),
            Self::IPV6_SDWAN => f.write_str("ipv6-sdwan"),
            Self { afi, safi } => write!(f, "{afi}/{safi}"),
        }
    }
}

/// The key of a route, in any family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Nlri {
    /// SAFI 74.
    SdWan(SdWanNlri),
}

impl Nlri {
    /// The family that carries it.
    pub fn family(&self) -> Family {
        match self {
            Self::SdWan(nlri) if nlri.node.is_ipv4() => Family::IPV4_SDWAN,
            Self::SdWan(_) => Family::IPV6_SDWAN,
        }
    }

    /// Reads an NLRI field of a supported family. Routes of unknown types are left out (RFC 7606 §5.4).
    pub(super) fn decode_all(family: Family, field: &[u8]) -> Option<Vec<Self>> {
        let mut reader = Reader(field);
        let mut all = Vec::new();
        while !reader.is_empty() {
            let (topology, fields) = SdWanNlri::unwrap_form(&mut reader)?;
            if let Some(topology) = topology {
                all.push(SdWanNlri::decode(topology, fields, family == Family::IPV6_SDWAN)?.into());
            }
        }
        Some(all)
    }

    pub(super) fn encode(&self, form: NlriForm, out: &mut Vec<u8>) {
        match self {
            Self::SdWan(nlri) => nlri.encode(form, out),
        }
    }
}

impl From<SdWanNlri> for Nlri {
    fn from(nlri: SdWanNlri) -> Self {
        Self::SdWan(nlri)
    }
}

impl fmt::Display for Nlri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SdWan(SdWanNlri { node, port, color, .. }) => write!(f, "node {node} port {port} color {color}"),
        }
    }
}

/// A WAN port of an SD-WAN node, or the node as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SdWanNlri {
    /// The node's ID, which picks the AFI.
    pub node: NodeId,
    /// The node's own number for the port. Zero is the node as a whole.
    pub port: u32,
    /// An edge's site, or a gateway's region.
    pub color: u32,
    /// Only the classic form carries this. The typed form reads as [`Topology::Simple`].
    pub topology: Topology,
}

/// The topology type of the classic form (edge-discovery-04 §6.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Topology {
    /// The node ID says where the node is.
    Simple = 1,
    /// A Geo-Location sub-TLV does.
    Located = 2,
}

impl SdWanNlri {
    /// The one route type of the typed form that names a port.
    const ROUTE_TYPE: u16 = 1;

    /// A route of the simple topology.
    pub fn new(node: NodeId, port: u32, color: u32) -> Self {
        Self { node, port, color, topology: Topology::Simple }
    }

    /// Takes one route of either form, and gives its fields from the port ID on. An unknown type has no topology.
    fn unwrap_form<'a>(reader: &mut Reader<'a>) -> Option<(Option<Topology>, &'a [u8])> {
        if reader.0.first() == Some(&0) {
            let known = reader.u16()? == Self::ROUTE_TYPE;
            return Some((known.then_some(Topology::Simple), reader.prefixed(true)?));
        }
        let bits = reader.u8()?;
        let mut route = Reader(reader.take(bits.div_ceil(8).into())?);
        let topology = match route.u16()? {
            1 => Some(Topology::Simple),
            2 => Some(Topology::Located),
            _ => None,
        };
        (topology.is_none() || bits.is_multiple_of(8)).then_some((topology, route.0))
    }

    fn decode(topology: Topology, fields: &[u8], ipv6: bool) -> Option<Self> {
        whole(fields, |fields| {
            Some(Self { port: fields.u32()?, color: fields.u32()?, node: fields.address(ipv6)?, topology })
        })
    }

    fn encode(&self, form: NlriForm, out: &mut Vec<u8>) {
        let len: u8 = if self.node.is_ipv4() { 12 } else { 24 };
        match form {
            NlriForm::Classic => out.extend([(len + 2) * 8, 0, self.topology as u8]),
            NlriForm::Typed => out.extend([Self::ROUTE_TYPE.to_be_bytes(), [0, len]].as_flattened()),
        }
        out.extend(self.port.to_be_bytes());
        out.extend(self.color.to_be_bytes());
        put_address(out, self.node);
    }
}
