//! What one established peer has been sent, and what it is still owed.
//!
//! Both are sets of slots, and a route is read only at the moment when it is sent. So a peer that reads slowly, or not
//! at all, costs two bits a route however much changes meanwhile, and then gets only the latest.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::render::{Cache, Renderer, Speaker, page_of};
use super::table::Table;
use super::view::View;
use crate::rib::{PeerId, Slot, Slots};
use crate::wire::{Announcement, Attributes, Family, Membership, Message, Nlri, Update};

/// A peer's turn ends when it has been given this many octets, or this many routes have been looked at.
const TURN_OCTETS: usize = 32 * 1024;
const TURN_ROUTES: u64 = 4096;

#[derive(Default)]
pub struct Export {
    pub view: Arc<View>,
    /// The routes that the peer has from us.
    pub advertised: Slots,
    /// The routes that must be looked at again.
    pub pending: Slots,
    /// Where that goes on. It moves in a circle, so that routes which keep changing cannot starve the others.
    cursor: Slot,
    /// The families whose End-of-RIB follows when `awaited` is empty.
    ending: Vec<Family>,
    awaited: Slots,
    /// The memberships that the peer has from us.
    pub asked: BTreeSet<Membership>,
    pub unsendable: u64,
}

impl Export {
    pub fn is_idle(&self) -> bool {
        self.pending.is_empty() && self.ending.is_empty()
    }

    /// Takes a new view, and owes the peer the difference.
    pub fn adopt(&mut self, view: Arc<View>, table: &Table) {
        let old = std::mem::replace(&mut self.view, view);
        let tags = &self.view.tags;
        if old.manner != self.view.manner {
            self.pending |= table.tagged(tags) | &self.advertised;
            return;
        }
        let affected = table.tagged(&old.tags.symmetric_difference(tags));
        // A route that another of its targets still brings needs no UPDATE (RFC 4684 §6).
        let unmoved = |&slot: &Slot| {
            let chosen = |tags| Some(table.choose(table.rib.route(slot)?, tags)?.peer);
            chosen(tags) == chosen(&old.tags)
        };
        let unmoved: Slots = (&affected & &self.advertised).iter().filter(unmoved).collect();
        self.pending |= affected - unmoved;
    }

    /// Owes End-of-RIB for these families, behind all that is owed now.
    pub fn end(&mut self, families: impl IntoIterator<Item = Family>) {
        let before = self.ending.len();
        self.ending.extend(families);
        if self.ending.len() > before {
            self.awaited = self.pending.clone();
        }
    }

    /// Brings the peer's memberships from us to `wanted`. With `again`, those that it has are repeated.
    pub fn ask(&mut self, wanted: BTreeSet<Membership>, again: bool, speaker: Speaker, out: &mut Vec<u8>) {
        let mut update = Update::withdraw(self.asked.difference(&wanted).copied());
        let mut attributes = Attributes::new(speaker.router_id.into());
        if self.view.manner.dialect.external {
            attributes.as_path.prepend(speaker.asn);
        }
        let new = wanted.iter().filter(|membership| again || !self.asked.contains(membership));
        update.announced.push(Announcement { attributes, nlri: new.copied().map(Nlri::from).collect() });
        self.put(&Message::Update(update), out);
        self.asked = wanted;
    }

    /// Writes one turn's worth of what is owed.
    pub fn write(&mut self, peer: PeerId, renderer: &Renderer<'_>, cache: &mut Cache, out: &mut Vec<u8>) -> u64 {
        let (mut withdrawn, mut routes) = (Vec::new(), 0);
        while out.len() < TURN_OCTETS
            && routes < TURN_ROUTES
            && let Some(first) = self.pending.range(self.cursor..).next().or(self.pending.min())
        {
            let page = page_of(first);
            self.cursor = page.end().wrapping_add(1);
            let slots = Slots::from_sorted_iter(self.pending.range(page)).expect("a range rises");
            routes += slots.len();
            let rendering = cache.render(renderer, &self.view, slots);

            let mut announced = rendering.offered.clone();
            for (&source, part) in &rendering.parts {
                if source == peer { announced -= &part.slots } else { out.extend(&part.octets) }
            }
            let gone = (&rendering.done & &self.advertised) - &announced;
            withdrawn.extend(renderer.table.rib.keys(&gone));
            self.advertised -= gone;
            self.advertised |= announced;
            self.pending -= &rendering.done;
            self.awaited -= &rendering.done;
            self.unsendable += rendering.unsendable;
        }
        self.put(&Message::Update(Update { withdrawn, announced: Vec::new() }), out);
        if self.awaited.is_empty() {
            std::mem::take(&mut self.ending).into_iter().for_each(|family| self.put(&Message::EndOfRib(family), out));
        }
        routes
    }

    pub fn put(&self, message: &Message, out: &mut Vec<u8>) {
        message.encode(self.view.manner.dialect, out).expect("only a peer's attributes can outgrow a message");
    }
}
