//! Our ESP against scapy's, in both directions, by way of `stitch-fwd replay`. `peer.py` plays the other edges.

use std::fs;

use serde_json::{Value, json};
use stitch_shared::ipsec::Algorithm;
use stitch_tests::daemon::program;
use stitch_tests::namespace::{isolated, sh};

use crate::node::FORWARDER;

const CONFIG: &str = "
    node = { role = 'edge', id = '10.0.0.1', run-dir = 'run', state-dir = 'state' }
    [[port]]\nname = 'wan'\ndevice = 'wan'\nmac = '02:00:00:00:00:01'\naddresses = '192.0.2.1/24'
    [[port]]\nname = 'lan'\ndevice = 'lan'\nmac = '02:00:00:00:00:02'\naddresses = ['10.1.1.1/24', 'fd00:1::1/64']
    vpn = 'corp'
    [[vpn]]\nname = 'corp'\nid = 5
    [[route]]\nprefix = '0.0.0.0/0'\nvia = '192.0.2.254'
";

/// Edges that send and are sent datagrams, and what must come of those.
#[derive(Default)]
struct Exchange {
    config: String,
    peers: Vec<Value>,
    expected: Vec<String>,
    drops: u64,
}

impl Exchange {
    /// Adds an edge. `layers` are those that scapy must find between ESP and a client's packet.
    fn peer(&mut self, algorithm: Algorithm, esn: bool, [encapsulation, mode]: [&str; 2], layers: &str) {
        let n = self.peers.len() + 2;
        let (id, address) = (format!("10.0.0.{n}"), format!("198.51.100.{n}"));
        let key = |spi: usize| {
            let octets = (0..algorithm.key_octets()).map(|at| format!("{:02x}", (spi + 7 * at) % 256));
            (spi, octets.collect::<String>())
        };
        let ((spi_out, send), (spi_in, receive)) = (key(0x1000 + n), key(0x2080 + n));
        self.config += &format!(
            "[[edge]]\nid = '{id}'\naddress = '{address}'\nencapsulation = '{encapsulation}'
            [[sa]]\nid = {n}\nedge = '{id}'\ntransform = '{algorithm}'\nesn = {esn}
            send = {{ spi = {spi_out}, key = '{send}' }}\nreceive = {{ spi = {spi_in}, key = '{receive}' }}
            [[route]]\nvpn = 'corp'\nprefix = '10.{n}.0.0/16'\nedge = '{id}'
            [[route]]\nvpn = 'corp'\nprefix = 'fd00:{n}::/64'\nedge = '{id}'\n"
        );

        let (mut from_lan, mut from_wan) = (Vec::new(), Vec::new());
        let versions = [("IP", "10.1.1.2", format!("10.{n}.1.2")), ("IPv6", "fd00:1::2", format!("fd00:{n}::2"))];
        // Texts of 16 lengths take every amount of padding.
        for (number, (layer, near, far)) in (1..=16).zip(versions.iter().cycle()) {
            let text = format!("{n}{}", "x".repeat(number));
            from_lan.push(json!([near, far, text]));
            self.expected.push(format!("{address} #{number}: {layers}{layer} UDP {text}"));
            from_wan.push(json!([far, near, text, number, 5, false]));
            self.expected.push(format!("{near}: {layer} UDP {text}"));
        }
        let (_, near, far) = &versions[0];
        let mut refused = vec![("again", 16, 5, false), ("damaged", 17, 5, true)];
        refused.extend((encapsulation != "none").then_some(("foreign", 18, 6, false)));
        self.drops += refused.len() as u64;
        from_wan.extend(refused.iter().map(|(text, number, vpn, bad)| json!([far, near, text, number, vpn, bad])));
        // The damaged packet has not used up its number. With ESN, the count goes on past 32 bits.
        for number in [17, 0x7000_0000, 0xffff_fff0, 0x1_0000_0005_u64].into_iter().take(if esn { 4 } else { 3 }) {
            from_wan.push(json!([far, near, format!("{n}-{number}"), number, 5, false]));
            self.expected.push(format!("{near}: IP UDP {n}-{number}"));
        }
        self.peers.push(json!({
            "id": id, "address": address, "transform": algorithm.to_string(), "esn": esn,
            "encapsulation": encapsulation, "mode": mode, "from_lan": from_lan, "from_wan": from_wan,
            "send": { "spi": spi_out, "key": send }, "receive": { "spi": spi_in, "key": receive },
        }));
    }

    fn run(mut self, more: &str) {
        let directory = tempfile::tempdir().unwrap();
        let path = |name| directory.path().join(name);
        fs::write(path("edge.toml"), format!("{CONFIG}{}{more}", self.config)).unwrap();
        fs::write(path("peers.json"), Value::from(self.peers).to_string()).unwrap();
        let peer = concat!("/usr/bin/python3 '", env!("CARGO_MANIFEST_DIR"), "/tests/edge/peer.py'");
        let output = sh(&format!(
            "cd {}; {peer} send peers.json in.pcap
            {} replay --config edge.toml in.pcap --out out.pcap --assume-neighbors --json > report.json
            {peer} receive peers.json out.pcap",
            directory.path().display(),
            program(FORWARDER).display()
        ));
        let report: Value = serde_json::from_slice(&fs::read(path("report.json")).unwrap()).unwrap();

        let mut lines = Vec::from_iter(output.lines());
        lines.sort_unstable();
        self.expected.sort_unstable();
        for (line, expected) in lines.iter().zip(&self.expected) {
            assert_eq!(line, expected, "{}", report["dropped"]);
        }
        assert_eq!(lines.len(), self.expected.len(), "{}", report["dropped"]);
        assert_eq!(report["dropped"].as_object().unwrap().values().filter_map(Value::as_u64).sum::<u64>(), self.drops);
        assert!(!path("state").exists());
    }
}

#[test]
fn every_algorithm_with_and_without_esn() {
    isolated(|| {
        let mut exchange = Exchange::default();
        for (algorithm, esn) in Algorithm::all().flat_map(|algorithm| [(algorithm, false), (algorithm, true)]) {
            exchange.peer(algorithm, esn, ["none", "tunnel"], "");
        }
        exchange.run("");
    });
}

#[test]
fn gre_and_vxlan_carry_the_vpn_and_only_the_senders_own() {
    isolated(|| {
        for (mode, header) in [("tunnel", "IP "), ("transport", "")] {
            let (mut exchange, gcm) = (Exchange::default(), Algorithm::named("aes256-gcm").unwrap());
            exchange.peer(gcm, false, ["gre", mode], &format!("{header}GRE=5 "));
            exchange.peer(gcm, false, ["vxlan", mode], &format!("{header}UDP VXLAN=5 Ether "));
            exchange.run(&format!(
                "[ipsec]\nmode = '{mode}'\n[[vpn]]\nname = 'guest'\nid = 6
                [[port]]\nname = 'guest'\ndevice = 'guest'\nmac = '020000000003'
                vpn = 'guest'\naddresses = '10.1.1.1/24'"
            ));
        }
    });
}
