//! A gateway's own routes: those that describe it to the backbone, and the memberships that ask for its tenants.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, ensure};
use stitch_shared::config::{Bgp, Config, Peer};
use stitch_shared::id::RouteTarget;
use stitch_shared::state::is_wan_address;

use crate::resolve::GENEVE_PORT;
use crate::session::Session;
use crate::wire::tunnel::{AssociatedGateway, ExtendedPort, SubTlv};
use crate::wire::{Announcement, Attributes, Membership, Nlri, SdWanNlri};

/// As many IPv6 links as fit into an UPDATE beside the other attributes.
const MAX_LINKS: usize = 180;
/// A gateway with more tenants than this asks for every target.
const MAX_MEMBERSHIPS: usize = 4096;

type Routes = BTreeMap<Nlri, Arc<Attributes>>;

/// What a config has this node advertise.
pub struct Adverts {
    own: Routes,
    tenants: Vec<RouteTarget>,
    backbone: Option<RouteTarget>,
    asn: u32,
    of_memberships: Arc<Attributes>,
}

impl Adverts {
    pub fn new(config: &Config, bgp: &Bgp) -> Result<Self> {
        Ok(Self {
            own: own_routes(config, bgp)?,
            tenants: config.tenants.iter().filter_map(|tenant| tenant.route_target).collect(),
            backbone: bgp.backbone_route_target,
            asn: bgp.asn,
            of_memberships: Arc::new(Attributes::new(bgp.router_id.into())),
        })
    }

    /// All that a peer is sent. It is asked only for the targets that it may send.
    fn to(&self, peer: &Peer) -> Routes {
        let used = |target: &&RouteTarget| Some(**target) == self.backbone || self.tenants.contains(target);
        let memberships = match &peer.route_targets {
            Some(granted) => granted.iter().filter(used).map(|&target| Membership::new(self.asn, target)).collect(),
            None if self.tenants.len() > MAX_MEMBERSHIPS => vec![Membership::DEFAULT],
            None => self.tenants.iter().map(|&target| Membership::new(self.asn, target)).collect(),
        };
        let mut routes = self.own.clone();
        routes.extend(memberships.into_iter().map(|membership| (membership.into(), Arc::clone(&self.of_memberships))));
        routes
    }

    /// Advertises the `wanted` ones of a session's routes.
    pub fn send(&self, session: &mut Session, wanted: impl Fn(&Nlri) -> bool) {
        let routes = self.to(&session.settings().peer).into_iter().filter(|(nlri, _)| wanted(nlri));
        routes.for_each(|(nlri, attributes)| session.advertise(nlri, Some(attributes)));
    }

    /// Advertises how a session's routes differ from those that it was sent under an earlier config.
    pub fn amend(&self, session: &mut Session, earlier: &Self, earlier_peer: &Peer) {
        let (old, new) = (earlier.to(earlier_peer), self.to(&session.settings().peer));
        old.keys().filter(|nlri| !new.contains_key(nlri)).for_each(|&nlri| session.advertise(nlri, None));
        let new_form = earlier_peer.nlri != session.settings().peer.nlri;
        for (nlri, attributes) in new {
            if new_form || old.get(&nlri) != Some(&attributes) {
                session.advertise(nlri, Some(attributes));
            }
        }
    }
}

/// The node's route, with a link to each neighbour, and a route for each WAN address.
fn own_routes(config: &Config, bgp: &Bgp) -> Result<Routes> {
    let Some(target) = bgp.backbone_route_target else { return Ok(Routes::new()) };
    let link = |gateway: &stitch_shared::config::Gateway| {
        Some(SubTlv::AssociatedGateway(AssociatedGateway::link(gateway.id, gateway.adjacency.as_ref()?.cost)))
    };
    let links: Vec<_> = config.gateways.iter().filter_map(link).collect();
    ensure!(
        links.len() <= MAX_LINKS,
        "{} gateways have an address, but BGP can advertise only {MAX_LINKS} neighbours \
         (remove some, or remove backbone-route-target)",
        links.len()
    );
    let addresses = config.ports.iter().flat_map(|port| &port.addresses).map(|net| net.addr());
    let ports = addresses.filter(|&address| is_wan_address(address));
    let ports = ports.map(|address| vec![SubTlv::ExtendedPort(ExtendedPort::new((address, GENEVE_PORT).into()))]);

    let node = config.node.id;
    let route = |(port, mut sub_tlvs): (u32, Vec<SubTlv>)| {
        let nlri = SdWanNlri::new(node, port, config.node.region.unwrap_or(0));
        sub_tlvs.insert(0, SubTlv::EgressEndpoint { address: Some(node) });
        Ok((nlri.into(), Arc::new(Announcement::sdwan(nlri, target, sub_tlvs)?.attributes)))
    };
    (0..).zip([links].into_iter().chain(ports)).map(route).collect()
}
