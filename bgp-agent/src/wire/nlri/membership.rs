//! Route Target membership (RFC 4684 §4): a speaker's wish for the routes whose target starts with some bits.

use std::fmt;
use std::ops::RangeInclusive;

use stitch_shared::id::RouteTarget;

use crate::wire::octets::Reader;

const AS_BITS: u8 = 32;
const ALL_BITS: u8 = AS_BITS + 64;

/// A prefix of an origin AS and a Route Target. The bits beyond its length are zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Membership {
    origin_as: u32,
    community: [u8; 8],
    bits: u8,
}

impl Membership {
    /// Asks for every target.
    pub const DEFAULT: Self = Self { origin_as: 0, community: [0; 8], bits: 0 };

    /// Asks for one target.
    pub fn new(origin_as: u32, target: RouteTarget) -> Self {
        Self::partial(origin_as, target.community(), 64)
    }

    /// Asks for the targets that share their first `bits`, up to 64, with `community`.
    pub fn partial(origin_as: u32, community: [u8; 8], bits: u8) -> Self {
        let bits = AS_BITS + bits.min(64);
        Self { origin_as, community: (u64::from_be_bytes(community) & !free_bits(bits)).to_be_bytes(), bits }
    }

    /// The target, if it asks for exactly one.
    pub fn target(&self) -> Option<RouteTarget> {
        RouteTarget::from_community(self.community).filter(|_| self.bits == ALL_BITS)
    }

    /// The values of [`RouteTarget::community`] that it asks for, as numbers.
    pub fn communities(&self) -> RangeInclusive<u64> {
        // A small AS has two encodings, of which a `RouteTarget` keeps one. It shows once the whole AS is given.
        let target = RouteTarget::from_community(self.community).filter(|_| self.bits >= AS_BITS + 48);
        let first = u64::from_be_bytes(target.map_or(self.community, RouteTarget::community));
        first..=first | free_bits(self.bits)
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let bits = reader.u8()?;
        if bits == 0 {
            return Some(Self::DEFAULT);
        }
        let bits = bits.checked_sub(AS_BITS)?;
        Some(Self::partial(reader.u32()?, reader.padded(bits)?, bits))
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.push(self.bits);
        out.extend(self.origin_as.to_be_bytes().into_iter().chain(self.community).take(self.bits.div_ceil(8).into()));
    }
}

/// The bits of a target that a prefix of this length leaves open.
fn free_bits(bits: u8) -> u64 {
    u64::MAX.unbounded_shr(bits.saturating_sub(AS_BITS).into())
}

impl fmt::Display for Membership {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { origin_as, community, bits } = *self;
        match self.target() {
            Some(target) => write!(f, "target {target} from AS {origin_as}"),
            None if bits == 0 => f.write_str("every target"),
            None => write!(f, "targets {}/{} from AS {origin_as}", hex::encode(community), bits - AS_BITS),
        }
    }
}
