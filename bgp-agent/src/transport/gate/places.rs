//! Who holds a place for a handshake, and whose goes first. No step takes more than logarithmic time.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, Ipv6Addr};

/// Places are numbered in the order in which they were taken.
pub struct Places<T> {
    taken: u64,
    holders: HashMap<u64, (IpAddr, T)>,
    /// No set is empty.
    by_source: HashMap<IpAddr, BTreeSet<u64>>,
    /// For each source, how many places it holds and its oldest. The last one goes first.
    ranking: BTreeSet<(usize, Reverse<u64>)>,
}

impl<T> Default for Places<T> {
    fn default() -> Self {
        Self { taken: 0, holders: HashMap::new(), by_source: HashMap::new(), ranking: BTreeSet::new() }
    }
}

impl<T> Places<T> {
    pub fn len(&self) -> usize {
        self.holders.len()
    }

    pub fn held_by(&self, address: IpAddr) -> usize {
        self.by_source.get(&source(address)).map_or(0, BTreeSet::len)
    }

    /// `holder` is told the number of its place.
    pub fn take(&mut self, address: IpAddr, holder: impl FnOnce(u64) -> T) {
        self.taken += 1;
        let place = self.taken;
        self.holders.insert(place, (source(address), holder(place)));
        self.change(source(address), |places| places.insert(place));
    }

    pub fn leave(&mut self, place: u64) -> Option<T> {
        let (source, holder) = self.holders.remove(&place)?;
        self.change(source, |places| places.remove(&place));
        Some(holder)
    }

    /// Frees the oldest place of the source that holds the most.
    pub fn evict(&mut self) -> Option<T> {
        let &(_, Reverse(place)) = self.ranking.last()?;
        self.leave(place)
    }

    /// Frees the oldest place of one source.
    pub fn evict_from(&mut self, address: IpAddr) -> Option<T> {
        self.leave(*self.by_source.get(&source(address))?.first()?)
    }

    fn change(&mut self, source: IpAddr, change: impl FnOnce(&mut BTreeSet<u64>) -> bool) {
        let rank = |places: &BTreeSet<u64>| Some((places.len(), Reverse(*places.first()?)));
        let mut places = self.by_source.remove(&source).unwrap_or_default();
        if let Some(old) = rank(&places) {
            self.ranking.remove(&old);
        }
        change(&mut places);
        if let Some(new) = rank(&places) {
            self.ranking.insert(new);
            self.by_source.insert(source, places);
        }
    }
}

/// One IPv6 host can use any address of its /64.
fn source(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_busiest_source_loses_its_oldest_and_a_subnet_is_one_source() {
        let mut places = Places::default();
        for address in ["192.0.2.1", "2001:db8::1", "2001:db8:0:1::1", "2001:db8::2", "2001:db8::3", "192.0.2.2"] {
            places.take(address.parse().unwrap(), |_| address);
        }
        assert_eq!(places.held_by("2001:db8::9".parse().unwrap()), 3);
        assert_eq!((places.leave(6), places.leave(6)), (Some("192.0.2.2"), None));
        let order: Vec<_> = std::iter::from_fn(|| places.evict()).collect();
        assert_eq!(order, ["2001:db8::1", "2001:db8::2", "192.0.2.1", "2001:db8:0:1::1", "2001:db8::3"]);
        assert!(places.by_source.is_empty() && places.ranking.is_empty());
    }
}
