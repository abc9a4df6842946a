//! What tells flows apart: the source, the SPI and the GENEVE header without its MAC.
//!
//! The key has a fixed size, so that making, hashing and comparing one takes no loop. The usual header fits it whole.
//! Of any other it holds a digest, and the flow keeps the header to compare.

use std::hash::{BuildHasher, RandomState};

use crate::wire::geneve::Shape;
use crate::wire::outer::{Address, Outer};
use crate::wire::{ESP_HEADER, octets};

const BLOCK: usize = 16;
const BLOCKS: usize = 3;
const WORDS: usize = 3 + 2 * BLOCKS;

/// A worker's secret, so that no sender can aim at another's place in the cache.
pub struct Seeds([u64; WORDS + 1]);

impl Default for Seeds {
    fn default() -> Self {
        Self(std::array::from_fn(|index| RandomState::new().hash_one(index)))
    }
}

#[derive(Clone, Copy, Debug, Default, Eq)]
pub struct FlowKey([u64; WORDS]);

impl PartialEq for FlowKey {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).fold(0, |differ, (own, other)| differ | own ^ other) == 0
    }
}

impl FlowKey {
    /// Whether a key holds all of a header with this shape: a short one that ends with its MAC.
    #[inline(always)]
    pub fn holds(shape: Shape) -> bool {
        (BLOCK..=BLOCKS * BLOCK).contains(&shape.mac.into()) && shape.mac + shape.mac_len == shape.len
    }

    /// Makes this the key of a packet. It is written in place, because a copy would cost as much again.
    #[inline(always)]
    pub fn set(&mut self, outer: &Outer, header: &[u8], shape: Shape, esp: [u8; ESP_HEADER], seeds: &Seeds) {
        let before_mac = header.get(..shape.mac.into()).filter(|_| Self::holds(shape)).unwrap_or_default();
        let (fields, blocks) = self.0.split_at_mut(3);
        let mut put = |index: usize, block: &[u8; BLOCK]| {
            let block = u128::from_le_bytes(*block);
            [blocks[2 * index], blocks[2 * index + 1]] = [block as u64, (block >> 64) as u64];
        };
        if let (Some(first), Some(last)) = (before_mac.first_chunk(), before_mac.last_chunk()) {
            // The last block overlaps the others as far as it must.
            put(0, first);
            put(1, octets(before_mac, BLOCK).unwrap_or(last));
            put(2, last);
        } else {
            blocks.copy_from_slice(&[digest(header, shape, seeds), shape.len.into(), 0, 0, 0, 0]);
        }
        let (Address([low, high]), lengths) = (outer.source, shape.mac << 6 | shape.mac_len);
        let rest = u64::from_le_bytes(esp) << 32 | u64::from(outer.source_port) << 16 | u64::from(lengths);
        fields.copy_from_slice(&[low, high, rest]);
    }

    #[inline(always)]
    pub fn hash(&self, Seeds(seeds): &Seeds) -> u64 {
        let word = |index: usize| self.0[index] ^ seeds[index];
        let pairs = mix(word(0), word(1)) ^ mix(word(2), word(3)) ^ mix(word(4), word(5)) ^ mix(word(6), word(7));
        mix(pairs ^ seeds[WORDS], word(8))
    }
}

#[inline(always)]
fn mix(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

#[inline(never)]
fn digest(header: &[u8], shape: Shape, Seeds(seeds): &Seeds) -> u64 {
    let words =
        [&header[..shape.mac().start], &header[shape.mac().end..]].into_iter().flat_map(|part| part.as_chunks().0);
    words.fold(seeds[0], |digest, &word| mix(digest ^ u64::from(u32::from_le_bytes(word)), seeds[1]))
}
