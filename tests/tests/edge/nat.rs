//! Edges behind nftables, with coturn as the STUN server.

use serde_json::json;
use stitch_tests::delivered::Delivered;
use stitch_tests::namespace::{Namespace, isolated, sh};
use stitch_tests::{ip, wait_until};

use crate::capture::{Capture, is_data};
use crate::net::{Net, Site, WAN, cable};
use crate::node::Server;

const PORT_RESTRICTED: &str = "add rule nat out oifname outside masquerade";
const SYMMETRIC: &str = "add rule nat out oifname outside masquerade fully-random";
const FULL_CONE: &str = "add rule nat out oifname outside masquerade
    add rule nat in iifname outside meta l4proto udp dnat to 192.168.0.2";
const RESTRICTED: &str = "add set nat known { type ipv4_addr . inet_service; flags dynamic; }
    add rule nat out oifname outside meta l4proto udp add @known { ip daddr . udp sport }
    add rule nat out oifname outside masquerade
    add rule nat in iifname outside ip saddr . udp dport @known dnat to 192.168.0.2";

/// The NAT drops what strangers send to itself, or their connections would take the ports that the edge needs.
const CHAINS: &str = "add table nat
    add chain nat in { type nat hook prerouting priority dstnat; }
    add chain nat out { type nat hook postrouting priority srcnat; }
    add chain nat own { type filter hook input priority filter; }
    add rule nat own iifname outside drop";

fn stun_server(net: &Net) -> Server {
    sh("ip address add 192.0.2.8/32 dev lo; ip address add 192.0.2.9/32 dev lo");
    let command = "turnserver -n --stun-only --listening-ip 192.0.2.8 --listening-ip 192.0.2.9 --no-tcp --no-tls \
                   --no-dtls --no-cli --relay-threads 0 --log-file stdout --pidfile turnserver.pid --db turnserver.db";
    let server = Server::start(net.directory(), command);
    wait_until("coturn to listen", || {
        let sockets = sh("ss -Hlun");
        ["8:3478", "8:3479", "9:3478", "9:3479"].iter().all(|socket| sockets.contains(socket))
    });
    server
}

fn nft(nat: &Namespace, rules: &str) {
    nat.sh(&format!("nft --file - <<'END'\n{rules}\nEND"));
}

/// A site at 192.168.0.2 that has not started, and its NAT, which has the site's usual WAN address.
fn behind(net: &Net, number: u8, rules: &str) -> (Site, Namespace) {
    let (nat, space) = (Namespace::new(), Namespace::new());
    net.uplink(number, &nat, "outside");
    cable((&nat, "inside"), (&space, "wan"));
    nat.sh(&format!(
        "ip address add 198.18.{number}.2/24 dev outside; ip route add default via 198.18.{number}.1
        ip address add 192.168.0.1/24 dev inside; echo 1 > /proc/sys/net/ipv4/ip_forward"
    ));
    nft(&nat, &format!("{CHAINS}\n{rules}"));
    let wan = "addresses = '192.168.0.2/24'\nstun = '192.0.2.8'\n[[route]]\nprefix = '0.0.0.0/0'\nvia = '192.168.0.1'";
    (net.site_in(number, space, wan), nat)
}

/// Two sites behind the same kind of NAT find that out, and open a direct path.
fn is_found_and_passed(rules: &str, kind: &str) {
    let net = Net::new();
    let _stun = stun_server(&net);
    let [(one, _nat1), (two, _nat2)] = [1, 2].map(|number| {
        let (mut site, nat) = behind(&net, number, rules);
        site.start();
        (site, nat)
    });
    one.shows(
        "sockets",
        json!({ "port": "wan", "local": "192.168.0.2:4500", "nat": kind, "public": "198.18.1.2:4500" }),
    );
    one.meets(&two);
}

#[test]
fn a_full_cone() {
    isolated(|| is_found_and_passed(FULL_CONE, "full-cone"));
}

#[test]
fn a_restricted_cone() {
    isolated(|| is_found_and_passed(RESTRICTED, "restricted"));
}

#[test]
fn a_port_restricted_cone() {
    isolated(|| is_found_and_passed(PORT_RESTRICTED, "port-restricted"));
}

