//! How long a peer's stale routes are kept, by family (RFC 4724 §4.2).

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use crate::rib::PeerId;
use crate::session::{EARLY_END_OF_RIB, Error, Negotiated};
use crate::wire::Family;

/// A peer that is back has this long for its End-of-RIB, or twice its restart time if that is longer.
pub const MIN_STALE_TIME: Duration = Duration::from_mins(6);

#[derive(Default)]
pub struct Retention {
    until: HashMap<(PeerId, Family), Instant>,
    in_order: BTreeSet<(Instant, PeerId, Family)>,
}

impl Retention {
    /// A session has ended. Returns how long any of its routes are kept, which after a NOTIFICATION is not at all.
    pub fn down(&mut self, peer: PeerId, session: Option<&Negotiated>, error: &Error, now: Instant) -> Duration {
        let restart = session.and_then(|it| it.restart.as_ref()).filter(|_| matches!(error, Error::Transport(_)));
        let mut longest = Duration::ZERO;
        for family in Family::ALL {
            let restart = restart.filter(|restart| restart.families.iter().any(|&(kept, _)| kept == family));
            let time = Duration::from_secs(restart.map_or(0, |restart| restart.time.into()));
            self.set(peer, family, now + time);
            longest = longest.max(time);
        }
        longest
    }

    /// The peer is back. Its routes stay only in the families that it has gone on forwarding.
    pub fn up(&mut self, peer: PeerId, session: &Negotiated, now: Instant) {
        for family in Family::ALL {
            if self.until.contains_key(&(peer, family)) {
                let restart =
                    session.restart.as_ref().filter(|it| session.has(family) && it.families.contains(&(family, true)));
                let time = restart.map(|restart| MIN_STALE_TIME.max(2 * Duration::from_secs(restart.time.into())));
                self.set(peer, family, now + time.unwrap_or_default());
            }
        }
    }

    pub fn end_of_rib(&mut self, peer: PeerId, session: &Negotiated, family: Family, now: Instant) {
        if let Some(&until) = self.until.get(&(peer, family)) {
            let maybe_early = session.has(Family::RT_CONSTRAINT) && family.is_constrained();
            self.set(peer, family, until.min(if maybe_early { now + EARLY_END_OF_RIB } else { now }));
        }
    }

    /// Keeps whatever is stale of a peer until then, in place of any other time.
    pub fn keep(&mut self, peer: PeerId, until: Instant) {
        Family::ALL.into_iter().for_each(|family| self.set(peer, family, until));
    }

    /// Keeps it until then at the latest.
    pub fn shorten(&mut self, peer: PeerId, until: Instant) {
        for family in Family::ALL {
            if self.until.get(&(peer, family)).is_some_and(|&old| until < old) {
                self.set(peer, family, until);
            }
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.in_order.first().map(|&(at, ..)| at)
    }

    /// A family of a peer whose stale routes must go now.
    pub fn pop_expired(&mut self, now: Instant) -> Option<(PeerId, Family)> {
        self.next_deadline().filter(|&at| at <= now)?;
        let (_, peer, family) = self.in_order.pop_first()?;
        self.until.remove(&(peer, family));
        Some((peer, family))
    }

    fn set(&mut self, peer: PeerId, family: Family, until: Instant) {
        if let Some(old) = self.until.insert((peer, family), until) {
            self.in_order.remove(&(old, peer, family));
        }
        self.in_order.insert((until, peer, family));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_end_of_rib_may_overtake_only_the_routes_that_wait_for_memberships() {
        for (families, family, grace) in [
            (vec![Family::RT_CONSTRAINT, Family::IPV4_VPN], Family::IPV4_VPN, Duration::from_secs(1)),
            (vec![Family::RT_CONSTRAINT, Family::IPV4_VPN], Family::RT_CONSTRAINT, Duration::ZERO),
            (vec![Family::IPV4_VPN], Family::IPV4_VPN, Duration::ZERO),
        ] {
            let (dialect, ipv6_next_hops, refresh, restart) = Default::default();
            let router_id = [10, 0, 0, 1].into();
            let session = Negotiated { router_id, hold_time: 0, families, dialect, ipv6_next_hops, refresh, restart };
            let (mut retention, now) = (Retention::default(), Instant::now());
            retention.keep(PeerId(1), now + MIN_STALE_TIME);
            retention.end_of_rib(PeerId(1), &session, family, now);
            assert_eq!(retention.next_deadline(), Some(now + grace));
            assert_eq!([(); 2].map(|()| retention.pop_expired(now + grace)), [Some((PeerId(1), family)), None]);
        }
    }
}
