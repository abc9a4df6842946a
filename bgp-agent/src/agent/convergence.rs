//! Decides when, after a start, the agent has heard enough to sweep what the forwarder learned before.
//!
//! A sweep that comes too early removes edges that are carrying traffic, so each peer has to finish first.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::rib::PeerId;
use crate::session::Event;
use crate::wire::Family;

/// A peer that sends no End-of-RIB has finished when its UPDATEs have paused for this long.
const QUIET: Duration = Duration::from_secs(5);

pub struct Convergence {
    started: Instant,
    /// The established peers.
    peers: HashMap<PeerId, Progress>,
}

struct Progress {
    /// The families with no End-of-RIB yet.
    unfinished: Vec<Family>,
    last_update: Option<Instant>,
}

impl Convergence {
    pub fn new(started: Instant) -> Self {
        Self { started, peers: HashMap::new() }
    }

    pub fn observe(&mut self, peer: PeerId, event: &Event, now: Instant) {
        match (event, self.peers.get_mut(&peer)) {
            (Event::Up(negotiated), _) => {
                self.peers.insert(peer, Progress { unfinished: negotiated.families.clone(), last_update: None });
            }
            (Event::Down(_), _) => _ = self.peers.remove(&peer),
            (Event::Update(_), Some(progress)) => progress.last_update = Some(now),
            (Event::EndOfRib(family), Some(progress)) => {
                progress.unfinished.retain(|unfinished| unfinished != family);
                progress.last_update = Some(now);
            }
            _ => {}
        }
    }

    /// When the view is complete, if nothing more happens.
    pub fn complete_at(&self, mut configured: impl Iterator<Item = PeerId>, restart_time: Duration) -> Instant {
        let finished_at = |peer| match self.peers.get(&peer)? {
            Progress { unfinished, last_update: Some(_) } if unfinished.is_empty() => Some(self.started),
            Progress { last_update, .. } => last_update.map(|at| at + QUIET),
        };
        let all_finished = configured.try_fold(self.started, |latest, peer| Some(latest.max(finished_at(peer)?)));
        let deadline = self.started + restart_time;
        all_finished.map_or(deadline, |at| at.min(deadline))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::session::Negotiated;
    use crate::wire::{Dialect, ErrorCode, Update};

    #[test]
    fn every_peer_must_finish_or_fall_quiet() {
        let start = Instant::now();
        let mut convergence = Convergence::new(start);
        let families = Family::SUPPORTED.to_vec();
        let negotiated = Negotiated { router_id: [1; 4].into(), hold_time: 90, families, dialect: Dialect::default() };
        let (up, update) = (|| Event::Up(negotiated.clone()), || Event::Update(Update::default()));
        for (second, peer, event, complete_at) in [
            (1, 0, up(), 60),
            (1, 0, Event::EndOfRib(Family::IPV4_SDWAN), 60),
            (2, 1, up(), 60),
            (3, 1, update(), 8),
            (4, 0, update(), 9),
            (5, 0, Event::EndOfRib(Family::IPV6_SDWAN), 8),
            (6, 0, update(), 8),
            (7, 0, Event::Down(ErrorCode::CEASE.into()), 60),
            (8, 0, Event::Up(Negotiated { families: Vec::new(), ..negotiated.clone() }), 60),
            (9, 0, up(), 60),
            (58, 0, update(), 60),
        ] {
            convergence.observe(PeerId(peer), &event, start + Duration::from_secs(second));
            let at = convergence.complete_at([PeerId(0), PeerId(1)].into_iter(), Duration::from_secs(60));
            assert_eq!((at - start).as_secs(), complete_at, "after {event:?} at {second} s");
        }
        assert_eq!(convergence.complete_at([].into_iter(), Duration::from_secs(60)), start);
    }
}
