//! The keys that two nodes have derived, oldest first, and which of them to send with. This is what makes a rekey lose
//! nothing.
//!
//! A node accepts every key of the chain. The peer has installed a key before it advertises its own half, so a key is
//! safe to send with as soon as the peer is known to have *our* half: once anything has arrived under a key of that
//! generation of ours. If both rekey at once neither knows that, and a probe under the newest key breaks the tie.
//!
//! An offer whose counter has fallen is in doubt: a reflector may be behind, or the peer may have restarted with its
//! clock set back. Keys are then derived from both offers, and what the peer sends with decides.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use stitch_shared::ipsec::Offer;

use super::Keyring;
use crate::esp::ledger::Name;
use crate::{Nanos, SECOND};

/// A key that has been replaced is kept until the peer has not used it for this long.
const GRACE: Nanos = 5 * SECOND;
/// The most keys in a chain, and the most if the peer has never been heard.
const LONGEST: usize = 6;
const LONGEST_UNHEARD: usize = 3;

/// A flag that workers raise when a key has authenticated a packet.
#[derive(Debug, Default)]
pub struct Heard(AtomicBool);

impl Heard {
    /// It writes only once between two looks, so that workers can share its cache line.
    #[inline(always)]
    pub fn raise(&self) {
        if !self.0.load(Relaxed) {
            self.0.store(true, Relaxed);
        }
    }

    /// Whether it has been raised since the last call.
    pub fn take(&self) -> bool {
        self.0.swap(false, Relaxed)
    }
}

/// The keys for both directions that one pair of generations gives.
pub trait Keys {
    /// Whether they have authenticated a packet since the last call.
    fn take_heard(&self) -> bool;

    /// Whether `other` is the very same.
    fn is(&self, other: &Self) -> bool;
}

struct Link<K> {
    keys: K,
    /// Of this node.
    generation: u64,
    heard_at: Option<Nanos>,
    /// It comes from an offer in doubt.
    is_doubted: bool,
}

/// The chain.
pub struct Chain<K> {
    links: Vec<Link<K>>,
    /// The latest generation of this node that the peer is known to have.
    confirmed: Option<u64>,
    /// What the newest keys were derived from.
    basis: Name,
    /// The peer's latest offer that was not in doubt.
    trusted: Option<Offer>,
    /// Only keys in doubt are left to try, as the peer has fallen silent on the others.
    is_deserted: bool,
}

impl<K> Default for Chain<K> {
    fn default() -> Self {
        Self { links: Vec::new(), confirmed: None, basis: Name::default(), trusted: None, is_deserted: false }
    }
}

impl<K: Keys> Chain<K> {
    /// Follows a new generation of either node, with the keys that `derive` gives for the present one and an offer.
    /// Returns whether there are new keys.
    pub fn follow(
        &mut self,
        keyring: &mut Keyring,
        offer: &Offer,
        mut derive: impl FnMut(&mut Keyring, &Offer) -> Option<K>,
    ) -> bool {
        let (basis, generation) = (keyring.basis(offer), keyring.rekeys);
        if std::mem::replace(&mut self.basis, basis) == basis {
            return false;
        }
        let ahead = self.trusted.take().filter(|trusted| trusted.counter > offer.counter);
        let offers = ahead.iter().map(|ahead| (ahead, false)).chain([(offer, ahead.is_some())]);
        let mut has_new = false;
        for (offer, is_doubted) in offers {
            if let Some(keys) = derive(keyring, offer) {
                self.push(Link { keys, generation, heard_at: None, is_doubted });
                has_new = true;
            }
        }
        self.trusted = ahead.or_else(|| Some(offer.clone()));
        has_new
    }

    fn push(&mut self, mut new: Link<K>) {
        match self.links.iter().position(|link| link.keys.is(&new.keys)) {
            Some(_) if new.is_doubted => return,
            Some(index) => new = Link { is_doubted: false, ..self.links.remove(index) },
            // That they were once in use says nothing of now.
            None if new.is_doubted => _ = new.keys.take_heard(),
            None => {}
        }
        self.links.reserve_exact(1);
        self.links.push(new);
        if self.links.len() > if self.confirmed.is_some() { LONGEST } else { LONGEST_UNHEARD } {
            // The oldest goes, and not one that has yet to be heard: the peer may be just about to send with that.
            let in_use = [self.sending_index(), self.links.iter().rposition(|link| link.heard_at.is_some())];
            let oldest = (0..self.links.len()).find(|&index| !in_use.contains(&Some(index)));
            self.links.remove(oldest.unwrap_or(0));
        }
    }

