//! Reloads, stops and crashes, under traffic.

use stitch_tests::daemon::{Signal, complaint, stdout};
use stitch_tests::delivered::Delivered;
use stitch_tests::packet::Packet;
use stitch_tests::{ip, wait_until};

use crate::lab::{Far, Lab, isolated, sh};
use crate::node::{AddEdge, CONFIG, Edit, Node, assert_says, lists, packet_to};
use crate::wire::{blind, lossless};

/// An SA that no other packet of a test belongs to.
fn stream_to(endpoint: &str) -> Packet {
    Packet { spi: 0x5000, ..packet_to(endpoint) }
}

/// Sends a packet while a stream runs, and returns it as it was forwarded.
fn forwards_beside(lab: &Lab, packet: &Packet) -> Delivered {
    let wire = lab.far.wire("far0", 0);
    wire.send(&packet.frame());
    wire.expect("the packet", |frame| Delivered::parse(frame).filter(|delivered| delivered.esp == packet.esp()))
}

#[test]
fn reloads_apply_the_difference_and_lose_nothing() {
    isolated(|| {
        let lab = Lab::start(CONFIG);
        let (_agent, mut peer) = lab.agent();
        peer.announce(7, ip("10.0.0.5"), "203.0.113.5:0".parse().unwrap());
        lab.has_learned(1);
        let stream = lossless(lab.far.wire("far0", 0), stream_to("10.0.0.5"));

        for round in 1..=5 {
            let config = CONFIG.edge("10.0.0.3", &format!("198.51.100.3{round}"), "");
            let config = config.swap(r#""192.0.2.1/24""#, &format!("'192.0.2.1/24', '192.0.2.1{round}/24'"));
            let config = config.after(r#"name = "wan""#, &format!("mtu = 140{round}"));
            lab.reload(&config.and(&format!("[[route]]\nprefix = '198.18.{round}.0/24'\nvia = '192.0.2.254'")));
            let delivered = forwards_beside(&lab, &packet_to("10.0.0.3").numbered(round));
            assert_eq!(delivered.destination, ip(&format!("198.51.100.3{round}")));
            assert_says(&sh("ip address show st-wan"), &[&format!("192.0.2.1{round}/24"), &format!("mtu 140{round}")]);
            stream.goes_on();

            lab.node.configure(CONFIG);
            lab.forwarder.signal(Signal::HUP);
            wait_until("the edge to go", || !lists(&lab.forwarder, "edges", "id", "10.0.0.3"));
            lab.drops(&packet_to("10.0.0.3").numbered(100), "unknown_endpoint");
            stream.goes_on();
        }
        stream.end();
        lab.drops(&stream_to("10.0.0.5").numbered(1), "replayed");
    });
}

#[test]
fn a_rejected_config_changes_nothing() {
    isolated(|| {
        let lab = Lab::start(CONFIG);
        let stream = lossless(lab.far.wire("far0", 0), stream_to("10.0.0.2"));
        let state =
            || (["edges", "routes", "tenants"].map(|view| lab.forwarder.show(view)), lab.forwarder.address("metrics"));
        let (before, taken) = (state(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());

        let changed = CONFIG.swap("198.51.100.2", "198.51.100.22");
        let rejected = [
            (changed.after("vni = 7", "enabeld = false"), "did you mean"),
            (changed.swap("wan0", "wan1"), "device cannot change from wan0 to wan1"),
            (changed.after(r#"name = "wan""#, "mtu = 9000"), "restart stitch-fwd"),
            (changed.swap("127.0.0.1:0", &taken.local_addr().unwrap().to_string()), "in use"),
        ];
        for (config, cause) in &rejected {
            lab.node.configure(config);
            assert_says(&complaint(lab.forwarder.command(&["reload"])), &[cause]);
            assert_eq!(state(), before);
            stream.goes_on();
        }
        lab.forwarder.signal(Signal::HUP);
        wait_until("the refusal", || {
            lab.forwarder.metrics().sum_where("stitch_reloads_total", &[("result", "rejected")]) == 5
        });
        assert_says(&lab.forwarder.log(), &["nothing has changed"]);
        stream.end();
    });
}

#[test]
fn neither_program_lets_a_vpns_id_pass_to_another_tenant() {
    isolated(|| {
        let with_vpn = |id, tenant| {
            let vpn = format!("[[vpn]]\nname = 'v'\nid = {id}\ntenant = '{tenant}'");
            CONFIG.and("[[tenant]]\nname = 'zeta'\nvni = 8").and(&vpn)
        };
        let lab = Lab::start(&with_vpn(1, "acme"));
        let agent = lab.node.agent();
        let reload = |id, tenant| {
            lab.node.configure(&with_vpn(id, tenant));
            [&lab.forwarder, &agent].map(|program| program.command(&["reload"]))
        };
        let is_taken = |id, tenant| reload(id, tenant).into_iter().for_each(|output| _ = stdout(output));
        let is_refused = |id, tenant| {
            for output in reload(id, tenant) {
                assert_says(&complaint(output), &[&format!("VPN ID {id} was another tenant's")]);
            }
        };
        is_refused(1, "zeta");
        is_taken(2, "zeta");
        is_refused(1, "zeta");
        is_taken(1, "acme");
        is_refused(2, "acme");
    });
}

#[test]
fn sigterm_and_sigint_leave_the_host_as_it_was() {
    isolated(|| {
        let (far, node) = (Far::router(), Node::new(CONFIG));
        let host =
            || sh("cd /proc/sys/net; grep . ipv4/conf/wan0/* ipv6/conf/wan0/disable_ipv6; ls ipv4/conf; ip route");
        let before = host();
        for signal in [Signal::TERM, Signal::INT] {
            let mut forwarder = node.forwarder();
            let wire = far.wire("far0", 0);
            let traffic = blind(far.wire("far0", 0), stream_to("10.0.0.2"));
            wire.receive();
            assert_ne!(host(), before);

            assert!(forwarder.stop(signal).success());
            assert_eq!(host(), before);
            assert!(!sh("ip link show wan0").contains("PROMISC"));
            assert!(!forwarder.log().contains("WARN") && !forwarder.log().contains("ERROR"));
            assert_says(&complaint(forwarder.command(&["show", "status"])), &["stitch-fwd", "running"]);
            traffic.end();
        }
    });
}

#[test]
fn forwarding_outlives_the_agent_whose_successor_sweeps_what_is_stale() {
    isolated(|| {
        let lab = Lab::start(CONFIG);
        let (mut agent, mut peer) = lab.agent();
        let (kept, stale) = ("203.0.113.5:0".parse().unwrap(), "203.0.113.6:0".parse().unwrap());
        peer.announce(7, ip("10.0.0.5"), kept);
        peer.announce(7, ip("10.0.0.6"), stale);
        lab.has_learned(2);
        let stream = lossless(lab.far.wire("far0", 0), stream_to("10.0.0.5"));

        agent.stop(Signal::KILL);
        wait_until("the agent to be missed", || lab.forwarder.show("status")["agent"] == "absent");
        stream.goes_on();

        let (_agent, mut peer) = lab.agent();
        wait_until("the new agent", || lab.forwarder.show("status")["agent"] == "connected");
        forwards_beside(&lab, &packet_to("10.0.0.6"));
        peer.announce(7, ip("10.0.0.5"), kept);
        peer.end_of_rib();
        lab.has_learned(1);
        lab.drops(&packet_to("10.0.0.6").numbered(2), "unknown_endpoint");
        stream.end();
    });
}

#[test]
fn a_new_forwarder_gets_its_state_back() {
    isolated(|| {
        let mut lab = Lab::start(CONFIG);
        let (agent, mut peer) = lab.agent();
        peer.announce(7, ip("10.0.0.5"), "203.0.113.5:0".parse().unwrap());
        let traffic = blind(lab.far.wire("far0", 0), stream_to("10.0.0.5"));
        lab.wire.receive();

        lab.forwarder.stop(Signal::KILL);
        peer.announce(7, ip("10.0.0.6"), "203.0.113.6:0".parse().unwrap());
        let afterwards = lab.far.wire("far0", 0);
        lab.forwarder = lab.node.forwarder();
        assert_eq!(afterwards.receive().destination, ip("203.0.113.5"));
        lab.has_learned(2);
        lab.far.ping("192.0.2.1");
        assert_eq!(agent.metrics().sum("stitch_bgp_sessions_established_total"), 1);
        traffic.end();
    });
}
