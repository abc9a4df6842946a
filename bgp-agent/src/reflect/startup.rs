//! Which peers a reflector that has just started has heard out (RFC 4724 §4.1).
//!
//! A peer with graceful restart may hold routes from the reflector's last run, and drops at End-of-RIB all that have
//! not come again. So routes flow from the first moment, and only End-of-RIB is held back: for each such peer, until
//! every *other* peer whose routes could reach it has sent them. A site that is down thus delays only its own tenant,
//! and two speakers that restart together never wait for each other.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use stitch_shared::config::PeerRole;
use stitch_shared::id::RouteTarget;

use super::Member;
use crate::rib::PeerId;
use crate::session::{EARLY_END_OF_RIB, Event, Negotiated, QUIET};
use crate::wire::Family;

/// How often the held peers are looked at.
const INTERVAL: Duration = Duration::from_millis(50);

pub struct Startup {
    pub started: Instant,
    pub next_review: Instant,
    /// The established peers.
    progress: HashMap<PeerId, Progress>,
}

struct Progress {
    /// The families with no End-of-RIB yet.
    unfinished: Vec<Family>,
    last_heard: Instant,
    /// The silence that ends its routes, before and after its last End-of-RIB.
    quiet: [Option<Duration>; 2],
}

impl Startup {
    pub fn new(started: Instant) -> Self {
        Self { started, next_review: started, progress: HashMap::new() }
    }

    pub fn observe(&mut self, peer: PeerId, role: PeerRole, event: &Event, now: Instant) {
        match (event, self.progress.get_mut(&peer)) {
            (Event::Up(negotiated), _) => _ = self.progress.insert(peer, Progress::new(negotiated, role, now)),
            (Event::Down(_), _) => _ = self.progress.remove(&peer),
            (Event::Update(_), Some(progress)) if !progress.unfinished.is_empty() => progress.last_heard = now,
            (Event::EndOfRib(family), Some(progress)) if progress.unfinished.contains(family) => {
                progress.unfinished.retain(|unfinished| unfinished != family);
                progress.last_heard = now;
            }
            _ => {}
        }
    }

    /// The peers that may still have routes to send.
    pub fn awaited<'a>(&mut self, members: &'a BTreeMap<PeerId, Member>, now: Instant) -> Awaited<'a> {
        self.next_review = now + INTERVAL;
        let mut awaited = Awaited::default();
        for (&id, member) in members {
            let export = &member.grant.export;
            let mute = member.grant.nodes.is_empty() || export.is_empty();
            if mute || self.progress.get(&id).is_some_and(|progress| progress.is_finished(now)) {
                continue;
            }
            awaited.all.push((id, member));
            awaited.any.extend(export.any.then_some((id, member)));
            export.keys().for_each(|target| awaited.by_target.entry(target).or_default().push((id, member)));
        }
        awaited
    }
}

impl Progress {
    fn new(negotiated: &Negotiated, role: PeerRole, now: Instant) -> Self {
        // A restarting peer may be waiting for our End-of-RIB, although it must not. A reflector has better reasons.
        let promised = negotiated.restart.as_ref().is_some_and(|its| !its.restarting || role == PeerRole::Reflector);
        let after = if negotiated.has(Family::RT_CONSTRAINT) { EARLY_END_OF_RIB } else { Duration::ZERO };
        let unfinished = negotiated.families.iter().copied().filter(|&family| family != Family::RT_CONSTRAINT);
        Self { unfinished: unfinished.collect(), last_heard: now, quiet: [(!promised).then_some(QUIET), Some(after)] }
    }

    fn is_finished(&self, now: Instant) -> bool {
        self.quiet[usize::from(self.unfinished.is_empty())].is_some_and(|quiet| now >= self.last_heard + quiet)
    }
}

type Senders<'a> = Vec<(PeerId, &'a Member)>;

/// Peers that may still have routes to send, by what they may send.
#[derive(Default)]
pub struct Awaited<'a> {
    all: Senders<'a>,
    any: Senders<'a>,
    by_target: HashMap<Option<RouteTarget>, Senders<'a>>,
}

impl Awaited<'_> {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// Whether the routes of any of them could reach this peer.
    pub fn concern(&self, id: PeerId, receiver: &Member) -> bool {
        let import = &receiver.grant.import;
        let broadly = if import.any { &self.all } else { &self.any };
        let mut senders = import.keys().filter_map(|target| self.by_target.get(&target)).flatten().chain(broadly);
        !import.is_empty() && senders.any(|&(other, sender)| other != id && !(sender.meshed && receiver.meshed))
    }
}
