//! What FROM and TO stand for on a reflector: a peer, and perhaps one of its nodes and one of its client routes.

use std::net::IpAddr;

use stitch_shared::config::{Grant, PeerRole};
use stitch_shared::explain::{Missing, Unclear, join};
use stitch_shared::id::{NodeId, RouteTarget};

use super::targets;
use crate::agent::Agent;
use crate::reflect::{Held, Reflector};
use crate::rib::PeerId;
use crate::wire::Family;

pub const VPN: [Family; 2] = [Family::IPV4_VPN, Family::IPV6_VPN];

#[derive(Clone, Copy)]
pub struct End<'a> {
    pub peer: PeerId,
    /// Unless it is whichever node the peer has.
    pub node: Option<NodeId>,
    /// The client's address, and the route that covers it.
    pub client: Option<(IpAddr, Held<'a>)>,
}

pub struct Finder<'a> {
    pub agent: &'a Agent,
    pub reflector: &'a Reflector,
    /// Only peers that may send this target count.
    pub tenant: Option<RouteTarget>,
}

impl<'a> Finder<'a> {
    pub fn grant(&self, peer: PeerId) -> Option<&'a Grant> {
        self.agent.configured(&self.agent.peers[&peer]).map(|it| &it.grant)
    }

    /// Finds an end. Tenants may share IDs and addresses, so what the `other` end may see comes first.
    pub fn find(&self, name: &str, other: Option<End<'_>>) -> Result<Result<End<'a>, Missing>, Unclear> {
        let by_name = self.agent.find_peer(name).map(|peer| End { peer, node: None, client: None });
        let Ok(address) = name.parse::<IpAddr>().map(|address| address.to_canonical()) else {
            let fix = "give a peer's name, a node's ID or a client's address".into();
            return by_name.map(Ok).map_err(|_| Unclear::Name { name: name.into(), fix });
        };
        let import = other.and_then(|other| self.grant(other.peer)).map(|grant| &grant.import);

        let nodes =
            self.reflector.held(Family::SDWAN, None).filter(|it| it.nlri.sdwan().is_some_and(|it| it.node == address));
        let covers = |held: &Held<'_>| held.nlri.prefix().is_some_and(|prefix| prefix.contains(&address));
        let rank = |held: &Held<'_>| {
            let is_seen =
                import.is_some_and(|import| held.path.attributes.route_targets().any(|it| import.contains(it)));
            let length = held.nlri.prefix().map_or(u8::MAX, |prefix| prefix.prefix_len());
            (is_seen, length, held.slot.is_ok())
        };
        let mut found: Vec<_> = nodes.filter(|it| self.is_in_tenant(it.path.peer)).collect();
        if found.is_empty() {
            // A silent edge must not be taken for a client behind somebody's default route.
            if let Some(peer) = self.granted(address, true)? {
                return Ok(Ok(End { peer, node: Some(address), client: None }));
            }
            if let Ok(end) = by_name {
                return Ok(Ok(end));
            }
            found.extend(self.reflector.held(VPN, None).filter(covers).filter(|it| self.is_in_tenant(it.path.peer)));
        }
        let best = found.iter().map(rank).max();
        found.retain(|held| Some(rank(held)) == best);

        let Some(&held) = found.first() else {
            let end = self.granted(address, false)?.map(|peer| End { peer, node: Some(address), client: None });
            let text = format!("no peer advertises a route to {address}, or is granted it as a node");
            let down: Vec<_> =
                self.agent.peers.values().filter(|peer| !peer.is_up()).map(|peer| &peer.identity).collect();
            let fix = match down[..] {
                [] => "have its edge advertise one: its LAN port must be up, and its VPN must export a target".into(),
                _ => format!("if its edge is among the peers that are down ({}), ask by that name", join(down, ", ")),
            };
            return Ok(end.ok_or_else(|| Missing::new("route", text, fix)));
        };
        // Two edges of one site are no reason to ask back.
        let is_kin = |it: &&Held<'_>| {
            it.path.peer == held.path.peer
                || it
                    .path
                    .attributes
                    .route_targets()
                    .any(|own| held.path.attributes.route_targets().any(|it| it == own))
        };
        if let Some(rival) = found.iter().find(|it| !is_kin(it)) {
            return Err(ambiguous(address, [held, *rival].map(|it| format!("Route Target {}", targets(it.path)))));
        }
        let node = held.nlri.sdwan().map_or(held.path.attributes.next_hop.to_canonical(), |route| route.node);
        Ok(Ok(End { peer: held.path.peer, node: Some(node), client: held.nlri.prefix().map(|_| (address, held)) }))
    }

    fn is_in_tenant(&self, peer: PeerId) -> bool {
        self.tenant.is_none_or(|target| self.grant(peer).is_some_and(|grant| grant.export.contains(target)))
    }

    /// The peer that may originate the node `id`, which with `exactly` its grant must name and not merely cover.
    fn granted(&self, id: NodeId, exactly: bool) -> Result<Option<PeerId>, Unclear> {
        let has = |grant: &Grant| {
            let names = if exactly { grant.nodes.contains(&id.into()) } else { grant.has_node(id) };
            names && grant.role != PeerRole::Reflector && self.tenant.is_none_or(|it| grant.export.contains(it))
        };
        let peers: Vec<_> = self.agent.setup.bgp.peers.iter().filter(|peer| has(&peer.grant)).collect();
        match peers[..] {
            [peer] => Ok(Some(self.agent.peer_ids[&peer.identity])),
            [one, other, ..] if exactly => Err(ambiguous(id, [one, other].map(|it| format!("peer {}", it.identity)))),
            _ => Ok(None),
        }
    }
}

fn ambiguous(address: IpAddr, [one, other]: [String; 2]) -> Unclear {
    Unclear::Other(format!(
        "both {one} and {other} have {address} (give a peer's name, or a Route Target with --tenant)"
    ))
}
