//! Decides when the agent has heard enough to sweep: after a start, what the forwarder learned before, and after a
//! time without sessions, the routes that it kept.
//!
//! A sweep that comes too early removes edges that are carrying traffic, so each peer has to finish first.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::rib::PeerId;
use crate::session::{EARLY_END_OF_RIB, Event, QUIET};
use crate::wire::Family;

pub struct Convergence {
    pub started: Instant,
    /// The established peers.
    peers: HashMap<PeerId, Progress>,
}

struct Progress {
    /// It has SAFI 74, and so can bring news of other nodes.
    informs: bool,
    /// The families with no End-of-RIB yet.
    unfinished: Vec<Family>,
    /// It has graceful restart, so it will send them, however long it waits for its own peers first.
    promised: bool,
    /// How long after the last of them its routes count as complete.
    grace: Duration,
    finished_at: Option<Instant>,
}

impl Convergence {
    pub fn new(started: Instant) -> Self {
        Self { started, peers: HashMap::new() }
    }

    pub fn observe(&mut self, peer: PeerId, event: &Event, now: Instant) {
        match (event, self.peers.get_mut(&peer)) {
            (Event::Up(negotiated), _) => {
                let progress = Progress {
                    informs: Family::SDWAN.into_iter().any(|family| negotiated.has(family)),
                    unfinished: negotiated.families.iter().copied().filter(|&it| it != Family::RT_CONSTRAINT).collect(),
                    promised: negotiated.restart.is_some(),
                    grace: if negotiated.has(Family::RT_CONSTRAINT) { EARLY_END_OF_RIB } else { Duration::ZERO },
                    finished_at: None,
                };
                self.peers.insert(peer, progress);
            }
            (Event::Down(_), _) => self.forget(peer),
            (Event::Update(_), Some(progress)) if !progress.unfinished.is_empty() => progress.hear(now),
            (Event::EndOfRib(family), Some(progress)) if progress.unfinished.contains(family) => {
                progress.unfinished.retain(|unfinished| unfinished != family);
                progress.hear(now);
            }
            _ => {}
        }
    }

    pub fn forget(&mut self, peer: PeerId) {
        self.peers.remove(&peer);
    }

    /// The established peers that have SAFI 74.
    pub fn informers(&self) -> impl Iterator<Item = PeerId> {
        self.peers.iter().filter(|(_, progress)| progress.informs).map(|(&peer, _)| peer)
    }

    /// When the first of those has sent all that it has, if nothing more happens.
    pub fn informed_at(&self) -> Option<Instant> {
        self.peers.values().filter(|progress| progress.informs).filter_map(|progress| progress.finished_at).min()
    }

    /// When the view is complete, if nothing more happens.
    pub fn complete_at(&self, mut configured: impl Iterator<Item = PeerId>, deadline: Instant) -> Instant {
        let finished_at = |peer| self.peers.get(&peer)?.finished_at;
        let all_finished = configured.try_fold(self.started, |latest, peer| Some(latest.max(finished_at(peer)?)));
        all_finished.map_or(deadline, |at| at.min(deadline))
    }
}

impl Progress {
    fn hear(&mut self, now: Instant) {
        let wait = if self.unfinished.is_empty() { Some(self.grace) } else { (!self.promised).then_some(QUIET) };
        self.finished_at = wait.map(|wait| now + wait);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::session::Negotiated;
    use crate::wire::{Dialect, ErrorCode, GracefulRestart, Update};

    #[test]
    fn every_peer_must_finish_or_fall_quiet() {
        let start = Instant::now();
        let mut convergence = Convergence::new(start);
        let families = Family::SDWAN.to_vec();
        let negotiated = Negotiated {
            router_id: [1; 4].into(),
            hold_time: 90,
            families,
            dialect: Dialect::default(),
            ipv6_next_hops: Vec::new(),
            refresh: false,
            restart: None,
        };
        let restart = GracefulRestart { restarting: true, time: 60, families: Vec::new() };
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
            (8, 0, Event::Up(Negotiated { restart: Some(restart), ..negotiated.clone() }), 60),
            (8, 0, update(), 60),
            (9, 0, up(), 60),
            (58, 0, update(), 60),
        ] {
            convergence.observe(PeerId(peer), &event, start + Duration::from_secs(second));
            let at = convergence.complete_at([PeerId(0), PeerId(1)].into_iter(), start + Duration::from_secs(60));
            assert_eq!((at - start).as_secs(), complete_at, "after {event:?} at {second} s");
        }
        assert_eq!(convergence.complete_at([].into_iter(), start + Duration::from_secs(60)), start);
    }
}
