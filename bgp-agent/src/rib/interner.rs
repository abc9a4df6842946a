//! One copy of each distinct set of attributes.
//!
//! Anyone may hold a copy for a while, such as a peer's outbox or a reply on its way out, so nothing is freed at the
//! moment of release. Unused sets are collected once enough has happened to pay for the scan.

use std::collections::HashSet;
use std::sync::Arc;

use crate::wire::Attributes;

const MIN_RELEASES: usize = 1024;

#[derive(Default)]
pub struct Interner {
    sets: HashSet<Arc<Attributes>>,
    /// Since the last collection. Each may have left one set unused.
    releases: usize,
}

impl Interner {
    pub fn intern(&mut self, attributes: Attributes) -> Arc<Attributes> {
        if let Some(shared) = self.sets.get(&attributes) {
            return Arc::clone(shared);
        }
        let shared = Arc::new(attributes);
        self.sets.insert(Arc::clone(&shared));
        shared
    }

    /// A path has let go of its attributes.
    pub fn note_release(&mut self) {
        self.releases += 1;
        if self.releases > MIN_RELEASES.max(self.sets.capacity() / 2) {
            self.releases = 0;
            self.sets.retain(|set| Arc::strong_count(set) > 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sets_are_shared_while_in_use_and_collected_after() {
        let with_med = |med| Attributes { med: Some(med), ..Attributes::new([10, 0, 0, 1].into()) };
        let mut interner = Interner::default();
        let kept = interner.intern(with_med(0));
        for med in 1..20_000 {
            interner.intern(with_med(med));
            interner.note_release();
            assert!(interner.sets.len() <= 2 * MIN_RELEASES);
        }
        assert!(Arc::ptr_eq(&kept, &interner.intern(with_med(0))));
    }
}
