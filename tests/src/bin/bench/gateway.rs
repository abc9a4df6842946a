//! Stitch as a contender: a forwarder, and an agent that learns its edges from a BGP peer.

use std::net::SocketAddr;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use stitch_tests::bgp::{Peer, update_for, withdrawal_for};
use stitch_tests::daemon::{Daemon, program};
use stitch_tests::metrics::Metrics;
use stitch_tests::{ip, wait_until};
use tempfile::TempDir;

use crate::race::Contender;
use crate::workload::{VNI, Workload, edge_address, edge_id, looping};

pub const CHANGES_PER_SECOND: u32 = 10_000;
/// The edges that come and go. They carry no traffic.
const CHURNING: Range<u32> = 500_000..505_000;

/// Both programs.
pub struct Gateway {
    pub forwarder: Daemon,
    pub agent: Daemon,
    metrics: SocketAddr,
    _directory: TempDir,
}

impl Gateway {
    /// `config` is given the run directory.
    pub fn start(config: impl FnOnce(&Path) -> String) -> Self {
        let directory = TempDir::new().unwrap();
        let path = directory.path().join("gateway.toml");
        std::fs::write(&path, config(directory.path())).unwrap();
        let [agent, forwarder] = ["stitch-bgp", "stitch-fwd"].map(|name| Daemon::start(&program(name), &path));
        Self { metrics: forwarder.address("metrics"), forwarder, agent, _directory: directory }
    }

    pub fn scrape(&self) -> Metrics {
        Metrics::scrape(self.metrics)
    }

    /// Announces the first so many edges, and returns when the forwarder has them.
    pub fn teach(&self, edges: u32) -> Peer {
        let mut peer = Peer::connect(ip("127.0.0.2"), self.agent.address("listen"));
        peer.send(&(0..edges).flat_map(|edge| update_for(VNI, edge_id(edge), edge_address(edge))).collect::<Vec<_>>());
        peer.end_of_rib();
        wait_until("the edges", || self.scrape().sum("stitch_learned_edges") == u64::from(edges));
        peer
    }
}

/// A gateway under a workload.
pub struct Stitch {
    gateway: Gateway,
    forged: bool,
    /// What must not grow during the race: drops, or under a flood, forwarded packets.
    unwanted: u64,
    peer: Option<Peer>,
    churns: bool,
    churn: Option<Churn>,
    /// The changes that were due in its turns so far, and those that reached the forwarder.
    due: f64,
    arrived: f64,
}

struct Churn {
    stop: Arc<AtomicBool>,
    thread: JoinHandle<Peer>,
    since: Instant,
    changes_before: u64,
}

impl Stitch {
    pub fn start(workload: &Workload, capture: &Path, replay_window: u32, churns: bool) -> Self {
        let gateway = Gateway::start(|run_dir| workload.config(run_dir, &looping(capture), replay_window, ""));
        let peer = Some(gateway.teach(workload.edges));
        let mut stitch =
            Self { gateway, forged: workload.forged, unwanted: 0, peer, churns, churn: None, due: 0.0, arrived: 0.0 };
        let [before, _] = stitch.counts();
        wait_until("every flow to be set up", || stitch.counts()[0] > before + 2 * u64::from(workload.packets()));
        stitch.unwanted = stitch.counts()[1];
        stitch
    }

    /// The packets that count, and all others.
    fn counts(&self) -> [u64; 2] {
        let metrics = self.gateway.scrape();
        let forwarded = metrics.sum("stitch_forwarded_packets_total");
        if self.forged {
            [metrics.sum_where("stitch_dropped_packets_total", &[("reason", "auth_failed")]), forwarded]
        } else {
            [forwarded, metrics.sum("stitch_dropped_packets_total")]
        }
    }

    fn changes(&self) -> u64 {
        self.gateway.scrape().sum("stitch_ring_changes_total")
    }
}

impl Contender for Stitch {
    fn process(&self) -> u32 {
        self.gateway.forwarder.id()
    }

    fn count(&mut self) -> u64 {
        let [wanted, unwanted] = self.counts();
        assert_eq!(unwanted, self.unwanted, "{}", self.gateway.forwarder.show("counters"));
        wanted
    }

    fn set_running(&mut self, running: bool) {
        if let Some(Churn { stop, thread, since, changes_before }) = self.churn.take() {
            stop.store(true, Relaxed);
            self.due += since.elapsed().as_secs_f64() * f64::from(CHANGES_PER_SECOND);
            self.peer = Some(thread.join().unwrap());
            self.arrived += (self.changes() - changes_before) as f64;
            // The host may stall for a tenth of a second in any turn, the first too.
            let (due, arrived) = (self.due, self.arrived);
            assert!(
                arrived > 0.9 * due - 0.1 * f64::from(CHANGES_PER_SECOND),
                "only {arrived} of {due:.0} changes reached the forwarder in time"
            );
        } else if running && self.churns {
            let (stop, peer, changes_before) =
                (Arc::<AtomicBool>::default(), self.peer.take().unwrap(), self.changes());
            let stopped = stop.clone();
            let thread = thread::spawn(move || churn(peer, changes_before as u32, &stopped));
            self.churn = Some(Churn { stop, thread, since: Instant::now(), changes_before });
        }
    }
}

/// Announces edges at ever new ports and withdraws them, one UPDATE for each, so that every one is a change.
fn churn(mut peer: Peer, salt: u32, stop: &AtomicBool) -> Peer {
    let (started, count, mut sent) = (Instant::now(), CHURNING.len() as u32, 0);
    while !stop.load(Relaxed) {
        let due = (started.elapsed().as_secs_f64() * f64::from(CHANGES_PER_SECOND)) as u32;
        for change in sent..due {
            let edge = |step: u32| CHURNING.start + step % count;
            // Each withdrawal follows its announcement by 100 changes.
            peer.send(&match (change % 2, (change / 2).checked_sub(50)) {
                (1, Some(earlier)) => withdrawal_for(edge_id(edge(earlier))),
                _ => {
                    let (edge, port) = (edge(change / 2), 10_000 + (salt + change) % 50_000);
                    update_for(VNI, edge_id(edge), SocketAddr::new(edge_address(edge).ip(), port as u16))
                }
            });
        }
        sent = due;
        thread::sleep(Duration::from_micros(200));
    }
    peer
}
