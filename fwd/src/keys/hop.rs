//! The derived HMAC keys of one neighbour.

use std::sync::Arc;

use stitch_shared::id::NodeId;
use stitch_shared::ipsec::Offer;

use super::generation::Direction;
use super::{Chain, Keyring, Keys};
use crate::Nanos;
use crate::mac::{HopKeys, Key};
use crate::tables::Credentials;

struct Pair {
    send: Arc<Key>,
    receive: Arc<Key>,
}

impl Keys for Pair {
    fn take_heard(&self) -> bool {
        self.receive.heard.take()
    }

    fn is(&self, other: &Self) -> bool {
        self.receive == other.receive
    }
}

/// A neighbour's chain, and the credentials that it comes to.
#[derive(Default)]
pub struct HopChain {
    chain: Chain<Pair>,
    keys: Option<Arc<HopKeys>>,
}

impl HopChain {
    /// Follows a new generation of either node. An offer that gives no key leaves the earlier ones in force.
    /// Returns whether there are new keys.
    pub fn follow(&mut self, keyring: &mut Keyring, neighbor: NodeId, offer: &Offer) -> bool {
        let has_new = self.chain.follow(keyring, offer, |keyring, offer| {
            let shared = keyring.current.agree(neighbor, offer).ok()?;
            let key = |direction| Arc::new(Key::derived(shared.hop(direction), keyring.rekeys));
            Some(Pair { send: key(Direction::Send), receive: key(Direction::Receive) })
        });
        if has_new {
            self.rebuild();
        }
        has_new
    }

    /// See [`Chain::review`].
    pub fn review(&mut self, now: Nanos) -> bool {
        self.chain.review(now) && self.rebuild()
    }

    /// Whether [`HopChain::review`] has nothing left to find.
    pub fn is_settled(&self) -> bool {
        self.chain.is_settled()
    }

    /// They stay the very same until the keys change.
    pub fn credentials(&self) -> Credentials {
        self.keys.clone().map_or(Credentials::Missing, Credentials::Keys)
    }

    fn rebuild(&mut self) -> bool {
        let Some(sending) = self.chain.sending() else { return false };
        let next = self.chain.unproven().filter(|next| !next.is(sending)).map(|next| next.send.clone());
        let keys = HopKeys::derived(sending.send.clone(), next, self.chain.all().map(|pair| pair.receive.clone()));
        self.keys.as_deref() != Some(&keys) && {
            self.keys = Some(Arc::new(keys));
            true
        }
    }
}
