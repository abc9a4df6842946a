//! The long runs in the lab, which `scripts/faults` and `scripts/soak` start in namespaces of their own.
#![allow(clippy::unwrap_used)]

mod faults;
mod soak;
mod stream;

use std::process::{self, ExitCode};
use std::time::Duration;
use std::{env, fs};

use serde_json::Value;
use stitch_tests::lab::{STATE, ask, lab};
use stitch_tests::wait_until;

const EDGES: [&str; 2] = ["edge1", "edge2"];
const GATEWAYS: [&str; 3] = ["gw1", "gw2", "gw3"];

fn main() -> ExitCode {
    let arguments = Vec::from_iter(env::args().skip(1));
    let outcome = match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        // They take the lab down, which must not be somebody's own.
        _ if process::id() != 1 => Err("run scripts/faults or scripts/soak".into()),
        ["faults", ref words @ ..] => faults::run(words),
        ["soak"] => soak::run(Duration::from_mins(10)),
        ["soak", seconds] => match seconds.parse() {
            Ok(seconds @ 20..) => soak::run(Duration::from_secs(seconds)),
            _ => Err(format!("{seconds} is not a length for the soak (give at least 20 seconds)")),
        },
        _ => Err("usage: scripts/faults [WORD...] | scripts/soak [SECONDS]".into()),
    };
    outcome.map_or_else(
        |error: String| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// The nodes that have a forwarder.
fn forwarders() -> impl Iterator<Item = &'static str> {
    EDGES.into_iter().chain(GATEWAYS)
}

/// Edits a node's config, and reloads its programs.
fn reconfigure(node: &str, edit: impl FnOnce(&str) -> String) {
    let file = format!("{STATE}/{node}.toml");
    fs::write(&file, edit(&fs::read_to_string(&file).unwrap())).unwrap();
    if node != "rr" {
        lab(&format!("{node} fwd reload"));
    }
    lab(&format!("{node} bgp reload"));
}

/// Runs a trial, which says whether it has passed. If not, this prints where packets went.
fn in_a_new_lab(trial: impl FnOnce() -> bool) -> bool {
    lab("up");
    settle();
    let before = Vec::from_iter(forwarders().map(dropped));
    let passed = trial();
    for (name, before) in forwarders().zip(before).filter(|_| !passed) {
        println!("    {name} had dropped {before}, and now {}; falls: {}", dropped(name), falls(name));
    }
    lab("down");
    passed
}

/// Waits until every session and every link is up, the spare one too.
fn settle() {
    let all = |words: &str, key: &str, value: &str| {
        let rows = ask(words);
        rows.as_array().unwrap().iter().all(|row| row[key].is_null() || row[key] == value) && rows.get(0).is_some()
    };
    wait_until("the lab to settle", || {
        all("rr show peers", "state", "established")
            && forwarders().all(|name| all(&format!("{name} show bfd"), "verdict", "up"))
            && EDGES.iter().all(|name| all(&format!("{name} show paths"), "state", "up"))
    });
}

fn dropped(name: &str) -> Value {
    ask(&format!("{name} show counters"))["dropped"].take()
}

/// How often a node's links and paths have gone down.
fn falls(name: &str) -> u64 {
    let views = ["bfd", "paths"].map(|view| ask(&format!("{name} show {view}")));
    views.iter().filter_map(Value::as_array).flatten().filter_map(|row| row["falls"].as_u64()).sum()
}
