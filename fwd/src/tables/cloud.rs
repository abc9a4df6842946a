//! The tables of a gateway that ends tunnels. For each tenant with a VPN here it has all that an edge has.
//!
//! ```text
//! cloud-side port, or SPI -> tenant -> Cloud -> Overlay
//! ```
//!
//! Tenants share no key, route or peer, so they may have the same prefixes and the same edge IDs.

use std::net::IpAddr;
use std::sync::Arc;

use stitch_shared::id::{NodeId, Vni};
use stitch_shared::state::EdgeKey;

use super::edges::Edge;
use super::overlay::{Map, Overlay};
use super::{Tables, Tenant};
use crate::probe::Far;
use crate::stats::TenantStats;
use crate::wire::geneve::Repr;

/// All the tenants that have a VPN here.
#[derive(Clone, Default)]
pub struct Clouds {
    /// Each one's tables.
    pub by_tenant: imbl::OrdMap<Vni, Arc<Cloud>>,
    /// The tenant of each port that is on the cloud's side.
    pub by_port: Arc<[Option<Vni>]>,
    /// The tenants that receive on each SPI. Mostly there is one.
    pub by_spi: Map<u32, Arc<[Vni]>>,
    /// The counters of every VPN, each with its tenant's.
    pub vpn_stats: Arc<[[Arc<TenantStats>; 2]]>,
}

/// One tenant's.
pub struct Cloud {
    /// The tenant.
    pub tenant: Arc<Tenant>,
    /// Its VPNs and SAs.
    pub overlay: Overlay,
    /// The gateway itself, as the endpoint that transit is steered to.
    pub endpoint: Edge,
    /// Where its VPNs start in [`Clouds::vpn_stats`].
    pub first_vpn: u8,
}

impl Clouds {
    /// Those of this tenant.
    #[inline]
    pub fn get(&self, tenant: Vni) -> Option<&Cloud> {
        self.by_tenant.get(&tenant).map(|cloud| &**cloud)
    }

    /// Follows a tenant's SAs from those of `old` to those of `new`.
    pub(super) fn index(&mut self, tenant: Vni, old: Option<&Overlay>, new: Option<&Overlay>) {
        for (from, to, has) in [(old, new, false), (new, old, true)] {
            let spis = from.into_iter().flat_map(|overlay| overlay.receivers.keys());
            for &spi in spis.filter(|&spi| to.is_none_or(|overlay| !overlay.receivers.contains_key(spi))) {
                let others = self.by_spi.remove(&spi).unwrap_or_default();
                let all: Arc<[_]> =
                    others.iter().copied().filter(|&it| it != tenant).chain(has.then_some(tenant)).collect();
                if !all.is_empty() {
                    self.by_spi.insert(spi, all);
                }
            }
        }
    }
}

impl Tables {
    /// Whether an Endpoint names this gateway.
    pub fn is_named(&self, name: IpAddr) -> bool {
        name == self.backbone.here() || self.underlay.local().contains(&name.into())
    }

    /// The cloud that is to decrypt ESP with this header and SPI. The Endpoint names this gateway; or it names a private
    /// edge, and the SA is one that this gateway has with the `sender`.
    pub fn cloud_for(&self, header: &Repr, sender: Option<NodeId>, spi: u32) -> Option<&Cloud> {
        let cloud = self.clouds.as_ref()?.get(header.vni)?;
        let is_relayed = || {
            let mut receivers = cloud.overlay.receivers.get(&spi)?.iter();
            receivers.find(|receiver| sender.is_none_or(|sender| sender == receiver.tunnel.0))?;
            cloud.overlay.member(self.edges.named(header.vni, header.endpoint)?.key.id)?.private
        };
        (self.is_named(header.endpoint) || is_relayed().is_some()).then_some(cloud)
    }

    /// Where a packet of the VPN with this index counts. On a gateway that is for its tenant too.
    #[inline(always)]
    pub fn vpn_stats(&self, vpn: u8) -> &[Arc<TenantStats>] {
        let stats = match (&self.overlay, &self.clouds) {
            (Some(overlay), _) => overlay.site.vpns.get(usize::from(vpn)).map(|vpn| std::slice::from_ref(&vpn.stats)),
            (None, clouds) => clouds.as_ref().and_then(|clouds| Some(&clouds.vpn_stats.get(usize::from(vpn))?[..])),
        };
        stats.unwrap_or_default()
    }

    /// An edge's overlay, or that of each of a gateway's clouds.
    pub fn overlays(&self) -> impl Iterator<Item = &Overlay> {
        let clouds = self.clouds.iter().flat_map(|clouds| clouds.by_tenant.values());
        self.overlay.iter().chain(clouds.map(|cloud| &cloud.overlay))
    }

    /// The overlay that has the tunnel `far`, and what that calls it.
    pub fn overlay_of(&self, far: Far) -> Option<(&Overlay, Far)> {
        match far {
            Far::Cloud(EdgeKey { tenant, id }, slot) => {
                Some((&self.clouds.as_ref()?.get(tenant)?.overlay, Far::Tunnel(id, slot)))
            }
            _ => Some((self.overlay.as_ref()?, far)),
        }
    }
}
