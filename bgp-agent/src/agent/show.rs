//! The answers to `show`. For the large ones the main task only copies pointers; the rest happens on another thread.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Instant;

use serde::{Serialize, Serializer};

use super::report::{self, Filter, RouteStatus};
use super::{Agent, Role};
use crate::reflect::{self, Listing};
use crate::rib::{Path, PeerId, Rib};
use crate::session::State;
use crate::wire::{Attributes, Family, Nlri};
use crate::{overlay, resolve};

/// A path, as the main task hands it over.
struct Entry {
    nlri: Nlri,
    path: Path,
    stale: bool,
    verdict: Result<bool, Rejection>,
}

#[derive(Clone, Copy, thiserror::Error, Debug)]
#[error(transparent)]
pub enum Rejection {
    Edge(#[from] overlay::Rejection),
    Unresolved(#[from] overlay::Unresolved),
    Gateway(#[from] resolve::Rejection),
    Reflector(#[from] reflect::Rejection),
}

impl Agent {
    pub(super) fn show_status(&self) -> report::Status {
        let node = self.role.node();
        let census = node.map(|node| node.view.census());
        report::Status {
            role: format!("{:?}", self.setup.config.node.role).to_lowercase(),
            id: self.setup.config.node.id,
            asn: self.setup.bgp.asn,
            router_id: self.setup.bgp.router_id,
            uptime_seconds: self.started.elapsed().as_secs(),
            listen: self.sockets.listening_on(),
            metrics: self.sockets.metrics.as_ref().map(|(server, _)| server.address()),
            web: self.sockets.web.as_ref().map(|server| server.address()),
            converged: self.role.is_converged(),
            headless_seconds_left: self.headless_for(Instant::now()).map(|left| left.as_secs()),
            peers: self.peers.len(),
            established: self.peers.values().filter(|peer| peer.session.status().state == State::Established).count(),
            routes: self.peers.keys().map(|&id| self.role.routes_from(id)).sum(),
            edges: census.map(|[edges, ..]| edges),
            gateways: census.map(|[.., gateways]| gateways),
            forwarders: node.map(|node| node.feed.load().clients),
            client_routes: census.filter(|_| self.setup.config.site.is_some()).map(|[_, routes, _]| routes),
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
                routes: self.role.routes_from(id),
                routes_by_family: self.routes_by_family(id),
                graceful_restart: negotiated.is_some_and(|negotiated| negotiated.restart.is_some()),
                routes_rejected: self.peers[&id].rejected.values().sum(),
                last_error: status.last_error.map(|error| error.to_string()),
                counters: status.counters,
            }
        };
        self.setup.bgp.peers.iter().map(show).collect()
    }

    /// A peer's routes, in each family that is negotiated or still has some.
    pub(super) fn routes_by_family(&self, id: PeerId) -> BTreeMap<String, report::FamilyRoutes> {
        let count = |family: &Family| {
            let sum = |of: fn(&Rib, PeerId) -> &_| self.role.ribs().map(|rib| rib.count(of(rib, id), *family)).sum();
            let tally = self.role.reflector().map(|reflector| reflector.tally(id, *family));
            let routes = report::FamilyRoutes {
                received: sum(Rib::slots_from),
                stale: sum(Rib::stale_from),
                rejected: tally.map(|tally| tally.rejected),
                advertised: tally.map(|tally| tally.advertised),
            };
            let negotiated = self.peers[&id].negotiated.as_ref().is_some_and(|negotiated| negotiated.has(*family));
            (negotiated || routes.received > 0).then(|| (family.to_string(), routes))
        };
        Family::ALL.iter().filter_map(count).collect()
    }

    pub(super) fn show_routes(&self, filter: &Filter, rejected: bool) -> Result<impl Serialize + Send + use<>, String> {
        let entries = self.entries(filter, rejected)?;
        let names: HashMap<_, _> = self.peers.iter().map(|(&id, peer)| (id, peer.identity.clone())).collect();
        Ok(Deferred(move || {
            let mut sorted: Vec<_> = entries.iter().collect();
            sorted.sort_unstable_by_key(|entry| (entry.nlri, entry.path.peer));
            sorted.into_iter().map(|entry| entry.report(names[&entry.path.peer].to_string())).collect::<Vec<_>>()
        }))
    }

    fn entries(&self, filter: &Filter, only_rejected: bool) -> Result<Vec<Entry>, String> {
        let peer = |name: &Option<String>| name.as_ref().map(|name| self.find_peer(name)).transpose();
        let (from, to) = (peer(&filter.peer)?, peer(&filter.to)?);
        let family = filter.family.as_ref().map(|text| text.parse().map_err(|cause| format!("{text:?} is {cause}")));
        let family: Option<Family> = family.transpose()?;
        let wanted = |nlri: &Nlri, path: &Path| {
            from.is_none_or(|from| from == path.peer)
                && family.is_none_or(|family| family == nlri.family())
                && matches(filter, nlri, &path.attributes)
        };
        let entry = |nlri: &Nlri, path: &Path, verdict: Result<bool, Rejection>| {
            let stale = || self.role.ribs().any(|rib| rib.is_stale(nlri, path.peer));
            (!only_rejected || verdict.is_err()).then(|| Entry {
                nlri: *nlri,
                path: path.clone(),
                stale: stale(),
                verdict,
            })
        };
        let listed = |Listing { nlri, path, verdict }: Listing<'_>| entry(nlri, path, verdict.map_err(Rejection::from));

        Ok(match (&self.role, to) {
            (Role::Node(_), Some(_)) => return Err("only a reflector passes routes on (leave out --to)".into()),
            (Role::Node(node), None) => {
                let judged = |(nlri, path)| entry(nlri, path, node.verdict(nlri, path));
                node.rib.iter().filter(|(nlri, path)| wanted(nlri, path)).filter_map(judged).collect()
            }
            (Role::Reflector(reflector), Some(to)) => reflector.advertised(to, wanted).filter_map(listed).collect(),
            (Role::Reflector(reflector), None) => {
                let accepted = (!only_rejected).then(|| reflector.accepted(wanted)).into_iter().flatten();
                accepted.chain(reflector.rejected(wanted)).filter_map(listed).collect()
            }
        })
    }
}

fn matches(filter: &Filter, nlri: &Nlri, attributes: &Attributes) -> bool {
    let asked_for = if let Nlri::Membership(membership) = nlri { membership.target() } else { None };
    let node = nlri.sdwan().map_or(attributes.next_hop.to_canonical(), |route| route.node);
    filter.target.is_none_or(|wanted| attributes.route_targets().chain(asked_for).any(|target| target == wanted))
        && filter.node.is_none_or(|wanted| wanted == node)
        && filter.prefix.is_none_or(|wanted| nlri.prefix().is_some_and(|prefix| wanted.contains(&prefix)))
}

impl Entry {
    fn report(&self, peer: String) -> report::Route<Arc<Attributes>> {
        let (sdwan, vpn) = (self.nlri.sdwan(), if let Nlri::Vpn(route) = self.nlri { Some(route) } else { None });
        report::Route {
            family: self.nlri.family().to_string(),
            nlri: self.nlri.to_string(),
            node: sdwan.map(|route| route.node),
            port: sdwan.map(|route| route.port),
            color: sdwan.map(|route| route.color),
            topology: sdwan.map(|route| route.topology as u8),
            prefix: self.nlri.prefix(),
            rd: vpn.map(|route| route.rd.to_string()),
            label: vpn.map(|_| self.path.label),
            peer,
            route_targets: self.path.attributes.route_targets().collect(),
            status: match self.verdict {
                Ok(true) => RouteStatus::Best,
                Ok(false) => RouteStatus::Standby,
                Err(_) => RouteStatus::Rejected,
            },
            stale: self.stale,
            reason: self.verdict.err().map(|rejection| rejection.to_string()),
            attributes: Arc::clone(&self.path.attributes),
        }
    }
}

/// A value that is made only when it is serialised.
pub struct Deferred<F>(pub F);

impl<T: Serialize, F: Fn() -> T> Serialize for Deferred<F> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0().serialize(serializer)
    }
}
