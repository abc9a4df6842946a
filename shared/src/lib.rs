//! What `stitch-fwd` and `stitch-bgp` have in common. It knows nothing of DPDK or of BGP messages.

pub mod auth;
pub mod capture;
pub mod cli;
pub mod config;
pub mod control;
pub mod decode;
pub mod events;
pub mod explain;
pub mod health;
pub mod http;
pub mod id;
pub mod init;
pub mod ipsec;
pub mod log;
pub mod manual;
pub mod metrics;
pub mod outline;
pub mod ring;
mod rows;
mod serve;
pub mod socket;
pub mod state;
pub mod systemd;
pub mod table;
pub mod text;
pub mod udp;
pub mod units;
