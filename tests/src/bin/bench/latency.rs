//! The time from an UPDATE to the first packet that it lets through.
//!
//! The forwarder is busy dropping packets for an edge that it does not know. It sends into a named pipe, so the first
//! packet is timed without polling.

use std::fs::File;
use std::io::Read;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{CWD, Mode, mkfifoat};
use stitch_tests::{PATIENCE, pcap};
use tempfile::TempDir;

use crate::gateway::Gateway;
use crate::race::quantile;
use crate::workload::{VNI, Workload, edge_address, edge_id, looping};

const TRIALS: usize = 300;
/// With nothing sent for this long, a withdrawal has taken effect.
const QUIET: Duration = Duration::from_millis(30);

pub fn run(_: usize) {
    let (workload, directory) = (Workload { edges: 2, ..Workload::BASE }, TempDir::new().unwrap());
    let [capture, pipe] = ["in.pcap", "out"].map(|name| directory.path().join(name));
    pcap::write(&capture, workload.frames());
    mkfifoat(CWD, &pipe, Mode::RUSR | Mode::WUSR).unwrap();
    let device = format!("{},tx_pcap={}", looping(&capture), pipe.display());

    // Open for writing too, so that it sees no end when the driver opens the pipe anew.
    let mut pipe = File::options().read(true).write(true).open(&pipe).unwrap();
    let (sent, arrivals) = mpsc::channel();
    thread::spawn(move || while pipe.read(&mut [0; 1 << 16]).is_ok() && sent.send(Instant::now()).is_ok() {});

    let gateway = Gateway::start(|run_dir| workload.config(run_dir, &device, 0, ""));
    let mut peer = gateway.teach(1);
    let trials = (0..=TRIALS).map(|_| {
        while arrivals.recv_timeout(QUIET).is_ok() {}
        let announced = Instant::now();
        peer.announce(VNI, edge_id(1), edge_address(1));
        let first = arrivals.recv_timeout(PATIENCE).expect("a forwarded packet");
        peer.withdraw(edge_id(1));
        (first - announced).as_secs_f64() * 1e6
    });
    let times: Vec<_> = trials.skip(1).collect();
    let [median, tail] = [0.5, 0.99].map(|share| quantile(times.clone(), share));
    println!(
        "\nUPDATE to first forwarded packet, {TRIALS} trials: median {median:.0} µs, 99th percentile {tail:.0} µs"
    );
}