#[test]
fn an_edge_with_no_nat_meets_one_behind_a_port_restricted_one() {
    isolated(|| {
        let net = Net::new();
        let _stun = stun_server(&net);
        let (mut one, (mut two, _nat)) = (net.site(1), behind(&net, 2, PORT_RESTRICTED));
        let capture = Capture::on(&net.here, "net1");
        one.set(WAN, "stun = '192.0.2.8'");
        one.start();
        two.start();
        wait_until("an answer to the data port", || {
            capture.packets().iter().any(|packet| packet.source == ip("192.0.2.8") && packet.port == Some(4500))
        });
        one.meets(&two);
        one.shows("sockets", json!({ "local": "198.18.1.2:4500", "nat": "none", "public": null }));
    });
}

#[test]
fn two_edges_behind_symmetric_nats_meet_through_a_gateway() {
    isolated(|| {
        let net = Net::new();
        let _stun = stun_server(&net);
        let mut gateway = net.gateway(1, &[]);
        gateway.start();
        let [(one, _nat1), (two, _nat2)] = [1, 2].map(|number| {
            let (mut site, nat) = behind(&net, number, SYMMETRIC);
            site.add("[[gateway]]\nid = '10.255.0.1'\n[[policy]]\nname = 'near'\npath = ['direct', 'backbone']");
            site.start();
            (site, nat)
        });
        for site in [&one, &two] {
            let socket = site.shows("sockets", json!({ "local": "192.168.0.2:6081", "nat": "symmetric" }));
            assert!(socket["public"].as_str().unwrap().starts_with(&format!("198.18.{}.2:", site.number)));
        }
        one.meets(&two);
        let capture = Capture::on(&net.here, "net2");
        one.flow_to(&two).carries();
        assert_eq!(capture.data()[0].source, ip("198.18.101.2"));
    });
}

#[test]
fn a_gateway_follows_a_new_mapping_but_not_a_replay() {
    // STUN sees another mapping than the gateway does, so only the edge's own packets can tell the gateway.
    let mapped_to = |port| {
        let rule = format!("ip daddr 198.18.101.2 udp sport 6081 snat to 198.18.2.2:{port}");
        format!("flush chain nat out\nadd rule nat out {rule}\n{SYMMETRIC}")
    };
    isolated(|| {
        let net = Net::new();
        let _stun = stun_server(&net);
        let (mut gateway, mut one, (mut two, nat)) =
            (net.gateway(1, &[]), net.site(1), behind(&net, 2, &mapped_to(1001)));
        let capture = Capture::on(&net.here, "net101");
        gateway.start();
        for site in [&mut one, &mut two] {
            site.only_through(1);
            site.start();
        }
        two.shows("sockets", json!({ "local": "192.168.0.2:6081", "nat": "symmetric" }));
        let ports_sent_to = |capture: &Capture| {
            let data = capture.data().into_iter().filter(|packet| packet.destination == ip("198.18.2.2"));
            Vec::from_iter(data.filter_map(|packet| packet.port))
        };
        one.meets(&two);
        assert_eq!(ports_sent_to(&capture).last(), Some(&1001));

        nft(&nat, &mapped_to(1002));
        nat.sh("conntrack --delete --proto udp --orig-dst 198.18.101.2");
        one.meets(&two);
        assert_eq!(ports_sent_to(&capture).last(), Some(&1002));

        // All that the edge has sent, data and BFD, as it was and from a third port.
        let (mut back, stream) = (two.flow_to(&one), one.flow_to(&two).lossless());
        back.carries();
        let from_edge = |frame: &Vec<u8>| Delivered::parse(frame).is_some_and(|it| it.source == ip("198.18.2.2"));
        let old = Vec::from_iter(capture.frames().into_iter().filter(from_edge));
        let data = old.iter().filter(|frame| is_data(&Delivered::parse(frame).unwrap())).count() as u64;
        let (afterwards, expected) = (Capture::on(&net.here, "net101"), gateway.drops() + 2 * data);
        for frame in old {
            capture.send(&frame);
            capture.send(&from_port(frame, 1003));
            stream.goes_on();
        }
        back.awaits_drops(expected, || gateway.drops());
        stream.end();
        let ports = ports_sent_to(&afterwards);
        assert!(!ports.is_empty() && ports.iter().all(|&port| port == 1002), "{ports:?}");
    });
}

/// The same UDP in IPv4 with another source port, and no checksum.
fn from_port(mut frame: Vec<u8>, port: u16) -> Vec<u8> {
    let udp = &mut frame[14 + 20..];
    udp[..2].copy_from_slice(&port.to_be_bytes());
    udp[6..8].fill(0);
    frame
}
