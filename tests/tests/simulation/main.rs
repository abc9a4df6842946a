//! A seeded simulation of edges, gateways and reflectors on a virtual clock, with faults.
//!
//! The sessions, RIBs, resolvers, originators, reflectors and forwarders are the real ones. `speaker` and `node` stand
//! in for the agent's task, which joins those to sockets and to the real clock. A seed fixes all but the keys.
//!
//! `STITCH_SEEDS=FIRST..END` runs other seeds, each for longer; `scripts/simulate` sets it.

#![allow(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

mod audit;
mod faults;
mod node;
mod speaker;
mod system;
mod tcp;
#[allow(dead_code, unused_imports, reason = "the forwarder's own tests use the rest")]
#[path = "../../../fwd/tests/edge/world/mod.rs"]
mod world;

use std::panic::catch_unwind;

use faults::Faults;
use system::System;
use world::{Nanos, SECOND};

/// The longest that damping keeps a link out of use, and time for all else.
const HEALING: Nanos = 80 * SECOND;

fn simulate(seed: u64, storm: Nanos) {
    let (mut system, mut faults) = (System::new(seed), Faults::default());
    while system.net.now < storm {
        faults.step(&mut system);
        system.step();
    }
    faults.end(&mut system);

    while let Some(flaw) = audit::flaw(&system) {
        assert!(system.net.now < storm + HEALING, "it does not converge: {flaw}");
        system.step();
    }
    let (healed, rekeys) = (system.net.now, system.net.node(0).writer.keyring().rekeys);
    while system.net.now < healed + system::LIFETIME + SECOND {
        system.step();
    }
    assert_eq!(system.traffic.lost(healed..system.net.now - SECOND), None, "it loses packets once it has healed");
    assert!(system.net.node(0).writer.keyring().rekeys > rekeys);
    println!("seed {seed}: {} faults, healed in {} ms; {}", faults.count, (healed - storm) / 1_000_000, system.traffic);
}

/// Runs every second seed, so that two tests can share the work.
fn run(parity: u64) {
    let asked = std::env::var("STITCH_SEEDS").ok();
    let (first, end) = asked.as_deref().map_or(("0", "2"), |range| range.split_once("..").unwrap());
    let storm = if asked.is_some() { 60 * SECOND } else { 20 * SECOND };
    for seed in (first.parse().unwrap()..end.parse().unwrap()).filter(|seed| seed % 2 == parity) {
        let again = if asked.is_some() {
            format!(" (`scripts/simulate {seed}..{}` runs it again)", seed + 1)
        } else {
            String::new()
        };
        assert!(catch_unwind(|| simulate(seed, storm)).is_ok(), "seed {seed} fails{again}");
    }
}

#[test]
fn with_one_reflector() {
    run(0);
}

#[test]
fn with_two_reflectors() {
    run(1);
}
