//! What a node makes of its routes, which is where a gateway and an edge differ.

use stitch_shared::config::{Config, Peer};
use stitch_shared::state::{Change, Key};

use crate::overlay::{self, Overlay};
use crate::resolve::{self, Resolver};
use crate::rib::{Path, PeerId, Rib};
use crate::wire::{Family, Nlri};

const OF_GATEWAY: &[Family] = &[Family::RT_CONSTRAINT, Family::IPV4_SDWAN, Family::IPV6_SDWAN];
pub const OF_EDGE: &[Family] =
    &[Family::RT_CONSTRAINT, Family::IPV4_VPN, Family::IPV6_VPN, Family::IPV4_SDWAN, Family::IPV6_SDWAN];
const OF_SITE: &[Family] = &[Family::IPV4_UNICAST, Family::IPV6_UNICAST];

pub enum View {
    Gateway(Box<Resolver>),
    Edge(Box<Overlay>),
}

impl View {
    pub fn new(config: &Config, inherited: Vec<Change>) -> Self {
        match config.site {
            Some(_) => Self::Edge(Overlay::new(overlay::Policy::new(config, &[]), inherited).into()),
            None => Self::Gateway(Resolver::new(resolve::Policy::new(config, []), inherited).into()),
        }
    }

    pub fn overlay(&self) -> Option<&Overlay> {
        if let Self::Edge(overlay) = self { Some(overlay) } else { None }
    }

    /// What a peer is offered.
    pub fn families(&self, peer: &Peer) -> &'static [Family] {
        match self {
            Self::Gateway(_) => OF_GATEWAY,
            Self::Edge(_) if peer.vpn.is_some() => OF_SITE,
            Self::Edge(_) => OF_EDGE,
        }
    }

    pub fn rejection_labels(&self) -> &'static [&'static str] {
        if let Self::Edge(_) = self { &overlay::Rejection::LABELS } else { &resolve::Rejection::LABELS }
    }

    pub fn reconfigure(&mut self, rib: &Rib, config: &Config, peers: &[(PeerId, &Peer)]) {
        match self {
            Self::Gateway(resolver) => resolver.reconfigure(rib, resolve::Policy::new(config, peers.iter().copied())),
            Self::Edge(overlay) => overlay.reconfigure(rib, overlay::Policy::new(config, peers)),
        }
    }

    pub fn route_changed(&mut self, rib: &Rib, nlri: &Nlri, path: &Path) {
        match self {
            Self::Gateway(resolver) => resolver.route_changed(rib, nlri, &path.attributes),
            Self::Edge(overlay) => overlay.route_changed(rib, nlri, path),
        }
    }

    /// Why the policy does not take a path: a label, and the operator's words.
    pub fn rejection(&self, nlri: &Nlri, path: &Path) -> Option<(&'static str, String)> {
        match self {
            Self::Gateway(it) => it.policy().admit(nlri.sdwan()?, path).err().map(|why| (why.label(), why.to_string())),
            Self::Edge(it) => it.policy().admit(nlri, path).err().map(|why| (why.label(), why.to_string())),
        }
    }

    pub fn disinherit(&mut self) {
        match self {
            Self::Gateway(resolver) => resolver.disinherit(),
            Self::Edge(overlay) => overlay.disinherit(),
        }
    }

    /// All that a forwarder is told.
    pub fn state(&self) -> Box<dyn Iterator<Item = (Key, Change)> + '_> {
        match self {
            Self::Gateway(it) => Box::new(it.learned().iter().map(|(&key, learned)| (key, learned.state.clone()))),
            Self::Edge(it) => Box::new(it.state().iter().map(|(&key, change)| (key, change.clone()))),
        }
    }

    pub fn has(&self, key: &Key) -> bool {
        match self {
            Self::Gateway(resolver) => resolver.learned().contains_key(key),
            Self::Edge(overlay) => overlay.state().contains_key(key),
        }
    }

    /// How many edges, client routes and gateways there are.
    pub fn census(&self) -> [usize; 3] {
        match self {
            Self::Gateway(resolver) => [resolver.edges(), 0, resolver.gateways()],
            Self::Edge(overlay) => overlay.census(),
        }
    }
}
