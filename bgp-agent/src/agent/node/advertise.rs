//! Hands the node's own routes to its sessions. A route never waits; only End-of-RIB does.
//!
//! A peer may hold routes from the agent's last run, and drops at End-of-RIB those that have not come again. So it is
//! held until the forwarder has spoken, and on an edge until the peers whose routes are passed on have been heard out.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use stitch_shared::state::{Local, LocalPort};
use tracing::warn;

use super::{Node, View};
use crate::agent::Peer;
use crate::originate::{self, Audience, Originator};
use crate::rib::PeerId;
use crate::session::Session;
use crate::wire::{Family, Nlri};

/// How long a gateway waits for the [`Local`] of a forwarder that is running, before it goes by its config.
pub const LOCAL_WAIT: Duration = Duration::from_secs(5);

impl Node {
    /// Advertises the `wanted` ones of a session's routes.
    pub fn send(&self, id: PeerId, session: &mut Session, wanted: impl Fn(&Nlri) -> bool) {
        let peer = &session.settings().peer;
        let (memberships, audience) = (self.setup.interests.to(peer), Audience::of(id, peer));
        let routes = memberships.iter().chain(self.originators().flat_map(|it| it.routes(audience)));
        let routes = routes.filter(|(nlri, _)| wanted(nlri));
        routes.for_each(|(&nlri, attributes)| session.advertise(nlri, Some(attributes.clone())));
    }

    pub(super) fn greet(&mut self, id: PeerId, peer: &Peer) {
        peer.session.with(|session| {
            self.send(id, session, |_| true);
            // A reflector waits for this one before it ends its own routes.
            session.finish_families(|family| family == Family::RT_CONSTRAINT);
        });
        self.unended.insert(id);
    }

    pub(super) fn follow(&mut self, local: Local) {
        let addresses = |local: &Local| {
            let own = |port: &LocalPort| Vec::from_iter(port.addresses.iter().map(|net| (net.addr(), port.id)));
            BTreeSet::from_iter(local.ports.iter().flat_map(own))
        };
        let (before, after) = (self.originator.local().map(addresses).unwrap_or_default(), addresses(&local));
        let was_up =
            |port: &LocalPort| self.originator.local().is_some_and(|old| old.ports.iter().any(|it| it.id == port.id));
        let has_new_port = !local.ports.iter().all(was_up);
        if let Err(error) = self.originator.set_local(&self.setup.config, local, self.view.overlay()) {
            return self.disbelieve(error);
        }
        self.local_by = None;
        self.redial |= has_new_port || !after.is_subset(&before);
        // Ports of different VPNs may have the same address.
        let is_kept = |address| after.range((address, 0)..=(address, u32::MAX)).next().is_some();
        self.lost.extend(before.iter().map(|&(address, _)| address).filter(|&address| !is_kept(address)));
        if let (View::Edge(overlay), Some(local)) = (&mut self.view, self.originator.local()) {
            overlay.set_local(local);
        }
        self.settle();
    }

    pub(super) fn disbelieve(&mut self, error: originate::Error) {
        self.counters.invalid_locals += 1;
        self.ring_log.warn(format_args!("ignoring what the forwarder says of this node: {error}"));
    }

    /// The node's, and those of a gateway's clouds.
    pub(super) fn originators(&self) -> impl Iterator<Item = &Originator> {
        std::iter::once(&self.originator).chain(self.clouds.iter().map(|cloud| &cloud.originator))
    }

    /// Sends all that has changed, and each End-of-RIB that is due.
    pub fn advertise(&mut self, peers: &BTreeMap<PeerId, Peer>, now: Instant) {
        if self.local_by.take_if(|by| *by <= now).is_some() {
            self.originator.lose_patience(&self.setup.config).unwrap_or_else(|error| warn!("{error}"));
        }
        let mut adverts = self.originator.take_adverts();
        adverts.extend(self.clouds.take_adverts());
        for (&id, peer) in (!adverts.is_empty()).then_some(peers).into_iter().flatten() {
            peer.session.with(|session| {
                let own = Audience::of(id, &session.settings().peer);
                let adverts = adverts.iter().filter(|(audience, ..)| *audience == own);
                adverts.for_each(|(_, nlri, attributes)| session.advertise(*nlri, attributes.clone()));
            });
        }
        if !self.lost.is_empty() {
            let lost = std::mem::take(&mut self.lost);
            peers.values().for_each(|peer| peer.session.abandon(&lost));
        }
        // A peer could not be dialled while the port that leads to it was not there.
        if std::mem::take(&mut self.redial) {
            let absent = peers.values().filter(|peer| peer.negotiated.is_none());
            absent.for_each(|peer| peer.session.with(|session| session.hasten(now)));
        }
        let due = self.unended.iter().copied().filter(|&id| self.end_at(id, peers) <= now);
        for id in due.collect::<Vec<_>>() {
            self.unended.remove(&id);
            peers[&id].session.with(|session| session.finish_families(|family| family != Family::RT_CONSTRAINT));
        }
    }

    /// When [`Node::advertise`] is next needed, if nothing happens.
    pub fn advertise_at(&self, peers: &BTreeMap<PeerId, Peer>) -> Option<Instant> {
        self.unended.iter().map(|&id| self.end_at(id, peers)).chain(self.local_by).min()
    }

    fn end_at(&self, id: PeerId, peers: &BTreeMap<PeerId, Peer>) -> Instant {
        let (started, restart_time) = (self.convergence.started, self.setup.bgp.restart_time);
        if let View::Gateway(_) = self.view {
            return self.local_by.unwrap_or(started);
        }
        let spoken_at = if self.originator.local().is_some() { started } else { started + restart_time };
        let to_site = peers[&id].vpn.is_some();
        let sources = peers.iter().filter(|&(&other, peer)| other != id && (to_site || peer.vpn.is_some()));
        let limit = if to_site { self.patience() } else { started + restart_time };
        let heard_at = || self.convergence.complete_at(sources.map(|(&other, _)| other), limit);
        if self.swept { spoken_at } else { spoken_at.max(heard_at()) }
    }
}
