//! What the whole-program tests, the demo and the benchmark share.
//!
//! It knows the forwarder only as a user does, by its command line and its packets, so a fault in the forwarder's wire
//! code cannot hide behind the same fault here. Whatever goes wrong is a panic that says what was expected.
#![allow(clippy::unwrap_used)]

pub mod bgp;
pub mod browser;
pub mod daemon;
pub mod delivered;
pub mod edit;
pub mod http;
pub mod lab;
pub mod metrics;
pub mod namespace;
pub mod packet;
pub mod pcap;
pub mod server;
pub mod tools;
pub mod traffic;

use std::net::IpAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};

/// How long anything may take. It only turns a hang into a failure, so it is generous.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Asks until there is an answer.
#[track_caller]
pub fn wait_for<T>(what: &str, mut answer: impl FnMut() -> Option<T>) -> T {
    let (deadline, mut pause) = (Instant::now() + PATIENCE, Duration::from_millis(1));
    loop {
        if let Some(answer) = answer() {
            return answer;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(50));
    }
}

/// Asks until the condition holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Parses an address that is known to be one.
#[track_caller]
pub fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}
