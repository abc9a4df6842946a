//! Forwarding state: where edges and gateways are. The config and the agent both describe it with these messages.
//!
//! They cross the ring, so a change to any of them needs a new ring version.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::id::{NodeId, Vni};

/// The most locators that one edge may have, and addresses that one gateway may have.
pub const MAX_LOCATORS: usize = 16;
/// The most gateways that one edge may name.
pub const MAX_EDGE_GATEWAYS: usize = 16;
/// The most gateways in a backbone, and so the most links that one may have.
pub const MAX_GATEWAYS: usize = 1024;
/// The most edges that a forwarder learns.
pub const MAX_EDGES: usize = 2_000_000;

/// Edge IDs are per tenant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct EdgeKey {
    /// The edge's tenant.
    pub tenant: Vni,
    /// The edge's node ID.
    pub id: NodeId,
}

/// How an edge wants its traffic, the most preferred first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Delivery {
    /// The GENEVE header is kept.
    Geneve,
    /// ESP in UDP (RFC 3948).
    EspUdp,
    /// Bare ESP, IP protocol 50.
    Esp,
}

impl fmt::Display for Delivery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Geneve => "geneve",
            Self::EspUdp => "esp-udp",
            Self::Esp => "esp",
        })
    }
}

/// One way to reach an edge, as seen from outside its NAT.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Locator {
    /// The WAN address.
    pub address: IpAddr,
    /// The UDP port. Bare ESP needs none, and has 0 unless the port tells edges behind one NAT apart.
    pub port: u16,
    /// The encapsulation.
    pub deliver: Delivery,
}

impl Locator {
    /// Whether traffic for one of the two could reach the other. A locator with no port owns its whole address.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.address == other.address && (self.port == other.port || self.port == 0 || other.port == 0)
    }
}

impl fmt::Display for Locator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.port {
            0 => write!(f, "{} {}", self.address, self.deliver),
            port => write!(f, "{} {}", SocketAddr::new(self.address, port), self.deliver),
        }
    }
}

/// Where an edge is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edge {
    /// Which edge.
    pub key: EdgeKey,
    /// It may send from any of these, and receives on the first.
    pub locators: Vec<Locator>,
    /// The gateways that it is attached to, the most preferred first. None means whichever gateway holds this.
    pub gateways: Vec<NodeId>,
}

/// A gateway of the backbone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gateway {
    /// Its node ID.
    pub id: NodeId,
    /// What Include and Exclude rules of transit type 1 match.
    pub region: Option<u32>,
    /// Its WAN addresses, which no edge may claim.
    pub addresses: Vec<IpAddr>,
    /// The links that leave it.
    pub links: Vec<Link>,
}

/// One direction of a backbone link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    /// The far end.
    pub to: NodeId,
    /// Above zero.
    pub cost: u32,
}

/// What a [`Change`] is about. A later change replaces an earlier one with the same key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Key {
    /// An edge.
    Edge(EdgeKey),
    /// A gateway.
    Gateway(NodeId),
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Edge(EdgeKey { tenant, id }) => write!(f, "edge {id} in VNI {tenant}"),
            Self::Gateway(id) => write!(f, "gateway {id}"),
        }
    }
}

/// One step of a [`Batch`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// Adds or replaces an edge.
    Edge(Edge),
    /// Adds or replaces a gateway.
    Gateway(Gateway),
    /// Forgets an edge or a gateway.
    Remove(Key),
    /// Everything that the agent knew when this ring was opened has now been sent.
    CaughtUp,
    /// The agent's view is complete: what was learned before this ring was opened, and not sent again, is stale.
    Sweep,
}

/// From the agent to the forwarder. It applies whole or not at all.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batch(pub Vec<Change>);

/// From the forwarder to the agent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Event {
    /// The forwarder holds this entry, but does not use all of it.
    Refused {
        /// Which entry.
        key: Key,
        /// Why, in the operator's words.
        reason: String,
    },
}

/// Why a [`Batch`] may not be applied.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{key}: {problem}")]
pub struct Invalid {
    key: Key,
    problem: &'static str,
}

/// Whether packets can be sent to `address` alone, without naming a link.
pub fn is_wan_address(address: IpAddr) -> bool {
    let special = match address {
        IpAddr::V4(v4) => v4.is_broadcast(),
        IpAddr::V6(v6) => v6.is_unicast_link_local() || v6.to_ipv4_mapped().is_some(),
    };
    !(special || address.is_unspecified() || address.is_multicast() || address.is_loopback())
}

impl Change {
    /// Checks what the types cannot. The agent sends nothing that fails this.
    pub fn validate(&self) -> Result<(), Invalid> {
        let (key, problem) = match self {
            Self::Edge(edge) => (Key::Edge(edge.key), edge.problem()),
            Self::Gateway(gateway) => (Key::Gateway(gateway.id), gateway.problem()),
            Self::Remove(_) | Self::CaughtUp | Self::Sweep => return Ok(()),
        };
        problem.map_or(Ok(()), |problem| Err(Invalid { key, problem }))
    }
}

impl Edge {
    fn problem(&self) -> Option<&'static str> {
        if self.locators.len() > MAX_LOCATORS || self.gateways.len() > MAX_EDGE_GATEWAYS {
            Some("too many addresses or gateways")
        } else if !self.locators.iter().all(|locator| is_wan_address(locator.address)) {
            Some("an address is not a unicast WAN address")
        } else if self.locators.iter().any(|locator| locator.port == 0 && locator.deliver != Delivery::Esp) {
            Some("delivery in UDP needs a port")
        } else {
            None
        }
    }
}

impl Gateway {
    fn problem(&self) -> Option<&'static str> {
        if self.addresses.len() > MAX_LOCATORS || self.links.len() > MAX_GATEWAYS {
            Some("too many addresses or links")
        } else if self.links.iter().any(|link| link.cost == 0) {
            Some("a link costs nothing")
        } else {
            None
        }
    }
}
