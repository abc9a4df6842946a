//! The main job, on a veth: learn, forward and withdraw.

use std::net::UdpSocket;

use stitch_tests::packet::{Auth, Packet, ROUTER_MAC, SubTlv};
use stitch_tests::{ip, wait_for, wait_until};

use crate::lab::{Far, Lab, isolated};
use crate::node::{AddEdge, CONFIG, Edit, acme_key, assert_says, counter, dropped, packet, packet_to};

/// A neighbouring gateway in region 2, and an edge behind it.
pub const BACKBONE: &str = r#"
[[gateway]]
id = "10.255.0.2"
region = 2
address = "203.0.113.2"
auth = { mode = "packet", key = "22222222222222222222222222222222", mac-length = 16 }

[[edge]]
id = "10.0.0.20"
tenant = "acme"
gateways = ["10.255.0.2"]
"#;

#[test]
fn an_edge_is_learned_forwarded_moved_and_withdrawn() {
    isolated(|| {
        let lab = Lab::start(CONFIG);
        let (_agent, mut peer) = lab.agent();
        let (there, back) = (packet_to("10.0.0.5"), packet("203.0.113.5", "10.0.0.1"));
        lab.drops(&there, "unknown_endpoint");
        lab.drops(&back, "unknown_source");

        peer.announce(7, ip("10.0.0.5"), "203.0.113.5:0".parse().unwrap());
        lab.has_learned(1);
        for number in 1..=10 {
            let delivered = lab.wire.forwards(&there.numbered(number));
            assert_eq!((delivered.source, delivered.destination), (ip("192.0.2.1"), ip("203.0.113.5")));
            assert_eq!((delivered.destination_mac, delivered.port), (ROUTER_MAC, None));
            assert_eq!(lab.wire.forwards(&back.numbered(number)).destination, ip("198.51.100.1"));
        }
        wait_until("both flows to be cached", || counter(&lab.forwarder, "cache_hits") >= 18);
        lab.drops(&Packet { auth: Auth::Packet(vec![0x66; 16], 8), ..there.numbered(11) }, "auth_failed");
        lab.drops(&there.numbered(10), "replayed");

        peer.announce(7, ip("10.0.0.5"), "203.0.113.55:4500".parse().unwrap());
        wait_until("the edge to move", || lab.forwarder.show("edges").to_string().contains("203.0.113.55"));
        let delivered = lab.wire.forwards(&there.numbered(11));
        assert_eq!((delivered.destination, delivered.port), (ip("203.0.113.55"), Some(4500)));
        lab.drops(&back.numbered(11), "unknown_source");

        peer.withdraw(ip("10.0.0.5"));
        lab.has_learned(0);
        lab.drops(&there.numbered(12), "unknown_endpoint");
    });
}

#[test]
fn every_delivery_works_from_and_to_either_ip_version() {
    isolated(|| {
        let lab = Lab::start(&CONFIG.edge("fd00::1", "2001:db8:1::1", ""));
        let (_agent, mut peer) = lab.agent();
        let addresses = ["203.0.113.1:0", "203.0.113.2:4500", "203.0.113.3:6081"];
        let addresses =
            addresses.into_iter().chain(["[2001:db8:2::1]:0", "[2001:db8:2::2]:4500", "[2001:db8:2::3]:6081"]);
        for (count, address) in (1..).zip(addresses) {
            let (id, address) = (format!("fd00::2:{count}"), address.parse().unwrap());
            peer.announce(7, ip(&id), address);
            lab.has_learned(count);
            for sender in ["198.51.100.1", "2001:db8:1::1"] {
                let delivered = lab.wire.forwards(&packet(sender, &id));
                assert_eq!((delivered.destination, delivered.port.unwrap_or(0)), (address.ip(), address.port()));
                assert_eq!(delivered.is_signed_by(&acme_key()), address.port() == 6081);
            }
        }
    });
}

