//! HMAC-SHA-256 of a fixed prefix and ten octets that vary, on the x86 SHA extensions.
//!
//! A round instruction takes twice as long to give its result as the CPU takes to accept the next, so two messages
//! hashed in step cost little more than one, and four a little less each. The key's pads and the prefix's
//! whole blocks are hashed in advance.
#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::array::from_fn;

use sha2::{Digest, Sha256};

use super::Mac;

const BLOCK: usize = 64;
/// The payload's length, the SPI and the sequence number.
const SUFFIX: usize = 10;

/// The eight working words, in the order that the instructions want: ABEF and CDGH.
type State = [__m128i; 2];
/// A block as sixteen words.
type Words = [__m128i; 4];

/// The compression function (FIPS 180-4 §6.2.2), on arrays with a [`State`] and [`Words`] for each lane.
///
/// As a function it would be too long for the compiler to inline, and as a loop to unroll. Either takes the lanes out
/// of the registers, and costs 40% more.
macro_rules! compress {
    ($states:expr, $blocks:expr) => {
        compress!($states, $blocks, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15)
    };
    ($states:expr, $blocks:expr, $($step:literal)*) => {{
        let (before, mut schedules) = ($states, $blocks);
        let mut states = before;
        $(
            let [k0, k1, k2, k3] = ROUND_CONSTANTS[$step].map(u32::cast_signed);
            for ([abef, cdgh], w) in states.iter_mut().zip(&mut schedules) {
                let [now, next, third, last] = [$step % 4, ($step + 1) % 4, ($step + 2) % 4, ($step + 3) % 4];
                if $step >= 4 {
                    let partial = _mm_sha256msg1_epu32(w[now], w[next]);
                    let partial = _mm_add_epi32(partial, _mm_alignr_epi8(w[last], w[third], 4));
                    w[now] = _mm_sha256msg2_epu32(partial, w[last]);
                }
                let input = _mm_add_epi32(w[now], _mm_set_epi32(k3, k2, k1, k0));
                *cdgh = _mm_sha256rnds2_epu32(*cdgh, *abef, input);
                *abef = _mm_sha256rnds2_epu32(*abef, *cdgh, _mm_shuffle_epi32(input, 0x0e));
            }
        )*
        for (state, before) in states.iter_mut().zip(before) {
            *state = [_mm_add_epi32(state[0], before[0]), _mm_add_epi32(state[1], before[1])];
        }
        states
    }};
}

/// The ten octets that end a message, in the low end of a little-endian number.
#[derive(Clone, Copy, Debug, Default)]
pub struct Suffix([u64; 2]);

impl Suffix {
    /// The suffix for an ESP packet of `len` octets that starts with `esp`.
    #[inline(always)]
    pub fn new(len: u16, esp: [u8; 8]) -> Self {
        let esp = u64::from_le_bytes(esp);
        Self([esp << 16 | u64::from(len.swap_bytes()), esp >> 48])
    }
}

/// A key and a prefix. One exists only on a CPU that has the instructions.
#[repr(C)]
pub struct Prepared {
    suffix_at: u8,
    two_blocks: bool,
    inner: State,
    outer: State,
    /// The end of the prefix, zeros for the suffix, and the padding.
    tail: [[u8; BLOCK]; 2],
}

/// Whether this CPU can run the kernel.
pub fn is_available() -> bool {
    is_x86_feature_detected!("sha") && is_x86_feature_detected!("sse4.1")
}

impl Prepared {
    /// `None` on a CPU without the instructions.
    pub fn new(key: &[u8], prefix: &[&[u8]]) -> Option<Self> {
        // SAFETY: the CPU has the features that the function is compiled for.
        is_available().then(|| unsafe { Self::absorb(key, prefix) })
    }

    /// Starts loading it into the CPU's cache.
    #[inline(always)]
    pub fn prefetch(&self) {
        crate::prefetch(&self.suffix_at);
        crate::prefetch(&self.tail[0][0]);
        crate::prefetch(&self.tail[0][BLOCK - 1]);
    }

