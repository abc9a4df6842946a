//! The real `stitch-bgp` with BIRD, FRR and GoBGP. Each test runs in a network namespace of its own:
//!
//! ```text
//! near site --- Stitch --- the other daemon --- far site, if that daemon is the reflector
//! 10.0.0.3    10.0.0.100       10.0.0.2         10.0.0.4
//! ```
//!
//! The sites are scripted. A daemon that is not installed fails its tests; `scripts/install test` brings all three.

#![allow(clippy::unwrap_used, reason = "the helpers are test code too")]

mod bird;
mod frr;
mod gobgp;
mod lab;
#[allow(dead_code, reason = "the other tests use the rest")]
#[path = "../program/rig.rs"]
mod rig;
mod router;
mod scenarios;
mod site;
