//! What an edge or a gateway has learned.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde::Serialize;
use stitch_shared::config::{Site, Vpn};
use stitch_shared::state::{Change, Key, MAX_ALTERNATIVES, RouteKey, Via};

use super::{Node, View};
use crate::agent::report::{self, Filter, RouteStatus};
use crate::agent::show::{Deferred, Rejection};
use crate::overlay::{Candidate, Overlay};
use crate::resolve::{Learned, Resolver};
use crate::rib::{Path, PeerId};
use crate::wire::Nlri;

impl Node {
    pub fn show_edges(&self, resolver: &Resolver) -> impl Serialize + Send + use<> {
        let (setup, objections) = (Arc::clone(&self.setup), self.objections.clone());
        let learned: Vec<_> = resolver.learned().values().cloned().collect();
        Deferred(move || {
            let names: HashMap<_, _> = setup.config.tenants.iter().map(|tenant| (tenant.vni, &tenant.name)).collect();
            let located = setup.config.edges.iter().filter(|edge| edge.locator.is_some() || !edge.gateways.is_empty());
            let located: HashSet<_> = located.map(|edge| edge.key).collect();
            let show = |learned: &Arc<Learned>| {
                let Change::Edge(edge) = &learned.state else { return None };
                Some(report::Edge {
                    tenant: names.get(&edge.key.tenant)?.to_string(),
                    vni: edge.key.tenant,
                    id: edge.key.id,
                    locators: edge.locators.clone(),
                    gateways: edge.gateways.clone(),
                    behind_nat: edge.behind_nat,
                    rekey_counter: edge.offer.as_ref().map(|offer| offer.counter),
                    located_by_config: located.contains(&edge.key),
                    refused: refusals(learned),
                    forwarder_refused: objections.get(&Key::Edge(edge.key)).cloned(),
                })
            };
            learned.iter().filter_map(show).collect::<Vec<_>>()
        })
    }

    /// The other edges, as an edge knows them.
    pub fn show_peers(&self, overlay: &Overlay) -> Vec<report::PeerEdge> {
        let show = |(key, change): (&Key, &Change)| {
            let ((peer, trusted), forwarder_refused) = (change.as_peer()?, self.objections.get(key).cloned());
            Some(report::PeerEdge { edge: peer.clone(), trusted_ports: trusted.into(), forwarder_refused })
        };
        overlay.state().iter().map_while(show).collect()
    }

    pub fn show_gateways(&self) -> Vec<report::Gateway> {
        let show = |state: &Change, refused| {
            let Change::Gateway(gateway) = state else { return None };
            Some(report::Gateway {
                id: gateway.id,
                region: gateway.region,
                addresses: gateway.addresses.clone(),
                links: gateway.links.clone(),
                draining: gateway.draining,
                rekey_counter: gateway.offer.as_ref().map(|offer| offer.counter),
                refused,
                forwarder_refused: self.objections.get(&Key::Gateway(gateway.id)).cloned(),
            })
        };
        let mut gateways: Vec<_> = match &self.view {
            View::Gateway(it) => it.learned().values().rev().map_while(|it| show(&it.state, refusals(it))).collect(),
            View::Edge(it) => it.state().values().rev().map_while(|state| show(state, Vec::new())).collect(),
        };
        gateways.reverse();
        gateways
    }

    /// What an edge has learned, or each of a gateway's clouds, with its config.
    pub(super) fn sites(&self) -> impl Iterator<Item = (&Overlay, &Site)> {
        let clouds = self.clouds.iter().map(|cloud| (&cloud.overlay, &cloud.config));
        let all = self.view.overlay().map(|overlay| (overlay, &self.setup.config)).into_iter().chain(clouds);
        all.filter_map(|(overlay, config)| Some((overlay, config.site.as_ref()?)))
    }

