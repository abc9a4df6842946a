//! One worker's flows: an array that fills as they come, and a set-associative index into it.
//!
//! The index only suggests a flow; [`Flow::matches`] decides. When the array is full, new flows take the places of
//! the oldest.

use std::hash::{BuildHasher, RandomState};
use std::ops::{Index, IndexMut};

use super::BURST;
use super::flow::{Flow, FlowKey};
use crate::prefetch;

const WAYS: usize = 8;
const LINE: usize = 64;

/// A flow's place in the cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slot(u32);

/// One cache line of the index. A tag of zero is an empty way.
#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
struct Bucket {
    tags: [u32; WAYS],
    slots: [Slot; WAYS],
}

pub struct Cache {
    buckets: Box<[Bucket]>,
    flows: Vec<Flow>,
    capacity: usize,
    /// With no index the array only holds the flows of the present burst.
    indexed: bool,
    /// The next place to give away.
    hand: usize,
    burst: u64,
    /// Secret, so that no sender can aim at another's bucket.
    seeds: [u64; 4],
}

impl Cache {
    pub fn new(flows: usize) -> Self {
        let capacity = flows.max(2 * BURST);
        Self {
            buckets: vec![Bucket::default(); (2 * capacity / WAYS).next_power_of_two()].into(),
            flows: Vec::with_capacity(capacity),
            capacity,
            indexed: flows > 0,
            hand: 0,
            burst: 0,
            seeds: [0, 1, 2, 3].map(|index| RandomState::new().hash_one(index)),
        }
    }

    /// Hashes a flow's key and the parts of its header before and after the MAC, and starts loading its bucket.
    #[inline(always)]
    pub fn hash(&self, key: &FlowKey, header: [&[u8]; 2]) -> u64 {
        let mix = |a: u64, b: u64| {
            let product = u128::from(a) * u128::from(b);
            product as u64 ^ (product >> 64) as u64
        };
        let [low, high, rest] = key.words();
        let mut hash = mix(mix(low ^ self.seeds[0], high ^ self.seeds[1]) ^ rest, self.seeds[2]);
        for part in header {
            let (pairs, odd) = part.as_chunks::<8>();
            hash = pairs.iter().fold(hash, |hash, pair| mix(hash ^ u64::from_le_bytes(*pair), self.seeds[3]));
            if let Some(word) = odd.first_chunk() {
                hash = mix(hash ^ u64::from(u32::from_le_bytes(*word)), self.seeds[2]);
            }
        }
        prefetch(&self.buckets[self.place(hash).0]);
        hash
    }

    #[inline(always)]
    fn place(&self, hash: u64) -> (usize, u32) {
        (hash as usize & (self.buckets.len() - 1), (hash >> 32) as u32 | 1)
    }

    /// The flow that probably has this hash.
    #[inline(always)]
    pub fn probe(&self, hash: u64) -> Option<Slot> {
        let (bucket, tag) = self.place(hash);
        let bucket = &self.buckets[bucket];
        let ways =
            bucket.tags.iter().enumerate().fold(0u32, |ways, (way, &found)| ways | u32::from(found == tag) << way);
        bucket.slots.get(ways.trailing_zeros() as usize).copied()
    }

    /// Starts loading the part of a flow that every packet reads.
    #[inline(always)]
    pub fn prefetch(&self, slot: Slot) {
        let flow = self.flows.as_ptr().wrapping_add(slot.0 as usize).cast::<u8>();
        (0..Flow::HOT.div_ceil(LINE)).for_each(|line| prefetch(flow.wrapping_add(line * LINE)));
    }

    /// Starts a burst, and returns the number that [`Flow::burst`] must have to be safe from eviction.
    #[inline(always)]
    pub fn next_burst(&mut self) -> u64 {
        self.burst += 1;
        self.burst
    }

    /// Stores `flow` in the place of any with the same hash. Returns its place, and whether another flow was evicted.
    pub fn insert(&mut self, flow: Flow) -> (Slot, bool) {
        let hash = flow.hash;
        if let Some(slot) = self.probe(hash).filter(|&slot| self[slot].burst != self.burst) {
            self[slot] = flow;
            return (slot, false);
        }
        let (slot, evicted) = if self.flows.len() < self.capacity {
            self.flows.push(flow);
            (Slot(self.flows.len() as u32 - 1), false)
        } else {
            let slot = self.evict();
            self[slot] = flow;
            (slot, self.indexed)
        };
        if self.indexed {
            let (bucket, tag) = self.place(hash);
            let bucket = &mut self.buckets[bucket];
            let way = |wanted| bucket.tags.iter().position(|&found| found == wanted);
            let way = way(tag).or(way(0)).unwrap_or(slot.0 as usize % WAYS);
            (bucket.tags[way], bucket.slots[way]) = (tag, slot);
        }
        (slot, evicted)
    }

    fn evict(&mut self) -> Slot {
        // A burst uses at most half of the smallest cache, so this ends.
        while self.flows[self.hand].burst == self.burst {
            self.hand = (self.hand + 1) % self.capacity;
        }
        let slot = Slot(self.hand as u32);
        self.hand = (self.hand + 1) % self.capacity;
        let (bucket, tag) = self.place(self[slot].hash);
        let Bucket { tags, slots } = &mut self.buckets[bucket];
        if let Some(way) = (0..WAYS).find(|&way| (tags[way], slots[way]) == (tag, slot)) {
            tags[way] = 0;
        }
        slot
    }
}

impl Index<Slot> for Cache {
    type Output = Flow;

    #[inline(always)]
    fn index(&self, slot: Slot) -> &Flow {
        &self.flows[slot.0 as usize]
    }
}

impl IndexMut<Slot> for Cache {
    #[inline(always)]
    fn index_mut(&mut self, slot: Slot) -> &mut Flow {
        &mut self.flows[slot.0 as usize]
    }
}
