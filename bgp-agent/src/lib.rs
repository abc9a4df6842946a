//! Stitch's BGP agent. It advertises an edge or a gateway, learns the others from its peers, and hands them to the
//! forwarder. Or, as a route reflector, it passes routes on between them.
//!
//! ```text
//! peers <-> wire <-> session -> rib -> resolve (gateway), overlay (edge) -> feed <-> ring <-> stitch-fwd
//!                       ^        '--> reflect                 |              |
//!                       |---------------'                     v              |
//!                       '-------------------------------- originate <--------'
//! ```
//!
//! The codec, the session machine, the RIB, the two resolvers, origination and the reflector do no I/O. `agent` joins
//! them to sockets and signals.

mod agent;
pub mod cli;
mod decode;
mod feed;
pub mod originate;
pub mod overlay;
pub mod reflect;
pub mod resolve;
pub mod rib;
pub mod session;
mod transport;
mod web;
pub mod wire;
