//! One copy of each distinct set of attributes.
//!
//! Anyone may hold a copy for a while, such as a peer's outbox or a reply on its way out, so nothing is freed at the
//! moment of release. Unused sets are collected once enough has happened to pay for the scan.

use std::sync::Arc;

use super::index::Index;
use crate::wire::Attributes;

const MIN_CHURN: usize = 1024;

#[derive(Default)]
pub struct Interner {
    sets: Index<Arc<Attributes>>,
    /// Since the last collection. Each may have left one set unused.
    churn: usize,
}

impl Interner {
    pub fn intern(&mut self, attributes: Attributes) -> Arc<Attributes> {
        let hash = self.sets.hash(&attributes);
        if let Some(shared) = self.sets.find(hash, |set| **set == attributes) {
            return Arc::clone(shared);
        }
        self.note_churn();
        let shared = Arc::new(attributes);
        self.sets.insert(hash, Arc::clone(&shared));
        shared
    }

    /// A path has let go of its attributes, or a set has been made that no path may ever take.
    pub fn note_churn(&mut self) {
        self.churn += 1;
        if self.churn > MIN_CHURN.max(self.sets.capacity() / 2) {
            self.churn = 0;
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
            interner.note_churn();
            assert!(interner.sets.len() <= 2 * MIN_CHURN);
        }
        assert!(Arc::ptr_eq(&kept, &interner.intern(with_med(0))));
    }
}