    /// Every path of every prefix that a VPN has learned, in the order of preference.
    pub fn show_vpns(&self, filter: &Filter, name: impl Fn(PeerId) -> String) -> Result<Vec<report::VpnPath>, String> {
        self.sites().next().ok_or("only an edge has VPNs, or a gateway with a [[vpn]] (use `show routes`)")?;
        let is_wanted = |vpn: &&Vpn| filter.vpn.as_ref().is_none_or(|name| *name == vpn.name);
        if !self.sites().flat_map(|(_, site)| &site.vpns).any(|vpn| is_wanted(&vpn)) {
            return Err("there is no such VPN (give the name of a [[vpn]])".into());
        }
        let mut rows = Vec::new();
        let keys = self.sites().flat_map(|(overlay, site)| overlay.route_keys().map(move |key| (overlay, site, key)));
        for (overlay, site, key) in keys.filter(|it| filter.prefix.is_none_or(|wanted| wanted.contains(&it.2.prefix))) {
            let Some(vpn) = site.vpn(key.vpn).filter(is_wanted) else { continue };
            for (place, Candidate { nlri, path, via }) in overlay.candidates(&self.rib, key).into_iter().enumerate() {
                let next_hop = path.attributes.next_hop.to_canonical();
                let edge = if let Ok(Via::Edge { peer, .. }) = via { peer } else { next_hop };
                if filter.node.is_some_and(|node| node != edge) {
                    continue;
                }
                let (status, reason) = match &via {
                    Err(why) => (RouteStatus::Rejected, Some(why.to_string())),
                    Ok(_) if place >= MAX_ALTERNATIVES => (RouteStatus::Rejected, Some("it has better paths".into())),
                    Ok(_) if place > 0 => (RouteStatus::Standby, None),
                    Ok(_) => (RouteStatus::Best, self.objection_to(overlay, key)),
                };
                rows.push(report::VpnPath {
                    vpn: vpn.name.clone(),
                    prefix: key.prefix,
                    rd: if let Nlri::Vpn(route) = nlri { Some(route.rd.to_string()) } else { None },
                    peer: name(path.peer),
                    next_hop,
                    colors: path.attributes.extended_communities.iter().filter_map(|it| it.color()).collect(),
                    stale: self.rib.is_stale(&nlri, path.peer),
                    via: via.ok(),
                    status,
                    reason,
                });
            }
        }
        Ok(rows)
    }

    pub(super) fn objection_to(&self, overlay: &Overlay, key: RouteKey) -> Option<String> {
        let objection = self.objections.get(&Key::Route(key)).map(|why| format!("the forwarder refused it: {why}"));
        objection.or_else(|| overlay.chosen(key).is_none().then(|| "the forwarder's table is full".into()))
    }

    /// Whether a path is the one of its route that is used, or else why it is rejected.
    pub fn verdict(&self, nlri: &Nlri, path: &Path) -> Result<bool, Rejection> {
        let best = match (&self.view, nlri) {
            (View::Gateway(it), Nlri::SdWan(route)) => it.best(&self.rib, it.policy().admit(route, path)?, route),
            _ => {
                // Of a gateway's clouds, at most one takes it. Any other can say why not.
                let overlays = self.sites().map(|(overlay, _)| overlay);
                let Some(overlay) = overlays.min_by_key(|it| it.policy().admit(nlri, path).is_err()) else {
                    return Ok(false);
                };
                let key = overlay.policy().admit(nlri, path)?[0];
                if let Key::Route(key) = key {
                    overlay.resolve(key.vpn, nlri, path)?;
                }
                overlay.best(&self.rib, key, *nlri)
            }
        };
        Ok(best.is_some_and(|best| best.peer == path.peer))
    }
}

fn refusals(learned: &Learned) -> Vec<report::Refusal> {
    let refused = learned.refused.iter();
    refused.map(|refusal| report::Refusal { locator: refusal.locator, reason: refusal.reason.to_string() }).collect()
}
