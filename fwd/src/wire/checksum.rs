//! The Internet checksum (RFC 1071).

/// A one's-complement sum in progress. It adds little-endian words, which RFC 1071 §2(B) allows, and swaps at the end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sum(u64);

impl Sum {
    /// Adds `bytes`, which must start at an even offset of the message.
    #[inline(always)]
    #[must_use]
    pub fn bytes(self, bytes: &[u8]) -> Self {
        let (words, rest) = bytes.as_chunks();
        let words: u64 = words.iter().map(|word| u64::from(u32::from_le_bytes(*word))).sum();
        let rest = rest.iter().rev().fold(0, |word, &octet| word << 8 | u64::from(octet));
        Self(self.0 + words + rest)
    }

    /// Adds one 16-bit field.
    #[inline(always)]
    #[must_use]
    pub fn word(self, word: u16) -> Self {
        Self(self.0 + u64::from(word.swap_bytes()))
    }

    /// The pseudo-header of UDP, TCP and ICMPv6. `addresses` is the source followed by the destination.
    #[inline(always)]
    pub fn pseudo_header(addresses: &[u8], protocol: u8, length: u16) -> Self {
        Self::default().bytes(addresses).word(protocol.into()).word(length)
    }

    /// The sum in 16 bits, which is what a NIC wants to find in a checksum field that it is to finish.
    #[inline(always)]
    pub fn fold(self) -> u16 {
        // Adding a number to its own halves swapped leaves their sum, carry included, in the upper half.
        let half = (self.0.wrapping_add(self.0.rotate_left(32)) >> 32) as u32;
        ((half.wrapping_add(half.rotate_left(16)) >> 16) as u16).swap_bytes()
    }

    /// The value of the checksum field, given the sum of everything else.
    #[inline(always)]
    pub fn finish(self) -> u16 {
        !self.fold()
    }

    /// As [`Sum::finish`], for UDP, where zero would mean "none".
    pub fn finish_udp(self) -> u16 {
        Some(self.finish()).filter(|&sum| sum != 0).unwrap_or(u16::MAX)
    }

    /// Whether a message that includes its checksum field is intact.
    #[inline(always)]
    pub fn is_valid(self) -> bool {
        self.fold() == u16::MAX
    }
}
