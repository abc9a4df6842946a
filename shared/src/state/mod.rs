//! Forwarding state: where edges and gateways are. The config and the agent both describe it with these messages.
//!
//! They cross the ring, so a change to any of them needs a new ring version.

mod cloud;
mod local;
mod overlay;
mod trusted;

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

pub use self::local::{Local, LocalPort};
pub use self::overlay::*;
pub use self::trusted::{ClearForm, MAX_VPNS, TrustedPort};
use crate::id::{NodeId, Vni};
use crate::ipsec::Offer;

/// The UDP port of GENEVE (RFC 8926 §3.3).
pub const GENEVE_PORT: u16 = 6081;
/// The UDP port of ESP in UDP (RFC 3948).
pub const ESP_UDP_PORT: u16 = 4500;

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

impl Delivery {
    /// What an edge receives on this local port.
    pub const fn to_port(port: u16) -> Self {
        match port {
            GENEVE_PORT => Self::Geneve,
            0 => Self::Esp,
            _ => Self::EspUdp,
        }
    }

    /// The local port on which it is usually received.
    pub const fn port(self) -> u16 {
        match self {
            Self::Geneve => GENEVE_PORT,
            Self::EspUdp => ESP_UDP_PORT,
            Self::Esp => 0,
        }
    }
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
    /// Whether it says that it is behind a NAT whose mappings may change.
    pub behind_nat: bool,
    /// What its HMAC keys are derived from, unless the config has some. It lists no transforms.
    pub offer: Option<Box<Offer>>,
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
    /// Whether it asks that traffic avoid it.
    pub draining: bool,
    /// What its HMAC keys are derived from, unless the config has some.
    pub offer: Option<Box<Offer>>,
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
    /// An edge, as a gateway knows it.
    Edge(EdgeKey),
    /// Another edge, as an edge knows it.
    Peer(NodeId),
    /// A client route.
    Route(RouteKey),
    /// A gateway.
    Gateway(NodeId),
    /// An edge, as a gateway that has SAs with it knows it.
    CloudPeer(EdgeKey),
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Edge(EdgeKey { tenant, id }) | Self::CloudPeer(EdgeKey { tenant, id }) => {
                write!(f, "edge {id} in VNI {tenant}")
            }
            Self::Peer(id) => write!(f, "edge {id}"),
            Self::Route(route) => route.fmt(f),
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
    /// Adds or replaces another edge.
    Peer(Box<Peer>),
    /// Adds or replaces a client route. It may come before the edges that it leads to.
    Route(Route),
    /// Forgets any of those.
    Remove(Key),
    /// Everything that the agent knew when this ring was opened has now been sent.
    CaughtUp,
    /// The agent's view is complete: what was learned before this ring was opened, and not sent again, is stale.
    Sweep,
    /// A [`Change::Peer`] that has trusted ports. Only an edge that has some itself is sent this.
    HybridPeer(Box<Peer>, Vec<TrustedPort>),
    /// A [`Change::Peer`] of a tenant. Only a gateway that has a VPN of that tenant is sent this.
    CloudPeer(Vni, Box<Peer>),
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
    /// What the agent is to advertise from now on.
    Local(Box<Local>),
    /// The same in a tenant that has a VPN on this gateway. Only a gateway with such a VPN sends this.
    CloudLocal(Vni, Box<Local>),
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
    /// What it is about, unless it is a marker.
    pub fn key(&self) -> Option<Key> {
        Some(match self {
            Self::Edge(edge) => Key::Edge(edge.key),
            Self::Gateway(gateway) => Key::Gateway(gateway.id),
            Self::Peer(peer) | Self::HybridPeer(peer, _) => Key::Peer(peer.id),
            Self::CloudPeer(tenant, peer) => Key::Peer(peer.id).for_cloud(*tenant),
            Self::Route(route) => Key::Route(route.key),
            Self::Remove(key) => *key,
            Self::CaughtUp | Self::Sweep => return None,
        })
    }

    /// Checks what the types cannot. The agent sends nothing that fails this.
    pub fn validate(&self) -> Result<(), Invalid> {
        let problem = match self {
            Self::Edge(edge) => edge.problem(),
            Self::Gateway(gateway) => gateway.problem(),
            Self::Peer(peer) | Self::CloudPeer(_, peer) => peer.problem(),
            Self::HybridPeer(peer, trusted) => peer.problem().or_else(|| TrustedPort::problem(trusted)),
            Self::Route(route) => route.problem(),
            Self::Remove(_) | Self::CaughtUp | Self::Sweep => None,
        };
        self.key().zip(problem).map_or(Ok(()), |(key, problem)| Err(Invalid { key, problem }))
    }
}

impl Edge {
    /// One that is attached to whichever gateway holds this, and has neither a NAT nor keys to derive.
    pub fn new(key: EdgeKey, locators: Vec<Locator>) -> Self {
        Self { key, locators, gateways: Vec::new(), behind_nat: false, offer: None }
    }

    fn problem(&self) -> Option<&'static str> {
        if self.locators.len() > MAX_LOCATORS || self.gateways.len() > MAX_EDGE_GATEWAYS {
            Some("too many addresses or gateways")
        } else if !self.locators.iter().all(|locator| is_wan_address(locator.address)) {
            Some("an address is not a unicast WAN address")
        } else if self.locators.iter().any(|locator| locator.port == 0 && locator.deliver != Delivery::Esp) {
            Some("delivery in UDP needs a port")
        } else {
            self.offer.as_ref()?.problem()
        }
    }
}

impl Gateway {
    /// One of which nothing else is known.
    pub fn new(id: NodeId) -> Self {
        Self { id, region: None, addresses: Vec::new(), links: Vec::new(), draining: false, offer: None }
    }

    fn problem(&self) -> Option<&'static str> {
        if self.addresses.len() > MAX_LOCATORS || self.links.len() > MAX_GATEWAYS {
            Some("too many addresses or links")
        } else if self.links.iter().any(|link| link.cost == 0) {
            Some("a link costs nothing")
        } else {
            self.offer.as_ref()?.problem()
        }
    }
}
