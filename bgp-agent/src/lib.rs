//! Stitch's BGP agent. It learns SD-WAN edges and gateways from its peers, and hands them to the forwarder.
//! Or, as a route reflector, it passes routes on between them.
//!
//! ```text
//! peers <-> wire <-> session -> rib -> resolve -> feed -> ring -> stitch-fwd
//!                       ^        '--> reflect
//!                       '---------------'
//! ```
//!
//! The codec, the session machine, the RIB, the resolver and the reflector do no I/O. `agent` joins them to sockets and signals.

mod agent;
pub mod cli;
mod feed;
pub mod reflect;
pub mod resolve;
pub mod rib;
pub mod session;
mod transport;
pub mod wire;