    #[target_feature(enable = "sha,sse4.1")]
    fn absorb(key: &[u8], prefix: &[&[u8]]) -> Self {
        let mut padded = [0; BLOCK];
        match padded.get_mut(..key.len()) {
            Some(start) => start.copy_from_slice(key),
            None => padded[..32].copy_from_slice(&Sha256::digest(key)),
        }
        let [mut inner, outer] =
            compress!([initial_state(); 2], [0x36, 0x5c].map(|pad| words(&padded.map(|k| k ^ pad))));

        let mut tail = [[0; BLOCK]; 2];
        let mut len = 0;
        for &octet in prefix.iter().copied().flatten() {
            tail[0][len % BLOCK] = octet;
            len += 1;
            if len % BLOCK == 0 {
                [inner] = compress!([inner], [words(&tail[0])]);
                tail[0] = [0; BLOCK];
            }
        }
        let suffix_at = len % BLOCK;
        let two_blocks = suffix_at + SUFFIX + 1 + 8 > BLOCK;
        tail.as_flattened_mut()[suffix_at + SUFFIX] = 0x80;
        let bits = 8 * (BLOCK + len + SUFFIX) as u64;
        tail[usize::from(two_blocks)][BLOCK - 8..].copy_from_slice(&bits.to_be_bytes());
        Self { inner, outer, tail, suffix_at: suffix_at as u8, two_blocks }
    }

    /// Block `index` of the tail with `suffix` in its place.
    #[inline]
    #[target_feature(enable = "sha,sse4.1")]
    fn block(&self, index: usize, suffix: Suffix) -> Words {
        /// Read from `BLOCK - suffix_at` on, this says which octet of the suffix belongs at each place of the tail.
        static SLIDE: [u8; 3 * BLOCK] = {
            let mut slide = [0x80; 3 * BLOCK];
            let mut at = 0;
            while at < SUFFIX {
                slide[BLOCK + at] = at as u8;
                at += 1;
            }
            slide
        };
        let places = SLIDE[BLOCK - usize::from(self.suffix_at) % BLOCK + index * BLOCK..][..BLOCK].as_chunks().0;
        let suffix = _mm_set_epi64x(suffix.0[1] as i64, suffix.0[0] as i64);
        let tail = self.tail[index].as_chunks().0;
        let quarter = |at: usize| swap(_mm_or_si128(load(tail[at]), _mm_shuffle_epi8(suffix, load(places[at]))));
        [quarter(0), quarter(1), quarter(2), quarter(3)]
    }
}

/// Computes the MAC of each job, into the same place of `macs`.
pub fn run(jobs: &[(&Prepared, Suffix)], macs: &mut [Mac]) {
    // Intel's CPUs may stall where these instructions, which have only SSE encodings, meet newer ones. AMD's do not,
    // and are the ones that have SSE4a.
    if jobs.len() >= 4 && is_x86_feature_detected!("avx512vl") && is_x86_feature_detected!("sse4a") {
        // SAFETY: a `Prepared` exists, so the CPU has the SHA extensions too.
        unsafe { run_in_fours(jobs, macs) }
    } else if !jobs.is_empty() {
        // SAFETY: a `Prepared` exists, so the CPU has the features that the function is compiled for.
        unsafe { run_in_pairs(jobs, macs) }
    }
}

/// With AVX-512's 32 registers, four lanes fit.
#[target_feature(enable = "sha,avx512vl")]
fn run_in_fours(jobs: &[(&Prepared, Suffix)], macs: &mut [Mac]) {
    for (jobs, macs) in jobs.chunks(4).zip(macs.chunks_mut(4)) {
        match (<[_; 4]>::try_from(jobs), macs.first_chunk_mut()) {
            (Ok(four), Some(macs)) if jobs.iter().all(|job| job.0.two_blocks == four[0].0.two_blocks) => {
                *macs = finish(four)
            }
            _ => run_in_pairs(jobs, macs),
        }
    }
}

#[inline(never)]
#[target_feature(enable = "sha,sse4.1")]
fn run_in_pairs(jobs: &[(&Prepared, Suffix)], macs: &mut [Mac]) {
    for (jobs, macs) in jobs.chunks(2).zip(macs.chunks_mut(2)) {
        match (jobs, macs) {
            (&[a, b], [mac_a, mac_b]) if a.0.two_blocks == b.0.two_blocks => [*mac_a, *mac_b] = finish([a, b]),
            (jobs, macs) => jobs.iter().zip(macs).for_each(|(&job, mac)| [*mac] = finish([job])),
        }
    }
}

