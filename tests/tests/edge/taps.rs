//! `trace` and `capture` on edges.

use std::fs;
use std::net::UdpSocket;
use std::process::Command;

use serde_json::json;
use stitch_tests::daemon::{program, stdout};
use stitch_tests::namespace::isolated;
use stitch_tests::tools::{Tap, json_lines, stages};
use stitch_tests::wait_until;

use crate::capture::is_cleartext;
use crate::flow::CLEARTEXT;
use crate::net::{Net, WAN};

#[test]
fn a_packet_is_followed_from_one_lan_to_the_other_and_drops_are_kept_as_they_came() {
    isolated(|| {
        let net = Net::new();
        let mut gateway = net.gateway(1, &[]);
        gateway.start();
        let [one, two] = net.pair(|site| site.only_through(1));
        one.meets(&two);
        one.shows("paths", json!({ "edge": "10.0.0.2", "state": "up" }));
        let filter = "--from 10.1.1.2 --inner 10.2.1.2 --vpn corp --protocol udp -n 1";
        let out = Tap::start(one.forwarder(), &format!("trace --json --edge 10.0.0.2 {filter}"));
        let back = Tap::start(two.forwarder(), &format!("trace --json --edge 10.0.0.1 {filter}"));
        let [lan, wan] = ["corp-lan", "wan"]
            .map(|port| Tap::start(one.forwarder(), &format!("capture -w - --port {port} {filter}")));
        one.flow_to(&two).carries();

        let (out, back) = (&out.traces()[0], &back.traces()[0]);
        let esp = &out["stages"][4]["headers"][4];
        let (sealed, spi) =
            (out["stages"][4]["headers"][1]["length"].as_u64().unwrap() + 14, esp["spi"].as_str().unwrap());
        let expected = [
            "receive: 342 octets on corp-lan",
            "route: in VPN corp, to edge 10.0.0.2",
            "policy: default: its path is up",
            &format!("encrypt: with SPI {spi}, to gateway 10.255.0.1 at 198.18.101.2"),
            &format!("send: {sealed} octets on wan"),
        ];
        assert_eq!(stages(out), expected);
        let expected = [
            &format!("receive: {sealed} octets on wan"),
            "admit: from gateway 10.255.0.1",
            "authenticate: the MAC is right (derived)",
            "sa: an SA with edge 10.0.0.1 has this SPI",
            "decrypt: a client's packet of 328 octets",
            "route: in VPN corp, to a host on corp-lan",
            "send: 342 octets on corp-lan",
        ];
        assert_eq!(stages(back), expected);
        assert_eq!([&back["stages"][0]["headers"][4], &back["out"]], [esp, &json!("corp-lan")]);
        assert_eq!([lan, wan].map(|tap| is_cleartext(&tap.output().stdout)), [true, false]);

        // The stages decrypt these in place. Then one gives way to an ICMP error, and the other waits for ARP.
        let file = net.directory().join("drops");
        let drops =
            Tap::start(two.forwarder(), &format!("capture -w {} --dropped --edge 10.0.0.1 -n 2", file.display()));
        let lost = Tap::start(one.forwarder(), "trace --json --reason no_vpn_route --inner 10.9.0.0/16 -n 1");
        one.host.sh("ping -n -c 1 -W 90 -t 2 10.2.1.2 | grep exceeded; ping -n -c 1 -W 90 10.9.9.9 | grep Unreachable");
        one.host.enter(|| UdpSocket::bind("0.0.0.0:0")?.send_to(CLEARTEXT, "10.2.1.77:9")).unwrap();
        stdout(drops.output());
        assert!(!is_cleartext(&fs::read(&file).unwrap()));
        let mut decode = Command::new(program("stitch-fwd"));
        let packets = json_lines(&stdout(decode.args(["decode", "--json"]).arg(file).output().unwrap()));
        let seen = packets.iter().map(|it| json!([it["comment"], it["port"], it["headers"][4]["type"]]));
        assert_eq!(Vec::from_iter(seen), ["hop_limit", "no_neighbor"].map(|reason| json!([reason, "wan", "esp"])));
        let lost = stages(&lost.traces()[0]);
        assert_eq!(lost[1], "route: in VPN corp, no route covers the destination");
        assert!(lost[2].ends_with("on corp-lan, an ICMP error in its place"), "{lost:?}");
    });
}

#[test]
fn cleartext_between_trusted_ports_is_called_so() {
    isolated(|| {
        let net = Net::new();
        let [one, two] = net.pair(|site| site.set(WAN, "trusted = 'mpls-in-gre'\nrouting-domain = 9"));
        one.meets(&two);
        let filter = "--protocol mpls --from 10.1.1.2 --vpn corp -n 1 --json";
        let mut out = Tap::start(one.forwarder(), &format!("trace --edge 10.0.0.2 {filter}"));
        let back = Tap::start(two.forwarder(), &format!("trace --edge 10.0.0.1 {filter}"));
        wait_until("the trusted path to be taken", || {
            one.flow_to(&two).opens();
            out.child.try_wait().unwrap().is_some()
        });
        assert_eq!(stages(&out.traces()[0])[3], "wrap: in the clear, straight to 198.18.2.2");
        let expected = ["admit: from edge 10.0.0.1", "unwrap: a client's packet of 328 octets"];
        assert_eq!(stages(&back.traces()[0])[1..3], expected);
    });
}
