//! Two workers, which must act as one.

use std::fs;

use rustix::thread::{CpuSet, sched_getaffinity};
use stitch_tests::daemon::Daemon;
use stitch_tests::packet::Packet;
use stitch_tests::wait_until;

use crate::lab::{Lab, isolated};
use crate::node::{AddEdge, CONFIG, Edit, NEIGHBORS, Node, assert_says, dropped, packet, packet_to};
use crate::wire::Wire;

fn cpus() -> Vec<usize> {
    let allowed = sched_getaffinity(None).unwrap();
    let cpus: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).take(2).collect();
    assert_eq!(cpus.len(), 2, "these tests need two CPUs");
    cpus
}

pub fn two_workers() -> String {
    CONFIG.after("[forwarder]", &format!("workers = {:?}", cpus()))
}

/// The packet from another UDP port, which the kernel hashes to either worker.
fn from_port(mut packet: Packet, port: u32) -> Packet {
    packet.source.set_port(10_000 + port as u16);
    packet
}

/// Numbered packets of one SA, each from its own port.
pub fn spread(packet: &Packet, count: u32) -> impl Iterator<Item = Packet> {
    (1..=count).map(|number| from_port(packet.numbered(number), number))
}

#[track_caller]
pub fn both_forwarded(forwarder: &Daemon) {
    let shares =
        || ["0", "1"].map(|n| forwarder.metrics().sum_where("stitch_forwarded_packets_total", &[("worker", n)]));
    wait_until("both workers to have forwarded", || !shares().contains(&0));
}

#[test]
fn each_worker_is_pinned_to_its_cpu() {
    isolated(|| {
        let lab = Lab::start(&two_workers());
        let threads = fs::read_dir(format!("/proc/{}/task", lab.forwarder.id())).unwrap();
        let threads: Vec<_> =
            threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("status")).ok()).collect();
        for (worker, cpu) in cpus().into_iter().enumerate() {
            let status =
                threads.iter().find(|status| status.starts_with(&format!("Name:\tworker-{worker}\n"))).unwrap();
            assert_says(status, &[&format!("Cpus_allowed_list:\t{cpu}\n")]);
        }
    });
}

#[test]
fn a_replay_window_holds_across_workers() {
    isolated(|| {
        let (lab, flow) = (Lab::start(&two_workers()), packet_to("10.0.0.2"));
        let copies = (1..=200).flat_map(|number| (0..4).map(move |copy| (number, 4 * number + copy)));
        let passed =
            lab.wire.passes(&lab.forwarder, copies.map(|(number, port)| from_port(flow.numbered(number), port)));
        assert_eq!((passed, dropped(&lab.forwarder, "replayed")), (200, 600));
        both_forwarded(&lab.forwarder);
    });
}

/// The rates are so low that only the bursts count, however long the test takes.
#[test]
fn rate_limits_of_edges_and_tenants_hold_across_workers() {
    isolated(|| {
        let config = two_workers().after("vni = 7", "rate-limit = { rate = '8 bit/s', burst = '150 kB' }");
        let config = config.after(r#""198.51.100.1""#, "rate-limit = { rate = '8 bit/s', burst = '60 kB' }");
        let lab = Lab::start(&config);
        let (limited, other) =
            (packet_to("10.0.0.2").with_ip_len(1000), packet("198.51.100.2", "10.0.0.1").with_ip_len(1000));
        assert_eq!(lab.wire.passes(&lab.forwarder, spread(&limited, 200)), 60);
        // Either may have won all the tokens, but each has asked for some.
        let metrics = lab.forwarder.metrics();
        for worker in ["0", "1"].map(|number| ("worker", number)) {
            let refused = metrics.sum_where("stitch_dropped_packets_total", &[worker, ("reason", "rate_limited")]);
            assert!(refused + metrics.sum_where("stitch_forwarded_packets_total", &[worker]) > 0);
        }
        assert_eq!(lab.wire.passes(&lab.forwarder, spread(&other, 200)), 90);
        assert_eq!(dropped(&lab.forwarder, "rate_limited"), 250);

        lab.reload(&config);
        assert_eq!(lab.wire.passes(&lab.forwarder, [other.numbered(201)]), 0, "a reload has refilled the bucket");
    });
}

#[test]
fn a_driver_with_rss_and_checksum_offload_is_asked_for_both() {
    isolated(|| {
        let config = two_workers().swap(r#""wan0""#, "'net_tap0,iface=cable'\ntwin = false").and(NEIGHBORS);
        let config = config.edge("10.0.0.6", "2001:db8:6::6", "deliver = 'geneve'");
        let node = Node::new(&config.edge("10.0.0.7", "2001:db8:7::7", "deliver = 'esp-udp'"));
        let (forwarder, wire) = (node.forwarder(), Wire::open("cable", 0));
        assert_says(&forwarder.log(), &["net_tap", "checksum offload: receive and transmit", "RSS"]);

        // `forwards` checks the sums, which over IPv6 the driver has finished.
        for flow in [packet_to("10.0.0.6"), packet("2001:db8:6::6", "10.0.0.7"), packet_to("10.0.0.2")] {
            spread(&flow, 64).for_each(|packet| _ = wire.forwards(&packet));
        }
        both_forwarded(&forwarder);
        wire.forwards(&Packet { udp_checksum: false, ..packet_to("10.0.0.2").numbered(65) });

        let mut damaged = packet_to("10.0.0.2").numbered(66).frame();
        *damaged.last_mut().unwrap() ^= 1;
        wire.send(&damaged);
        wait_until("the damage to be noticed", || dropped(&forwarder, "bad_checksum") == 1);
    });
}
