//! What makes a gateway end tunnels. It has an edge's `[[vpn]]`, `[[sa]]` and routes, which are here dealt out by tenant.

use std::collections::{HashMap, HashSet};
use std::mem::take;
use std::path::Path;

use toml::de::DeValue;

use super::{ipsec, port, vpn};
use crate::config::error::Problem;
use crate::config::section::Section;
use crate::config::value;
use crate::config::{Bgp, Cloud, Config, Destination, Edge, Forwarder, Port, Private, Role, Sa, Site, Tenant};
use crate::config::{Vpn, VpnRoute, Wan};
use crate::id::{NodeId, Vni};
use crate::state::{Delivery, Inner, Locator, MAX_ALTERNATIVES, Peer, Security};

/// The least that ESP's replay window may be (RFC 4303 §3.4.3).
const LEAST_WINDOW: u32 = 32;

/// `tenant` of a `[[vpn]]` or an `[[sa]]`, which a gateway's has and an edge's has not.
pub fn tenant(section: &Section, role: Role, tenants: &[Tenant]) -> Result<Option<Vni>, Problem> {
    let named = |value: &DeValue| value::one_of(value, tenants.iter().map(|tenant| &*tenant.name), "[[tenant]]");
    match role {
        Role::Gateway => Ok(Some(tenants[section.required("tenant", "\"NAME\"", named)?].vni)),
        _ if section.has("tenant") => Err(section.problem("tenant", "is only for a gateway (remove it)")),
        _ => Ok(None),
    }
}

/// `private` and `vpn` of an `[[edge]]` at `locator`. `vpns` are its tenant's.
pub fn private(
    edge: &Section,
    locator: Option<Locator>,
    ports: &[Port],
    vpns: &[Vpn],
) -> Result<Option<Private>, Problem> {
    let port = edge.optional("private", |value: &DeValue| match value.as_bool() {
        Some(_) => Err("must name the port that leads to the private network (write it like \"direct\")".into()),
        None => port::wan_named(ports)(value),
    })?;
    let Some(port) = port else {
        let stray = edge.has("vpn").then(|| edge.problem("vpn", "is only for a private edge (remove it)"));
        return stray.map_or(Ok(None), Err);
    };
    // Nothing that an edge advertises may decide where cleartext goes.
    if locator.is_none_or(|locator| locator.deliver != Delivery::Geneve) {
        return Err(edge.problem("private", "needs an address and deliver = \"geneve\" (add them)"));
    }
    match (edge.optional("vpn", vpn::named(vpns))?, vpns) {
        (Some(vpn), _) | (None, &[Vpn { id: vpn, .. }]) => {
            match vpns.iter().find(|it| it.id == vpn && it.always_encrypt) {
                Some(Vpn { name, .. }) => {
                    Err(edge.problem("private", format!("goes against always-encrypt in VPN {name} (keep one)")))
                }
                None => Ok(Some(Private { port: port as u16, vpn })),
            }
        }
        (None, []) => Err(edge.problem("private", "needs a VPN of the edge's tenant (add a [[vpn]])")),
        (None, _) => Err(edge.problem("vpn", "is missing, and the tenant has several (name the edge's)")),
    }
}

