//! What an edge or a gateway does when its last session with SAFI 74 ends: it goes on with the routes that it has.
//!
//! They stay, as stale, for `headless-time`. A session that comes up and ends again neither renews that time nor
//! shortens it. Only a peer that has sent all its routes does.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::Agent;
use super::retention::MIN_STALE_TIME;
use crate::rib::PeerId;
use crate::transport::Reason;

pub struct Headless {
    until: Instant,
    /// The peers whose stale routes are kept.
    pub held: BTreeSet<PeerId>,
}

impl Agent {
    /// A session is about to be lost. Returns how long its routes are kept, if they are because it was the last.
    pub(super) fn keep_headless(&mut self, id: PeerId, now: Instant) -> Option<Duration> {
        self.end_headless(now);
        let mut informers = self.role.node()?.convergence.informers();
        let was_last = informers.next() == Some(id) && informers.next().is_none();
        drop(informers);
        if self.is_distrusted(id) {
            self.headless.as_mut()?.held.remove(&id);
            return None;
        }
        if was_last && !self.setup.bgp.headless_time.is_zero() {
            let until = now + self.setup.bgp.headless_time;
            self.headless.get_or_insert(Headless { until, held: BTreeSet::new() });
        } else if !self.headless.as_ref()?.held.contains(&id) {
            return None;
        }
        // Graceful restart may be keeping routes of other peers, which this one had yet to send.
        let has_routes = |&(&other, peer): &(&PeerId, &super::Peer)| {
            let is_kept = peer.negotiated.is_none() && peer.vpn.is_none() && self.role.routes_from(other) > 0;
            other == id || was_last && is_kept && !self.is_distrusted(other)
        };
        let peers: Vec<_> = self.peers.iter().filter(has_routes).map(|(&other, _)| other).collect();
        let headless = self.headless.as_mut()?;
        peers.iter().for_each(|&peer| self.retention.keep(peer, headless.until));
        headless.held.extend(peers);
        Some(headless.until - now)
    }

    /// Whether a reload has revoked the peer. A certificate that has only run out says nothing against its routes.
    fn is_distrusted(&self, id: PeerId) -> bool {
        let both = self.setup.credentials.as_ref().zip(self.peers.get(&id).and_then(|peer| peer.session.chain()));
        both.is_some_and(|(credentials, chain)| {
            credentials.verify(&chain).is_err_and(|it| it.reason != Reason::Expired)
        })
    }

    pub(super) fn headless_ends_at(&self) -> Option<Instant> {
        let until = self.headless.as_ref()?.until;
        Some(self.role.node()?.convergence.informed_at().map_or(until, |at| at.min(until)))
    }

    pub(super) fn end_headless(&mut self, now: Instant) {
        let is_over = self.headless_ends_at().is_some_and(|at| at <= now);
        let Some(Headless { until, held }) = self.headless.take_if(|_| is_over) else { return };
        if now < until {
            info!("a peer has sent its routes, so those that were kept without one are swept");
        } else {
            warn!("no peer has sent its routes within headless-time, so those that were kept are withdrawn");
        }
        for id in held {
            let is_back = self.peers.get(&id).is_some_and(|peer| peer.negotiated.is_some());
            self.retention.shorten(id, if is_back { now + MIN_STALE_TIME } else { now });
        }
    }

    /// How much longer what was learned is kept, if no peer has been heard out since it was.
    pub(super) fn headless_for(&self, now: Instant) -> Option<Duration> {
        let node = self.role.node()?;
        // An agent that starts beside a running forwarder, and finds no peer, leaves it what it has for as long.
        let is_overdue = !node.is_converged() && now >= node.convergence.started + self.setup.bgp.restart_time;
        let until = self.headless.as_ref().map(|headless| headless.until).or(is_overdue.then(|| node.patience()))?;
        Some(until.saturating_duration_since(now))
    }
}
