//! Whether a peer has been sent a route, and if not, why not.

use super::tags::{self, TagSet};
use super::{Reflector, Rejection};
use crate::rib::{Path, PeerId, Slot};
use crate::wire::{Family, Nlri};

/// One path that a peer has announced.
#[derive(Clone, Copy)]
pub struct Held<'a> {
    /// Its route.
    pub nlri: &'a Nlri,
    /// The path.
    pub path: &'a Path,
    /// Its place in the table, or why it has none.
    pub slot: Result<Slot, Rejection>,
}

/// Why a peer does not have a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unseen {
    /// The route is passed on to nobody.
    Rejected(Rejection),
    /// The peer is not established.
    NoSession,
    /// Its session lacks the route's family.
    Family(Family),
    /// Its grant covers none of the route's targets.
    NotGranted,
    /// It has asked for none of them (RFC 4684).
    NotAsked,
    /// Neither it nor the route's sender is a client (RFC 4456 §6).
    Meshed,
    /// The route is still to be sent, or does not fit the session.
    Owed,
}

impl Reflector {
    /// The accepted and the rejected paths of some families: all, or those `from` one peer.
    pub fn held(&self, families: [Family; 2], from: Option<PeerId>) -> impl Iterator<Item = Held<'_>> {
        self.ribs().into_iter().zip([true, false]).flat_map(move |(rib, is_accepted)| {
            let all = rib.family(families[0]) | rib.family(families[1]);
            let slots = from.map(|peer| rib.slots_from(peer) & &all).unwrap_or(all);
            let routes = slots.into_iter().filter_map(|slot| Some((slot, rib.route(slot)?)));
            let paths = routes.flat_map(|(slot, route)| route.paths.iter().map(move |path| (slot, &route.nlri, path)));
            paths.filter(move |(.., path)| from.is_none_or(|peer| peer == path.peer)).filter_map(
                move |(slot, nlri, path)| {
                    // One that a new grant lets in is left out until it has been moved.
                    let slot = if is_accepted { Ok(slot) } else { Err(self.judge(nlri, path).err()?) };
                    Some(Held { nlri, path, slot })
                },
            )
        })
    }

    /// Whether `peer` has been sent a route.
    pub fn sight(&self, peer: PeerId, Held { nlri, path, slot }: Held<'_>) -> Result<(), Unseen> {
        let slot = slot.map_err(Unseen::Rejected)?;
        let (link, member) = self.links.get(&peer).zip(self.members.get(&peer)).ok_or(Unseen::NoSession)?;
        let family = nlri.family();
        let is_granted =
            || TagSet::from_iter(tags::granted(family, &member.grant.import)).admits(family, &path.attributes);
        match link.export.view.tags.admits(family, &path.attributes) {
            true if link.export.advertised.contains(slot) => Ok(()),
            true if member.meshed && self.members.get(&path.peer).is_some_and(|it| it.meshed) => Err(Unseen::Meshed),
            true => Err(Unseen::Owed),
            false if !link.negotiated.has(family) => Err(Unseen::Family(family)),
            false if !is_granted() => Err(Unseen::NotGranted),
            false => Err(Unseen::NotAsked),
        }
    }
}
