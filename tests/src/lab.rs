//! Drives `scripts/lab` with the programs of this build. The caller must have a `/run` of its own.

use std::process::Command;

use serde_json::Value;

use crate::daemon::{program, stdout};
use crate::namespace::Namespace;

/// Where a running lab has its configs, certificates and process IDs.
pub const STATE: &str = "/run/stitch-lab";

/// The script, with these arguments.
pub fn command(words: &str) -> Command {
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/lab"));
    command.args(words.split_whitespace()).env("STITCH_PROGRAMS", program("stitch-fwd").parent().unwrap());
    command
}

/// Runs it, which must succeed, and returns what it printed.
#[track_caller]
pub fn lab(words: &str) -> String {
    stdout(command(words).output().unwrap())
}

/// The same with `--json`.
#[track_caller]
pub fn ask(words: &str) -> Value {
    serde_json::from_str(&lab(&format!("{words} --json"))).unwrap()
}

/// A node's namespace.
pub fn node(name: &str) -> Namespace {
    Namespace::at(&format!("/run/netns/stitch-{name}"))
}

/// The packets that a node has forwarded.
pub fn forwarded(node: &str) -> u64 {
    ask(&format!("{node} show counters"))["forwarded"].as_u64().unwrap()
}
