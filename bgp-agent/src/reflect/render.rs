//! Turns routes into UPDATEs, once for all the peers that share a view.
//!
//! The slots are cut into pages, and a peer is served the routes that it waits for in one page at a time. So peers that
//! wait for the same changes ask for the same sets, even when they read at different speeds.

use std::collections::{BTreeMap, HashMap};
use std::net::Ipv4Addr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::table::Table;
use super::view::{Manner, View};
use crate::rib::{Path, PeerId, Slot, Slots, Source};
use crate::wire::{Announcement, Attributes, Family, Message, Nlri, OpaqueAttribute};

const PAGE: Slot = 2048;
/// A rendering ends with the set of attributes that takes it past this many octets.
const MAX_RENDERING: usize = 64 * 1024;
const MAX_CACHED: usize = 8 << 20;

pub fn page_of(slot: Slot) -> RangeInclusive<Slot> {
    slot & !(PAGE - 1)..=slot | (PAGE - 1)
}

/// What the reflector goes by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Speaker {
    pub asn: u32,
    pub router_id: Ipv4Addr,
    pub cluster_id: Ipv4Addr,
}

/// What a view makes of some routes.
#[derive(Default)]
pub struct Rendering {
    /// The routes that it deals with. Those that are in no part must not stay advertised.
    pub done: Slots,
    /// By the peer that the paths came from, which is not sent them.
    pub parts: BTreeMap<PeerId, Part>,
    /// The routes of all parts.
    pub offered: Slots,
    /// Routes that do not fit into a message, or whose next hop the peer cannot take.
    pub unsendable: u64,
}

#[derive(Default)]
pub struct Part {
    pub slots: Slots,
    pub octets: Vec<u8>,
}

/// Routes that can share a message.
struct Group<'a> {
    family: Family,
    path: &'a Path,
    slots: Vec<Slot>,
    nlri: Vec<Nlri>,
}

pub struct Renderer<'a> {
    pub table: &'a Table,
    pub speaker: Speaker,
    /// Whether a peer is internal and not a client.
    pub is_meshed: &'a dyn Fn(PeerId) -> bool,
}

impl Renderer<'_> {
    fn render(&self, view: &View, slots: &Slots) -> Rendering {
        let mut rendering = Rendering { done: slots.clone(), ..Rendering::default() };
        let mut len = 0;
        for Group { family, path, slots, nlri } in self.group(view, slots) {
            if len > MAX_RENDERING {
                slots.into_iter().for_each(|slot| _ = rendering.done.remove(slot));
                continue;
            }
            let Some(attributes) = self.pass_on(path, &view.manner) else { continue };
            let part = rendering.parts.entry(path.peer).or_default();
            let before = part.octets.len();
            let sendable =
                !family.needs_extended_next_hop(attributes.next_hop) || view.manner.ipv6_next_hops.contains(&family);
            let update = Message::Update(Announcement { attributes, nlri }.into());
            if sendable && update.encode(view.manner.dialect, &mut part.octets).is_ok() {
                len += part.octets.len() - before;
                part.slots.extend(&slots);
                rendering.offered.extend(slots);
            } else {
                rendering.unsendable += slots.len() as u64;
            }
        }
        rendering
    }

    fn group(&self, view: &View, slots: &Slots) -> Vec<Group<'_>> {
        let key = |family: Family, path: &Path| (family, path.peer, Arc::as_ptr(&path.attributes));
        let (mut groups, mut index) = (Vec::new(), HashMap::new());
        let mut last = None;
        for (slot, route) in slots.iter().filter_map(|slot| Some((slot, self.table.rib.route(slot)?))) {
            let family = route.nlri.family();
            let (path, group) = match (&route.paths[..], last) {
                // Neighbouring slots were mostly filled by one UPDATE.
                ([only], Some((same, group))) if key(family, only) == same => (only, group),
                _ => {
                    let Some(path) = self.table.choose(route, &view.tags) else { continue };
                    let group = *index.entry(key(family, path)).or_insert_with(|| {
                        groups.push(Group { family, path, slots: Vec::new(), nlri: Vec::new() });
                        groups.len() - 1
                    });
                    last = Some((key(family, path), group));
                    (path, group)
                }
            };
            groups[group].slots.push(slot);
            groups[group].nlri.push(route.nlri.with_label(path.label));
        }
        groups
    }

    /// The attributes with which a path goes out, if it does. The next hop always stays: a reflector forwards nothing.
    fn pass_on(&self, path: &Path, to: &Manner) -> Option<Attributes> {
        let &Source { router_id, external, .. } = self.table.rib.source(path.peer)?;
        // RFC 4456 §6.
        if (to.meshed && (self.is_meshed)(path.peer)) || !path.attributes.may_pass(to.dialect.external) {
            return None;
        }

        let mut attributes = Attributes::clone(&path.attributes);
        attributes.unknown.iter_mut().for_each(OpaqueAttribute::set_partial);
        if to.dialect.external {
            // Another AS's MED goes no further (RFC 4271 §5.1.4).
            attributes.med.take_if(|_| attributes.as_path.hops() > 0);
            attributes.extended_communities.retain(|community| community.is_transitive());
            attributes.as_path.prepend(self.speaker.asn);
        } else {
            attributes.local_pref.get_or_insert(Attributes::DEFAULT_LOCAL_PREF);
            if !external {
                attributes.originator_id.get_or_insert(router_id);
                attributes.cluster_list.insert(0, self.speaker.cluster_id);
            }
        }
        Some(attributes)
    }
}

/// Renderings that other peers may yet ask for.
#[derive(Default)]
pub struct Cache {
    /// By the first slot asked for, and the address of the view.
    entries: BTreeMap<(Slot, usize), Entry>,
    /// Roughly the octets stored since it was last empty.
    weight: usize,
}

struct Entry {
    /// Keeps the address from being used again.
    _view: Arc<View>,
    asked: Slots,
    rendering: Rendering,
}

impl Cache {
    /// Renders some or all of `slots`, which lie in one page.
    pub fn render(&mut self, renderer: &Renderer<'_>, view: &Arc<View>, slots: Slots) -> &Rendering {
        let key = (slots.min().unwrap_or_default(), Arc::as_ptr(view).addr());
        if self.entries.get(&key).is_none_or(|entry| entry.asked != slots) {
            if self.weight > MAX_CACHED {
                self.clear();
            }
            let rendering = renderer.render(view, &slots);
            self.weight += rendering.parts.values().map(|part| 256 + part.octets.capacity()).sum::<usize>();
            self.weight += 512 + 8 * slots.len() as usize;
            self.entries.insert(key, Entry { _view: Arc::clone(view), asked: slots, rendering });
        }
        &self.entries[&key].rendering
    }

    /// Drops whatever was made from the pages of these routes.
    pub fn invalidate(&mut self, changed: &Slots) {
        let mut next = changed.min();
        while let Some((first, last)) = next.map(|slot| page_of(slot).into_inner()) {
            self.entries.extract_if((first, 0)..=(last, usize::MAX), |_, _| true).for_each(drop);
            next = last.checked_add(1).and_then(|after| changed.range(after..).next());
        }
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }
}
