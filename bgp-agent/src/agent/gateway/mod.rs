//! The agent of a gateway. A route goes from a session's event into the RIB, through the resolver, onto the ring.

mod convergence;
mod metrics;
mod originate;
mod show;

use std::collections::{BTreeMap, HashMap};
use std::path::Path as FilePath;
use std::time::{Duration, Instant};

use anyhow::Result;
use convergence::Convergence;
pub use originate::Adverts;
use stitch_shared::config;
use stitch_shared::control::{self, Program};
use stitch_shared::state::{self, Edge, Key};
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::{info, warn};

use super::throttle::Throttle;
use super::{Peer, Setup};
use crate::feed::{Arrival, Feed};
use crate::resolve::{Policy, Resolver};
use crate::rib::{Path, PeerId, Rib};
use crate::session::Event;
use crate::wire::{Family, Nlri, Update};

/// What a gateway offers its peers.
pub const FAMILIES: &[Family] = &[Family::RT_CONSTRAINT, Family::IPV4_SDWAN, Family::IPV6_SDWAN];
/// How long a running forwarder has to say what it has learned.
const INHERIT_TIMEOUT: Duration = Duration::from_secs(10);
/// What is kept of a forwarder's reason, in characters.
const MAX_OBJECTION: usize = 200;

pub struct Gateway {
    pub rib: Rib,
    pub resolver: Resolver,
    pub feed: Feed,
    /// Gone once the sweep has been sent.
    convergence: Option<Convergence>,
    /// What a forwarder has said of the present state of a key.
    objections: HashMap<Key, String>,
    counters: Counters,
    route_log: Throttle,
    ring_log: Throttle,
}

#[derive(Default)]
struct Counters {
    /// By the label of the reason.
    refused_claims: BTreeMap<&'static str, u64>,
    overflows: u64,
    objections: u64,
}

impl Gateway {
    pub async fn start(setup: &Setup) -> Result<Self> {
        let run_dir = &setup.config.node.run_dir;
        let inherited = inherit(run_dir).await;
        Ok(Self {
            rib: Rib::default(),
            resolver: Resolver::new(Policy::new(&setup.config, []), inherited),
            feed: Feed::listen(run_dir)?,
            convergence: Some(Convergence::new(Instant::now())),
            objections: HashMap::new(),
            counters: Counters::default(),
            route_log: Throttle::default(),
            ring_log: Throttle::default(),
        })
    }

    pub fn configure(&mut self, setup: &Setup, peers: Vec<(PeerId, &config::Peer)>) {
        self.resolver.reconfigure(&self.rib, Policy::new(&setup.config, peers));
        self.settle();
    }

    /// [`Gateway::settle`] must follow.
    pub fn handle_event(&mut self, id: PeerId, peer: &mut Peer, event: Event, adverts: &Adverts) {
        if let Some(convergence) = &mut self.convergence {
            convergence.observe(id, &event, Instant::now());
        }
        match event {
            Event::Up(negotiated) => {
                if !Family::SDWAN.into_iter().any(|family| negotiated.has(family)) {
                    warn!("peer {}: it does not offer SAFI 74, so it has no routes for us", peer.identity);
                }
                peer.session.with(|session| {
                    adverts.send(session, |_| true);
                    session.finish_advertising();
                });
            }
            Event::Refresh(family) => {
                peer.session.with(|session| adverts.send(session, |nlri| nlri.family() == family))
            }
            Event::Update(update) => self.learn(id, peer, update),
            // From now on, any other peer's path is preferred.
            Event::Down(_) => {
                for (nlri, path) in self.rib.stale_from(id).iter().filter_map(|slot| self.rib.path(slot, id)) {
                    if self.rib.paths(nlri).len() > 1 {
                        self.resolver.route_changed(&self.rib, nlri, &path.attributes);
                    }
                }
            }
            Event::EndOfRib(_) | Event::Writable | Event::Warning(_) => {}
        }
    }

    fn learn(&mut self, id: PeerId, peer: &mut Peer, update: Update) {
        self.withdraw(id, &update.withdrawn);
        for announcement in update.announced {
            let path = Path { peer: id, label: 0, attributes: self.rib.intern(announcement.attributes) };
            // A gateway's own routes are few, so it has no use for its peers' memberships.
            for route in announcement.nlri.iter().filter_map(Nlri::sdwan) {
                let nlri = Nlri::SdWan(*route);
                let was_stale = self.rib.is_stale(&nlri, id);
                match self.rib.announce(nlri, path.clone()).and_then(|(_, old)| old) {
                    Some(old) if old.repeats(&path) && !was_stale => continue,
                    Some(old) => self.resolver.route_changed(&self.rib, &nlri, &old.attributes),
                    None => {}
                }
                self.resolver.route_changed(&self.rib, &nlri, &path.attributes);
                if let Err(rejection) = self.resolver.policy().admit(route, &path) {
                    peer.note_rejection(&nlri, rejection.label(), &rejection, &mut self.route_log);
                }
            }
        }
    }

    /// [`Gateway::settle`] must follow.
    pub fn withdraw(&mut self, id: PeerId, routes: &[Nlri]) {
        for nlri in routes {
            if let Some((_, old)) = self.rib.withdraw(nlri, id) {
                self.resolver.route_changed(&self.rib, nlri, &old.attributes);
            }
        }
    }

    pub fn is_converged(&self) -> bool {
        self.convergence.is_none()
    }

    pub fn sweep_at(&self, peers: impl Iterator<Item = PeerId>, restart_time: Duration) -> Option<Instant> {
        Some(self.convergence.as_ref()?.complete_at(peers, restart_time))
    }

    /// Sends the forwarders all that follows from the changes so far.
    pub fn settle(&mut self) {
        let outcome = self.resolver.settle(&self.rib);
        self.rib.collect([]);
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

    pub fn sweep(&mut self) {
        let (edges, gateways) = (self.resolver.edges(), self.resolver.gateways());
        info!("the view is complete, with {edges} edges and {gateways} gateways; sweeping the rest");
        self.convergence = None;
        // The stale holders leave the forwarder first, and only then are their locators given to others.
        self.feed.sweep();
        self.resolver.disinherit();
        self.settle();
    }

    pub fn handle_arrival(&mut self, arrival: Arrival) {
        match arrival {
            Arrival::Client(channel) => {
                let state = self.resolver.learned().iter().map(|(&key, learned)| (key, learned.state.clone()));
                if self.feed.attach(channel, state) {
                    info!("a forwarder has joined the ring");
                } else {
                    self.ring_log.warn(format_args!("turned a forwarder away: too many are on the ring"));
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
            Arrival::Event(state::Event::Local(_)) => {}
            Arrival::Error(error) => self.ring_log.warn(format_args!("cannot open a ring: {error}")),
        }
    }
}

/// The edges that a running forwarder has learned.
async fn inherit(run_dir: &FilePath) -> Vec<Edge> {
    let run_dir = run_dir.to_owned();
    let call = spawn_blocking(|| control::call::<_, Vec<Edge>>(run_dir, Program::Forwarder, "learned"));
    let cause = match timeout(INHERIT_TIMEOUT, call).await {
        Ok(Ok(Ok(edges))) => {
            info!("the forwarder has {} learned edges, which keep their addresses until the sweep", edges.len());
            return edges;
        }
        Ok(Ok(Err(control::Error::NotRunning { .. }))) => return Vec::new(),
        Ok(Ok(Err(error))) => error.to_string(),
        Ok(Err(_)) | Err(_) => "it did not answer".into(),
    };
    warn!("cannot ask the forwarder for its edges, so addresses go to whoever claims them first: {cause}");
    Vec::new()
}
