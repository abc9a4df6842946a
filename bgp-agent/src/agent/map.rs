//! The network as this node knows it, for the page: what BGP has brought, and what the config adds.
//!
//! The main task copies a bounded number of entries. Another thread sorts and joins them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use serde::Serialize;
use stitch_shared::config::{Config, Identity, PeerRole};
use stitch_shared::id::NodeId;
use stitch_shared::state::{Change, Link, MAX_GATEWAYS, Nat, Peer};

use super::show::Deferred;
use super::{Agent, Setup, report};
use crate::resolve::Advert;
use crate::wire::{Attributes, Family, SdWanNlri};

/// The most edges on the page, and the most rows in each of its tables.
pub const MOST: usize = 10_000;

#[derive(Default, Serialize)]
struct Map {
    edges: Vec<Edge>,
    gateways: Vec<Gateway>,
    /// There are more edges than these.
    is_cut_short: bool,
}

#[derive(Serialize)]
struct Edge {
    id: NodeId,
    /// The peer that it is, on a reflector.
    name: Option<String>,
    /// As `explain` takes it. An edge has only its own.
    tenant: Option<String>,
    gateways: Vec<NodeId>,
    addresses: Vec<IpAddr>,
    behind_nat: bool,
    /// It is granted, and advertises nothing.
    silent: bool,
}

#[derive(Serialize)]
struct Gateway {
    id: NodeId,
    name: Option<String>,
    region: Option<u32>,
    /// Those that it advertises as working, or `None` if it advertises nothing here.
    links: Option<Vec<Link>>,
    /// Those that the config has, working or not.
    configured: Vec<Link>,
    draining: bool,
    silent: bool,
}

/// An SD-WAN route that a reflector has let in.
type Route = (SdWanNlri, Arc<Attributes>, Identity);

impl Agent {
    pub(super) fn map(&self) -> impl Serialize + Send + use<> {
        let (setup, node) = (Arc::clone(&self.setup), self.role.node());
        let states = node.into_iter().flat_map(|node| node.view.state());
        let is_edge = |change: &Change| matches!(change, Change::Edge(_) | Change::Peer(_) | Change::HybridPeer(..));
        let edges: Vec<_> = states.map(|(_, change)| change).take_while(is_edge).take(MOST + 1).collect();
        let gateways = node.map(|node| node.show_gateways()).unwrap_or_default();

        // Each node has a route of its own, and one for each port.
        let mut room = [MOST * 4, MAX_GATEWAYS * 4];
        let held = self.role.reflector().into_iter().flat_map(|reflector| reflector.held(Family::SDWAN, None));
        let routes = held.filter(|held| held.slot.is_ok()).filter_map(|held| {
            let room = &mut room[usize::from(is_gateway(&setup, &held.path.attributes))];
            *room = room.checked_sub(1)?;
            Some((*held.nlri.sdwan()?, Arc::clone(&held.path.attributes), self.peers[&held.path.peer].identity.clone()))
        });
        let (routes, is_reflector): (Vec<_>, _) = (routes.collect(), node.is_none());
        Deferred(move || {
            let mut map =
                if is_reflector { of_reflector(&setup, &routes) } else { of_node(&setup.config, &edges, &gateways) };
            map.is_cut_short = map.edges.len() > MOST || room[0] == 0;
            map.edges.truncate(MOST);
            map
        })
    }
}

fn is_gateway(setup: &Setup, attributes: &Attributes) -> bool {
    attributes.route_targets().any(|target| Some(target) == setup.bgp.backbone_route_target)
}

impl Edge {
    fn new(id: NodeId, tenant: Option<String>, gateways: Vec<NodeId>, addresses: impl Iterator<Item = IpAddr>) -> Self {
        let mut addresses: Vec<_> = addresses.collect();
        addresses.sort_unstable();
        addresses.dedup();
        Self { id, name: None, tenant, gateways, addresses, behind_nat: false, silent: false }
    }

    fn of_peer(peer: &Peer) -> Self {
        let sockets = || peer.ports.iter().flat_map(|port| &port.sockets);
        let edge = Self::new(peer.id, None, peer.gateways.clone(), sockets().filter_map(|it| Some(it.outside()?.ip())));
        Self { behind_nat: sockets().any(|socket| socket.nat != Nat::None), ..edge }
    }
}

impl Gateway {
    fn new(id: NodeId) -> Self {
        Self { id, name: None, region: None, links: None, configured: Vec::new(), draining: false, silent: false }
    }
}

