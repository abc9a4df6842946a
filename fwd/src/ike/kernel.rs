//! What an IKE daemon leaves in the kernel, as plain values, and the little that the forwarder asks of it in return.

use std::io;
use std::net::{IpAddr, SocketAddr};

use stitch_shared::auth::Secret;
use stitch_shared::ipsec::Suite;

use super::Selector;

/// The kernel's IPsec tables. Only what has an interface ID is shown, and only ESP.
pub trait Kernel {
    /// Every SA that has keys.
    fn states(&self) -> io::Result<Vec<State>>;

    /// Every policy that asks for one ESP tunnel.
    fn policies(&self) -> io::Result<Vec<Policy>>;

    /// Moves the kernel's sequence number in that `direction` to its end, so that the kernel can never again send or
    /// receive on the SA. Returns the SA as it then is.
    fn retire(&self, state: &State, direction: Direction) -> io::Result<State>;

    /// Sets what an SA has carried.
    fn report(&self, state: &State, carried: Amount) -> io::Result<()>;

    /// Tells the daemon that an SA is to be replaced, or deletes it too if the expiry `is_hard`.
    fn expire(&self, state: &State, is_hard: bool) -> io::Result<()>;
}

/// Which way an SA carries packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// To this node.
    In,
    /// From it.
    Out,
}

/// So much traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Amount {
    /// Of clients' packets.
    pub octets: u64,
    /// Their number.
    pub packets: u64,
}

impl Amount {
    /// Whether it has come to either part of `limit`.
    pub fn reaches(self, limit: Self) -> bool {
        self.octets >= limit.octets || self.packets >= limit.packets
    }
}

/// What ties an SA to its policies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tunnel {
    /// The interface ID, which the daemon's config gives to one peer's SAs.
    pub if_id: u32,
    /// The daemon's number for the traffic selectors. It stays over a rekey.
    pub reqid: u32,
    /// The outer source.
    pub source: IpAddr,
    /// The outer destination.
    pub destination: IpAddr,
}

/// An SA.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct State {
    /// Whose it is.
    pub tunnel: Tunnel,
    /// Its SPI.
    pub spi: u32,
    /// Its source and destination ports, if it travels in UDP.
    pub ports: Option<[u16; 2]>,
    /// Its algorithms and its keying material, or what it has that the forwarder cannot do.
    pub keys: Result<(Suite, Secret), String>,
    /// The kernel's sequence numbers.
    pub counters: Counters,
    /// What it has carried.
    pub carried: Amount,
    /// What it may carry until a rekey, and at most.
    pub limits: [Amount; 2],
    /// When it was added, in seconds since 1970.
    pub added: u64,
}

/// The kernel's sequence numbers for an SA.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// The last that it has sent.
    pub sent: u64,
    /// The highest that it has taken.
    pub received: u64,
    /// Whether they have 64 bits.
    pub esn: bool,
    /// The size of its replay window, and the words that hold it, unless it has the short form.
    pub window: Option<[u32; 2]>,
}

impl Counters {
    /// The highest that there is.
    pub fn last(&self) -> u64 {
        if self.esn { u64::MAX } else { u32::MAX.into() }
    }

    /// The one that counts in `direction`.
    pub fn of(&self, direction: Direction) -> u64 {
        if direction == Direction::In { self.received } else { self.sent }
    }

    /// What [`Kernel::retire`] makes of them.
    pub fn retired(self, direction: Direction) -> Self {
        match direction {
            Direction::In => Self { received: self.last(), ..self },
            Direction::Out => Self { sent: self.last(), ..self },
        }
    }
}

impl State {
    /// This node's end and the peer's. Bare ESP has port 0.
    pub fn ends(&self, direction: Direction) -> [SocketAddr; 2] {
        let [from, to] = self.ports.unwrap_or_default();
        let (source, destination) = ((self.tunnel.source, from).into(), (self.tunnel.destination, to).into());
        if direction == Direction::Out { [source, destination] } else { [destination, source] }
    }
}

/// One pair of traffic selectors.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    /// The SAs that it is for.
    pub tunnel: Tunnel,
    /// Their direction.
    pub direction: Direction,
    /// The one among them to send on, or 0 for any.
    pub spi: u32,
    /// The packets.
    pub selector: Selector,
}
