//! What `stitch-fwd` and `stitch-bgp` have in common. It knows nothing of DPDK or of BGP messages.

pub mod auth;
pub mod config;
pub mod id;
pub mod state;
pub mod units;
