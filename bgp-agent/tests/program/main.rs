//! The real `stitch-bgp`, with scripted peers on loopback and a ring client in place of the forwarder.

#![allow(clippy::unwrap_used, reason = "the helpers are test code too")]

mod clouds;
mod commands;
mod edge;
mod learning;
mod owner;
mod reflector;
mod reload;
mod restart;
mod rig;
mod sessions;
mod transport;
