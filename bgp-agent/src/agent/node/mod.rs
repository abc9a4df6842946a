//! The agent of an edge or a gateway. A route goes from a session's event into the RIB, through the view, onto the ring.
//! What the forwarder says of the node goes the other way, through the originator.

mod advertise;
pub mod clouds;
mod convergence;
mod explain;
mod inherit;
mod metrics;
mod show;
mod view;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use clouds::Clouds;
use convergence::Convergence;
use stitch_shared::config;
use stitch_shared::events::Reporter;
use stitch_shared::state::{self, Key};
use tracing::{info, warn};
pub use view::View;

use super::throttle::Throttle;
use super::{Peer, Setup, alerts};
use crate::feed::{Arrival, Feed};
use crate::originate::Originator;
use crate::rib::{Path, PeerId, Rib};
use crate::session::Event;
use crate::wire::{Family, Nlri, Update};

/// What is kept of a forwarder's reason, in characters.
const MAX_OBJECTION: usize = 200;

pub struct Node {
    setup: Arc<Setup>,
    pub rib: Rib,
    pub view: View,
    clouds: Clouds,
    pub feed: Feed,
    pub convergence: Convergence,
    swept: bool,

    originator: Originator,
    /// Until when a gateway's routes wait for its forwarder.
    local_by: Option<Instant>,
    /// The established peers that are owed End-of-RIB.
    unended: BTreeSet<PeerId>,
    /// A port has come up, or has a new address.
    redial: bool,
    /// Addresses that the ports no longer have, of which the sessions are yet to be told.
    lost: Vec<IpAddr>,

    /// What a forwarder has said of the present state of a key.
    objections: HashMap<Key, String>,
    counters: Counters,
    reporter: Reporter,
    route_log: Throttle,
    ring_log: Throttle,
}

#[derive(Default)]
struct Counters {
    /// By the label of the reason.
    refused_claims: BTreeMap<&'static str, u64>,
    overflows: u64,
    objections: u64,
    invalid_locals: u64,
}

impl Node {
    pub async fn start(setup: &Arc<Setup>, reporter: &Reporter) -> Result<Self> {
        let (config, inherited) = (&setup.config, inherit::inherit(&setup.config).await);
        let advertises = setup.bgp.backbone_route_target.is_some() || !config.clouds.is_empty();
        let patient = inherited.is_some() && config.site.is_none() && advertises;
        let now = Instant::now();
        Ok(Self {
            setup: Arc::clone(setup),
            rib: Rib::default(),
            clouds: Clouds::new(config, inherited.as_deref().unwrap_or_default()),
            view: View::new(config, inherited.unwrap_or_default()),
            feed: Feed::listen(&config.node.run_dir)?,
            convergence: Convergence::new(now),
            swept: false,
            originator: Originator::new(patient),
            local_by: patient.then(|| now + advertise::LOCAL_WAIT),
            unended: BTreeSet::new(),
            redial: false,
            lost: Vec::new(),
            objections: HashMap::new(),
            counters: Counters::default(),
            reporter: reporter.clone(),
            route_log: Throttle::default(),
            ring_log: Throttle::default(),
        })
    }

    pub fn configure(&mut self, setup: &Arc<Setup>, peers: &[(PeerId, &config::Peer)]) {
        self.setup = Arc::clone(setup);
        self.view.reconfigure(&self.rib, &setup.config, peers);
        self.clouds.configure(&self.rib, &setup.config, peers);
        // The originator goes over every prefix, whether its path has changed or not.
        self.publish();
        self.originator.configure(&setup.config, peers, self.view.overlay()).unwrap_or_else(|error| warn!("{error}"));
    }

    pub fn remove_peer(&mut self, id: PeerId) {
        self.convergence.forget(id);
        self.unended.remove(&id);
    }

    /// [`Node::settle`] must follow.
    pub fn handle_event(&mut self, id: PeerId, peer: &mut Peer, event: Event) {
        self.convergence.observe(id, &event, Instant::now());
        match event {
            Event::Up(negotiated) => {
                if peer.vpn.is_none() && !Family::SDWAN.into_iter().any(|family| negotiated.has(family)) {
                    warn!("peer {}: it does not offer SAFI 74, so it has no routes for us", peer.identity);
                }
                self.greet(id, peer);
            }
            Event::Refresh(family) => peer.session.with(|session| self.send(id, session, |it| it.family() == family)),
            Event::Update(update) => self.learn(id, peer, update),
            // From now on, any other peer's path is preferred.
            Event::Down(_) => {
                self.unended.remove(&id);
                for (nlri, path) in self.rib.stale_from(id).iter().filter_map(|slot| self.rib.path(slot, id)) {
                    if self.rib.paths(nlri).len() > 1 {
                        self.view.route_changed(&self.rib, nlri, path);
                        self.clouds.route_changed(&self.rib, nlri, path);
                    }
                }
            }
            Event::EndOfRib(_) | Event::Writable | Event::Warning(_) => {}
        }
    }

