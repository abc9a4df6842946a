//! What the SAFI 74 routes of another edge say, taken together. A part that is unusable or too much is left out alone.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::net::IpAddr;

use stitch_shared::id::NodeId;
use stitch_shared::state::{Inner, Peer, PeerPort, Security, Socket, is_wan_address};
use stitch_shared::state::{MAX_ALTERNATIVES, MAX_EDGE_GATEWAYS, MAX_LOCATORS};

use crate::resolve::keep_first;
use crate::wire::tunnel::{Encapsulation, ExtendedPort, SubTlv, read_offer};
use crate::wire::{Attributes, SdWanNlri};

/// All of an edge that client routes resolve through. Keys are no part of it, so a rekey touches no route.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reach {
    /// That of its node route.
    pub color: Option<u32>,
    /// The ID and the colour of each port.
    pub ports: Vec<(u32, u32)>,
    /// The local and public addresses, each with the ID of its port.
    pub addresses: Vec<(IpAddr, u32)>,
}

/// Reads one route for each port ID, in their order. `sas` are the SAs that this edge has, by their other end.
pub fn read(id: NodeId, routes: &[(SdWanNlri, &Attributes)], sas: &HashSet<(NodeId, u32)>) -> Option<(Peer, Reach)> {
    routes.first()?;
    let (mut ports, mut reach, mut gateways, mut of_node) = (Vec::new(), Reach::default(), Vec::new(), Vec::new());
    let is_ours = |sa| sas.contains(&(id, sa));
    for &(nlri, attributes) in routes {
        let sub_tlvs: Vec<_> = attributes.tunnel.iter().flat_map(|tunnel| tunnel.sdwan()).collect();
        let named = |sub_tlv: &SubTlv| if let SubTlv::AssociatedGateway(it) = sub_tlv { Some(*it) } else { None };
        gateways.extend(sub_tlvs.iter().filter_map(named));
        let mut port = port(nlri.port, &sub_tlvs);
        if nlri.port == 0 {
            (reach.color, of_node) = (Some(nlri.color), sub_tlvs);
        } else {
            port.security = security(&sub_tlvs, port.inner, is_ours);
        }
        // A node with one port may describe it in the node's route.
        if ports.len() < MAX_LOCATORS && (nlri.port != 0 || !port.sockets.is_empty()) {
            reach.ports.push((port.id, nlri.color));
            reach.addresses.extend(port.sockets.iter().flat_map(addresses).map(|address| (address, port.id)));
            ports.push(port);
        }
    }
    reach.addresses.sort_unstable();
    reach.addresses.dedup();
    gateways.sort_by_key(|gateway| Reverse(gateway.priority));
    keep_first(&mut gateways, |gateway| gateway.gateway);

    let security = security(&of_node, ports.first().map_or(Inner::None, |port| port.inner), is_ours);
    let gateways = gateways.iter().take(MAX_EDGE_GATEWAYS).map(|named| named.gateway).collect();
    Some((Peer { id, security, gateways, ports }, reach))
}

/// The first usable Extended Port speaks for the port as a whole.
fn port(id: u32, sub_tlvs: &[SubTlv]) -> PeerPort {
    let usable = |sub_tlv: &SubTlv| {
        let SubTlv::ExtendedPort(port @ ExtendedPort { encapsulation, .. }) = sub_tlv else { return None };
        let inner = [Inner::None, Inner::Gre, Inner::Vxlan].into_iter().find(|&it| it as u8 == encapsulation.0)?;
        addresses(&port.socket()).all(is_wan_address).then(|| (port.routing_domain, inner, port.socket()))
    };
    let extended: Vec<_> = sub_tlvs.iter().filter_map(usable).collect();
    let (domain, inner) = extended.first().map_or((0, Inner::None), |&(domain, inner, _)| (domain, inner));
    let mut sockets: Vec<_> = extended.into_iter().filter(|it| it.0 == domain).map(|(.., socket)| socket).collect();
    keep_first(&mut sockets, |socket| (socket.local, socket.public));
    sockets.truncate(MAX_ALTERNATIVES);
    PeerPort { id, domain, inner, sockets, security: Security::default() }
}

fn addresses(socket: &Socket) -> impl Iterator<Item = IpAddr> + use<> {
    [socket.local].into_iter().chain(socket.public).map(|address| address.ip())
}

/// `usual` goes inside the SAs that have no Encapsulation sub-TLV right before them.
fn security(sub_tlvs: &[SubTlv], usual: Inner, is_ours: impl Fn(u32) -> bool) -> Security {
    let (mut sas, mut inner) = (Vec::new(), usual);
    for sub_tlv in sub_tlvs {
        if let SubTlv::SaIds { ids } = sub_tlv {
            sas.extend(ids.iter().map(|&id| (id, inner)));
        }
        inner = match sub_tlv {
            SubTlv::Encapsulation(Encapsulation::Gre { .. }) => Inner::Gre,
            SubTlv::Encapsulation(Encapsulation::Vxlan { .. }) => Inner::Vxlan,
            _ => usual,
        };
    }
    // A hub lists the SAs of all its spokes, and ours must be among those that are kept.
    sas.sort_by_key(|&(id, _)| !is_ours(id));
    keep_first(&mut sas, |&(id, _)| id);
    sas.truncate(MAX_ALTERNATIVES);
    Security { offer: read_offer(sub_tlvs), sas }
}
