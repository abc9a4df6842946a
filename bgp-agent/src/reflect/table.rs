//! The accepted routes, indexed by tag, and which of them have changed.

use std::collections::BTreeMap;

use super::tags::{Tag, TagSet, tags_of};
use crate::rib::{Path, PeerId, Rib, Route, Slot, Slots};
use crate::wire::Nlri;

#[derive(Default)]
pub struct Table {
    /// Paths enter and leave it only through the table.
    pub rib: Rib,
    /// The routes that have a path with each tag.
    by_tag: BTreeMap<Tag, Slots>,
    /// The routes that may look different to those who see each tag.
    changed: BTreeMap<Tag, Slots>,
}

impl Table {
    pub fn announce(&mut self, nlri: Nlri, path: Path) {
        let Some((slot, old)) = self.rib.announce(nlri, path.clone()) else { return };
        match old {
            Some(old) if old.repeats(&path) => return,
            Some(old) => self.note_removal(slot, &nlri, &old),
            None => {}
        }
        for tag in tags_of(nlri.family(), &path.attributes) {
            self.by_tag.entry(tag).or_default().insert(slot);
        }
        self.note_change(slot, &nlri, &path);
    }

    pub fn withdraw(&mut self, nlri: &Nlri, peer: PeerId) {
        if let Some((slot, old)) = self.rib.withdraw(nlri, peer) {
            self.note_removal(slot, nlri, &old);
        }
    }

    /// Counts a peer's path as changed.
    pub fn touch(&mut self, slot: Slot, peer: PeerId) {
        if let Some((&nlri, path)) = self.rib.path(slot, peer) {
            self.note_change(slot, &nlri, &path.clone());
        }
    }

    pub fn take_changes(&mut self) -> BTreeMap<Tag, Slots> {
        std::mem::take(&mut self.changed)
    }

    /// The routes that have a path with any of these tags.
    pub fn tagged(&self, tags: &TagSet) -> Slots {
        roaring::MultiOps::union(tags.ranges().flat_map(|range| self.by_tag.range(range)).map(|(_, slots)| slots))
    }

    /// The best of a route's paths that have any of these tags. The others take no part, so they can hide nothing.
    pub fn choose<'a>(&self, route: &'a Route, tags: &TagSet) -> Option<&'a Path> {
        self.rib.best(route.paths.iter().filter(|path| tags.admits(route.nlri.family(), &path.attributes)))
    }

    fn note_removal(&mut self, slot: Slot, nlri: &Nlri, old: &Path) {
        let mut tags = tags_of(nlri.family(), &old.attributes);
        for path in self.rib.route(slot).map_or(&[][..], |route| &route.paths) {
            if tags.is_empty() {
                break;
            }
            let kept = tags_of(nlri.family(), &path.attributes);
            tags.retain(|tag| kept.binary_search(tag).is_err());
        }
        for tag in tags {
            if self.by_tag.get_mut(&tag).is_some_and(|slots| slots.remove(slot) && slots.is_empty()) {
                self.by_tag.remove(&tag);
            }
        }
        self.note_change(slot, nlri, old);
    }

    fn note_change(&mut self, slot: Slot, nlri: &Nlri, path: &Path) {
        let tags = tags_of(nlri.family(), &path.attributes);
        // A path makes no difference to anybody if a better one goes wherever it goes, as the copy from a redundant
        // reflector does. With the same neighbouring AS, the better one also strikes out all that it would by MED.
        let eclipses = |other: &Path| {
            other.peer != path.peer
                && other.attributes.as_path.neighbor() == path.attributes.as_path.neighbor()
                && tags_of(nlri.family(), &other.attributes) == tags
                && self.rib.best([path, other]).is_some_and(|best| best.peer == other.peer)
        };
        if !tags.is_empty() && !self.rib.route(slot).is_some_and(|route| route.paths.iter().any(eclipses)) {
            for tag in tags {
                self.changed.entry(tag).or_default().insert(slot);
            }
        }
    }
}
