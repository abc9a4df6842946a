//! The config reader, from files to the model or to an error.

#![allow(clippy::unwrap_used)]

mod accepted;
mod files;
mod properties;
mod reflector;
mod refused;
mod transport;

use std::path::Path;

use stitch_shared::config::Config;

/// Uses every key but those that name files.
const FULL: &str = include_str!("full.toml");

const NODE: &str = "[node]\nrole = \"gateway\"\nid = \"10.255.0.1\"\n";

fn parse(text: impl AsRef<[u8]>) -> Result<Config, String> {
    Config::parse(text.as_ref(), Path::new("/etc/stitch/gw.toml")).map_err(|error| error.to_string())
}

/// `FULL` with the first `from` replaced.
#[track_caller]
fn edited(from: &str, to: &str) -> String {
    assert!(FULL.contains(from), "full.toml lacks {from}");
    FULL.replacen(from, to, 1)
}
