//! Views: all that decides what a peer is sent. Peers with equal views share one, and with it the encoded UPDATEs.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use super::tags::{Tag, TagSet};
use crate::rib::PeerId;
use crate::wire::{Dialect, Family};

/// A view with more tags than this is not indexed, and is asked about every change.
const MAX_INDEXED: Tag = 32 * 1024;

#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct View {
    pub tags: TagSet,
    pub manner: Manner,
}

/// How the chosen paths are passed on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Manner {
    pub dialect: Dialect,
    /// The peer is internal and not a client.
    pub meshed: bool,
    pub ipv6_next_hops: Vec<Family>,
}

/// Who sees each tag, so that a change costs nothing for the peers that do not.
#[derive(Default)]
pub struct Audience {
    views: HashSet<Arc<View>>,
    indexed: BTreeSet<(Tag, PeerId)>,
    broad: BTreeMap<PeerId, Arc<View>>,
    /// Since unused views were last dropped.
    departures: usize,
}

impl Audience {
    /// Enters a peer, and returns the shared copy of its view.
    pub fn join(&mut self, peer: PeerId, view: View) -> Arc<View> {
        let view = self.views.get(&view).cloned().unwrap_or_else(|| Arc::new(view));
        self.views.insert(Arc::clone(&view));
        if view.tags.ranges().map(|range| range.end - range.start).sum::<Tag>() <= MAX_INDEXED {
            self.indexed.extend(view.tags.ranges().flatten().map(|tag| (tag, peer)));
        } else {
            self.broad.insert(peer, Arc::clone(&view));
        }
        view
    }

    pub fn leave(&mut self, peer: PeerId, view: &View) {
        if self.broad.remove(&peer).is_none() {
            view.tags.ranges().flatten().for_each(|tag| _ = self.indexed.remove(&(tag, peer)));
        }
        self.departures += 1;
        if self.departures > self.views.len() / 2 {
            self.departures = 0;
            self.views.retain(|view| Arc::strong_count(view) > 1);
        }
    }

    pub fn of(&self, tag: Tag) -> impl Iterator<Item = PeerId> {
        let indexed = self.indexed.range((tag, PeerId(0))..(tag + 1, PeerId(0))).map(|&(_, peer)| peer);
        indexed.chain(self.broad.iter().filter(move |(_, view)| view.tags.contains(tag)).map(|(&peer, _)| peer))
    }
}
