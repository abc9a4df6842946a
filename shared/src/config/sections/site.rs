//! What makes an edge: its tenant, and its `[[gateway]]` and `[[edge]]` entries, which differ from a gateway's.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use super::auth::auth;
use super::{edge, ipsec, policy, port, tenant, trusted};
use crate::config::error::Problem;
use crate::config::section::{Schema, Section};
use crate::config::value::{self, choice, number};
use crate::config::{Config, Destination, Sa, Site, SiteGateway, Vpn, VpnRoute};
use crate::id::{NodeId, VpnId};
use crate::state::{Delivery, Inner, MAX_ALTERNATIVES, MAX_EDGE_GATEWAYS, MAX_LOCATORS, MAX_PEERS};
use crate::state::{Peer, PeerPort, Security, Socket, TrustedPort};

pub const GATEWAY: Schema =
    Schema { form: "[[gateway]]", keys: &["id", "priority", "address", "auth", "ports"], named_by: Some("id") };
pub const EDGE: Schema = Schema {
    form: "[[edge]]",
    keys: &["id", "address", "port", "deliver", "gateways", "routing-domain", "encapsulation", "trusted"],
    named_by: Some("id"),
};

/// `color` in `[node]`.
pub fn color(node: &Section) -> Result<u32, Problem> {
    Ok(node.optional("color", number(0..=u32::MAX))?.unwrap_or(0))
}

pub fn site(
    [root, node]: [&Section; 2],
    config: &Config,
    vpns: Vec<Vpn>,
    routes: Vec<VpnRoute>,
    directory: &Path,
) -> Result<Site, Problem> {
    let sas = ipsec::sas(root, config, directory)?;
    let mut trusted_peers = BTreeMap::new();
    let site = Site {
        vni: node.optional("vni", tenant::vni)?,
        route_target: node.optional("route-target", value::route_target)?,
        color: color(node)?,
        gateways: gateways(root, config, directory)?,
        peers: peers(root, config, &sas, &routes, &mut trusted_peers)?,
        trusted_peers,
        policies: policy::policies(root, config, &vpns)?,
        vpns,
        routes,
        sas,
    };
    let backbone = config.bgp.as_ref().and_then(|bgp| bgp.backbone_route_target);
    if site.vni.is_none() && !site.gateways.is_empty() {
        return Err(node.problem("vni", "is missing, and gateways know the tenant by it (add vni = 7)"));
    }
    if site.route_target.is_none() && config.bgp.is_some() {
        return Err(node.problem("route-target", "is missing (add the tenant's, like route-target = \"65000:7\")"));
    }
    if backbone.is_some() && site.route_target == backbone {
        return Err(node.problem("route-target", "is also the backbone's (use the tenant's)"));
    }
    let colors: Vec<_> = config.ports.iter().filter_map(|port| port.wan.color).chain([site.color]).collect();
    if let Some(Vpn { name, color, .. }) = site.vpns.iter().find(|vpn| !colors.contains(&vpn.color)) {
        let cause = format!("{name}: color {color} is neither the node's nor a port's (give it to a WAN port)");
        return Err(root.problem("vpn", cause));
    }
    for port in &config.ports {
        if let Some(id) = port.wan.sas.iter().find(|&&id| site.sas.iter().all(|sa| sa.id != id)) {
            return Err(root.problem("port", format!("{}: sas has {id}, which no [[sa]] has (add one)", port.name)));
        }
    }
    if !config.ports.is_empty() && config.ports.iter().all(|port| port.vpn.is_some()) {
        return Err(root.problem("port", "has only LAN ports (add one without a vpn, for the WAN)"));
    }
    Ok(site)
}

