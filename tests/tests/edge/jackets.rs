//! Our AH and ESP-NULL against scapy's, in both directions, by way of `stitch-fwd replay`. `jacket.py` plays the edges.

use std::collections::BTreeSet;
use std::fs;

use serde_json::{Value, json};
use stitch_tests::daemon::program;
use stitch_tests::namespace::{isolated, sh};

use crate::node::FORWARDER;

const CONFIG: &str = "
    node = { role = 'gateway', id = '10.255.0.1', run-dir = 'run', state-dir = 'state' }
    [[port]]\nname = 'wan'\ndevice = 'wan'\nmac = '02:00:00:00:00:01'\naddresses = ['192.0.2.1/24', '2001:db8::1/64']
    [[tenant]]\nname = 'acme'\nvni = 7
";

#[test]
fn every_mode_hash_and_ip_version_passes_to_the_next() {
    let modes = [("ah", false), ("esp-null", false), ("esp-null", true)];
    let hashes = [("sha256", 32), ("sha384", 48), ("sha512", 64)];
    let count = 36;
    let (mut config, mut edges, mut expected) = (CONFIG.to_owned(), Vec::new(), BTreeSet::new());
    for index in 0..count {
        let (is_ipv6, (mode, udp), (hash, octets), esn) =
            (index % 2 == 1, modes[index / 2 % 3], hashes[index / 6 % 3], index >= count / 2);
        let (id, next) = (format!("10.0.0.{}", index + 1), format!("10.0.0.{}", (index + 1) % count + 1));
        let address = format!("{}{}", if is_ipv6 { "2001:db8::" } else { "192.0.2." }, index + 10);
        let [send, receive] = [0x1000 + index, 0x2080 + index]
            .map(|spi| json!({ "spi": spi, "key": format!("{:02x}", spi % 256).repeat(octets) }));
        let table = |sa: &Value| format!("{{ spi = {}, key = {} }}", sa["spi"], sa["key"]);
        config += &format!(
            "[[edge]]\nid = '{id}'\ntenant = 'acme'\naddress = '{address}'\ndeliver = 'geneve'
            auth = {{ mode = '{mode}', udp = {udp}, hash = '{hash}', esn = {esn}, send = {}, receive = {} }}\n",
            table(&send),
            table(&receive)
        );

        // Texts of four lengths take every amount of padding. The damaged packet must not use its number up.
        let text = |number: u64| format!("{index}{}", "x".repeat(8 + number as usize % 4));
        let mut packets = vec![(1, ""), (3, "damaged"), (3, ""), (2, ""), (2, "again"), (4, "bare"), (4, "")];
        packets.extend([1 << 31, if esn { (1 << 32) + 1 } else { u32::MAX.into() }].map(|number| (number, "")));
        let passing = packets.iter().filter(|(_, trick)| trick.is_empty()).zip(1..);
        expected.extend(passing.map(|(&(number, _), sent)| format!("{next} #{sent} {}", text(number))));
        let packets = Vec::from_iter(packets.into_iter().map(|(number, trick)| json!([number, text(number), trick])));
        edges.push(json!({
            "id": id, "address": address, "mode": mode, "udp": udp, "hash": hash, "esn": esn,
            "send": send, "receive": receive, "packets": packets,
        }));
    }

    isolated(move || {
        let directory = tempfile::tempdir().unwrap();
        fs::write(directory.path().join("gateway.toml"), config).unwrap();
        fs::write(directory.path().join("edges.json"), Value::from(edges).to_string()).unwrap();
        let peer = concat!("/usr/bin/python3 '", env!("CARGO_MANIFEST_DIR"), "/tests/edge/jacket.py'");
        let output = sh(&format!(
            "cd {}; {peer} send edges.json in.pcap
            {} replay --config gateway.toml in.pcap --out out.pcap --assume-neighbors --json > report.json
            {peer} receive edges.json out.pcap",
            directory.path().display(),
            program(FORWARDER).display()
        ));
        let report: Value = serde_json::from_slice(&fs::read(directory.path().join("report.json")).unwrap()).unwrap();
        assert_eq!(report["dropped"], json!({ "auth_failed": 2 * count, "replayed": count }));
        assert_eq!(BTreeSet::from_iter(output.lines().map(String::from)), expected);
    });
}
