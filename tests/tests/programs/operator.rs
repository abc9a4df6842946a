//! What an operator sees: `show`, the metrics, the errors at the start, and the demo.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use serde_json::json;
use stitch_tests::daemon::{Daemon, complaint, program, stdout};
use stitch_tests::packet::{Auth, Packet};
use stitch_tests::{ip, wait_for};

use crate::forwarding::BACKBONE;
use crate::lab::{Far, Lab, isolated, sh};
use crate::node::{CONFIG, Edit, NEIGHBORS, Node, assert_says, packet_to};

fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// Has a learned edge get 30 packets, 5 copies and 3 forgeries. The session lasts while `look` runs.
fn after_traffic(look: impl FnOnce(&Lab, &Daemon)) {
    let lab = Lab::start(&CONFIG.and(BACKBONE));
    let (agent, mut peer) = lab.agent();
    peer.announce(7, ip("10.0.0.5"), "203.0.113.5:4500".parse().unwrap());
    lab.has_learned(1);
    let good = packet_to("10.0.0.5");
    let forged = Packet { auth: Auth::Packet(vec![0x66; 16], 8), ..good.clone() };
    let packets = (1..=30).chain(1..=5).map(|number| good.numbered(number));
    lab.wire.pour(&lab.forwarder, packets.chain([forged.clone(), forged.clone(), forged]));
    look(&lab, &agent);
}

#[test]
fn every_view_is_a_table_and_json() {
    isolated(|| {
        after_traffic(|lab, _| {
            let views: [(_, &[_]); 9] = [
                ("status", &["10.255.0.1", "connected"]),
                ("counters", &["acme", "auth_failed", "replayed"]),
                ("ports", &["net_af_packet", "02:00:00:00:00:01", "2001:db8::1/64"]),
                ("workers", &["30"]),
                ("tenants", &["acme", "packet"]),
                ("edges", &["10.0.0.5", "203.0.113.5", "4500", "esp-udp", "bgp", "10.255.0.2"]),
                ("gateways", &["10.255.0.2", "203.0.113.2"]),
                ("routes", &["0.0.0.0/0", "192.0.2.254", "config", "192.0.2.0/24"]),
                ("neighbors", &["2001:db8::fe", "02:00:00:00:00:fe"]),
            ];
            for (view, parts) in views {
                for text in [stdout(lab.forwarder.command(&["show", view])), lab.forwarder.show(view).to_string()] {
                    assert_says(&text, parts);
                    assert!(!text.contains("a0a0") && !text.contains("22222222"), "{view} shows a key");
                }
            }
            assert_eq!(lab.forwarder.show("counters")["dropped"], json!({ "auth_failed": 3, "replayed": 5 }));
        });
    });
}

#[test]
fn the_metrics_add_up_pass_promtool_and_are_documented() {
    isolated(|| {
        after_traffic(|lab, agent| {
            // A scrape does not stop the workers, so one may catch a stray ARP packet half counted.
            let metrics = wait_for("a scrape that adds up", || {
                let metrics = lab.forwarder.metrics();
                let ended =
                    ["forwarded", "to_host", "dropped"].map(|end| metrics.sum(&format!("stitch_{end}_packets_total")));
                (metrics.sum("stitch_received_packets_total") == ended.iter().sum::<u64>()).then_some(metrics)
            });
            let packet = packet_to("10.0.0.5");
            let (came, left) = (packet.frame().len() as u64, (14 + 20 + 8 + packet.esp_len) as u64);
            let expected: [(_, &[_], _); 11] = [
                ("stitch_forwarded_packets_total", &[("port", "wan"), ("worker", "0")], 30),
                ("stitch_forwarded_bytes_total", &[], 30 * left),
                ("stitch_dropped_packets_total", &[("reason", "auth_failed")], 3),
                ("stitch_dropped_bytes_total", &[("reason", "replayed")], 5 * came),
                ("stitch_tenant_forwarded_packets_total", &[("tenant", "acme")], 30),
                ("stitch_tenant_dropped_packets_total", &[("tenant", "acme")], 5),
                ("stitch_replay_windows", &[], 1),
                ("stitch_edges", &[], 4),
                ("stitch_learned_edges", &[], 1),
                ("stitch_ring_connected", &[], 1),
                ("stitch_ring_depth_bytes", &[], 0),
            ];
            for (name, labels, value) in expected {
                assert_eq!(metrics.sum_where(name, labels), value, "{name}");
            }
            assert_eq!(metrics.sum("stitch_flow_cache_hits_total") + metrics.sum("stitch_flow_cache_misses_total"), 38);
            let agents = agent.metrics();
            assert_eq!(
                ["stitch_bgp_session_up", "stitch_bgp_routes", "stitch_ring_forwarders"].map(|name| agents.sum(name)),
                [1; 3]
            );

            for (metrics, page) in [(&metrics, "docs/metrics.md"), (&agents, "docs/bgp.md")] {
                fs::write(lab.node.path("scrape"), &metrics.0).unwrap();
                let scrape = File::open(lab.node.path("scrape")).unwrap();
                stdout(Command::new("promtool").args(["check", "metrics"]).stdin(scrape).output().unwrap());
                let names = metrics.0.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
                assert_says(&fs::read_to_string(repository().join(page)).unwrap(), &Vec::from_iter(names));
            }
        });
    });
}

