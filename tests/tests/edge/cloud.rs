//! A gateway that ends tunnels: with scapy's branches and pre-established SAs, and with Stitch's edges and no key at all.

use std::fs;

use serde_json::{Value, json};
use stitch_tests::daemon::{program, stdout};
use stitch_tests::namespace::{Namespace, isolated, sh};
use stitch_tests::traffic::Traffic;
use stitch_tests::wait_until;

use crate::flow::Flow;
use crate::net::{Net, Site, lan};
use crate::node::{AGENT, FORWARDER, Node};

const CONFIG: &str = "
    node = { role = 'gateway', id = '10.255.0.1', run-dir = 'run', state-dir = 'state' }
    [[tenant]]\nname = 'acme'\nvni = 7\nauth = { mode = 'packet', key = '55555555555555555555555555555555' }
    [[tenant]]\nname = 'zeta'\nvni = 8
    [[vpn]]\nname = 'acme'\nid = 1\ntenant = 'acme'
    [[vpn]]\nname = 'zeta'\nid = 2\ntenant = 'zeta'
    [[port]]\nname = 'wan'\ndevice = 'wan'\nmac = '02:00:00:00:00:01'\naddresses = '192.0.2.1/24'
    [[port]]\nname = 'direct'\ndevice = 'direct'\nmac = '02:00:00:00:00:03'\naddresses = '172.16.0.1/24'
    [[port]]\nname = 'acme'\ndevice = 'cloud'\nmac = '02:00:00:00:00:02'\nvlan = 7\nvpn = 'acme'
    addresses = ['10.9.1.1/24', 'fd00:9::1/64']
    [[port]]\nname = 'zeta'\ndevice = 'cloud'\nmac = '02:00:00:00:00:02'\nvlan = 8\nvpn = 'zeta'
    addresses = ['10.9.1.1/24', 'fd00:9::1/64']
    [[route]]\nprefix = '0.0.0.0/0'\nvia = '192.0.2.254'
    [[edge]]\nid = '10.0.0.5'\ntenant = 'acme'\naddress = '172.16.0.5'\ndeliver = 'geneve'\nprivate = 'direct'
";

fn routes(vpn: &str, site: u8) -> String {
    let route = |prefix| format!("[[route]]\nvpn = '{vpn}'\nprefix = '{prefix}'\nedge = '10.0.0.{site}'\n");
    route(format!("10.{site}.0.0/16")) + &route(format!("fd00:{site}::/64"))
}

#[test]
fn scapys_branches_reach_their_clouds_and_a_private_edge() {
    isolated(|| {
        let (mut config, mut sas) = (CONFIG.to_owned() + &routes("acme", 5), json!({}));
        let branches = [
            (1, "acme", 1, "esp", "aes256-gcm", 36),
            (2, "zeta", 1, "esp-udp", "aes128-cbc-sha256", 48),
            (3, "acme", 3, "geneve", "chacha20-poly1305", 36),
        ];
        for (n, tenant, site, deliver, transform, octets) in branches {
            let (address, spi) = (format!("198.51.100.{n}"), 0x1000 + u32::from(site));
            let [send, receive] = ['a', 'b'].map(|way| format!("{way}{n}").repeat(octets));
            config += &format!(
                "[[edge]]\nid = '10.0.0.{site}'\ntenant = '{tenant}'\naddress = '{address}'\ndeliver = '{deliver}'
                [[sa]]\nid = {n}\ntenant = '{tenant}'\nedge = '10.0.0.{site}'\ntransform = '{transform}'
                send = {{ spi = {spi}, key = '{send}' }}\nreceive = {{ spi = {spi}, key = '{receive}' }}\n{}",
                routes(tenant, site)
            );
            sas[address] = json!({
                "transform": transform, "esn": false,
                "send": { "spi": spi, "key": send }, "receive": { "spi": spi, "key": receive },
            });
        }
        let directory = tempfile::tempdir().unwrap();
        let path = |name| directory.path().join(name);
        fs::write(path("gateway.toml"), config).unwrap();
        fs::write(path("sas.json"), sas.to_string()).unwrap();
        let peer = concat!("/usr/bin/python3 -B '", env!("CARGO_MANIFEST_DIR"), "/tests/edge/branches.py'");
        let output = sh(&format!(
            "cd {}; {peer} send sas.json in.pcap
            {} replay --config gateway.toml in.pcap --out out.pcap --assume-neighbors --json > report.json
            {peer} receive sas.json out.pcap",
            directory.path().display(),
            program(FORWARDER).display()
        ));
        let report: Value = serde_json::from_slice(&fs::read(path("report.json")).unwrap()).unwrap();

        let expected = ["IP", "IPv6"].map(|ip| {
            format!(
                "vlan 7: {ip} UDP bare
                vlan 8: {ip} UDP udp
                vlan 8: {ip} UDP unmarked
                vlan 7: {ip} UDP named
                198.51.100.1 esp: {ip} UDP from-7
                198.51.100.2 udp 4500: {ip} UDP from-8
                198.51.100.1 esp: {ip} UDP to-esp
                198.51.100.3 udp 6081 for 10.0.0.3: {ip} UDP to-geneve
                172.16.0.5 udp 6081 for 10.0.0.5 clear: {ip} UDP routed
                172.16.0.5 udp 6081 for 10.0.0.5 clear: {ip} UDP directed
                172.16.0.5 udp 6081 for 10.0.0.5: transit\n"
            )
        });
        let sorted = |text: &str| {
            let mut lines = Vec::from_iter(text.lines().map(|line| line.trim().to_owned()));
            lines.sort_unstable();
            lines
        };
        assert_eq!(sorted(&output), sorted(&expected.concat()), "{report}");
        assert_eq!(report["dropped"], json!({ "bad_payload": 2, "unknown_spi": 2 }));
        let forwarded =
            |rows: &str| Vec::from_iter(report[rows].as_array().unwrap().iter().map(|it| it["forwarded"].clone()));
        assert_eq!((forwarded("tenants"), forwarded("vpns")), (vec![json!(16), json!(6)], vec![json!(14), json!(6)]));

        // Both tenants have the SPI of site 1, and neither's trace may show the other's packets.
        for (tenant, other) in [("acme", "zeta"), ("zeta", "acme")] {
            let traces = sh(&format!(
                "cd {}; {} replay --config gateway.toml in.pcap --assume-neighbors --trace --tenant {tenant}",
                directory.path().display(),
                program(FORWARDER).display()
            ));
            let (traces, _report) = traces.split_once("\nPort ").unwrap();
            assert!(traces.contains(&format!("forwarded by {tenant}")) && !traces.contains(other), "{traces}");
        }
    });
}

