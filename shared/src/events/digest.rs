//! Adds up what is noted, by kind and sender, and says when to report it. Nothing is left out of a report's sum.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use super::{Event, Kind, Sender};

/// The senders that a report names. All others share one more event.
const NAMED: usize = 8;
/// The senders that are told apart until then. As many again have room if they are known by name, so that forged
/// source addresses do not hide them.
const TOLD_APART: usize = 256;
/// After a quiet time, the first report waits for this long for what comes with its cause.
const GATHER: Duration = Duration::from_millis(100);
/// What has not come [`Kind::least`] times within this is forgotten.
const REPEAT: Duration = Duration::from_mins(1);
const LONGEST_DETAIL: usize = 300;

#[derive(Debug)]
pub struct Digest {
    pub interval: Duration,
    /// Everything is due at once.
    pub is_closed: bool,
    piles: Vec<Pile>,
}

#[derive(Debug)]
struct Pile {
    kind: Kind,
    senders: BTreeMap<Sender, (u64, Option<String>)>,
    total: u64,
    begun_at: Option<Instant>,
    reported_at: Option<Instant>,
    events: u64,
}

impl Pile {
    fn due_at(&self, interval: Duration) -> Option<Instant> {
        let gathered = self.begun_at.filter(|_| self.total >= self.kind.least)? + GATHER;
        Some(self.reported_at.map_or(gathered, |last| gathered.max(last + interval)))
    }

    fn take(&mut self) -> BTreeMap<Sender, (u64, Option<String>)> {
        (self.total, self.begun_at) = (0, None);
        std::mem::take(&mut self.senders)
    }

    fn report(&mut self, now: Instant, time: SystemTime) -> Vec<Event> {
        let (kind, total) = (self.kind, self.total);
        let named = self.take().into_iter().filter(|(sender, _)| *sender != Sender::default());
        let mut events: Vec<_> =
            named.map(|(sender, (count, detail))| Event { time, kind, sender, count, detail }).collect();
        events.sort_by_key(|event| (event.sender.name.is_none(), Reverse(event.count)));
        events.truncate(NAMED);
        let count = total - events.iter().map(|event| event.count).sum::<u64>();
        let detail = Some("other senders".into());
        events.extend((count > 0).then(|| Event { time, kind, sender: Sender::default(), count, detail }));
        self.reported_at = Some(now);
        self.events += events.len() as u64;
        events
    }
}

impl Digest {
    pub fn new(kinds: impl IntoIterator<Item = Kind>) -> Self {
        let pile =
            |kind| Pile { kind, senders: BTreeMap::new(), total: 0, begun_at: None, reported_at: None, events: 0 };
        Self { interval: Duration::ZERO, is_closed: false, piles: kinds.into_iter().map(pile).collect() }
    }

    /// Returns whether [`Digest::next_due`] may have changed.
    pub fn note(
        &mut self,
        kind: Kind,
        sender: Sender,
        count: u64,
        detail: impl FnOnce() -> Option<String>,
        now: Instant,
    ) -> bool {
        let Some(pile) = self.piles.iter_mut().find(|pile| pile.kind.name == kind.name) else { return false };
        let was_waiting = pile.total < kind.least;
        if was_waiting && pile.begun_at.is_some_and(|begun_at| now - begun_at > REPEAT) {
            pile.take();
        }
        pile.begun_at.get_or_insert(now);
        pile.total += count;
        if let Some((sum, _)) = pile.senders.get_mut(&sender) {
            *sum += count;
        } else if pile.senders.len() < TOLD_APART * (1 + usize::from(sender.name.is_some())) {
            pile.senders.insert(sender, (count, detail().map(|text| text.chars().take(LONGEST_DETAIL).collect())));
        }
        was_waiting
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.piles.iter().filter_map(|pile| pile.due_at(self.interval)).min()
    }

    pub fn take_due(&mut self, now: Instant, time: SystemTime) -> Vec<Event> {
        let is_due = |pile: &&mut Pile| pile.due_at(self.interval).is_some_and(|at| at <= now || self.is_closed);
        self.piles.iter_mut().filter(is_due).flat_map(|pile| pile.report(now, time)).collect()
    }

    /// How many events each kind has made.
    pub fn reported(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.piles.iter().map(|pile| (pile.kind.name, pile.events))
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::events::Unit;

    const FORGED: Kind = Kind { name: "forged", cause: "", unit: Unit::Packets, least: 1 };
    const EXPIRED: Kind = Kind { name: "expired", least: 3, ..FORGED };

    struct Clocked(Digest, Instant);

    impl Clocked {
        fn new() -> Self {
            Self(Digest { interval: Duration::from_secs(10), ..Digest::new([FORGED, EXPIRED]) }, Instant::now())
        }

        fn note(&mut self, kind: Kind, address: u32, name: Option<&str>, count: u64) {
            let (name, address) = (name.map(Into::into), Some(Ipv4Addr::from(address).into()));
            self.0.note(kind, Sender { name, address, tenant: None }, count, || None, self.1);
        }

        fn after(&mut self, seconds: u64) -> Vec<Event> {
            self.1 += Duration::from_secs(seconds);
            self.0.take_due(self.1, SystemTime::UNIX_EPOCH)
        }

        fn counts_after(&mut self, seconds: u64) -> Vec<u64> {
            self.after(seconds).iter().map(|event| event.count).collect()
        }
    }

    #[test]
    fn the_first_is_reported_at_once_and_the_rest_once_an_interval() {
        let mut digest = Clocked::new();
        digest.note(FORGED, 1, None, 1);
        assert_eq!(digest.counts_after(1), [1]);
        for _ in 0..9 {
            digest.note(FORGED, 1, None, 100);
            assert_eq!(digest.counts_after(1), [0; 0]);
        }
        digest.note(EXPIRED, 1, None, 5);
        assert_eq!(digest.counts_after(1), [900, 5]);
        assert_eq!((digest.0.next_due(), digest.counts_after(100)), (None, vec![]));
    }

    #[test]
    fn a_flood_from_many_sources_makes_nine_events_and_hides_no_known_sender() {
        let mut digest = Clocked::new();
        (0..100_000).for_each(|address| digest.note(FORGED, address, None, 2));
        digest.note(FORGED, 7, None, 50);
        digest.note(FORGED, 1, Some("edge"), 1);
        assert_eq!(digest.0.piles[0].senders.len(), TOLD_APART + 1);
        let events = digest.after(1);
        assert_eq!(Vec::from_iter(events.iter().map(|event| event.count)), [1, 52, 2, 2, 2, 2, 2, 2, 199_986]);
        assert_eq!((events[0].sender.name.as_deref(), &events[8].sender), (Some("edge"), &Sender::default()));
    }

    #[test]
    fn what_must_repeat_is_not_reported_alone() {
        let mut digest = Clocked::new();
        for _ in 0..5 {
            digest.note(EXPIRED, 1, None, 2);
            assert_eq!(digest.counts_after(61), [0; 0]);
        }
        for expected in [&[][..], &[], &[3]] {
            digest.note(EXPIRED, 1, None, 1);
            assert_eq!(digest.counts_after(20), expected);
        }
    }

    #[test]
    fn closing_reports_what_is_left() {
        let mut digest = Clocked::new();
        digest.note(FORGED, 1, None, 4);
        digest.0.is_closed = true;
        assert_eq!(digest.counts_after(0), [4]);
    }
}
