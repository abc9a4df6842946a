//! What the forwarder had when the agent started.
//!
//! After a restart routes come back one by one. Until the view is complete, each entry is made whole with the parts
//! that have not been heard of yet. A part that has been heard is the routes' to change or withdraw from then on.

use std::collections::{HashMap, HashSet};

use stitch_shared::id::{NodeId, VpnId};
use stitch_shared::state::{Change, Gateway, Key, MAX_ALTERNATIVES, MAX_LOCATORS, Peer, RouteKey, Security};
use stitch_shared::state::{TrustedPort, Via};

use super::peer::Reach;

#[derive(Default)]
pub struct Inheritance {
    /// Each with the ports that have not been heard, and whether its node route has.
    peers: HashMap<NodeId, (Peer, bool)>,
    /// The trusted ports that have not been heard.
    trusted: HashMap<NodeId, Vec<TrustedPort>>,
    /// Each hop says whether it has been heard.
    routes: HashMap<RouteKey, Vec<(Via, bool)>>,
    pub gateways: HashMap<NodeId, Gateway>,
}

impl Inheritance {
    pub fn new(entries: Vec<Change>) -> Self {
        let mut this = Self::default();
        for entry in entries.into_iter().filter(|entry| entry.validate().is_ok()) {
            match entry {
                Change::Peer(peer) => _ = this.peers.insert(peer.id, (*peer, false)),
                Change::HybridPeer(peer, trusted) => {
                    this.trusted.insert(peer.id, trusted);
                    this.peers.insert(peer.id, (*peer, false));
                }
                Change::Route(it) => {
                    _ = this.routes.insert(it.key, it.hops.into_iter().map(|via| (via, false)).collect())
                }
                Change::Gateway(gateway) => _ = this.gateways.insert(gateway.id, gateway),
                _ => {}
            }
        }
        this
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        let nodes = self.peers.keys().copied().map(Key::Peer).chain(self.gateways.keys().copied().map(Key::Gateway));
        nodes.chain(self.routes.keys().copied().map(Key::Route))
    }

    pub fn keep_vpns(&mut self, vpns: &HashSet<VpnId>) {
        self.routes.retain(|key, _| vpns.contains(&key.vpn));
    }

    pub fn complete_peer(&mut self, id: NodeId, heard: Option<Peer>, has_node_route: bool) -> Option<Peer> {
        let Some((known, node_heard)) = self.peers.get_mut(&id) else { return heard };
        if has_node_route {
            (known.security, known.gateways, *node_heard) = (Security::default(), Vec::new(), true);
        }
        let Some(mut peer) = heard else { return (!(*node_heard && known.ports.is_empty())).then(|| known.clone()) };
        if !*node_heard {
            (peer.security, peer.gateways) = (known.security.clone(), known.gateways.clone());
        }
        known.ports.retain(|known| peer.ports.iter().all(|port| port.id != known.id));
        peer.ports.extend(known.ports.iter().take(MAX_LOCATORS - peer.ports.len()).cloned());
        peer.ports.sort_by_key(|port| port.id);
        Some(peer)
    }

    pub fn complete_trusted(&mut self, id: NodeId, heard: Option<&Reach>) -> Vec<TrustedPort> {
        let mut ports = heard.map(|reach| reach.trusted.clone()).unwrap_or_default();
        if let Some(known) = self.trusted.get_mut(&id) {
            known.retain(|known| heard.iter().flat_map(|reach| &reach.ports).all(|&(id, _)| id != known.id));
            ports.extend(known.iter().take(MAX_LOCATORS - ports.len()).cloned());
            ports.sort_by_key(|port| port.id);
        }
        ports
    }

    /// The known hops stand, in their order, for as long as no other is heard.
    pub fn complete_route(&mut self, key: RouteKey, mut heard: Vec<Via>) -> Vec<Via> {
        let Some(known) = self.routes.get_mut(&key) else { return heard };
        known.retain_mut(|(hop, was_heard)| {
            let is_heard = heard.iter().any(|other| same_end(hop, other));
            !std::mem::replace(was_heard, is_heard) || is_heard
        });
        if heard.iter().all(|hop| known.iter().any(|(other, _)| same_end(hop, other))) {
            return known.iter().map(|(hop, _)| hop.clone()).collect();
        }
        heard.extend(known.iter().filter(|(_, is_heard)| !is_heard).map(|(hop, _)| hop.clone()));
        heard.truncate(MAX_ALTERNATIVES);
        heard
    }
}

/// Which ports a hop has depends on how many of its edge's routes are back.
fn same_end(a: &Via, b: &Via) -> bool {
    match (a, b) {
        (Via::Edge { peer, vpn, .. }, Via::Edge { peer: other, vpn: its, .. }) => (peer, vpn) == (other, its),
        _ => a == b,
    }
}