    fn learn(&mut self, id: PeerId, peer: &mut Peer, update: Update) {
        self.withdraw(id, &update.withdrawn);
        for announcement in update.announced {
            let attributes = self.rib.intern(announcement.attributes);
            // A node's own routes go to all its peers, so it has no use for their memberships.
            for route in announcement.nlri.iter().filter(|nlri| !matches!(nlri, Nlri::Membership(_))) {
                let (nlri, path) =
                    (route.key(), Path { peer: id, label: route.label(), attributes: attributes.clone() });
                let was_stale = self.rib.is_stale(&nlri, id);
                match self.rib.announce(nlri, path.clone()).and_then(|(_, old)| old) {
                    Some(old) if old.repeats(&path) && !was_stale => continue,
                    Some(old) => self.route_changed(&nlri, &old),
                    None => {}
                }
                self.route_changed(&nlri, &path);
                let rejection = self.view.rejection(&nlri, &path).or_else(|| self.clouds.rejection(&nlri, &path));
                if let Some((label, why)) = rejection {
                    let tenant = alerts::tenant(&self.setup.config, &path.attributes);
                    peer.note_rejection(&nlri, tenant, label, &why, &mut self.route_log);
                }
            }
        }
    }

    /// [`Node::settle`] must follow.
    pub fn withdraw(&mut self, id: PeerId, routes: &[Nlri]) {
        for nlri in routes {
            if let Some((_, old)) = self.rib.withdraw(nlri, id) {
                self.route_changed(nlri, &old);
            }
        }
    }

    fn route_changed(&mut self, nlri: &Nlri, path: &Path) {
        self.view.route_changed(&self.rib, nlri, path);
        self.clouds.route_changed(&self.rib, nlri, path);
    }

    /// What a peer is offered.
    pub fn families(&self, peer: &config::Peer) -> &'static [Family] {
        if self.setup.config.clouds.is_empty() { self.view.families(peer) } else { view::OF_EDGE }
    }

    pub fn is_converged(&self) -> bool {
        self.swept
    }

    /// Whether a forwarder is there to go on forwarding for the routes that the node has advertised.
    pub fn is_forwarding(&self) -> bool {
        self.originator.local().is_some() && self.feed.load().clients > 0
    }

    pub fn sweep_at(&self, peers: impl Iterator<Item = PeerId>) -> Option<Instant> {
        (!self.swept).then(|| self.convergence.complete_at(peers, self.patience()))
    }

    /// When the peers are waited for no longer. Until one has been heard out, the node is as good as headless.
    pub fn patience(&self) -> Instant {
        let config::Bgp { restart_time, headless_time, .. } = self.setup.bgp;
        let after = |time| self.convergence.started + time;
        if headless_time <= restart_time {
            return after(restart_time);
        }
        let informed_at = self.convergence.informed_at().unwrap_or(after(headless_time));
        informed_at.clamp(after(restart_time), after(headless_time))
    }

    /// Sends the forwarders all that follows from the changes so far, and notes what the peers must be told.
    pub fn settle(&mut self) {
        for key in self.publish() {
            self.originator.refresh(&self.setup.config, key, self.view.overlay());
        }
    }

    /// Returns the prefixes that now go by another path.
    fn publish(&mut self) -> Vec<state::RouteKey> {
        let (mut deltas, refusals, mut overflow, rechosen) = match &mut self.view {
            View::Gateway(resolver) => {
                let outcome = resolver.settle(&self.rib);
                (outcome.deltas, outcome.refusals, outcome.overflow, Vec::new())
            }
            View::Edge(overlay) => {
                let outcome = overlay.settle(&self.rib);
                (outcome.deltas, Vec::new(), outcome.overflow, outcome.rechosen)
            }
        };
        let of_clouds = self.clouds.settle(&self.rib);
        deltas.extend(of_clouds.0);
        overflow.extend(of_clouds.1);
        self.rib.collect([]);
        self.feed.publish(&deltas);
        for delta in &deltas {
            self.objections.remove(&delta.key);
        }
        for (key, refusal) in refusals {
            *self.counters.refused_claims.entry(refusal.reason.label()).or_default() += 1;
            let what = format_args!("{}: {}", refusal.locator, refusal.reason);
            alerts::claim(&self.reporter, &self.setup.config, key, &what);
            self.route_log.warn(format_args!("{key}: refused {what}"));
        }
        for key in overflow {
            self.counters.overflows += 1;
            self.route_log.warn(format_args!("{key}: not learned, because the forwarder's table is full"));
        }
        rechosen
    }

    pub fn sweep(&mut self) {
        let [edges, _, gateways] = self.view.census();
        info!("the view is complete, with {edges} edges and {gateways} gateways; sweeping the rest");
        self.swept = true;
        // The stale holders leave the forwarder first, and only then are their locators given to others.
        self.feed.sweep();
        self.view.disinherit();
        self.clouds.disinherit();
        self.settle();
    }

    pub fn handle_arrival(&mut self, arrival: Arrival) {
        match arrival {
            Arrival::Client(channel) => {
                if self.feed.attach(channel, self.view.state().chain(self.clouds.state())) {
                    info!("a forwarder has joined the ring");
                } else {
                    self.ring_log.warn(format_args!("turned a forwarder away: too many are on the ring"));
                }
            }
            Arrival::Event(state::Event::Refused { key, reason }) => {
                let reason: String = reason.chars().filter(|c| !c.is_control()).take(MAX_OBJECTION).collect();
                self.counters.objections += 1;
                self.route_log.warn(format_args!("{key}: the forwarder refused it: {reason}"));
                if self.view.has(&key) || self.clouds.has(&key) {
                    self.objections.insert(key, reason);
                }
            }
            Arrival::Event(state::Event::Local(local)) => self.follow(*local),
            Arrival::Event(state::Event::CloudLocal(tenant, local)) => {
                if let Err(error) = self.clouds.follow(tenant, *local) {
                    self.disbelieve(error);
                }
            }
            Arrival::Error(error) => self.ring_log.warn(format_args!("cannot open a ring: {error}")),
        }
    }
}
