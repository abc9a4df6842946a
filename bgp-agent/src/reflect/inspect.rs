//! What an operator can see of a reflector's routes.

use super::tags::tags_of;
use super::{Reflector, Rejection};
use crate::rib::{Path, PeerId};
use crate::wire::{Family, Nlri};

/// One path.
pub struct Listing<'a> {
    /// Its route.
    pub nlri: &'a Nlri,
    /// The path.
    pub path: &'a Path,
    /// Whether it is the best for any of its targets, or else why it is rejected.
    pub verdict: Result<bool, Rejection>,
}

/// A peer's routes of one family.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// Held from it, but not passed on.
    pub rejected: usize,
    /// Sent to it.
    pub advertised: usize,
}

impl Reflector {
    /// The accepted paths that are `wanted`.
    pub fn accepted(&self, wanted: impl Fn(&Nlri, &Path) -> bool) -> impl Iterator<Item = Listing<'_>> {
        let paths = self.table.rib.routes().flat_map(|(_, route)| route.paths.iter().map(move |path| (route, path)));
        paths.filter(move |(route, path)| wanted(&route.nlri, path)).map(|(route, path)| {
            let tags = tags_of(route.nlri.family(), &path.attributes);
            let wins = |&tag: &_| {
                let best = self.table.choose(route, &std::iter::once(tag..tag + 1).collect());
                best.is_some_and(|best| best.peer == path.peer)
            };
            // Every membership counts, not only the best (RFC 4684 §3.2).
            let best = route.paths.len() == 1 || tags.is_empty() || tags.iter().any(wins);
            Listing { nlri: &route.nlri, path, verdict: Ok(best) }
        })
    }

    /// The rejected paths that are `wanted`.
    pub fn rejected(&self, wanted: impl Fn(&Nlri, &Path) -> bool) -> impl Iterator<Item = Listing<'_>> {
        let paths = self.rejected.iter().filter(move |(nlri, path)| wanted(nlri, path));
        paths.map(|(nlri, path)| Listing { nlri, path, verdict: self.judge(nlri, path).map(|()| false) })
    }

    /// The paths that a peer has been sent and that are `wanted`, with their attributes as they came in.
    pub fn advertised(&self, peer: PeerId, wanted: impl Fn(&Nlri, &Path) -> bool) -> impl Iterator<Item = Listing<'_>> {
        let exports = self.links.get(&peer).map(|link| &link.export).into_iter();
        let slots = exports.flat_map(|export| export.advertised.iter().map(|slot| (slot, &export.view.tags)));
        slots.filter_map(move |(slot, tags)| {
            let route = self.table.rib.route(slot)?;
            let path = self.table.choose(route, tags).filter(|path| wanted(&route.nlri, path))?;
            Some(Listing { nlri: &route.nlri, path, verdict: Ok(true) })
        })
    }

    /// Counts a peer's routes.
    pub fn tally(&self, peer: PeerId, family: Family) -> Tally {
        let advertised = self.links.get(&peer).map_or(0, |link| match family {
            Family::RT_CONSTRAINT => link.export.asked.len(),
            _ => self.table.rib.count(&link.export.advertised, family),
        });
        Tally { rejected: self.rejected.count(self.rejected.slots_from(peer), family), advertised }
    }

    /// How many routes wait to be looked at for a peer.
    pub fn pending(&self, peer: PeerId) -> usize {
        self.links.get(&peer).map_or(0, |link| link.export.pending.len() as usize)
    }

    /// How often a route could not be put into a form that the peer's session takes.
    pub fn unsendable(&self, peer: PeerId) -> u64 {
        self.links.get(&peer).map_or(0, |link| link.export.unsendable)
    }
}
