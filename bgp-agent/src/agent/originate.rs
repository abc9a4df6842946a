//! The routes by which this gateway advertises itself under the backbone's Route Target.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, ensure};
use stitch_shared::config::{Bgp, Config};
use stitch_shared::state::is_wan_address;

use crate::resolve::GENEVE_PORT;
use crate::wire::tunnel::{AssociatedGateway, ExtendedPort, SubTlv};
use crate::wire::{Announcement, Attributes, Nlri, SdWanNlri};

/// As many IPv6 links as fit into an UPDATE beside the other attributes.
const MAX_LINKS: usize = 180;

pub type Routes = BTreeMap<Nlri, Arc<Attributes>>;

/// The node's route, with a link to each neighbour, and a route for each WAN address.
pub fn own_routes(config: &Config, bgp: &Bgp) -> Result<Routes> {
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
