//! Stitch's BGP agent. It learns SD-WAN edges and gateways from its peers, and hands them to the forwarder.
//!
//! ```text
//! peers <-> wire <-> session -> rib -> resolve -> feed -> ring -> stitch-fwd
//! ```
//!
//! The codec, the session machine, the RIB and the resolver do no I/O. `agent` joins them to sockets and signals.

mod agent;
pub mod cli;
mod feed;
pub mod resolve;
pub mod rib;
pub mod session;
mod transport;
pub mod wire;