fn of_node(config: &Config, learned: &[Change], known: &[report::Gateway]) -> Map {
    let (here, site) = (config.node.id, config.site.as_ref());
    let tenants: BTreeMap<_, _> = config.tenants.iter().map(|tenant| (tenant.vni, &tenant.name)).collect();
    let tenant = |vni| tenants.get(&vni).map(ToString::to_string);
    // An edge that names no gateway is attached to whichever hears of it.
    let or_here = |named: &[NodeId]| if named.is_empty() { vec![here] } else { named.to_vec() };
    let learned = learned.iter().filter_map(|change| match change {
        Change::Edge(it) => {
            let addresses = it.locators.iter().map(|locator| locator.address);
            Some(Edge {
                behind_nat: it.behind_nat,
                ..Edge::new(it.key.id, tenant(it.key.tenant), or_here(&it.gateways), addresses)
            })
        }
        Change::Peer(peer) | Change::HybridPeer(peer, _) => Some(Edge::of_peer(peer)),
        _ => None,
    });
    let located = config.edges.iter().filter(|edge| edge.locator.is_some() || !edge.gateways.is_empty()).map(|it| {
        Edge::new(it.key.id, tenant(it.key.tenant), or_here(&it.gateways), it.locator.iter().map(|at| at.address))
    });
    let own = site.map(|site| {
        let addresses = config.ports.iter().filter(|port| port.vpn.is_none()).flat_map(|port| &port.addresses);
        Edge::new(here, None, site.gateways.iter().map(|it| it.id).collect(), addresses.map(|net| net.addr()))
    });
    let configured = located.chain(site.into_iter().flat_map(|site| &site.peers).map(Edge::of_peer));
    let edges = learned.chain(configured).filter(|edge| own.is_none() || edge.id != here);
    let edges: BTreeMap<_, _> = edges.map(|edge| ((edge.tenant.clone(), edge.id), edge)).collect();

    let mut gateways = BTreeMap::new();
    let mut edit = |id, change: &dyn Fn(&mut Gateway)| change(gateways.entry(id).or_insert_with(|| Gateway::new(id)));
    for it in known {
        edit(it.id, &|own| (own.region, own.links, own.draining) = (it.region, Some(it.links.clone()), it.draining));
    }
    if site.is_none() {
        edit(here, &|own| own.region = config.node.region);
    }
    for it in &config.gateways {
        edit(it.id, &|own| own.region = it.region.or(own.region));
        edit(here, &|own| own.configured.extend(it.adjacency.iter().map(|link| Link { to: it.id, cost: link.cost })));
    }
    for link in &config.links {
        edit(link.between[0], &|own| own.configured.push(Link { to: link.between[1], cost: link.cost }));
    }
    let edges = own.into_iter().chain(edges.into_values()).collect();
    Map { edges, gateways: gateways.into_values().collect(), is_cut_short: false }
}

fn of_reflector(setup: &Setup, routes: &[Route]) -> Map {
    let mut nodes = BTreeMap::<_, Vec<&Route>>::new();
    for route in routes {
        nodes.entry((route.1.route_targets().next(), route.0.node)).or_default().push(route);
    }
    let mut silent: BTreeMap<_, _> = setup.bgp.peers.iter().map(|peer| (&peer.identity, &peer.grant)).collect();
    let relays: Vec<_> =
        silent.extract_if(.., |_, grant| grant.role == PeerRole::Reflector).map(|(name, _)| name).collect();

    let mut map = Map::default();
    for ((target, id), mut routes) in nodes {
        // The copy that a redundant reflector passes on does not name the node.
        routes.sort_by_key(|(nlri, _, peer)| (nlri.port, relays.contains(&peer)));
        let (_, attributes, peer) = routes[0];
        silent.remove(peer);
        let name = (!relays.contains(&peer)).then(|| peer.to_string());
        let Some(advert) = Advert::read(routes.iter().map(|(nlri, attributes, _)| (nlri, &**attributes))) else {
            continue;
        };
        if is_gateway(setup, attributes) {
            let it = advert.gateway(id, &[], None);
            map.gateways.push(Gateway {
                name,
                region: it.region,
                links: Some(it.links),
                draining: it.draining,
                ..Gateway::new(id)
            });
        } else {
            let (gateways, addresses) =
                (advert.gateways.iter().map(|it| it.gateway), advert.locators.iter().map(|it| it.address));
            let edge = Edge::new(id, target.map(|target| target.to_string()), gateways.collect(), addresses);
            map.edges.push(Edge { name, behind_nat: advert.behind_nat, ..edge });
        }
    }
    for (peer, grant) in silent {
        let (Some(id), name) = (grant.nodes.first().map(|nodes| nodes.addr()), Some(peer.to_string())) else {
            continue;
        };
        match grant.role {
            PeerRole::Gateway => map.gateways.push(Gateway { name, silent: true, ..Gateway::new(id) }),
            _ => map.edges.push(Edge { name, silent: true, ..Edge::new(id, None, Vec::new(), std::iter::empty()) }),
        }
    }
    map
}
