//! What the agent does with routes, which is all that differs between a gateway and a reflector.

use std::future::pending;
use std::time::Instant;

use anyhow::Result;
use stitch_shared::config;

use super::Setup;
use super::gateway::{self, Gateway};
use crate::feed::Arrival;
use crate::reflect::{self, Reflector};
use crate::resolve;
use crate::rib::{PeerId, Rib};
use crate::wire::{Family, Nlri};

pub enum Role {
    Gateway(Box<Gateway>),
    Reflector(Box<Reflector>),
}

impl Role {
    pub async fn start(setup: &Setup) -> Result<Self> {
        Ok(match setup.config.node.role {
            config::Role::Gateway => Self::Gateway(Box::new(Gateway::start(setup).await?)),
            config::Role::Edge => anyhow::bail!("this agent cannot run an edge"),
            config::Role::Reflector => Self::Reflector(Box::new(Reflector::new(&setup.bgp, Instant::now()))),
        })
    }

    pub fn gateway(&self) -> Option<&Gateway> {
        if let Self::Gateway(gateway) = self { Some(gateway) } else { None }
    }

    pub fn reflector(&self) -> Option<&Reflector> {
        if let Self::Reflector(reflector) = self { Some(reflector) } else { None }
    }

    pub fn families(&self) -> &'static [Family] {
        if self.gateway().is_some() { gateway::FAMILIES } else { &Family::ALL }
    }

    pub fn rejection_labels(&self) -> &'static [&'static str] {
        if self.gateway().is_some() { &resolve::Rejection::LABELS } else { &reflect::Rejection::LABELS }
    }

    /// Between them they hold each path once.
    pub fn ribs(&self) -> impl Iterator<Item = &Rib> {
        self.gateway()
            .map(|gateway| &gateway.rib)
            .into_iter()
            .chain(self.reflector().into_iter().flat_map(Reflector::ribs))
    }

    pub fn ribs_mut(&mut self) -> impl Iterator<Item = &mut Rib> {
        let (one, two) = match self {
            Self::Gateway(gateway) => (Some(&mut gateway.rib), None),
            Self::Reflector(reflector) => (None, Some(reflector.ribs_mut())),
        };
        one.into_iter().chain(two.into_iter().flatten())
    }

    pub fn routes_from(&self, peer: PeerId) -> usize {
        self.ribs().map(|rib| rib.routes_from(peer)).sum()
    }

    pub fn is_converged(&self) -> bool {
        match self {
            Self::Gateway(gateway) => gateway.is_converged(),
            Self::Reflector(reflector) => reflector.is_converged(),
        }
    }

    pub fn configure(&mut self, setup: &Setup, peers: Vec<(PeerId, &config::Peer)>) {
        match self {
            Self::Gateway(gateway) => gateway.configure(setup, peers),
            Self::Reflector(reflector) => reflector.configure(&setup.bgp, peers),
        }
    }

    /// [`Role::settle`] must follow.
    pub fn withdraw(&mut self, peer: PeerId, routes: &[Nlri]) {
        match self {
            Self::Gateway(gateway) => gateway.withdraw(peer, routes),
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
        if let Self::Reflector(reflector) = self {
            reflector.remove_peer(peer);
        }
    }

    /// Ends a set of changes that belong together. A gateway hands them on at once; a reflector gathers more first.
    pub fn settle(&mut self) {
        if let Self::Gateway(gateway) = self {
            gateway.settle();
        }
    }

    /// The next thing that happens on a gateway's ring.
    pub async fn next_arrival(&mut self) -> Arrival {
        if let Self::Gateway(gateway) = self { gateway.feed.next().await } else { pending().await }
    }

    pub fn handle_arrival(&mut self, arrival: Arrival) {
        if let Self::Gateway(gateway) = self {
            gateway.handle_arrival(arrival);
        }
    }
}
