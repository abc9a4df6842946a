//! A hash table of references to keys that are stored elsewhere.
//!
//! Each entry keeps its key's hash. Growing the table then reads no key, which for millions of routes would hold up the
//! keepalives of every session. Peers choose the keys, so the hash is keyed.

use std::hash::{BuildHasher, Hash, RandomState};

use hashbrown::HashTable;

pub struct Index<T> {
    entries: HashTable<(u32, T)>,
    hasher: RandomState,
}

impl<T> Default for Index<T> {
    fn default() -> Self {
        Self { entries: HashTable::new(), hasher: RandomState::new() }
    }
}

impl<T> Index<T> {
    pub fn hash(&self, key: &impl Hash) -> u32 {
        self.hasher.hash_one(key) as u32
    }

    pub fn find(&self, hash: u32, matches: impl Fn(&T) -> bool) -> Option<&T> {
        self.entries.find(widen(hash), |(its, entry)| *its == hash && matches(entry)).map(|(_, entry)| entry)
    }

    /// Adds an entry that is not there yet.
    pub fn insert(&mut self, hash: u32, entry: T) {
        self.entries.insert_unique(widen(hash), (hash, entry), |&(hash, _)| widen(hash));
    }

    pub fn remove(&mut self, hash: u32, matches: impl Fn(&T) -> bool) {
        if let Ok(entry) = self.entries.find_entry(widen(hash), |(_, entry)| matches(entry)) {
            entry.remove();
        }
    }

    pub fn retain(&mut self, keep: impl Fn(&T) -> bool) {
        self.entries.retain(|(_, entry)| keep(entry));
    }

    pub fn capacity(&self) -> usize {
        self.entries.capacity()
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.entries.len()
    }
}

/// The table uses both ends of a hash.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}
