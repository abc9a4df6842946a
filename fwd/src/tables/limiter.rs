//! A token bucket that all workers share without a lock: the generic cell rate algorithm, in one atomic word.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use stitch_shared::units::RateLimit;

use crate::Nanos;

/// Time is kept in 64ths of a nanosecond, so that a small packet at 400 Gbit/s still has a fair price.
const TICKS_PER_NANO: u64 = 64;
const TICKS_PER_SECOND: u128 = 1_000_000_000 * TICKS_PER_NANO as u128;
/// Prices carry this many more bits, which the cost of a packet rounds off.
const PRICE_SHIFT: u32 = 16;
/// Far above any real cost, and low enough that sums of a few do not overflow.
const LONGEST: u128 = 1 << 60;

/// A limit on octets or on packets.
#[derive(Debug)]
pub struct Limiter {
    /// When the bucket will be full again.
    full_at: AtomicU64,
    price: u64,
    /// How long an empty bucket takes to fill.
    depth: u64,
}

impl Limiter {
    /// Counts packets: so many a second, and so many at once.
    pub fn packets((per_second, burst): (u64, u64)) -> Self {
        Self::with_price((TICKS_PER_SECOND << PRICE_SHIFT) / u128::from(per_second.max(1)), burst)
    }

    /// Counts octets.
    pub fn octets(limit: RateLimit) -> Self {
        let price = (TICKS_PER_SECOND << PRICE_SHIFT) * 8 / u128::from(limit.bits_per_second.max(1));
        Self::with_price(price, limit.burst_octets)
    }

    fn with_price(price: u128, burst: u64) -> Self {
        let mut limiter = Self { full_at: AtomicU64::new(0), price: price as u64, depth: 0 };
        limiter.depth = limiter.cost(burst);
        limiter
    }

    /// Whether this enforces the same limit as `other`.
    pub fn is_like(&self, other: &Self) -> bool {
        (self.price, self.depth) == (other.price, other.depth)
    }

    #[inline]
    fn cost(&self, units: u64) -> u64 {
        ((u128::from(units) * u128::from(self.price)) >> PRICE_SHIFT).min(LONGEST) as u64
    }

    /// Takes `units` if they are there. A full bucket admits any one packet, however small the burst.
    #[inline]
    pub fn admit(&self, now: Nanos, units: u64) -> bool {
        let (now, cost) = (now.wrapping_mul(TICKS_PER_NANO), self.cost(units));
        let taken = self.full_at.fetch_update(Relaxed, Relaxed, |full_at| {
            // Ticks wrap after nine years. Zero is a bucket that was never used, whatever the time.
            let debt = if full_at == 0 { 0 } else { (full_at.wrapping_sub(now) as i64).max(0) as u64 };
            (debt == 0 || debt + cost <= self.depth).then(|| now.wrapping_add(debt + cost))
        });
        taken.is_ok()
    }

    /// Takes `octets` from an edge's limit and its tenant's, or from neither. The edge's comes first, so that an edge that
    /// floods takes no more than its own of the tenant's.
    #[inline(always)]
    pub fn admit_both(edge: Option<&Self>, tenant: Option<&Self>, now: Nanos, octets: u64) -> bool {
        if edge.is_some_and(|edge| !edge.admit(now, octets)) {
            return false;
        }
        let admitted = tenant.is_none_or(|tenant| tenant.admit(now, octets));
        if let Some(edge) = edge.filter(|_| !admitted) {
            edge.refund(octets);
        }
        admitted
    }

    /// Gives back what [`Limiter::admit`] took for a packet that was not sent after all.
    pub fn refund(&self, units: u64) {
        self.full_at.fetch_sub(self.cost(units), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Nanos = 1_000_000_000;

    fn limiter(bits_per_second: u64, burst_octets: u64) -> Limiter {
        Limiter::octets(RateLimit { bits_per_second, burst_octets })
    }

    #[test]
    fn admits_the_burst_and_then_the_rate() {
        let limiter = limiter(1_000_000, 10_000);
        assert_eq!((0..100).filter(|_| limiter.admit(0, 1000)).count(), 10);
        assert_eq!((1..=1000).filter(|ms| limiter.admit(ms * SECOND / 1000, 1000)).count(), 125);
        assert_eq!((0..100).filter(|_| limiter.admit(3600 * SECOND, 1000)).count(), 10);
    }

    #[test]
    fn small_packets_pay_their_share_at_high_rates() {
        let limiter = limiter(100_000_000_000, 64_000);
        let admitted = (0..1_000_000).filter(|&now| limiter.admit(now, 64)).count();
        assert!((196_000..197_000).contains(&admitted), "{admitted}");
    }

    #[test]
    fn a_packet_larger_than_the_burst_passes_at_the_rate() {
        let limiter = limiter(8_000, 100);
        assert_eq!((0..100).filter(|tenth| limiter.admit(tenth * SECOND / 10, 1000)).count(), 10);
    }

    #[test]
    fn a_clock_that_steps_back_earns_nothing() {
        let limiter = limiter(8_000, 1000);
        assert!(limiter.admit(10 * SECOND, 1000));
        assert!(!limiter.admit(0, 1000));
    }

    #[test]
    fn extreme_limits_do_not_overflow() {
        assert!(limiter(u64::MAX, u64::MAX).admit(u64::MAX, 65_535));
        let slow = limiter(1, 1);
        assert!(slow.admit(u64::MAX / 2, 65_535));
        assert!(!slow.admit(u64::MAX / 2 + SECOND, 1));
    }

    #[test]
    fn workers_share_one_allowance() {
        let limiter = limiter(8_000, 50_000);
        let admitted: usize = std::thread::scope(|scope| {
            let workers: Vec<_> =
                (0..4).map(|_| scope.spawn(|| (0..50_000).filter(|_| limiter.admit(1, 1)).count())).collect();
            workers.into_iter().map(|worker| worker.join().unwrap()).sum()
        });
        assert_eq!(admitted, 50_000);
    }
}
