//! Routes, neighbours and links, as Linux changes them under a running forwarder.

use stitch_tests::packet::{Packet, ROUTER_MAC};
use stitch_tests::traffic::Traffic;
use stitch_tests::{ip, wait_until};

use crate::lab::{Far, Lab, isolated, sh};
use crate::node::{AddEdge, CONFIG, Edit, Node, counter, dropped, lists, packet_to};
use crate::wire::blind;

const SECOND_PORT: &str = "[[port]]\nname = 'lte'\ndevice = 'wan1'\naddresses = ['203.0.113.1/24']";

fn two_ports() -> Lab {
    let far = Far::router();
    far.cable("wan1", "far1");
    far.sh("ip address add 203.0.113.254/24 dev far1");
    Lab::behind(far, &CONFIG.and(SECOND_PORT))
}

#[track_caller]
fn has_route(lab: &Lab, prefix: &str, present: bool) {
    wait_until(prefix, || lists(&lab.forwarder, "routes", "prefix", prefix) == present);
}

#[test]
fn a_kernel_route_moves_a_cached_flow_to_another_port() {
    isolated(|| {
        let (lab, flow) = (two_ports(), packet_to("10.0.0.2"));
        let other = lab.far.wire("far1", 0);
        lab.wire.forwards(&flow.numbered(1));

        sh("ip route add 198.51.100.2/32 via 203.0.113.254");
        has_route(&lab, "198.51.100.2/32", true);
        assert!(lists(&lab.forwarder, "routes", "source", "kernel"));
        lab.finds("203.0.113.254");
        lab.wire.send(&flow.numbered(2).frame());
        let delivered = other.receive();
        assert_eq!((delivered.source, delivered.sequence()), (ip("203.0.113.1"), 2));

        sh("ip route del 198.51.100.2/32; ip route add blackhole 198.51.100.0/24");
        has_route(&lab, "198.51.100.0/24", true);
        lab.drops(&flow.numbered(3), "no_route");

        sh("ip route del 198.51.100.0/24");
        has_route(&lab, "198.51.100.0/24", false);
        other.send(&Packet { gateway: ip("203.0.113.1"), ..flow.numbered(4) }.frame());
        assert_eq!(lab.wire.receive().sequence(), 4);
    });
}

#[test]
fn a_port_that_loses_its_link_gives_its_routes_up_until_it_is_back() {
    isolated(|| {
        let (lab, flow) = (two_ports(), packet_to("10.0.0.2"));
        sh("ip route add 198.51.100.2/32 via 203.0.113.254");
        has_route(&lab, "198.51.100.2/32", true);
        let is_up = || lab.forwarder.metrics().sum_where("stitch_port_up", &[("port", "lte")]) == 1;

        for (round, near) in [(0, false), (2, true)] {
            let set = |state| {
                if near {
                    sh(&format!("ip link set wan1 {state}"))
                } else {
                    lab.far.sh(&format!("ip link set far1 {state}"))
                }
            };
            set("down");
            wait_until("the link to go down", || !is_up());
            has_route(&lab, "198.51.100.2/32", false);
            lab.wire.forwards(&flow.numbered(round + 1));

            set("up");
            wait_until("the link to come up", is_up);
            has_route(&lab, "198.51.100.2/32", true);
            lab.finds("203.0.113.254");
            let other = lab.far.wire("far1", 0);
            lab.wire.send(&flow.numbered(round + 2).frame());
            assert_eq!(other.receive().sequence(), round + 2);
        }
    });
}

#[test]
fn a_route_may_come_before_its_neighbor() {
    isolated(|| {
        let (lab, flow) = (Lab::start(CONFIG), packet_to("10.0.0.2"));
        sh("ip route add 198.51.100.2/32 via 192.0.2.9");
        has_route(&lab, "198.51.100.2/32", true);
        lab.drops(&flow.numbered(1), "no_neighbor");

        lab.far.add_address("192.0.2.9/24");
        lab.finds("192.0.2.9");
        assert_eq!(lab.wire.forwards(&flow.numbered(2)).destination_mac, ROUTER_MAC);

        sh("ip neighbor replace 192.0.2.9 lladdr 02:00:00:00:00:09 dev st-wan");
        wait_until("the new address", || lists(&lab.forwarder, "neighbors", "mac", "02:00:00:00:00:09"));
        assert_eq!(lab.wire.forwards(&flow.numbered(3)).destination_mac, [2, 0, 0, 0, 0, 9]);
    });
}