/// Gives a gateway the VPN `corp` of acme, with the addresses of site 9, and returns the host in it.
fn cloud(gateway: &mut Node) -> Namespace {
    gateway.swap("['65000:1', '65000:7']", "['65000:1', '65000:7', '65000:100']");
    gateway.add("[[vpn]]\nname = 'corp'\nid = 90\ntenant = 'acme'\nroute-targets = '65000:100'");
    lan(gateway, 9, "corp")
}

fn flows(site: &Site, cloud: &Namespace) -> [Flow; 4] {
    let (n, host) = (site.number, &site.host);
    let ways = [(host, cloud, 9), (cloud, host, n)];
    let [v4, v6] = [true, false].map(|ipv4| {
        ways.map(|(from, to, n)| {
            Flow::new(from, to, &if ipv4 { format!("10.{n}.1.2:0") } else { format!("[fd00:{n}::2]:0") })
        })
    });
    let ([a, b], [c, d]) = (v4, v6);
    [a, b, c, d]
}

#[test]
fn edges_reach_their_cloud_with_no_key_configured() {
    isolated(|| {
        let mut net = Net::new();
        net.reflector.swap("route-targets = '65000:1'", "route-targets = ['65000:1', '65000:7', '65000:100']");
        // It would wait a minute for the peers that never come, and the agent for its End-of-RIB.
        net.reflector.set("[bgp]", "restart-time = 1");
        net.reflector.reload();
        let (mut near, mut far) = (net.gateway(1, &[(2, 10)]), net.gateway(2, &[(1, 10)]));
        let host = cloud(&mut near);
        // Site 1 goes straight there, and site 2 only across the backbone.
        let (mut one, mut two) = (net.site(1), net.site(2));
        two.only_through(2);
        [&mut near, &mut far, &mut one.edge, &mut two.edge].into_iter().for_each(Node::start);

        for site in [&one, &two] {
            flows(site, &host).iter_mut().for_each(Flow::opens);
            let edge = format!("10.0.0.{}", site.number);
            near.shows("tunnels", json!({ "tenant": "acme", "edge": edge, "state": "up" }));
            near.shows("vpn-routes", json!({ "vpn": "corp", "prefix": format!("10.{}.1.0/24", site.number) }));
        }
        one.shows("paths", json!({ "edge": "10.255.0.1", "kind": "direct", "state": "up" }));
        two.shows("paths", json!({ "edge": "10.255.0.1", "kind": "backbone", "state": "up" }));
        assert_eq!(
            far.daemon(AGENT).show("edges").as_array().unwrap().iter().filter(|it| it["refused"] != json!([])).count(),
            0
        );

        // The cloud's own addresses are no part of the backbone's.
        assert_eq!(two.rows("gateways")[0]["addresses"], json!(["198.18.102.2"]));
        assert_eq!(far.daemon(AGENT).show("gateways")[0]["addresses"], json!(["198.18.101.2"]));

        let [there, back, ..] = flows(&two, &host);
        let traffic = [there, back].map(Flow::lossless);
        let spi = || near.shows("tunnels", json!({ "edge": "10.0.0.2" }))["spi_out"].clone();
        let before = spi();
        stdout(near.forwarder().command(&["rekey"]));
        wait_until("new keys to be used", || spi() != before);
        near.kill(AGENT);
        near.run(AGENT);
        wait_until("the agent to have swept", || near.daemon(AGENT).show("status")["converged"] == true);
        traffic.into_iter().for_each(Traffic::end);

        // Without its target, the VPN loses the edges' prefixes, and they lose its own.
        near.swap("route-targets = '65000:100'", "");
        near.reload();
        one.forgets("vpn-routes", "10.9.1.0/24");
        near.forgets("vpn-routes", "10.1.1.0/24");
    });
}
