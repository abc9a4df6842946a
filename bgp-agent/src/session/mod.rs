//! BGP sessions (RFC 4271 §8).
//!
//! [`Session`] is the whole protocol for one peer. It does no I/O and reads no clock: things happen to it through
//! `handle_*`, and what it wants done comes out of `poll_*`. [`Handle`] runs one over TCP or TLS.
//!
//! Its memory does not depend on how the peer behaves. UPDATEs are encoded only when the connection has taken the
//! earlier ones, and until then a later change to a route replaces the one that waits.

mod connection;
mod driver;
mod loops;
mod machine;
mod outbox;
mod status;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

pub use driver::Handle;
pub use machine::Session;
pub use status::{Counters, Error, MessageCounts, State, Status};
use stitch_shared::config::Peer;

use crate::wire::{Dialect, Family, GracefulRestart, Update};

/// A peer that has not promised End-of-RIB has sent all that it has when its UPDATEs have paused for this long.
pub const QUIET: Duration = Duration::from_secs(5);
/// With RT constraint, a peer may send End-of-RIB before our memberships have reached it, and only then its routes.
/// So its End-of-RIB takes effect this much later.
pub const EARLY_END_OF_RIB: Duration = Duration::from_secs(1);

/// The two ends of a session, as configured.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// Our AS.
    pub asn: u32,
    /// Our BGP identifier.
    pub router_id: Ipv4Addr,
    /// Our cluster, if we are a reflector.
    pub cluster_id: Option<Ipv4Addr>,
    /// The families that we offer.
    pub families: &'static [Family],
    /// How long the peer is asked to keep our routes while we restart.
    pub restart_time: Duration,
    /// The other end.
    pub peer: Peer,
    /// The LAN that the peer is on, if it is a router of an edge's site.
    pub lan: Option<Lan>,
}

/// The kernel's side of the LAN port through which a site's router is dialled.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lan {
    /// The port's twin.
    pub interface: String,
    /// The port's address.
    pub address: IpAddr,
    /// A port outside the VPN has the router's address in its subnet too, so only the interface tells the two apart.
    pub overlaps: bool,
}

/// What the two OPENs settled.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Negotiated {
    /// The peer's BGP identifier.
    pub router_id: Ipv4Addr,
    /// In seconds. Zero turns both timers off.
    pub hold_time: u16,
    /// The families that both sides offered.
    pub families: Vec<Family>,
    /// How UPDATEs are encoded.
    pub dialect: Dialect,
    /// The IPv4 families in which the peer takes IPv6 next hops.
    pub ipv6_next_hops: Vec<Family>,
    /// The peer can be asked to send its routes again.
    pub refresh: bool,
    /// What the peer says of its restarts, if both sides have graceful restart.
    pub restart: Option<GracefulRestart>,
}

impl Negotiated {
    /// Whether both sides offered `family`.
    pub fn has(&self, family: Family) -> bool {
        self.families.contains(&family)
    }
}

/// Who opened a connection. A session has at most one of each, and only one once it is established.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// We did.
    Outbound,
    /// The peer did.
    Inbound,
}

impl Direction {
    /// Both of them.
    pub const BOTH: [Self; 2] = [Self::Outbound, Self::Inbound];

    /// The other one.
    pub fn opposite(self) -> Self {
        match self {
            Self::Outbound => Self::Inbound,
            Self::Inbound => Self::Outbound,
        }
    }
}

/// What a session needs from its transport. Each must be done before the session is told of a new connection.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Start connecting to the peer, in place of any attempt under way.
    Dial,
    /// Give that attempt up.
    AbortDial,
    /// Write these last octets if the peer will take them, and close the connection.
    Close(Direction, Vec<u8>),
}

/// What a session tells the owner of the RIB.
#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    /// The session is established. It has been sent no routes yet.
    Up(Negotiated),
    /// Routes of negotiated families. Those that were malformed or had looped are among the withdrawals.
    Update(Update),
    /// The peer has sent all that it has of a negotiated family.
    EndOfRib(Family),
    /// The peer asks for the routes of a negotiated family again.
    Refresh(Family),
    /// There is room again, after [`Session::send_updates`] said that there was none.
    Writable,
    /// The session has ended. Its routes are void, unless graceful restart keeps them.
    Down(Error),
    /// Something failed, but it did not end an established session.
    Warning(Error),
}
