//! Stitch's forwarder. It knows nothing of BGP.
//!
//! | Module | Runs on | Holds |
//! |---|---|---|
//! | [`wire`], [`mac`], [`esp`], [`jacket`], [`outfit`] | any thread | packet formats, the MAC, SAs, and ready headers |
//! | [`datapath`], [`edge`] | workers | a gateway's stages and an edge's, on plain bytes |
//! | [`worker`] | workers | the loop that joins the stages to [`dpdk`] |
//! | [`tables`] | one writer, read by workers | what the stages look up |
//! | [`keys`] | the control thread | the private keys, and all that is derived from them |
//! | [`ike`] | the control thread | the SAs that an IKE daemon has put into the kernel |
//! | [`probe`] | a thread of its own | BFD, echoes and STUN |
//! | [`control`], [`host`] | the control thread | `run`: the agent, the kernel, reloads and the operator |
//! | [`tap`] | workers, and a thread for each reader | `trace` and `capture` |
//! | [`usage`] | workers, and a thread of its own | who sent how much, and IPFIX |
//! | [`replay`], [`decode`], [`capture`] | the main thread | `replay`, `generate` and `decode`, and their files |

pub mod cli;
pub mod control;
pub mod datapath;
pub mod decode;
pub mod devices;
pub mod dpdk;
pub mod drop;
pub mod edge;
pub mod esp;
pub mod host;
pub mod ike;
pub mod jacket;
pub mod keys;
pub mod mac;
pub mod outfit;
pub mod probe;
pub mod replay;
pub mod report;
pub mod stats;
pub mod tables;
pub mod tap;
pub mod usage;
pub mod wire;
pub mod worker;

mod machine;

use std::io::Write;
use std::path::Path;

pub use stitch_shared::capture;
use stitch_shared::config::Config;

use self::machine::{prefetch, prefetch_whole, release_memory};

/// Nanoseconds on a clock that never goes back.
pub type Nanos = u64;
/// One second of them.
pub const SECOND: Nanos = 1_000_000_000;
/// A thousandth of that.
pub const MILLISECOND: Nanos = 1_000_000;

fn nanos(duration: std::time::Duration) -> Nanos {
    duration.as_nanos() as Nanos
}

/// Reads a config that a forwarder can run.
fn load_config(path: &Path) -> anyhow::Result<Config> {
    let config = Config::load(path)?;
    anyhow::ensure!(
        config.node.role != stitch_shared::config::Role::Reflector,
        "{}: a reflector forwards nothing (run only stitch-bgp with this file)",
        path.display()
    );
    anyhow::ensure!(
        !config.ports.is_empty(),
        "{}: the forwarder needs a port (add a [[port]] section)",
        path.display()
    );
    Ok(config)
}

/// Writes to standard output. Unlike `print!`, it does not panic on a closed pipe.
fn print(text: impl std::fmt::Display) -> anyhow::Result<()> {
    let mut out = std::io::BufWriter::new(std::io::stdout().lock());
    write!(out, "{text}")?;
    Ok(out.flush()?)
}

#[cfg(test)]
mod testing {
    use proptest::test_runner::{Config, RngSeed};

    /// Runs the same cases every time.
    pub fn seeded(cases: u32) -> Config {
        Config { cases, rng_seed: RngSeed::Fixed(6081), failure_persistence: None, ..Config::default() }
    }
}