/// Hashes `N` tails of the same length in step, then the outer blocks.
#[inline]
#[target_feature(enable = "sha,sse4.1")]
fn finish<const N: usize>(jobs: [(&Prepared, Suffix); N]) -> [Mac; N] {
    let zero = _mm_setzero_si128();
    let (mut states, mut blocks) = ([[zero; 2]; N], [[zero; 4]; N]);
    for (lane, (prepared, suffix)) in jobs.into_iter().enumerate() {
        (states[lane], blocks[lane]) = (prepared.inner, prepared.block(0, suffix));
    }
    states = compress!(states, blocks);
    if jobs[0].0.two_blocks {
        for (lane, (prepared, suffix)) in jobs.into_iter().enumerate() {
            blocks[lane] = prepared.block(1, suffix);
        }
        states = compress!(states, blocks);
    }
    let padding = [_mm_set_epi32(0, 0, 0, i32::MIN), _mm_set_epi32(8 * (BLOCK as i32 + 32), 0, 0, 0)];
    for lane in 0..N {
        let [abcd, efgh] = digest(states[lane]);
        (states[lane], blocks[lane]) = (jobs[lane].0.outer, [abcd, efgh, padding[0], padding[1]]);
    }
    states = compress!(states, blocks);
    let mut macs = [Mac::default(); N];
    for lane in 0..N {
        macs[lane] = Mac::read(&store(swap(digest(states[lane])[0])));
    }
    macs
}

/// The state's words in their natural order: ABCD and EFGH.
#[inline]
#[target_feature(enable = "sha,sse4.1")]
fn digest([abef, cdgh]: State) -> [__m128i; 2] {
    [_mm_shuffle_epi32(_mm_unpackhi_epi64(cdgh, abef), 0x1b), _mm_shuffle_epi32(_mm_unpacklo_epi64(cdgh, abef), 0x1b)]
}

#[target_feature(enable = "sha,sse4.1")]
fn initial_state() -> State {
    let [a, b, c, d, e, f, g, h] = const { root_fractions::<8>(2) }.map(u32::cast_signed);
    [_mm_set_epi32(a, b, e, f), _mm_set_epi32(c, d, g, h)]
}

#[target_feature(enable = "sha,sse4.1")]
fn words(block: &[u8; BLOCK]) -> Words {
    from_fn(|at| swap(load(block.as_chunks().0[at])))
}

/// Reverses the octets of each word.
#[inline]
#[target_feature(enable = "sha,sse4.1")]
fn swap(words: __m128i) -> __m128i {
    _mm_shuffle_epi8(words, load([3, 2, 1, 0, 7, 6, 5, 4, 11, 10, 9, 8, 15, 14, 13, 12]))
}

#[inline(always)]
fn load(octets: [u8; 16]) -> __m128i {
    // SAFETY: both types are sixteen octets, of which any pattern is valid.
    unsafe { std::mem::transmute(octets) }
}

#[inline(always)]
fn store(vector: __m128i) -> [u8; 16] {
    // SAFETY: as in `load`.
    unsafe { std::mem::transmute(vector) }
}

const ROUND_CONSTANTS: [[u32; 4]; 16] = {
    let (flat, mut grouped, mut at) = (root_fractions::<64>(3), [[0; 4]; 16], 0);
    while at < 64 {
        grouped[at / 4][at % 4] = flat[at];
        at += 1;
    }
    grouped
};

/// SHA-256's constants: the first 32 bits after the point of the square or cube roots of the first `N` primes.
const fn root_fractions<const N: usize>(degree: u32) -> [u32; N] {
    let (mut fractions, mut found, mut candidate) = ([0; N], 0, 2u128);
    while found < N {
        let mut divisor = 2;
        while !candidate.is_multiple_of(divisor) {
            divisor += 1;
        }
        if divisor == candidate {
            let (mut root, mut bit) = (0u128, 1 << 36);
            while bit > 0 {
                if (root | bit).pow(degree) <= candidate << (32 * degree) {
                    root |= bit;
                }
                bit >>= 1;
            }
            fractions[found] = root as u32;
            found += 1;
        }
        candidate += 1;
    }
    fractions
}
