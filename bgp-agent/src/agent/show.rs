//! The answers to `show`. For the large ones the main task only copies pointers; the rest happens on another thread.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde::{Serialize, Serializer};
use stitch_shared::state::{Change, Key};

use super::Agent;
use super::report::{self, RouteStatus};
use crate::resolve::Learned;
use crate::session::State;
use crate::wire::{Attributes, Nlri};

impl Agent {
    pub(super) fn show_status(&self) -> report::Status {
        report::Status {
            id: self.setup.config.node.id,
            asn: self.setup.bgp.asn,
            router_id: self.setup.bgp.router_id,
            uptime_seconds: self.started.elapsed().as_secs(),
            listen: self.sockets.listening_on(),
            metrics: self.sockets.metrics.as_ref().map(|(server, _)| server.address()),
            converged: self.convergence.is_none(),
            peers: self.peers.len(),
            established: self.peers.values().filter(|peer| peer.session.status().state == State::Established).count(),
            routes: self.peers.keys().map(|&id| self.rib.routes_from(id)).sum(),
            edges: self.resolver.edges(),
            gateways: self.resolver.gateways(),
            forwarders: self.feed.load().clients,
            unknown_connections: self.counters.unknown_connections,
        }
    }

    pub(super) fn show_peers(&self) -> Vec<report::Peer> {
        let show = |configured: &stitch_shared::config::Peer| {
            let id = self.peer_ids[&configured.identity];
            let status = self.peers[&id].session.status();
            let negotiated = status.negotiated.as_ref();
            report::Peer {
                peer: configured.identity.to_string(),
                address: self.peers[&id].session.remote().map(|remote| remote.ip()).or(configured.address),
                transport: crate::transport::name(configured).into(),
                asn: configured.asn,
                state: status.state,
                since_seconds: status.since.elapsed().as_secs(),
                router_id: negotiated.map(|negotiated| negotiated.router_id),
                hold_time: negotiated.map(|negotiated| negotiated.hold_time),
                families: negotiated
                    .iter()
                    .flat_map(|negotiated| &negotiated.families)
                    .map(ToString::to_string)
                    .collect(),
                routes: self.rib.routes_from(id),
                routes_rejected: self.peers[&id].rejected.values().sum(),
                last_error: status.last_error.map(|error| error.to_string()),
                counters: status.counters,
            }
        };
        self.setup.bgp.peers.iter().map(show).collect()
    }

    pub(super) fn show_edges(&self) -> impl Serialize + Send + use<> {
        let (setup, objections) = (Arc::clone(&self.setup), self.objections.clone());
        let learned: Vec<_> = self.resolver.learned().values().cloned().collect();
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
                    located_by_config: located.contains(&edge.key),
                    refused: refusals(learned),
                    forwarder_refused: objections.get(&Key::Edge(edge.key)).cloned(),
                })
            };
            learned.iter().filter_map(show).collect::<Vec<_>>()
        })
    }

    pub(super) fn show_gateways(&self) -> Vec<report::Gateway> {
        let show = |(key, learned): (&Key, &Arc<Learned>)| {
            let Change::Gateway(gateway) = &learned.state else { return None };
            Some(report::Gateway {
                id: gateway.id,
                region: gateway.region,
                addresses: gateway.addresses.clone(),
                links: gateway.links.clone(),
                refused: refusals(learned),
                forwarder_refused: self.objections.get(key).cloned(),
            })
        };
        let mut gateways: Vec<_> = self.resolver.learned().iter().rev().map_while(show).collect();
        gateways.reverse();
        gateways
    }

    pub(super) fn show_routes(&self) -> impl Serialize + Send + use<> {
        let paths = self.rib.iter().map(|(&nlri @ Nlri::SdWan(route), path)| {
            let is_best = |key| self.resolver.best(&self.rib, key, &route).is_some_and(|best| best.peer == path.peer);
            let verdict = self.resolver.policy().admit(&route, path).map(is_best);
            (nlri, self.peers[&path.peer].identity.clone(), verdict, Arc::clone(&path.attributes))
        });
        let paths: Vec<_> = paths.collect();
        Deferred(move || {
            let mut sorted: Vec<_> = paths.iter().collect();
            sorted.sort_unstable_by_key(|&(nlri, peer, ..)| (nlri, peer));
            let routes = sorted.into_iter().map(|&(nlri @ Nlri::SdWan(route), ref peer, verdict, ref attributes)| {
                report::Route {
                    family: nlri.family().to_string(),
                    node: route.node,
                    port: route.port,
                    color: route.color,
                    topology: route.topology as u8,
                    peer: peer.to_string(),
                    route_targets: attributes.route_targets().collect(),
                    status: match verdict {
                        Ok(true) => RouteStatus::Best,
                        Ok(false) => RouteStatus::Standby,
                        Err(_) => RouteStatus::Rejected,
                    },
                    reason: verdict.err().map(|rejection| rejection.to_string()),
                    attributes: Arc::clone(attributes),
                }
            });
            routes.collect::<Vec<report::Route<Arc<Attributes>>>>()
        })
    }
}

fn refusals(learned: &Learned) -> Vec<report::Refusal> {
    let refused = learned.refused.iter();
    refused.map(|refusal| report::Refusal { locator: refusal.locator, reason: refusal.reason.to_string() }).collect()
}

/// A value that is made only when it is serialised.
struct Deferred<F>(F);

impl<T: Serialize, F: Fn() -> T> Serialize for Deferred<F> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0().serialize(serializer)
    }
}