    fn sending_index(&self) -> Option<usize> {
        let merit = |link: &Link<K>| (!link.is_doubted || self.is_deserted, Some(link.generation) <= self.confirmed);
        (0..self.links.len()).max_by_key(|&index| merit(&self.links[index]))
    }

    /// The keys to send with.
    pub fn sending(&self) -> Option<&K> {
        Some(&self.links[self.sending_index()?].keys)
    }

    /// The newest keys, unless the peer has used them. Probes go under these as well.
    pub fn unproven(&self) -> Option<&K> {
        self.links.last().filter(|link| link.heard_at.is_none()).map(|link| &link.keys)
    }

    /// The keys to accept, the newest first.
    pub fn all(&self) -> impl Iterator<Item = &K> {
        self.links.iter().rev().map(|link| &link.keys)
    }

    /// Whether [`Chain::review`] has nothing left to find.
    pub fn is_settled(&self) -> bool {
        self.links.len() <= 1 && self.unproven().is_none()
    }

    /// Takes note of what the workers have heard, and lets go of what is done with. Returns whether anything changed.
    pub fn review(&mut self, now: Nanos) -> bool {
        self.review_by(now, K::take_heard)
    }

    /// The same for keys that other chains may have too, whose flags the caller has therefore taken.
    pub fn review_by(&mut self, now: Nanos, was_heard: impl Fn(&K) -> bool) -> bool {
        let mut changed = false;
        for link in self.links.iter_mut().filter(|link| was_heard(&link.keys)) {
            changed |= link.heard_at.replace(now).is_none();
            self.confirmed = self.confirmed.max(Some(link.generation));
            if std::mem::take(&mut link.is_doubted) {
                (self.trusted, changed) = (None, true);
            }
        }
        let is_done = |link: &Link<K>| link.heard_at.is_none_or(|at| now - at >= GRACE);
        let is_deserted = self.links.iter().any(|link| link.is_doubted) && self.links.iter().all(is_done);
        let has_turned = std::mem::replace(&mut self.is_deserted, is_deserted) != is_deserted;
        // An older key counts as heard until a newer one is, since its packets may be on a slower path.
        let Some(proven) = self.links.iter().rposition(|link| link.heard_at.is_some()) else { return has_turned };
        if changed {
            self.links[..proven].iter_mut().for_each(|link| link.heard_at = Some(now));
        }
        changed | has_turned | (self.links.extract_if(..proven, |link| is_done(link)).count() > 0)
    }

    /// Drops the keys that have `expired`. Returns whether there were any.
    pub fn expire(&mut self, expired: impl Fn(&K) -> bool) -> bool {
        self.links.extract_if(.., |link| expired(&link.keys)).count() > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Keys for (u64, Heard) {
        fn take_heard(&self) -> bool {
            self.1.take()
        }

        fn is(&self, other: &Self) -> bool {
            self.0 == other.0
        }
    }

    #[test]
    fn a_full_chain_keeps_what_the_peer_uses_and_is_about_to() {
        let mut chain = Chain::default();
        let link =
            |name, generation| Link { keys: (name, Heard::default()), generation, heard_at: None, is_doubted: false };
        let names = |chain: &Chain<(u64, Heard)>| Vec::from_iter(chain.all().map(|keys| keys.0));
        for name in 1..=6 {
            chain.push(link(name, name));
            chain.all().next().unwrap().1.raise();
            chain.review(0);
        }
        // This node rekeys, and the peer does so just after it has heard of that.
        (7..=8).for_each(|name| chain.push(link(name, 7)));
        assert_eq!(names(&chain), [8, 7, 6, 5, 4, 3]);

        (9..=20).for_each(|name| chain.push(link(name, name)));
        assert_eq!((names(&chain), chain.sending().unwrap().0), (vec![20, 19, 18, 17, 16, 6], 6));
    }
}