fn gateways(root: &Section, config: &Config, directory: &Path) -> Result<Vec<SiteGateway>, Problem> {
    let learns = config.bgp.as_ref().is_some_and(|bgp| bgp.backbone_route_target.is_some());
    let wan_ports = || (0..config.ports.len()).filter(|&index| config.ports[index].vpn.is_none()).collect();
    let (mut ids, mut addresses) = (HashSet::from([config.node.id]), HashSet::new());
    let mut gateways = root.entries("gateway", &GATEWAY, MAX_EDGE_GATEWAYS, |section| {
        let id = section.required("id", "\"10.255.0.1\"", value::node_id)?;
        if !ids.insert(id) {
            return Err(section.problem("id", "is this node's or an earlier gateway's (keep one entry)"));
        }
        if let Some(key) = ["address", "auth"].into_iter().find(|key| !learns && !section.has(key)) {
            return Err(section.problem(key, "is missing (add it, or add backbone-route-target to [bgp] to learn it)"));
        }
        let address = section.optional("address", value::wan_address)?;
        if let Some(address) = address.filter(|&address| is_own(config, address) || !addresses.insert(address)) {
            let cause = format!("{address} is this node's or an earlier gateway's (use this gateway's own)");
            return Err(section.problem("address", cause));
        }
        let ports = section.filled_list("ports", MAX_LOCATORS, port::wan_named(&config.ports))?;
        Ok(SiteGateway {
            id,
            priority: section.optional("priority", number(0..=u8::MAX))?.unwrap_or(100),
            address,
            auth: auth(section, directory)?,
            ports: ports.unwrap_or_else(wan_ports),
        })
    })?;
    gateways.sort_by_key(|gateway| std::cmp::Reverse(gateway.priority));
    Ok(gateways)
}

fn is_own(config: &Config, address: IpAddr) -> bool {
    port::wan_owner(&config.ports, address).is_some()
}

fn peers(
    root: &Section,
    config: &Config,
    sas: &[Sa],
    routes: &[VpnRoute],
    trusted: &mut BTreeMap<NodeId, TrustedPort>,
) -> Result<Vec<Peer>, Problem> {
    let mut sa_ids: HashMap<NodeId, Vec<u32>> = HashMap::new();
    sas.iter().for_each(|sa| sa_ids.entry(sa.peer).or_default().push(sa.id));
    let mut vpns: HashMap<NodeId, HashSet<VpnId>> = HashMap::new();
    for route in routes {
        if let Destination::Edge(edge) = route.to {
            vpns.entry(edge).or_default().insert(route.key.vpn);
        }
    }
    let (mut ids, mut claimed) = (HashSet::from([config.node.id]), HashSet::new());
    root.entries("edge", &EDGE, MAX_PEERS, |section| {
        let id = section.required("id", "\"10.0.0.2\"", value::node_id)?;
        if !ids.insert(id) {
            return Err(section.problem("id", "is this node's or an earlier edge's (keep one entry)"));
        }
        if let Some(port) = trusted::of_edge(section, config)? {
            if !claimed.insert((port.domain, port.addresses.clone())) {
                return Err(section.problem("trusted", "has an earlier edge's address (use this edge's own)"));
            }
            trusted.insert(id, port);
            if !sa_ids.contains_key(&id) && !section.has("address") && !section.has("gateways") {
                return Ok(Peer { id, security: Security::default(), gateways: Vec::new(), ports: Vec::new() });
            }
        }
        let Some(sa_ids) = sa_ids.get(&id).filter(|ids| ids.len() <= MAX_ALTERNATIVES) else {
            let fix = format!("give it 1 to {MAX_ALTERNATIVES} [[sa]] entries, or leave the edge to BGP");
            return Err(section.problem("id", format!("has no SA, or too many ({fix})")));
        };
        let gateways = section.list("gateways", MAX_EDGE_GATEWAYS, value::node_id)?.unwrap_or_default();
        let locator = edge::locator(section)?;
        if locator.map_or(gateways.is_empty(), |locator| locator.deliver == Delivery::Geneve) {
            let fix = "give it an address that takes esp or esp-udp, or gateways";
            return Err(section.problem("address", format!("is missing, or is only for gateways ({fix})")));
        }
        if locator.is_some_and(|locator| is_own(config, locator.address)) {
            return Err(section.problem("address", "is this node's own (use the other edge's)"));
        }
        if locator.is_some_and(|locator| Delivery::to_port(locator.port) != locator.deliver) {
            return Err(section.problem("port", "does not go with deliver (esp has none, and esp-udp any but 6081)"));
        }
        let inner = section.optional("encapsulation", choice(ipsec::INNERS))?.unwrap_or(config.ipsec.inner);
        if inner == Inner::None && vpns.get(&id).is_some_and(|vpns| vpns.len() > 1) {
            return Err(section.problem("encapsulation", ipsec::NEEDS_VPN_ID));
        }
        let port = PeerPort {
            id: 1,
            domain: section.optional("routing-domain", number(0..=u8::MAX))?.unwrap_or(0),
            inner,
            sockets: locator.iter().map(|at| Socket::open(SocketAddr::new(at.address, at.port))).collect(),
            security: Security::default(),
        };
        let security = Security { offer: None, sas: sa_ids.iter().map(|&id| (id, inner)).collect() };
        Ok(Peer { id, security, gateways, ports: vec![port] })
    })
}
