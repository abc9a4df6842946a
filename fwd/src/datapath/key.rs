//! What tells flows apart: the source, the SPI and the GENEVE header without its MAC.
//!
//! The key has a fixed size, so that making, hashing and comparing one takes no loop. A short header that ends with
//! its MAC fits it whole.
//! Of any other it holds a digest, and the flow keeps the header to compare.

use std::hash::{BuildHasher, RandomState};

use crate::wire::ESP_HEADER;
use crate::wire::geneve::Shape;
use crate::wire::outer::{Address, Outer};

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
    /// Makes this the key of a packet whose header is `before_mac` and then a MAC, if the key can hold that. It is
    /// written in place, because a copy would cost as much again.
    #[inline(always)]
    pub fn set_whole(&mut self, outer: &Outer, before_mac: &[u8], mac_len: usize, esp: [u8; ESP_HEADER]) -> Option<()> {
        if before_mac.len() > BLOCKS * BLOCK {
            return None;
        }
        // The last block overlaps the others as far as it must.
        let (first, last) = (before_mac.first_chunk()?, before_mac.last_chunk()?);
        let middle = before_mac.first_chunk::<{ 2 * BLOCK }>().and_then(|two| two.last_chunk());
        for (words, block) in self.0[3..].as_chunks_mut().0.iter_mut().zip([first, middle.unwrap_or(first), last]) {
            let block = u128::from_le_bytes(*block);
            *words = [block as u64, (block >> 64) as u64];
        }
        self.set_fields(outer, before_mac.len(), mac_len, esp);
        Some(())
    }

    /// Makes this the key of a packet with any header.
    pub fn set_digest(
        &mut self,
        outer: &Outer,
        header: &[u8],
        shape: Shape,
        esp: [u8; ESP_HEADER],
        Seeds(seeds): &Seeds,
    ) {
        let parts = [&header[..shape.mac().start], &header[shape.mac().end..]];
        let words = parts.into_iter().flat_map(|part| part.as_chunks().0).map(|&word| u32::from_le_bytes(word));
        let digest = words.fold(seeds[0], |digest, word| mix(digest ^ u64::from(word), seeds[1]));
        self.0[3..].copy_from_slice(&[digest, shape.mac.into(), shape.len.into(), 0, 0, 0]);
        // No key that holds a whole header has nothing before its MAC.
        self.set_fields(outer, 0, shape.mac_len.into(), esp);
    }

    /// Adds to a digest the SPI of the AH or ESP-NULL that the packet came in.
    pub fn set_jacket(&mut self, spi: u32) {
        self.0[WORDS - 1] = spi.into();
    }

    #[inline(always)]
    fn set_fields(&mut self, outer: &Outer, before_mac: usize, mac_len: usize, esp: [u8; ESP_HEADER]) {
        let (Address([low, high]), lengths) = (outer.source, (before_mac << 8 | mac_len) as u64);
        let rest = u64::from_le_bytes(esp) << 32 | u64::from(outer.source_port) << 16 | lengths;
        self.0[..3].copy_from_slice(&[low, high, rest]);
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
