//! `stitch-fwd generate`, whose output must replay without a drop.

use std::collections::BTreeSet;
use std::fs;
use std::time::Duration;

use serde_json::json;
use stitch_tests::daemon::{complaint, stdout};
use stitch_tests::delivered::Delivered;
use stitch_tests::pcap;

use crate::forwarding::BACKBONE;
use crate::node::{AddEdge, CONFIG, Edit, NEIGHBORS, Node, acme_key, assert_says};

/// Generates 1,200 packets, sees that all are forwarded, and returns them.
#[track_caller]
fn generate(config: &str, arguments: &str) -> Vec<(Duration, Vec<u8>)> {
    let node = Node::new(&config.and(NEIGHBORS));
    stdout(node.run(&format!("generate --out in.pcap --packets 1200 {arguments}")));
    let report = node.replay("in.pcap");
    assert_eq!((&report["forwarded"], &report["dropped"]), (&json!(1200), &json!({})));
    pcap::read(&node.path("in.pcap"))
}

fn distinct<T: Ord>(frames: &[(Duration, Vec<u8>)], pick: impl Fn(Delivered) -> T) -> Vec<T> {
    Vec::from_iter(BTreeSet::from_iter(frames.iter().map(|(_, frame)| pick(Delivered::parse(frame).unwrap()))))
}

#[test]
fn the_size_flows_and_rate_are_as_asked() {
    let frames = generate(CONFIG, "--size 200 --flows 10 --rate 1000");
    assert!(frames.iter().all(|(_, frame)| frame.len() == 200));
    assert_eq!(distinct(&frames, |packet| packet.spi()).len(), 10);
    assert_eq!(distinct(&frames, |packet| packet.checksums_hold && packet.is_signed_by(&acme_key())), [true]);
    assert_eq!(frames[1000].0 - frames[0].0, Duration::from_secs(1));
    assert_eq!(frames, generate(CONFIG, "--size 200 --flows 10 --rate 1000"));

    let frames = generate(CONFIG, "--rate 600000");
    assert_eq!(frames[600].0 - frames[0].0, Duration::from_millis(1));
}

#[test]
fn every_kind_of_sender_takes_part_in_imix() {
    let config = CONFIG.and(BACKBONE).edge("fd00::3", "2001:db8:3::3", "deliver = 'geneve'");
    let config = config.edge("10.0.0.4", "198.51.100.2", "deliver = 'esp-udp'").edge(
        "10.0.0.6",
        "198.51.100.6",
        "enabled = false",
    );
    let frames = generate(&config, "--size imix");
    let sources = distinct(&frames, |packet| packet.source.to_string());
    assert_eq!(sources, ["198.51.100.1", "198.51.100.2", "2001:db8:3::3", "203.0.113.2"]);
    let count = |sizes: std::ops::Range<usize>| frames.iter().filter(|(_, frame)| sizes.contains(&frame.len())).count();
    assert_eq!([count(0..200), count(200..1000), count(1000..1500)], [700, 400, 100]);
}

#[test]
fn neighbours_with_ah_or_esp_null_send_in_it() {
    let jacket = |mode: &str, n: u8| {
        let [send, receive] = [n, n + 1].map(|n| format!("{{ spi = 40{n}, key = '{}' }}", n.to_string().repeat(32)));
        format!("auth = {{ mode = {mode}, send = {send}, receive = {receive} }}")
    };
    let config = CONFIG.edge("10.0.0.3", "198.51.100.3", &jacket("'ah'", 10));
    let config = config.edge("10.0.0.4", "198.51.100.4", &jacket("'esp-null'", 20));
    let config = config.edge("10.0.0.6", "198.51.100.6", &jacket("'esp-null', udp = true", 30));
    let frames = generate(&config, "--size 202");
    // The last octet of the source, the IP protocol, and the length.
    let kinds = BTreeSet::from_iter(frames.iter().map(|(_, frame)| (frame[29], frame[23], frame.len())));
    assert_eq!(Vec::from_iter(kinds), [(1, 17, 202), (2, 17, 202), (3, 51, 202), (4, 50, 202), (6, 17, 202)]);
}

#[test]
fn rate_limits_are_kept() {
    let limit = "rate-limit = { rate = '100 kbit/s', burst = '2 kB' }";
    let frames = generate(&CONFIG.after(r#""198.51.100.1""#, limit), "--size imix");
    assert_eq!(distinct(&frames, |packet| packet.source).len(), 2);
    generate(&CONFIG.after("vni = 7", limit), "--size 1400 --rate 1000000");
}

#[test]
fn a_gateway_without_edges_of_its_own_gets_transit_traffic() {
    let (head, _) = CONFIG.split_once("[[edge]]").unwrap();
    let other = "[[gateway]]\nid = '10.255.0.3'\naddress = '203.0.113.3'\nauth = { mode = 'none' }";
    let frames = generate(&head.and(BACKBONE).and(other), "");
    assert!(distinct(&frames, |packet| packet.source.to_string()).contains(&"203.0.113.3".into()));
}

#[test]
fn several_devices_and_vlans_each_get_their_own() {
    let port = "[[port]]\nname = 'lte'\ndevice = 'wan1'\nvlan = 100\naddresses = ['203.0.113.1/24']";
    let neighbor = "[[neighbor]]\naddress = '203.0.113.3'\nmac = '02:00:00:00:00:03'";
    let frames = generate(&CONFIG.and(port).and(neighbor).edge("10.0.0.3", "203.0.113.3", ""), "");
    assert_eq!(distinct(&frames, |packet| packet.vlan), [None, Some(100)]);
}

#[test]
fn a_config_that_forwards_nothing_is_told_why() {
    let cases = [
        (CONFIG.split_once("[[edge]]").unwrap().0.to_string(), "", "no edge has another to send to"),
        (CONFIG.after("vni = 7", "enabled = false"), "", "suspended"),
        (CONFIG.to_string(), "--size 9000", "too_big"),
    ];
    for (config, arguments, cause) in cases {
        let node = Node::new(&config);
        assert_says(&complaint(node.run(&format!("generate --out in.pcap {arguments}"))), &[cause]);
        assert!(!fs::exists(node.path("in.pcap")).unwrap());
    }
}
