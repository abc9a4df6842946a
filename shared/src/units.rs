//! Rates and sizes, as operators write them.

use serde::{Deserialize, Serialize};

/// A token bucket: `rate-limit = { rate = "1 Mbit/s", burst = "10 kB" }`. It counts the octets of outer IP packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RateLimit {
    /// `rate`. Above zero.
    pub bits_per_second: u64,
    /// `burst`. Defaults to what the rate carries in 100 ms, and at least 16 kB.
    pub burst_octets: u64,
}
