//! The agent of an edge or a gateway, between its sessions and its forwarder.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use stitch_bgp::originate::{Audience, Interests, Originator};
use stitch_bgp::overlay::{self, Overlay};
use stitch_bgp::resolve::{self, Resolver};
use stitch_bgp::rib::{Path, PeerId, Rib};
use stitch_bgp::session::{EARLY_END_OF_RIB, Event, Session};
use stitch_bgp::wire::{Family, Nlri};
use stitch_shared::config::{self, Config};
use stitch_shared::state::Change;

use crate::audit;
use crate::speaker::Peer;
use crate::world::Forwarder;

enum View {
    Gateway(Box<Resolver>),
    Edge(Box<Overlay>),
}

pub struct Node {
    pub rib: Rib,
    pub has_ring: bool,
    pub has_swept: bool,
    config: Config,
    view: View,
    originator: Originator,
    /// The peers that are owed End-of-RIB once the forwarder has spoken.
    unended: BTreeSet<PeerId>,
    sweep_at: Option<Instant>,
}

/// All that a forwarder has been taught.
pub fn inheritance(forwarder: &Forwarder) -> Vec<Change> {
    let edges = forwarder.writer.learned().cloned().map(Change::Edge);
    edges.chain(forwarder.writer.inheritance().map(|(change, _)| change)).collect()
}

impl Node {
    pub fn start(config: Config, peers: &[(PeerId, &config::Peer)], forwarder: Option<&Forwarder>) -> Self {
        let inherited = forwarder.map(inheritance).unwrap_or_default();
        let view = match config.site {
            Some(_) => View::Edge(Overlay::new(overlay::Policy::new(&config, peers), inherited).into()),
            None => View::Gateway(Resolver::new(resolve::Policy::new(&config, peers.to_vec()), inherited).into()),
        };
        let mut originator = Originator::new(forwarder.is_some());
        originator.configure(&config, peers, view.overlay()).unwrap();
        let (rib, has_ring, has_swept, unended, sweep_at) = Default::default();
        Self { rib, has_ring, has_swept, config, view, originator, unended, sweep_at }
    }

    /// All that its forwarder should have.
    pub fn state(&self) -> Vec<Change> {
        match &self.view {
            View::Gateway(resolver) => resolver.learned().values().map(|learned| learned.state.clone()).collect(),
            View::Edge(overlay) => overlay.state().values().cloned().collect(),
        }
    }

    pub fn handle(&mut self, peer: PeerId, session: &mut Session, event: Event, now: Instant) {
        match event {
            Event::Up(_) => {
                let interests = Interests::new(&self.config, self.config.bgp.as_ref().unwrap());
                for (&nlri, attributes) in
                    interests.to(&session.settings().peer).iter().chain(self.originator.routes(Audience::Overlay))
                {
                    session.advertise(nlri, Some(attributes.clone()));
                }
                session.finish_families(|family| family == Family::RT_CONSTRAINT);
                self.unended.insert(peer);
            }
            Event::Update(update) => {
                self.withdraw(peer, &update.withdrawn);
                for announcement in update.announced {
                    let attributes = self.rib.intern(announcement.attributes);
                    for route in announcement.nlri.iter().filter(|nlri| !matches!(nlri, Nlri::Membership(_))) {
                        audit::may_see(&self.config, route, &attributes);
                        let (nlri, path) =
                            (route.key(), Path { peer, label: route.label(), attributes: attributes.clone() });
                        let old = self.rib.announce(nlri, path.clone()).and_then(|(_, old)| old);
                        old.iter().chain([&path]).for_each(|path| self.view.changed(&self.rib, &nlri, path));
                    }
                }
            }
            Event::Down(_) => {
                self.unended.remove(&peer);
                let stale = self.rib.stale_from(peer).iter().filter_map(|slot| self.rib.path(slot, peer));
                stale.for_each(|(nlri, path)| self.view.changed(&self.rib, nlri, path));
            }
            Event::EndOfRib(Family::IPV4_SDWAN) => _ = self.sweep_at.get_or_insert(now + EARLY_END_OF_RIB),
            _ => {}
        }
    }

    pub fn withdraw(&mut self, peer: PeerId, routes: &[Nlri]) {
        for nlri in routes {
            self.rib.withdraw(nlri, peer).inspect(|(_, old)| self.view.changed(&self.rib, nlri, old));
        }
    }

    /// Exchanges news with the forwarder, and hands the sessions theirs.
    pub fn step(&mut self, peers: &mut BTreeMap<PeerId, Peer>, forwarder: Option<&mut Forwarder>, now: Instant) {
        if let Some(local) = forwarder.as_ref().map(|it| &it.local).filter(|&it| Some(it) != self.originator.local()) {
            self.originator.set_local(&self.config, local.clone(), self.view.overlay()).unwrap();
            if let View::Edge(overlay) = &mut self.view {
                overlay.set_local(local);
            }
        }
        let mut changes = self.settle();
        if !self.has_swept && self.sweep_at.is_some_and(|at| at <= now) {
            self.has_swept = true;
            match &mut self.view {
                View::Gateway(resolver) => resolver.disinherit(),
                View::Edge(overlay) => overlay.disinherit(),
            }
            changes.push(Change::Sweep);
            changes.extend(self.settle());
        }
        if let Some(forwarder) = forwarder {
            if !std::mem::replace(&mut self.has_ring, true) {
                forwarder.writer.begin_resync();
                changes = self.state().into_iter().chain(self.has_swept.then_some(Change::Sweep)).collect();
            }
            if !changes.is_empty() {
                forwarder.learn(changes);
            }
        }

        let adverts = self.originator.take_adverts();
        for (id, Peer { session, .. }) in peers {
            adverts.iter().for_each(|(_, nlri, attributes)| session.advertise(*nlri, attributes.clone()));
            if self.originator.local().is_some() && self.unended.remove(id) {
                session.finish_families(|family| family != Family::RT_CONSTRAINT);
            }
        }
    }

    fn settle(&mut self) -> Vec<Change> {
        let deltas = match &mut self.view {
            View::Gateway(resolver) => resolver.settle(&self.rib).deltas,
            View::Edge(overlay) => {
                let outcome = overlay.settle(&self.rib);
                outcome.rechosen.into_iter().for_each(|key| self.originator.refresh(&self.config, key, Some(overlay)));
                outcome.deltas
            }
        };
        self.rib.collect([]);
        deltas.into_iter().map(|delta| delta.change).collect()
    }
}

impl View {
    fn overlay(&self) -> Option<&Overlay> {
        if let Self::Edge(overlay) = self { Some(overlay) } else { None }
    }

    fn changed(&mut self, rib: &Rib, nlri: &Nlri, path: &Path) {
        match self {
            Self::Gateway(resolver) => resolver.route_changed(rib, nlri, &path.attributes),
            Self::Edge(overlay) => overlay.route_changed(rib, nlri, path),
        }
    }
}
