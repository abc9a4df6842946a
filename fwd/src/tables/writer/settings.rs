//! What the config says of edges and gateways, in the form that merging needs.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::net::IpAddr;

use stitch_shared::config::{self, Config};
use stitch_shared::id::{NodeId, Vni};
use stitch_shared::state::{EdgeKey, Gateway, Key, Link, Locator};
use stitch_shared::units::RateLimit;

#[derive(Default)]
pub struct Settings {
    pub edges: BTreeMap<EdgeKey, config::Edge>,
    pub edge_limits: HashMap<Vni, RateLimit>,
    /// This gateway and the others, as the agent would describe them.
    pub gateways: BTreeMap<NodeId, Gateway>,
    /// Those that are neighbours.
    pub adjacencies: BTreeMap<NodeId, config::Adjacency>,
    /// The addresses of gateways, and of configured edges, which no route may take.
    gateway_addresses: HashSet<IpAddr>,
    edge_addresses: BTreeSet<(IpAddr, EdgeKey)>,
}

impl Settings {
    pub fn new(config: &Config) -> Self {
        let here = config.node.id;
        let nodes =
            config.gateways.iter().map(|gateway| (gateway.id, gateway.region)).chain([(here, config.node.region)]);
        let mut gateways: BTreeMap<_, _> =
            nodes.map(|(id, region)| (id, Gateway { region, ..Gateway::new(id) })).collect();
        let adjacencies =
            || config.gateways.iter().filter_map(|gateway| Some((gateway.id, gateway.adjacency.as_ref()?)));
        let own_links = adjacencies().map(|(id, adjacency)| ([here, id], adjacency.cost));
        for ([a, b], cost) in own_links.chain(config.links.iter().map(|link| (link.between, link.cost))) {
            for (from, to) in [(a, b), (b, a)] {
                gateways.entry(from).and_modify(|gateway| gateway.links.push(Link { to, cost }));
            }
        }

        let wan_ports = config.ports.iter().filter(|port| port.vpn.is_none());
        let own_addresses = wan_ports.flat_map(|port| &port.addresses).map(|net| net.addr());
        let located = config.edges.iter().filter_map(|edge| Some((edge.locator?.address, edge.key)));
        Self {
            edges: config.edges.iter().map(|edge| (edge.key, edge.clone())).collect(),
            edge_limits: config
                .tenants
                .iter()
                .filter_map(|tenant| Some((tenant.vni, tenant.edge_rate_limit?)))
                .collect(),
            gateways,
            adjacencies: adjacencies().map(|(id, adjacency)| (id, adjacency.clone())).collect(),
            gateway_addresses: adjacencies().map(|(_, adjacency)| adjacency.address).chain(own_addresses).collect(),
            edge_addresses: located.collect(),
        }
    }

    /// Who has `locator`, if an edge of `tenant` may not. The agent refuses these too, but it may have another config.
    pub fn owner(&self, tenant: Vni, locator: &Locator) -> Option<String> {
        if self.gateway_addresses.contains(&locator.address) {
            return Some("a gateway".into());
        }
        let first = EdgeKey { tenant: Vni::from_octets([0; 3]), id: IpAddr::from([0; 4]) };
        let sharing = self
            .edge_addresses
            .range((locator.address, first)..)
            .take_while(|(address, _)| *address == locator.address);
        let overlaps = |key: &EdgeKey| self.edges[key].locator.is_some_and(|other| other.overlaps(locator));
        sharing
            .map(|&(_, key)| key)
            .find(|key| key.tenant != tenant && overlaps(key))
            .map(|key| Key::Edge(key).to_string())
    }
}
