//! Stitch's BGP agent.

#![forbid(unsafe_code)]

pub mod rib;
pub mod session;
pub mod wire;