/// Gives `config`, whose rest has been read, a cloud for each tenant that has one of `vpns`.
pub fn add(
    root: &Section,
    config: &mut Config,
    vpns: &[Vpn],
    routes: &[VpnRoute],
    directory: &Path,
) -> Result<(), Problem> {
    if vpns.is_empty() {
        return Ok(());
    }
    check_targets(root, config, vpns)?;
    let sas = ipsec::sas(root, config, directory)?;
    if let Some(sa) = sas.iter().find(|sa| vpns.iter().all(|vpn| vpn.tenant != sa.tenant)) {
        return Err(root.problem("sa", format!("{}: its tenant has no VPN here (add a [[vpn]])", sa.id)));
    }
    // They are set aside while the rest is copied for each cloud.
    let (tenants, edges) = (take(&mut config.tenants), take(&mut config.edges));
    let cloud = |tenant: &Tenant| {
        let color = Cloud::color(tenant.vni);
        if config.node.region == Some(color) {
            return Err(
                root.problem("node", format!("has region {color}, a colour of {} (choose another)", tenant.name))
            );
        }
        let vpns = vpns.iter().filter(|vpn| vpn.tenant == Some(tenant.vni));
        let vpns: Vec<_> = vpns.map(|vpn| Vpn { color, ..vpn.clone() }).collect();
        let ipsec = ipsec::ipsec(root, Role::Edge, vpns.len())?;
        let edges = || edges.iter().filter(|edge| edge.key.tenant == tenant.vni);
        let mut site = Site {
            vni: Some(tenant.vni),
            route_target: tenant.route_target,
            color,
            routes: routes.iter().filter(|route| vpns.iter().any(|vpn| vpn.id == route.key.vpn)).cloned().collect(),
            gateways: Vec::new(),
            peers: Vec::new(),
            trusted_peers: Default::default(),
            sas: sas.iter().filter(|sa| sa.tenant == Some(tenant.vni)).cloned().collect(),
            policies: Vec::new(),
            vpns,
        };
        site.peers = peers(root, &site, edges(), ipsec.inner)?;

        let bgp = config.bgp.as_ref().filter(|_| tenant.route_target.is_some());
        let replay_window = Some(config.forwarder.replay_window).filter(|&window| window >= LEAST_WINDOW);
        let replay_window = replay_window.unwrap_or(Forwarder::default().replay_window);
        let config = Config {
            forwarder: Forwarder { replay_window, ..config.forwarder.clone() },
            ports: config.ports.iter().map(receiving).collect(),
            edges: edges().filter(|edge| edge.private.is_some()).cloned().collect(),
            bgp: bgp.map(|bgp| Bgp { backbone_route_target: None, peers: Vec::new(), ..bgp.clone() }),
            ipsec,
            site: Some(site),
            gateways: Vec::new(),
            links: Vec::new(),
            ..config.clone()
        };
        Ok(Cloud { tenant: tenant.vni, config })
    };
    let served = tenants.iter().filter(|tenant| vpns.iter().any(|vpn| vpn.tenant == Some(tenant.vni)));
    config.clouds = served.map(cloud).collect::<Result<_, _>>()?;
    (config.tenants, config.edges) = (tenants, edges);
    Ok(())
}

/// GENEVE is the gateway's own to receive.
fn receiving(port: &Port) -> Port {
    let accept = if port.vpn.is_none() { vec![Delivery::EspUdp, Delivery::Esp] } else { Vec::new() };
    Port { wan: Wan { accept, ..port.wan.clone() }, ..port.clone() }
}

/// A target that two tenants had would let routes of one into the other.
fn check_targets(root: &Section, config: &Config, vpns: &[Vpn]) -> Result<(), Problem> {
    let tenants = config.tenants.iter().filter_map(|tenant| Some((tenant.route_target?, Some(tenant.vni))));
    let backbone = config.bgp.iter().filter_map(|bgp| Some((bgp.backbone_route_target?, None)));
    let mut owners: HashMap<_, _> = tenants.chain(backbone).collect();
    for vpn in vpns {
        let mut targets = vpn.import.iter().chain(&vpn.export);
        if let Some(target) = targets.find(|&&target| *owners.entry(target).or_insert(vpn.tenant) != vpn.tenant) {
            let cause = format!("{}: {target} is another tenant's or the backbone's (give each its own)", vpn.name);
            return Err(root.problem("vpn", cause));
        }
    }
    Ok(())
}

/// The edges that the config locates and has SAs with. Where they are is the gateway's to know, so they have no ports.
fn peers<'a>(
    root: &Section,
    site: &Site,
    edges: impl Iterator<Item = &'a Edge>,
    usual: Inner,
) -> Result<Vec<Peer>, Problem> {
    let mut sas: HashMap<NodeId, Vec<&Sa>> = HashMap::new();
    site.sas.iter().for_each(|sa| sas.entry(sa.peer).or_default().push(sa));
    let mut vpns: HashMap<NodeId, HashSet<_>> = HashMap::new();
    for route in &site.routes {
        if let Destination::Edge(edge) = route.to {
            vpns.entry(edge).or_default().insert(route.key.vpn);
        }
    }

    let mut peers = Vec::new();
    for edge in edges.filter(|edge| edge.locator.is_some() || !edge.gateways.is_empty()) {
        let (id, inner) = (edge.key.id, edge.inner.unwrap_or(usual));
        let (sas, vpns) = (sas.remove(&id).unwrap_or_default(), vpns.remove(&id).unwrap_or_default());
        let problem = |cause: &str| Err(root.problem("edge", format!("{id}: {cause}")));
        match edge.private {
            Some(Private { vpn, .. }) if vpns.iter().any(|&other| other != vpn) => {
                return problem("it is private, and a route of another VPN leads to it (remove that route)");
            }
            _ if sas.is_empty() => {}
            _ if sas.len() > MAX_ALTERNATIVES => return problem("it has too many SAs (keep it to 16)"),
            _ if inner == Inner::None && vpns.len() > 1 => {
                return problem(&format!("encapsulation {}", ipsec::NEEDS_VPN_ID));
            }
            _ => {
                let security = Security { offer: None, sas: sas.iter().map(|sa| (sa.id, inner)).collect() };
                peers.push(Peer { id, security, gateways: Vec::new(), ports: Vec::new() });
            }
        }
    }
    Ok(peers)
}
