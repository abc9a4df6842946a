//! What a peer may send. A route passes only if its grant covers every target and every node in it.

use std::net::IpAddr;

use stitch_shared::config::{Grant, PeerRole};
use stitch_shared::id::RouteTarget;

use crate::wire::{Attributes, Nlri};

/// Why a reflector does not pass a route on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    /// The peer may not send this target.
    #[error("the peer may not send Route Target {0} (add it to the peer's route-targets or export-targets)")]
    Target(RouteTarget),
    /// The peer may not ask for this target.
    #[error("the peer may not receive Route Target {0} (add it to the peer's route-targets or import-targets)")]
    Membership(RouteTarget),
    /// It is a VPN or SD-WAN route that belongs to nobody.
    #[error("it has no Route Target (give it one)")]
    NoTarget,
    /// It is a unicast route that belongs to nobody.
    #[error("it has no Route Target (give it one, or add \"untargeted\" to the peer's route-targets)")]
    Untargeted,
    /// The peer may not speak for this node.
    #[error("the peer may not originate node {0} (add it to the peer's nodes)")]
    Node(IpAddr),
    /// The peer may not draw traffic to this address.
    #[error("the peer may not use next hop {0} (add it to the peer's nodes)")]
    NextHop(IpAddr),
    /// The peer may not number routes under this address.
    #[error("the peer may not use {0} in a route distinguisher (add it to the peer's nodes)")]
    Distinguisher(IpAddr),
    /// An edge has tried to pass for a gateway.
    #[error("only gateways may send the backbone's target {0} (if the peer is one, give it role = \"gateway\")")]
    Backbone(RouteTarget),
}

impl Rejection {
    /// Every value of [`Rejection::label`].
    pub const LABELS: [&str; 4] = ["not_granted", "no_target", "foreign_node", "not_gateway"];

    /// Its name in metrics.
    pub fn label(&self) -> &'static str {
        Self::LABELS[match self {
            Self::Target(_) | Self::Membership(_) => 0,
            Self::NoTarget | Self::Untargeted => 1,
            Self::Node(_) | Self::NextHop(_) | Self::Distinguisher(_) => 2,
            Self::Backbone(_) => 3,
        }]
    }
}

/// A grant's verdict on a set of attributes, worked out once for all the routes that share them.
pub struct Verdict<'a> {
    grant: &'a Grant,
    on_attributes: Result<(), Rejection>,
    untargeted: bool,
}

impl<'a> Verdict<'a> {
    pub fn new(grant: &'a Grant, backbone: Option<RouteTarget>, attributes: &Attributes) -> Self {
        let targets = attributes.route_targets().try_for_each(|target| match grant.role {
            _ if !grant.export.contains(target) => Err(Rejection::Target(target)),
            PeerRole::Edge if Some(target) == backbone => Err(Rejection::Backbone(target)),
            _ => Ok(()),
        });
        let next_hop = attributes.next_hop.to_canonical();
        let on_attributes = targets.and(require(grant.has_node(next_hop), Rejection::NextHop(next_hop)));
        Self { grant, on_attributes, untargeted: attributes.route_targets().next().is_none() }
    }

    pub fn on(&self, nlri: &Nlri) -> Result<(), Rejection> {
        let Grant { import, export, .. } = self.grant;
        match nlri {
            // A prefix is always accepted, and brings what is granted of it.
            Nlri::Membership(membership) => {
                let target = membership.target();
                return target.map_or(Ok(()), |target| require(import.contains(target), Rejection::Membership(target)));
            }
            Nlri::Unicast(_) => require(!self.untargeted || export.untargeted || export.any, Rejection::Untargeted)?,
            _ if self.untargeted => return Err(Rejection::NoTarget),
            Nlri::SdWan(route) => require(self.grant.has_node(route.node), Rejection::Node(route.node))?,
            // A shared gateway is sent one path for each NLRI, so another tenant's would hide the true one.
            Nlri::Vpn(route) => {
                let foreign = route.rd.address().map(IpAddr::from).filter(|&address| !self.grant.has_node(address));
                foreign.map_or(Ok(()), |address| Err(Rejection::Distinguisher(address)))?;
            }
        }
        self.on_attributes
    }
}

fn require(granted: bool, otherwise: Rejection) -> Result<(), Rejection> {
    if granted { Ok(()) } else { Err(otherwise) }
}
