//! Who holds each address and port, and who waits for one.
//!
//! Thousands of edges may share one NAT address, so a look-up costs per tenant at that address, never per edge.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Bound::{Excluded, Included, Unbounded};

use stitch_shared::id::{NodeId, Vni};
use stitch_shared::state::{EdgeKey, Key, Locator};

pub const FIRST_ID: NodeId = IpAddr::V4(Ipv4Addr::UNSPECIFIED);
const LAST_ID: NodeId = IpAddr::V6(Ipv6Addr::from_bits(u128::MAX));

/// On what grounds something is held. Each ends in its own way.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tenure {
    Configured,
    /// The forwarder had it when the agent started.
    Inherited,
    Learned,
}

/// The order of the fields is that of the searches.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hold {
    address: IpAddr,
    /// A gateway has none.
    tenant: Option<Vni>,
    /// Zero holds the whole address.
    port: u16,
    id: NodeId,
    tenure: Tenure,
}

impl Hold {
    pub fn new(holder: Key, address: IpAddr, port: u16, tenure: Tenure) -> Self {
        match holder {
            Key::Edge(EdgeKey { tenant, id }) => Self { address, tenant: Some(tenant), port, id, tenure },
            Key::Gateway(id) | Key::Peer(id) => Self { address, tenant: None, port: 0, id, tenure },
            Key::Route(_) | Key::CloudPeer(_) => Self::first(address, None, 0),
        }
    }

    fn first(address: IpAddr, tenant: Option<Vni>, port: u16) -> Self {
        Self { address, tenant, port, id: FIRST_ID, tenure: Tenure::Configured }
    }

    fn holder(&self) -> Key {
        self.tenant.map_or(Key::Gateway(self.id), |tenant| Key::Edge(EdgeKey { tenant, id: self.id }))
    }
}

/// A place in the queue for a locator. The lowest has waited longest.
pub type Ticket = u64;

#[derive(Default)]
pub struct Claims {
    holds: BTreeSet<Hold>,
    waiting: BTreeSet<((IpAddr, u16), Ticket, EdgeKey)>,
}

impl Claims {
    pub fn hold(&mut self, hold: Hold) {
        self.holds.insert(hold);
    }

    /// Ends a hold, and returns those who waited for anything that it overlapped.
    pub fn release(&mut self, hold: &Hold) -> impl Iterator<Item = (Ticket, EdgeKey)> {
        self.holds.remove(hold);
        let Hold { address, port, .. } = *hold;
        let (low, high) = if port == 0 { (1, u16::MAX) } else { (port, port) };
        let lowest = EdgeKey { tenant: Vni::from_octets([0; 3]), id: FIRST_ID };
        let waiting = &self.waiting;
        [(0, 0), (low, high)]
            .into_iter()
            .flat_map(move |(low, high)| {
                waiting.range(((address, low), 0, lowest)..((address, high), Ticket::MAX, lowest))
            })
            .map(|&(_, ticket, edge)| (ticket, edge))
    }

    /// Ends every hold of this kind, and returns all who wait.
    pub fn release_all(&mut self, tenure: Tenure) -> impl Iterator<Item = (Ticket, EdgeKey)> {
        self.holds.retain(|hold| hold.tenure != tenure);
        self.waiting.iter().map(|&(_, ticket, edge)| (ticket, edge))
    }

    pub fn wait(&mut self, locator: &Locator, ticket: Ticket, edge: EdgeKey) {
        self.waiting.insert(((locator.address, locator.port), ticket, edge));
    }

    pub fn stop_waiting(&mut self, locator: &Locator, ticket: Ticket, edge: EdgeKey) {
        self.waiting.remove(&((locator.address, locator.port), ticket, edge));
    }

    /// The gateway, or the edge of another tenant, that keeps `tenant` from having `locator`.
    pub fn rival(&self, tenant: Vni, locator: &Locator) -> Option<Key> {
        let address = locator.address;
        let next = |from| self.holds.range((from, Unbounded)).next().filter(|hold| hold.address == address);
        let mut from = Included(Hold::first(address, None, 0));
        // Each round takes one tenant. If it holds the whole address, that sorts first.
        while let Some(lowest) = next(from) {
            if lowest.tenant != Some(tenant) {
                let same_port = next(Included(Hold::first(address, lowest.tenant, locator.port)));
                let mut candidates =
                    [Some(lowest), same_port].into_iter().flatten().filter(|hold| hold.tenant == lowest.tenant);
                if let Some(hold) = candidates.find(|hold| Locator { port: hold.port, ..*locator }.overlaps(locator)) {
                    return Some(hold.holder());
                }
            }
            from = Excluded(Hold { port: u16::MAX, id: LAST_ID, tenure: Tenure::Learned, ..*lowest });
        }
        None
    }

    /// Everyone who holds any part of `address` on these grounds.
    pub fn holders(&self, address: IpAddr, tenure: Tenure) -> impl Iterator<Item = Key> {
        let holds = self.holds.range(Hold::first(address, None, 0)..).take_while(move |hold| hold.address == address);
        holds.filter(move |hold| hold.tenure == tenure).map(Hold::holder)
    }
}
