//! What the config says about routes: whom each one describes, and who may send it.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use stitch_shared::config::{Config, Peer};
use stitch_shared::id::{NodeId, RouteTarget, Vni};
use stitch_shared::state::{EdgeKey, Key, MAX_EDGES, MAX_GATEWAYS};

use crate::rib::{Path, PeerId};
use crate::wire::{Attributes, SdWanNlri};

/// Why a route is not used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    /// The peer may not send this target.
    #[error("the peer may not send Route Target {0} (add it to the peer's route-targets)")]
    NotGranted(RouteTarget),
    /// No target names a tenant or the backbone.
    #[error("no Route Target names a tenant (set route-target in a [[tenant]])")]
    NoTenant,
    /// An edge's locators belong to one tenant, and any choice among several could be the wrong one.
    #[error("Route Targets {0} and {1} name different tenants (send one route per tenant, each with its own color)")]
    SeveralTenants(RouteTarget, RouteTarget),
    /// It describes this gateway, which only the config may.
    #[error("it has this gateway's own ID")]
    OwnId,
}

impl Rejection {
    /// Every value of [`Rejection::label`].
    pub const LABELS: [&str; 4] = ["not_granted", "no_tenant", "several_tenants", "own_id"];

    /// Its name in metrics.
    pub fn label(&self) -> &'static str {
        Self::LABELS[match self {
            Self::NotGranted(_) => 0,
            Self::NoTenant => 1,
            Self::SeveralTenants(..) => 2,
            Self::OwnId => 3,
        }]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Meaning {
    Tenant(Vni),
    Backbone,
}

/// All of the config that forwarding state depends on. While it stays equal, a reload resolves nothing again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    node: NodeId,
    targets: HashMap<RouteTarget, Meaning>,
    /// The peers that have `route-targets`.
    grants: HashMap<PeerId, HashSet<RouteTarget>>,
    /// The addresses and ports that the config gives to edges and gateways, this one included.
    pub(super) reserved: Vec<(Key, IpAddr, u16)>,
    pub(super) max_edges: usize,
    pub(super) max_gateways: usize,
}

impl Policy {
    /// The policy of `config`, whose peers go by these IDs.
    pub fn new<'a>(config: &Config, peers: impl IntoIterator<Item = (PeerId, &'a Peer)>) -> Self {
        let node = config.node.id;
        let tenants =
            config.tenants.iter().filter_map(|tenant| Some((tenant.route_target?, Meaning::Tenant(tenant.vni))));
        let backbone = config.bgp.iter().filter_map(|bgp| Some((bgp.backbone_route_target?, Meaning::Backbone)));
        let grants = peers
            .into_iter()
            .filter_map(|(id, peer)| Some((id, peer.route_targets.as_ref()?.iter().copied().collect())));

        let ports = config.ports.iter().filter(|port| port.vpn.is_none());
        let ports = ports.flat_map(|port| &port.addresses).map(|net| (Key::Gateway(node), net.addr(), 0));
        let gateways = config.gateways.iter();
        let gateways =
            gateways.filter_map(|gateway| Some((Key::Gateway(gateway.id), gateway.adjacency.as_ref()?.address, 0)));
        let edges =
            config.edges.iter().filter_map(|edge| edge.locator.map(|at| (Key::Edge(edge.key), at.address, at.port)));
        Self {
            node,
            targets: tenants.chain(backbone).collect(),
            grants: grants.collect(),
            reserved: ports.chain(gateways).chain(edges).collect(),
            max_edges: MAX_EDGES,
            max_gateways: MAX_GATEWAYS,
        }
    }

    /// The edge or gateway that a path describes, if its peer may send it.
    pub fn admit(&self, nlri: &SdWanNlri, path: &Path) -> Result<Key, Rejection> {
        let granted = |target: &RouteTarget| match self.grants.get(&path.peer) {
            Some(grant) => grant.contains(target),
            None => self.targets.get(target) != Some(&Meaning::Backbone),
        };
        match path.attributes.route_targets().find(|target| !granted(target)) {
            Some(target) => Err(Rejection::NotGranted(target)),
            None => self.subject(nlri, &path.attributes),
        }
    }

    /// The edge or gateway that a route describes, whoever sent it.
    pub(super) fn subject(&self, nlri: &SdWanNlri, attributes: &Attributes) -> Result<Key, Rejection> {
        let mut known = attributes.route_targets().filter_map(|target| Some((target, *self.targets.get(&target)?)));
        let (target, meaning) = known.next().ok_or(Rejection::NoTenant)?;
        if let Some((other, _)) = known.find(|&(other, _)| other != target) {
            return Err(Rejection::SeveralTenants(target, other));
        }
        match meaning {
            Meaning::Tenant(tenant) => Ok(Key::Edge(EdgeKey { tenant, id: nlri.node })),
            Meaning::Backbone if nlri.node == self.node => Err(Rejection::OwnId),
            Meaning::Backbone => Ok(Key::Gateway(nlri.node)),
        }
    }
}
