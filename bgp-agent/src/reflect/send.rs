//! The way out: a change is owed to the peers that see its tag, and those with room take turns to be sent their due.

use std::collections::BTreeSet;

use stitch_shared::config::Targets;

use super::render::Renderer;
use super::tags::{self, TagSet};
use super::view::{Manner, View};
use super::{Link, Member, Reflector};
use crate::rib::{PeerId, Rib};
use crate::wire::{Family, Membership, Message, Nlri};

/// A slice of work, in routes. A turn counts as some routes even if it has none, for the write that it causes.
const SLICE: u64 = 64 * 1024;
const TURN: u64 = 256;

impl Reflector {
    pub(super) fn spread_changes(&mut self) {
        for (tag, changed) in self.table.take_changes() {
            self.cache.invalidate(&changed);
            for peer in self.audience.of(tag) {
                if let Some(link) = self.links.get_mut(&peer) {
                    link.export.pending |= &changed;
                    link.enqueue(peer, &mut self.ready);
                }
            }
        }
    }

    pub(super) fn serve_some(&mut self, mut send: impl FnMut(PeerId, &[u8]) -> bool) {
        let (mut out, mut spent) = (Vec::new(), 0);
        while spent < SLICE
            && let Some(peer) = self.ready.pop_front()
        {
            out.clear();
            spent += TURN + self.take_turn(peer, &mut out);
            let Some(link) = self.links.get_mut(&peer) else { continue };
            link.queued = false;
            link.blocked = link.blocked || !(out.is_empty() || send(peer, &out));
            if !link.export.is_idle() {
                link.enqueue(peer, &mut self.ready);
            }
        }
    }

    /// Returns how many routes it looked at.
    fn take_turn(&mut self, peer: PeerId, out: &mut Vec<u8>) -> u64 {
        let Some(link) = self.links.get_mut(&peer).filter(|link| !link.blocked) else { return 0 };
        let (member, rib) = (&self.members[&peer], &self.table.rib);
        let mut routes = 0;
        if std::mem::take(&mut link.outdated) {
            self.audience.leave(peer, &link.export.view);
            let view = self.audience.join(peer, link.view(peer, member, rib));
            link.export.adopt(view, &self.table);
            routes += (link.export.advertised.len() + link.export.view.tags.ranges().count() as u64 * 8) / 4;
        }

        let again = link.refreshes.remove(&Family::RT_CONSTRAINT);
        if (std::mem::take(&mut link.must_ask) || again) && link.negotiated.has(Family::RT_CONSTRAINT) {
            link.export.ask(memberships(self.speaker.asn, member, &self.needed), again, self.speaker, out);
        }
        for family in std::mem::take(&mut link.refreshes) {
            link.export.pending |= &link.export.advertised & rib.family(family);
        }
        link.owe_ends(out);

        let is_meshed = |source| self.members.get(&source).is_some_and(|member| member.meshed);
        let renderer = Renderer { table: &self.table, speaker: self.speaker, is_meshed: &is_meshed };
        routes + link.export.write(peer, &renderer, &mut self.cache, out)
    }
}

impl Link {
    fn view(&self, peer: PeerId, member: &Member, rib: &Rib) -> View {
        let families = || self.negotiated.families.iter().copied().filter(|&family| family != Family::RT_CONSTRAINT);
        let mut tags: TagSet = families().flat_map(|family| tags::granted(family, &member.grant.import)).collect();
        if self.negotiated.has(Family::RT_CONSTRAINT) {
            let memberships = rib.slots_from(peer) & rib.family(Family::RT_CONSTRAINT);
            let communities = |nlri| if let Nlri::Membership(it) = nlri { Some(it.communities()) } else { None };
            let asked: Vec<_> = rib.keys(&memberships).filter_map(communities).collect();
            let everything = [Membership::DEFAULT.communities()];
            let wanted = families().flat_map(|family| {
                let ranges = if family.is_constrained() { &asked[..] } else { &everything };
                ranges.iter().map(move |range| tags::span(family, range.clone()))
            });
            tags = tags.intersection(&wanted.collect());
        }
        let (dialect, ipv6_next_hops) = (self.negotiated.dialect, self.negotiated.ipv6_next_hops.clone());
        View { tags, manner: Manner { dialect, meshed: member.meshed, ipv6_next_hops } }
    }

    fn owe_ends(&mut self, out: &mut Vec<u8>) {
        // The peer may send no routes until it has this one, so it waits for nothing.
        for family in self.unended.extract_if(.., |family| *family == Family::RT_CONSTRAINT) {
            self.export.put(&Message::EndOfRib(family), out);
        }
        let complete = |family: &mut Family| !self.held && (self.memberships_by.is_none() || !family.is_constrained());
        self.export.end(self.unended.extract_if(.., complete));
    }
}

/// What a peer is asked for: all that it may send.
///
/// Memberships are not reflected. So none tells a peer of another tenant, and none can go round in circles.
fn memberships(asn: u32, member: &Member, needed: &Targets) -> BTreeSet<Membership> {
    let export = &member.grant.export;
    match if export.any && member.meshed { needed } else { export } {
        Targets { any: true, .. } => [Membership::DEFAULT].into(),
        Targets { listed, .. } => listed.iter().map(|&target| Membership::new(asn, target)).collect(),
    }
}
