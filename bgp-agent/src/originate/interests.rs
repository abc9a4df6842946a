//! The memberships with which a node asks its peers for routes (RFC 4684).

use std::collections::BTreeSet;
use std::sync::Arc;

use stitch_shared::config::{Bgp, Config, Peer};
use stitch_shared::id::RouteTarget;

use super::Routes;
use crate::wire::{Attributes, Membership};

/// A node with more targets than this asks for every one.
const MAX_MEMBERSHIPS: usize = 4096;

/// The Route Targets that a config has a use for.
pub struct Interests {
    /// What any peer is asked for.
    targets: BTreeSet<RouteTarget>,
    /// A gateway takes it only from the peers that are granted it.
    backbone: Option<RouteTarget>,
    asn: u32,
    attributes: Arc<Attributes>,
}

impl Interests {
    /// A gateway's tenants, or an edge's tenant and the backbone; and all that the VPNs of either import.
    pub fn new(config: &Config, bgp: &Bgp) -> Self {
        let backbone = bgp.backbone_route_target;
        let mut targets: BTreeSet<_> = config.tenants.iter().filter_map(|tenant| tenant.route_target).collect();
        if let Some(site) = &config.site {
            targets.extend(site.route_target.iter().chain(&backbone).chain(site.vpns.iter().flat_map(|it| &it.import)));
        }
        targets.extend(config.clouds.iter().flat_map(|cloud| &cloud.site().vpns).flat_map(|vpn| &vpn.import));
        Self { targets, backbone, asn: bgp.asn, attributes: Arc::new(Attributes::new(bgp.router_id.into())) }
    }

    /// What a peer is sent. It is asked only for the targets that it may send.
    pub fn to(&self, peer: &Peer) -> Routes {
        let used = |target: &&RouteTarget| Some(**target) == self.backbone || self.targets.contains(target);
        let ask = |&target| Membership::new(self.asn, target);
        let memberships = match &peer.route_targets {
            _ if peer.vpn.is_some() => Vec::new(),
            Some(granted) => granted.iter().filter(used).map(ask).collect(),
            None if self.targets.len() > MAX_MEMBERSHIPS => vec![Membership::DEFAULT],
            None => self.targets.iter().map(ask).collect(),
        };
        memberships.into_iter().map(|membership| (membership.into(), Arc::clone(&self.attributes))).collect()
    }
}