#[test]
fn the_next_gateway_gets_its_own_mac_and_an_unmet_policy_raises_an_alert() {
    isolated(|| {
        let lab = Lab::start(&CONFIG.and(BACKBONE));
        let with = |rule| Packet { sub_tlvs: vec![rule], ..packet_to("10.0.0.20") };
        let delivered = lab.wire.forwards(&with(SubTlv::Include(2)));
        assert_eq!((delivered.destination, delivered.ttl()), (ip("203.0.113.2"), Some(7)));
        assert!(delivered.is_signed_by(&Auth::Packet(vec![0x22; 16], 16)));
        assert!(!lab.forwarder.log().contains("alert"));

        lab.drops(&with(SubTlv::Exclude(2)).numbered(2), "transit_policy");
        wait_until("the alert", || lab.forwarder.log().contains("alert: transit_policy"));
    });
}

#[test]
fn jumbo_frames_pass_up_to_the_mtu() {
    isolated(|| {
        let far = Far::router();
        far.sh("ip link set far0 mtu 9000");
        let config =
            CONFIG.after(r#"name = "wan""#, "mtu = 9000").edge("10.0.0.3", "198.51.100.3", "deliver = 'geneve'");
        let lab = Lab::behind(far, &config);
        lab.wire.forwards(&packet_to("10.0.0.3").with_ip_len(9000));
        lab.far.ping("-M do -s 8972 192.0.2.1");

        lab.reload(&config.swap("mtu = 9000", "mtu = 4000"));
        lab.drops(&packet_to("10.0.0.3").with_ip_len(4001).numbered(2), "too_big");
        lab.wire.forwards(&packet_to("10.0.0.3").with_ip_len(4000).numbered(3));
    });
}

/// An edge whose delivery makes a packet longer, whichever IP version it came in.
fn with_a_long_header(config: &str) -> String {
    let auth = "auth = { mode = 'header', key = '33333333333333333333333333333333', mac-length = 16 }";
    config.edge("10.0.0.3", "2001:db8:3::3", &format!("deliver = 'geneve'\n{auth}"))
}

#[test]
fn linux_believes_the_icmp_error_and_the_size_that_it_names_fits() {
    isolated(|| {
        let config = CONFIG.edge("10.0.0.4", "192.0.2.254", "").edge("10.0.0.6", "2001:db8::fe", "");
        let lab = Lab::start(&with_a_long_header(&config));
        for (sender, fits) in [("192.0.2.254", 1472), ("2001:db8::fe", 1492)] {
            let packet = packet(sender, "10.0.0.3");
            let socket = lab.far.enter(|| UdpSocket::bind(packet.source).unwrap());
            let send = |packet: Packet| socket.send_to(&packet.geneve(), (packet.gateway, 6081)).unwrap();
            send(packet.with_ip_len(1500));
            let route = || lab.far.sh(&format!("ip route get {}", packet.gateway));
            assert_says(
                &wait_for("a path MTU", || Some(route()).filter(|route| route.contains("mtu"))),
                &[&format!("mtu {fits}")],
            );

            let fitting = packet.with_ip_len(fits).numbered(2);
            send(fitting.clone());
            assert_eq!(lab.wire.receive().esp, fitting.esp());
        }
    });
}

#[test]
fn icmp_errors_are_rate_limited() {
    isolated(|| {
        let lab = Lab::start(&with_a_long_header(CONFIG));
        let large = packet_to("10.0.0.3").with_ip_len(1500);
        lab.wire.pour(&lab.forwarder, (1..=1000).map(|number| large.numbered(number)));
        assert_eq!(dropped(&lab.forwarder, "too_big"), 1000);

        let errors = counter(&lab.forwarder, "icmp_errors");
        let seconds = lab.forwarder.show("status")["uptime_seconds"].as_u64().unwrap() + 1;
        assert!((10..=10 + 10 * seconds).contains(&errors), "{errors} errors in {seconds} s");
    });
}
