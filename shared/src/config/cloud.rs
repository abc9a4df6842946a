//! The parts of a checked config that make a gateway end a tenant's tunnels.

use std::collections::HashMap;

use super::{Config, Destination, Site, SiteGateway};
use crate::id::{NodeId, Vni, VpnId};

/// A tenant that has a `[[vpn]]` on a gateway. To that tenant, the gateway is one more edge.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cloud {
    /// The tenant.
    pub tenant: Vni,
    /// That edge's config. It has the gateway's ID and all its ports, but only the tenant's VPNs, routes and SAs. Its
    /// `edges` are the tenant's private ones.
    pub config: Config,
}

/// `private` and `vpn` of a gateway's `[[edge]]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Private {
    /// The index of the one WAN port by which its cleartext comes and goes.
    pub port: u16,
    /// The VPN that its cleartext belongs to.
    pub vpn: VpnId,
}

impl Cloud {
    /// The colour of a gateway's routes in a tenant. An NLRI names no tenant, so nothing else tells them apart.
    pub fn color(tenant: Vni) -> u32 {
        1 << 31 | tenant.get()
    }

    /// The VPNs, routes and SAs.
    pub fn site(&self) -> &Site {
        self.config.site.as_ref().expect("a cloud's config is made with a site")
    }

    /// The config by which it is advertised: it is attached to its own gateway, and speaks for the private edges.
    pub fn as_advertised(&self) -> Config {
        let mut site = self.site().clone();
        let (id, ports) = (self.config.node.id, Vec::new());
        site.gateways = vec![SiteGateway { id, priority: u8::MAX, address: None, auth: None, ports }];
        for route in &mut site.routes {
            if matches!(route.to, Destination::Edge(edge) if self.config.is_private(edge)) {
                route.to = Destination::Discard;
            }
        }
        Config { site: Some(site), ..self.config.clone() }
    }
}

/// The tenant of each VPN that a program has run with. A route names only its VPN, so one that outlived a change of
/// owner would land in another tenant.
#[derive(Clone, Debug, Default)]
pub struct VpnOwners(HashMap<VpnId, Option<Vni>>);

impl VpnOwners {
    /// Those of `config`.
    pub fn of(config: &Config) -> Self {
        let mut owners = Self::default();
        owners.add(config);
        owners
    }

    /// Adds those of a config that has come into force. A VPN that it lacks keeps its owner.
    pub fn add(&mut self, config: &Config) {
        self.0.extend(config.sites().flat_map(|(_, site)| &site.vpns).map(|vpn| (vpn.id, vpn.tenant)));
    }

    /// Refuses a config that gives one of these VPNs to another tenant.
    pub fn check(&self, new: &Config) -> Result<(), String> {
        let mut vpns = new.sites().flat_map(|(_, site)| &site.vpns);
        match vpns.find(|vpn| self.0.get(&vpn.id).is_some_and(|&old| old != vpn.tenant)) {
            Some(vpn) => Err(format!("VPN ID {} was another tenant's (choose a new one)", vpn.id)),
            None => Ok(()),
        }
    }
}

impl Config {
    /// Each config that has a site: an edge's own, or those of a gateway's clouds.
    pub fn sites(&self) -> impl Iterator<Item = (&Self, &Site)> {
        let all = std::iter::once(self).chain(self.clouds.iter().map(|cloud| &cloud.config));
        all.filter_map(|config| Some((config, config.site.as_ref()?)))
    }

    /// In a cloud's config, whether this edge is private.
    pub(super) fn is_private(&self, id: NodeId) -> bool {
        self.edges.iter().any(|edge| edge.key.id == id && edge.private.is_some())
    }
}
