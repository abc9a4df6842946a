//! What the agent does with routes, which is all that differs between a node that forwards and a reflector.

use std::future::pending;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use stitch_shared::config;
use stitch_shared::events::Reporter;

use super::Setup;
use super::node::Node;
use crate::feed::Arrival;
use crate::reflect::{self, Reflector};
use crate::rib::{PeerId, Rib};
use crate::wire::{Family, Nlri};

pub enum Role {
    Node(Box<Node>),
    Reflector(Box<Reflector>),
}

impl Role {
    pub async fn start(setup: &Arc<Setup>, reporter: &Reporter) -> Result<Self> {
        Ok(match setup.config.node.role {
            config::Role::Gateway | config::Role::Edge => Self::Node(Box::new(Node::start(setup, reporter).await?)),
            config::Role::Reflector => Self::Reflector(Box::new(Reflector::new(&setup.bgp, Instant::now()))),
        })
    }

    pub fn node(&self) -> Option<&Node> {
        if let Self::Node(node) = self { Some(node) } else { None }
    }

    pub fn reflector(&self) -> Option<&Reflector> {
        if let Self::Reflector(reflector) = self { Some(reflector) } else { None }
    }

    /// What a peer is offered.
    pub fn families(&self, peer: &config::Peer) -> &'static [Family] {
        self.node().map_or(&Family::ALL, |node| node.families(peer))
    }

    pub fn rejection_labels(&self) -> &'static [&'static str] {
        self.node().map_or(&reflect::Rejection::LABELS, |node| node.view.rejection_labels())
    }

    /// Between them they hold each path once.
    pub fn ribs(&self) -> impl Iterator<Item = &Rib> {
        self.node().map(|node| &node.rib).into_iter().chain(self.reflector().into_iter().flat_map(Reflector::ribs))
    }

    pub fn ribs_mut(&mut self) -> impl Iterator<Item = &mut Rib> {
        let (one, two) = match self {
            Self::Node(node) => (Some(&mut node.rib), None),
            Self::Reflector(reflector) => (None, Some(reflector.ribs_mut())),
        };
        one.into_iter().chain(two.into_iter().flatten())
    }

    pub fn routes_from(&self, peer: PeerId) -> usize {
        self.ribs().map(|rib| rib.routes_from(peer)).sum()
    }

    pub fn is_converged(&self) -> bool {
        match self {
            Self::Node(node) => node.is_converged(),
            Self::Reflector(reflector) => reflector.is_converged(),
        }
    }

    pub fn configure(&mut self, setup: &Arc<Setup>, peers: Vec<(PeerId, &config::Peer)>) {
        match self {
            Self::Node(node) => node.configure(setup, &peers),
            Self::Reflector(reflector) => reflector.configure(&setup.bgp, peers),
        }
    }

    /// [`Role::settle`] must follow.
    pub fn withdraw(&mut self, peer: PeerId, routes: &[Nlri]) {
        match self {
            Self::Node(node) => node.withdraw(peer, routes),
            Self::Reflector(reflector) => reflector.withdraw(peer, routes),
        }
    }

    /// Withdraws all that a peer has announced, at once.
    pub fn withdraw_all(&mut self, peer: PeerId) {
        let routes: Vec<_> = self.ribs().flat_map(|rib| rib.keys(rib.slots_from(peer))).collect();
        self.withdraw(peer, &routes);
    }

    pub fn remove_peer(&mut self, peer: PeerId) {
        self.withdraw_all(peer);
        self.ribs_mut().for_each(|rib| rib.remove_peer(peer));
        match self {
            Self::Node(node) => node.remove_peer(peer),
            Self::Reflector(reflector) => reflector.remove_peer(peer),
        }
    }

    /// Ends a set of changes that belong together. A node hands them on at once; a reflector gathers more first.
    pub fn settle(&mut self) {
        if let Self::Node(node) = self {
            node.settle();
        }
    }

    /// The next thing that happens on a node's ring.
    pub async fn next_arrival(&mut self) -> Arrival {
        if let Self::Node(node) = self { node.feed.next().await } else { pending().await }
    }

    pub fn handle_arrival(&mut self, arrival: Arrival) {
        if let Self::Node(node) = self {
            node.handle_arrival(arrival);
        }
    }
}