/// A packet waits only a second, which a busy machine can miss. So each try has a host that nobody has asked for yet.
#[test]
fn the_first_packet_to_a_host_on_the_link_waits_for_it() {
    isolated(|| {
        let hosts = |subnet: &'static str| (10..20).map(move |host| format!("{subnet}{host}"));
        let all = hosts("192.0.2.").chain(hosts("2001:db8::"));
        let lab = Lab::start(&all.fold(CONFIG.to_string(), |config, host| config.edge(&host, &host, "")));
        for (subnet, prefix) in [("192.0.2.", 24), ("2001:db8::", 64)] {
            let waited = hosts(subnet).find(|host| {
                lab.far.add_address(&format!("{host}/{prefix}"));
                lab.wire.passes(&lab.forwarder, [packet_to(host)]) == 1
            });
            assert_eq!(lab.wire.receive().destination, ip(&waited.expect("a first packet is forwarded")));
        }
    });
}

#[test]
fn dead_next_hops_neither_drain_the_pool_nor_starve_a_live_one() {
    isolated(|| {
        let hosts = 100..120;
        let config = hosts
            .clone()
            .fold(CONFIG.to_string(), |config, n| config.edge(&format!("10.0.0.{n}"), &format!("192.0.2.{n}"), ""));
        let lab = Lab::start(&config);
        let used = || lab.forwarder.metrics().sum("stitch_mempool_used_mbufs");
        let size = lab.forwarder.metrics().sum("stitch_mempool_mbufs");

        let (live, mut sent) = (packet_to("10.0.0.2"), 0);
        for round in 1.. {
            let dead = hosts.clone().map(|n| packet_to(&format!("10.0.0.{n}")).numbered(round).frame());
            dead.for_each(|frame| (0..10).for_each(|_| lab.wire.send(&frame)));
            lab.wire.forwards(&live.numbered(round));
            assert!(used() < 256, "{} mbufs are in use", used());
            sent += 200;
            if sent > size {
                break;
            }
        }
        wait_until("every packet to be given up", || dropped(&lab.forwarder, "no_neighbor") == sent);
        wait_until("every mbuf to be back", || used() == 0);
        assert_eq!(lab.forwarder.metrics().sum("stitch_nic_no_mbuf_total"), 0);

        // One of them comes to life while the others still get traffic.
        let traffic = ["10.0.0.101", "10.0.0.100"].map(|edge| blind(lab.far.wire("far0", 0), packet_to(edge)));
        lab.far.add_address("192.0.2.100/24");
        assert_eq!(lab.wire.receive().destination, ip("192.0.2.100"));
        traffic.into_iter().for_each(Traffic::end);
    });
}

#[test]
fn two_instances_share_a_host() {
    isolated(|| {
        let lab = Lab::start(CONFIG);
        lab.far.cable("wan1", "far1");
        lab.far.sh("ip address add 203.0.113.254/24 dev far1");
        let config = CONFIG.swap(r#""wan""#, "'other'").swap("wan0", "wan1").replace("192.0.2.", "203.0.113.");
        let node = Node::new(&config.replace("2001:db8::", "2001:db8:2::"));
        let (second, wire) = (node.forwarder(), lab.far.wire("far1", 0));
        wait_until("its router", || lists(&second, "neighbors", "address", "203.0.113.254"));

        let flow = packet_to("10.0.0.2");
        assert_eq!(lab.wire.forwards(&flow).source, ip("192.0.2.1"));
        assert_eq!(wire.forwards(&Packet { gateway: ip("203.0.113.1"), ..flow.clone() }).source, ip("203.0.113.1"));
        drop(second);
        lab.wire.forwards(&flow.numbered(2));
        wait_until("each to count its own", || counter(&lab.forwarder, "forwarded") == 2);
    });
}
