//! Every route that the peers have announced, whatever policy makes of it, so that a new config needs no resend.
//!
//! A change costs in proportion to the paths of that route, and a peer's loss in proportion to that peer's routes.
//! A route's key is stored once and its attributes are interned; all else refers to it by a slot number.

mod best;
mod interner;

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use hashbrown::HashTable;
use interner::Interner;
use slab::Slab;
use smallvec::SmallVec;

use crate::wire::{Attributes, Nlri};

/// Names a configured peer. A number is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PeerId(pub u32);

/// What route selection needs to know of an established peer.
#[derive(Clone, Copy, Debug)]
pub struct Source {
    /// Its address.
    pub address: IpAddr,
    /// Its BGP identifier.
    pub router_id: Ipv4Addr,
    /// It is in another AS.
    pub external: bool,
}

/// What one peer says about a route.
#[derive(Clone, Debug)]
pub struct Path {
    /// Who says it.
    pub peer: PeerId,
    /// What it says.
    pub attributes: Arc<Attributes>,
}

struct Route {
    nlri: Nlri,
    /// At most one per peer, and never none.
    paths: SmallVec<[Path; 1]>,
}

struct Neighbor {
    source: Source,
    slots: HashSet<u32>,
}

/// The routing information base.
#[derive(Default)]
pub struct Rib {
    routes: Slab<Route>,
    /// Slots of `routes`, by the hash of their key. Peers choose the keys, so the hash is keyed.
    index: HashTable<u32>,
    hasher: RandomState,
    neighbors: HashMap<PeerId, Neighbor>,
    interner: Interner,
}

impl Rib {
    /// Admits a peer whose session has come up.
    pub fn add_peer(&mut self, peer: PeerId, source: Source) {
        self.neighbors.entry(peer).or_insert(Neighbor { source, slots: HashSet::new() });
    }

    /// Forgets a peer, and returns what it had announced.
    pub fn remove_peer(&mut self, peer: PeerId) -> Vec<(Nlri, Arc<Attributes>)> {
        let slots = self.neighbors.remove(&peer).map(|neighbor| neighbor.slots).unwrap_or_default();
        slots.into_iter().filter_map(|slot| self.remove_path(slot, peer)).collect()
    }

    /// The one shared copy of these attributes.
    pub fn intern(&mut self, attributes: Attributes) -> Arc<Attributes> {
        self.interner.intern(attributes)
    }

    /// Stores a path from a peer that has been added, and returns the one that it replaces.
    pub fn announce(&mut self, nlri: Nlri, path: Path) -> Option<Arc<Attributes>> {
        let slot = self.slot(&nlri);
        let neighbor = self.neighbors.get_mut(&path.peer)?;
        let slot = slot.unwrap_or_else(|| {
            let slot = self.routes.insert(Route { nlri, paths: SmallVec::new() });
            let slot = u32::try_from(slot).expect("memory runs out before slots do");
            let rehash = |&slot: &u32| self.hasher.hash_one(self.routes[slot as usize].nlri);
            self.index.insert_unique(self.hasher.hash_one(nlri), slot, rehash);
            slot
        });
        let paths = &mut self.routes[slot as usize].paths;
        if let Some(old) = paths.iter_mut().find(|old| old.peer == path.peer) {
            self.interner.note_release();
            return Some(std::mem::replace(old, path).attributes);
        }
        paths.push(path);
        neighbor.slots.insert(slot);
        None
    }

    /// Removes a peer's path, and returns it.
    pub fn withdraw(&mut self, nlri: &Nlri, peer: PeerId) -> Option<Arc<Attributes>> {
        let slot = self.slot(nlri)?;
        self.neighbors.get_mut(&peer)?.slots.take(&slot)?;
        self.remove_path(slot, peer).map(|(_, attributes)| attributes)
    }

    /// The paths of one route.
    pub fn paths(&self, nlri: &Nlri) -> &[Path] {
        self.slot(nlri).map_or(&[], |slot| &self.routes[slot as usize].paths)
    }

    /// The most preferred of a route's paths that are `eligible`.
    pub fn best(&self, nlri: &Nlri, eligible: impl Fn(&Path) -> bool) -> Option<&Path> {
        let paths = self.paths(nlri).iter().filter(|path| eligible(path));
        best::select(paths.map(|path| (path, &self.neighbors[&path.peer].source)).collect())
    }

    /// Every path, in no order.
    pub fn iter(&self) -> impl Iterator<Item = (&Nlri, &Path)> {
        self.routes.iter().flat_map(|(_, route)| route.paths.iter().map(|path| (&route.nlri, path)))
    }

    /// How many routes a peer has announced.
    pub fn routes_from(&self, peer: PeerId) -> usize {
        self.neighbors.get(&peer).map_or(0, |neighbor| neighbor.slots.len())
    }

    fn slot(&self, nlri: &Nlri) -> Option<u32> {
        self.index.find(self.hasher.hash_one(nlri), |&slot| self.routes[slot as usize].nlri == *nlri).copied()
    }

    fn remove_path(&mut self, slot: u32, peer: PeerId) -> Option<(Nlri, Arc<Attributes>)> {
        let Route { nlri, paths } = &mut self.routes[slot as usize];
        let (nlri, path) = (*nlri, paths.swap_remove(paths.iter().position(|path| path.peer == peer)?));
        if paths.is_empty() {
            self.routes.remove(slot as usize);
            if let Ok(entry) = self.index.find_entry(self.hasher.hash_one(nlri), |&other| other == slot) {
                entry.remove();
            }
        }
        self.interner.note_release();
        Some((nlri, path.attributes))
    }
}
