//! What Linux does for a port: ARP, ND, ping and BGP.

use etherparse::{ArpOperation, ArpPacket, EtherType, NetSlice, PacketBuilder, SlicedPacket, VlanId};
use stitch_tests::bgp::{Peer, update_for};
use stitch_tests::packet::{GATEWAY_MAC, Packet, ROUTER_MAC};
use stitch_tests::{ip, wait_until};

use crate::lab::{Far, Lab, isolated, sh};
use crate::node::{AddEdge, CONFIG, Edit, assert_says, dropped, packet_to};

/// The ARP packet in a frame.
fn arp_in(frame: &[u8]) -> Option<ArpPacket> {
    match SlicedPacket::from_ethernet(frame).ok()?.net? {
        NetSlice::Arp(arp) => Some(arp.to_packet()),
        _ => None,
    }
}

/// A router, and a `wan0` that the host is using.
fn shared_interface() -> Far {
    let far = Far::router();
    sh("ip link set wan0 address 02:00:00:00:00:01 up; ip address add 192.0.2.77/24 dev wan0");
    far
}

#[test]
fn arp_nd_and_ping_are_answered_once() {
    isolated(|| {
        let lab = Lab::start(CONFIG);
        lab.far.sh("ip neighbor flush all");
        lab.far.ping("192.0.2.1");
        lab.far.ping("2001:db8::1");
        let neighbors = lab.far.sh("ip neighbor");
        assert_says(
            &neighbors,
            &["192.0.2.1 dev far0 lladdr 02:00:00:00:00:01", "2001:db8::1 dev far0 lladdr 02:00:00:00:00:01"],
        );
        sh("ping -c 1 -w 90 192.0.2.254; ping -c 1 -w 90 2001:db8::fe");
    });
}

#[test]
fn an_interface_that_the_host_uses_is_its_own_twin() {
    isolated(|| {
        let lab = Lab::behind(shared_interface(), CONFIG);
        assert!(!sh("ip link").contains("st-wan"));
        lab.far.ping("192.0.2.1");
        lab.far.ping("192.0.2.77");
        lab.wire.forwards(&packet_to("10.0.0.2"));
    });
}

/// The far end's TCP hands the veth segments of up to 64 kB, as GRO does on a NIC.
fn learns_a_large_table(far: Far, agent: &str, peer: &str) {
    const EDGES: u32 = 10_000;
    let config = CONFIG.swap(r#"listen = "127.0.0.1:0""#, &format!("listen = '{agent}'")).swap("127.0.0.2", peer);
    let lab = Lab::behind(far, &config);
    let _agent = lab.node.agent();
    let mut peer = lab.far.enter(|| Peer::connect(ip(peer), agent.parse().unwrap()));
    let update =
        |n: u32| update_for(7, (0x0a01_0000 + n).to_be_bytes().into(), ((0xc612_0000 + n).to_be_bytes(), 0).into());
    peer.send(&(1..=EDGES).flat_map(update).collect::<Vec<_>>());
    lab.has_learned(EDGES);
    assert_eq!(lab.far.wire("far0", 0).forwards(&packet_to("10.1.39.16")).destination, ip("198.18.39.16"));
    assert_eq!(lab.forwarder.show("counters")["dropped"], serde_json::json!({}));
}

#[test]
fn bgp_runs_through_the_twin_over_ipv4() {
    isolated(|| learns_a_large_table(Far::router(), "192.0.2.1:179", "192.0.2.254"));
}

#[test]
fn bgp_runs_through_the_twin_over_ipv6() {
    isolated(|| learns_a_large_table(Far::router(), "[2001:db8::1]:179", "2001:db8::fe"));
}

#[test]
fn bgp_runs_on_an_interface_that_the_host_uses() {
    isolated(|| learns_a_large_table(shared_interface(), "192.0.2.1:179", "192.0.2.254"));
}

#[test]
fn a_flood_for_the_host_is_limited_and_leaves_arp_alone() {
    isolated(|| {
        let lab = Lab::start(CONFIG);
        let mut junk = Vec::new();
        let udp =
            PacketBuilder::ethernet2(ROUTER_MAC, GATEWAY_MAC).ipv4([192, 0, 2, 254], [192, 0, 2, 1], 64).udp(9, 9);
        udp.write(&mut junk, &[]).unwrap();
        wait_until("the limit to be reached", || {
            (0..2000).for_each(|_| lab.wire.send(&junk));
            dropped(&lab.forwarder, "host_busy") > 0
        });
        lab.far.sh("ip neighbor flush all");
        lab.far.ping("192.0.2.1");
    });
}

#[test]
fn vlan_ports_share_a_device_and_each_has_its_twin() {
    isolated(|| {
        let port = "[[port]]\nname = 'tagged'\ndevice = 'wan0'\nmac = '02:00:00:00:00:01'\nvlan = 100\naddresses = ['203.0.113.1/24']";
        let lab = Lab::start(&CONFIG.and(port).edge("10.0.0.3", "203.0.113.3", ""));
        // This kernel need not have VLAN interfaces, so the test plays the host on that VLAN.
        let tagged = lab.far.wire("far0", 100);
        let (edge, gateway) = ([203, 0, 113, 3], [203, 0, 113, 1]);
        let (ethernet, ipv4) = (etherparse::ArpHardwareId::ETHERNET, EtherType::IPV4);
        let request =
            ArpPacket::new(ethernet, ipv4, ArpOperation::REQUEST, &ROUTER_MAC, &edge, &[0; 6], &gateway).unwrap();
        let mut frame = Vec::new();
        let link = PacketBuilder::ethernet2(ROUTER_MAC, [0xff; 6]).single_vlan(VlanId::try_new(100).unwrap());
        link.arp(request).write(&mut frame).unwrap();
        tagged.send(&frame);
        let reply =
            tagged.expect("an ARP reply", |frame| arp_in(frame).filter(|arp| arp.operation == ArpOperation::REPLY));
        assert_eq!((reply.sender_hw_addr(), reply.sender_protocol_addr()), (&GATEWAY_MAC[..], &gateway[..]));
        lab.finds("203.0.113.3");

        lab.wire.send(&packet_to("10.0.0.3").with_ip_len(1500).frame());
        assert_eq!(tagged.receive().source, ip("203.0.113.1"));
        let back =
            Packet { source: (edge, 6081).into(), gateway: gateway.into(), vlan: Some(100), ..packet_to("10.0.0.1") };
        assert_eq!(lab.wire.forwards(&back.with_ip_len(1500)).destination, ip("198.51.100.1"));
        lab.drops(&Packet { vlan: Some(200), ..back.numbered(2) }, "wrong_vlan");
    });
}
