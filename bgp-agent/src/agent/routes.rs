//! The way of a route through the agent: from a session's event into the RIB, through the resolver, onto the ring.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Instant;

use stitch_shared::state::{self, MAX_EDGES};
use tracing::{info, warn};

use super::Agent;
use crate::feed::Arrival;
use crate::rib::{Path, PeerId, Source};
use crate::session::{Event, Negotiated};
use crate::wire::{ErrorCode, Nlri, Update};

/// A peer with more routes is reset. It is enough for the most edges that a forwarder takes, with four routes each.
const MAX_PEER_ROUTES: usize = 4 * MAX_EDGES;
/// What is kept of a forwarder's reason, in characters.
const MAX_OBJECTION: usize = 200;

impl Agent {
    pub(super) fn handle_event(&mut self, id: PeerId, event: Event) {
        // A peer that a reload removed may still have had events on their way.
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let name = peer.identity.clone();
        if let Some(convergence) = &mut self.convergence {
            convergence.observe(id, &event, Instant::now());
        }
        match event {
            Event::Up(negotiated) => {
                peer.last_warning = None;
                self.welcome(id, &negotiated);
            }
            Event::Update(update) => self.learn(id, update),
            Event::EndOfRib(family) => tracing::debug!("peer {name}: End-of-RIB for {family}"),
            Event::Down(error) => {
                let routes = self.rib.routes_from(id);
                self.session_log.warn(format_args!("peer {name}: down, withdrawing {routes} routes: {error}"));
                self.withdraw_peer(id);
            }
            Event::Warning(error) if peer.last_warning.as_ref() == Some(&error) => {}
            Event::Warning(error) => {
                self.session_log.warn(format_args!("peer {name}: {error}"));
                peer.last_warning = Some(error);
            }
        }
        self.settle();
    }

    fn welcome(&mut self, id: PeerId, negotiated: &Negotiated) {
        let (peer, router_id) = (&self.peers[&id], negotiated.router_id);
        if negotiated.families.is_empty() {
            warn!("peer {}: established, but it does not offer SAFI 74, so it has no routes for us", peer.identity);
        } else {
            info!("peer {}: established with {router_id}", peer.identity);
        }
        let address = peer.session.remote().map_or(Ipv4Addr::UNSPECIFIED.into(), |remote| remote.ip());
        self.rib.add_peer(id, Source { address, router_id, external: negotiated.dialect.external });
        peer.session.with(|session| {
            for (nlri, attributes) in &self.setup.own_routes {
                session.advertise(*nlri, Some(Arc::clone(attributes)));
            }
            session.finish_advertising();
        });
    }

    fn learn(&mut self, id: PeerId, update: Update) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        for nlri in &update.withdrawn {
            if let Some(old) = self.rib.withdraw(nlri, id) {
                self.resolver.route_changed(&self.rib, nlri, &old);
            }
        }
        for announcement in update.announced {
            let path = Path { peer: id, attributes: self.rib.intern(announcement.attributes) };
            for nlri @ Nlri::SdWan(route) in announcement.nlri {
                match self.rib.announce(nlri, path.clone()) {
                    Some(old) if Arc::ptr_eq(&old, &path.attributes) => continue,
                    Some(old) => self.resolver.route_changed(&self.rib, &nlri, &old),
                    None => {}
                }
                self.resolver.route_changed(&self.rib, &nlri, &path.attributes);
                if let Err(rejection) = self.resolver.policy().admit(&route, &path) {
                    *peer.rejected.entry(rejection.label()).or_default() += 1;
                    self.route_log.warn(format_args!("peer {}: ignoring {nlri}: {rejection}", peer.identity));
                }
            }
        }
        if self.rib.routes_from(id) > MAX_PEER_ROUTES {
            peer.session.with(|session| session.reset(ErrorCode::TOO_MANY_ROUTES, Instant::now()));
        }
    }

    pub(super) fn withdraw_peer(&mut self, id: PeerId) {
        for (nlri, attributes) in self.rib.remove_peer(id) {
            self.resolver.route_changed(&self.rib, &nlri, &attributes);
        }
    }

    /// Sends the forwarders all that follows from the changes so far.
    pub(super) fn settle(&mut self) {
        let outcome = self.resolver.settle(&self.rib);
        self.feed.publish(&outcome.deltas);
        for delta in &outcome.deltas {
            self.objections.remove(&delta.key);
        }
        for (key, refusal) in outcome.refusals {
            *self.counters.refused_claims.entry(refusal.reason.label()).or_default() += 1;
            self.route_log.warn(format_args!("{key}: refused {}: {}", refusal.locator, refusal.reason));
        }
        for key in outcome.overflow {
            self.counters.overflows += 1;
            self.route_log.warn(format_args!("{key}: not learned, because the forwarder's table is full"));
        }
    }

    pub(super) fn sweep(&mut self) {
        let (edges, gateways) = (self.resolver.edges(), self.resolver.gateways());
        info!("the view is complete, with {edges} edges and {gateways} gateways; sweeping the rest");
        self.convergence = None;
        // The stale holders leave the forwarder first, and only then are their locators given to others.
        self.feed.sweep();
        self.resolver.disinherit();
        self.settle();
    }

    pub(super) fn handle_arrival(&mut self, arrival: Arrival) {
        match arrival {
            Arrival::Client(channel) => {
                let state = self.resolver.learned().iter().map(|(&key, learned)| (key, learned.state.clone()));
                if self.feed.attach(channel, state) {
                    info!("a forwarder has joined the ring");
                } else {
                    self.stranger_log.warn(format_args!("turned a forwarder away: too many are on the ring"));
                }
            }
            Arrival::Event(state::Event::Refused { key, reason }) => {
                let reason: String = reason.chars().filter(|c| !c.is_control()).take(MAX_OBJECTION).collect();
                self.counters.objections += 1;
                self.route_log.warn(format_args!("{key}: the forwarder refused it: {reason}"));
                if self.resolver.learned().contains_key(&key) {
                    self.objections.insert(key, reason);
                }
            }
            Arrival::Error(error) => self.stranger_log.warn(format_args!("cannot open a ring: {error}")),
        }
    }
}
