//! How a worker finds out whether a change to the tables concerns a cached flow.
//!
//! Everything that a flow can depend on hashes to a stamp, which holds the generation of the tables that last changed
//! it. The writer sets stamps before it publishes that generation. So a flow that was right in generation G is still
//! right if none of its stamps is above G, and a change cools only the flows that share a stamp with it.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::fast::RandomState;
use stitch_shared::id::Vni;

const STAMPS: usize = 1 << 17;

/// Something that was looked up to set up a flow, whether or not it was found.
#[derive(Clone, Copy, Debug, Hash)]
pub enum Topic {
    /// Who sends from this address.
    Sender(IpAddr),
    /// Which edge of a tenant has this ID or address.
    Name(Vni, IpAddr),
    /// A tenant's settings.
    Tenant(Vni),
    /// The gateways, their links and their keys.
    Backbone,
}

/// The stamp of one [`Topic`].
#[derive(Clone, Copy, Debug)]
pub struct Stamp(u32);

/// All stamps. Workers see the writer's stores because publishing the tables releases them.
pub struct Stamps {
    generations: Box<[AtomicU64]>,
    hasher: RandomState,
}

impl Default for Stamps {
    fn default() -> Self {
        Self { generations: (0..STAMPS).map(|_| AtomicU64::new(0)).collect(), hasher: RandomState::default() }
    }
}

impl Stamps {
    /// The stamp that `topic` hashes to.
    pub fn of(&self, topic: Topic) -> Stamp {
        Stamp((self.hasher.hash_one(topic) % STAMPS as u64) as u32)
    }

    /// The last generation that changed anything with this stamp.
    #[inline(always)]
    pub fn changed_in(&self, stamp: Stamp) -> u64 {
        self.generations[stamp.0 as usize].load(Relaxed)
    }

    pub(super) fn touch(&self, topic: Topic, generation: u64) {
        self.generations[self.of(topic).0 as usize].store(generation, Relaxed);
    }
}