#[test]
fn what_is_missing_at_the_start_is_named_with_its_fix() {
    isolated(|| {
        let _far = Far::router();
        let cases: [(_, &[_]); 6] = [
            (CONFIG.swap("wan0", "wan9"), &["port wan", "wan9", "ip link"]),
            (CONFIG.swap("wan0", "lo"), &["port wan", "lo", "Ethernet"]),
            (CONFIG.swap("wan0", "ffff:ff:1f.7"), &["port wan", "ffff:ff:1f.7", "lspci"]),
            (CONFIG.swap("wan0", "net_nonesuch0"), &["port wan", "net_nonesuch0", "driver"]),
            (CONFIG.after("[forwarder]", "workers = [1023]"), &["workers", "CPU 1023", "lscpu"]),
            (CONFIG.swap("127.0.0.1:0", "192.0.2.99:9641"), &["metrics", "192.0.2.99:9641"]),
        ];
        for (config, parts) in cases {
            let text = complaint(Node::new(&config).run("run"));
            assert_says(text.lines().last().unwrap(), parts);
        }
        assert!(!sh("ip link").contains("st-wan"));
    });
}

#[test]
fn a_port_without_a_twin_needs_no_namespace_and_a_second_start_is_refused() {
    let node = Node::new(&CONFIG.swap("wan0", "net_ring0").and(NEIGHBORS));
    let forwarder = Daemon::start_with(&program("stitch-fwd"), &node.path("node.toml"), &["--", "--no-huge"]);
    assert_says(&forwarder.log(), &["without hugepages"]);
    assert_eq!(forwarder.show("status")["hugepages"], false);
    assert_says(&complaint(node.run("run")), &["run-dir"]);
    assert_eq!(forwarder.show("status")["edges"], 2);
}

#[test]
fn check_names_the_line_and_the_fix() {
    assert_says(&stdout(Node::new(CONFIG).run("check")), &["is valid", "edges: 2"]);
    let text = complaint(Node::new(&CONFIG.swap(r#"tenant = "acme""#, "tenant = 'acem'")).run("check"));
    assert_says(&text, &["node.toml:33", "did you mean \"acme\""]);
}

#[test]
fn the_demo_tells_its_story_and_cleans_up() {
    let (temporary, mut demo) = (tempfile::tempdir().unwrap(), Command::new(repository().join("scripts/demo")));
    demo.arg(program("stitch-fwd").parent().unwrap()).env("TMPDIR", temporary.path());
    let story = stdout(demo.output().unwrap());
    let (before, after) = story.split_once("withdraw 10.0.0.2").unwrap();
    assert_says(before, &["1000 of 1100 forwarded", "500 to 198.51.100.2 as bare ESP"]);
    assert_says(before, &["replayed", "auth_failed", "unknown_source", "wrong_tenant"]);
    assert_says(after, &["500 of 1100 forwarded", "unknown_endpoint"]);
    assert_eq!(fs::read_dir(temporary.path()).unwrap().count(), 0);
}
