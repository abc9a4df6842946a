//! The NLRI of SAFI 74, in its two forms.

use std::fmt;

use stitch_shared::id::NodeId;

use crate::wire::NlriForm;
use crate::wire::octets::{Reader, put_address, whole};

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

    /// Reads one route, which is `Some(None)` if its type is unknown.
    pub(super) fn read(reader: &mut Reader<'_>, ipv6: bool) -> Option<Option<Self>> {
        match Self::unwrap_form(reader)? {
            (Some(topology), fields) => Self::decode(topology, fields, ipv6).map(Some),
            (None, _) => Some(None),
        }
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

    pub(super) fn encode(&self, form: NlriForm, out: &mut Vec<u8>) {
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

impl fmt::Display for SdWanNlri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "node {} port {} color {}", self.node, self.port, self.color)
    }
}
