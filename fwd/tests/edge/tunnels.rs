//! Clients' packets cross in every algorithm and encapsulation, and stay in their VPNs.

use stitch_fwd::datapath::Fate;
use stitch_fwd::drop::DropReason;
use stitch_shared::ipsec::Algorithm;

use crate::lab::Lab;
use crate::world::*;

/// Sends both IP versions both ways, in each length that pads differently. Returns the last that site 1 put on the WAN.
fn exchange(lab: &mut Lab) -> Seen {
    for (from, to, size) in (0..16).flat_map(|more| [(2, 1, 100 + more), (1, 2, 100 + more)]) {
        let client =
            Client { size, tos: 0xb8, ..if size % 3 == 0 { Client::v6(from, to) } else { Client::v4(from, to) } };
        let arrived = lab.carry((from - 1).into(), (to - 1).into(), client.numbered(RED, 7));
        assert_eq!(arrived.frame[12..], Client { ttl: 62, ..client }.numbered(RED, 7)[12..]);
    }
    lab.captured.iter().rfind(|(node, packet)| *node == 0 && packet.tos == 0xb8).unwrap().1.clone()
}

#[test]
fn every_algorithm_carries_both_ways() {
    for (algorithm, esn) in Algorithm::all().flat_map(|algorithm| [(algorithm, true), (algorithm, false)]) {
        let outer = exchange(&mut Lab::pair(&format!("[ipsec]\ntransforms = '{algorithm}'\nesn = {esn}")));
        let (iv, block, icv) = algorithm.integrity().map_or((8, 4, 16), |hmac| (16, 16, hmac.key_octets() / 2));
        assert_eq!(outer.esp().unwrap().len(), 8 + iv + (115 + 2usize).next_multiple_of(block) + icv, "{algorithm}");
    }
}

#[test]
fn every_encapsulation_carries_both_ways() {
    let insides = [
        ("none", "tunnel", 0usize),
        ("gre", "transport", 8),
        ("gre", "tunnel", 28),
        ("vxlan", "transport", 30),
        ("vxlan", "tunnel", 50),
    ];
    for (inner, mode, overhead) in insides {
        for ((accept, port), ipv6) in
            [("esp", 0), ("esp-udp", 4500), ("geneve", 6081)].into_iter().flat_map(|it| [(it, false), (it, true)])
        {
            let plan = |site| if port == 6081 { Plan::attached(site, 1) } else { Plan::site(site) };
            let plan = |site| Plan { ipv6, wan: format!("{}accept = '{accept}'", plan(site).wan), ..plan(site) };
            let edge = |site| plan(site).with(&format!("[ipsec]\nencapsulation = '{inner}'\nmode = '{mode}'")).config();
            let outer = exchange(&mut Lab::new([edge(1), edge(2), gateway(1, &[], "")]));
            assert_eq!((outer.to.port(), outer.to.is_ipv6()), (port, ipv6));
            assert_eq!(outer.esp().unwrap().len(), 16 + (overhead + 115 + 2).next_multiple_of(4) + 16);
        }
    }
}

#[test]
fn vpns_and_tenants_with_the_same_addresses_stay_apart() {
    let plans =
        [(1, 1), (1, 2), (2, 1), (2, 2)].map(|(tenant, site)| Plan { tenant, blue: true, ..Plan::attached(site, 1) });
    let mut lab = Lab::new(plans.iter().map(Plan::config).chain([gateway(1, &[], "")]));
    for (node, port) in [(0, RED), (0, BLUE), (2, RED), (2, BLUE)] {
        let arrived = lab.send(node, port, Client::v4(1, 2).numbered(port, 1));
        assert_eq!(arrived.iter().map(|&(node, port, _)| (node, port)).collect::<Vec<_>>(), [(node + 1, port)]);

        // So does the error that the far edge answers with.
        let arrived = lab.send(node, port, Client { ttl: 2, ..Client::v4(1, 2) }.numbered(port, 1));
        assert_eq!(
            arrived.iter().map(|(node, port, it)| (*node, *port, it.payload[0])).collect::<Vec<_>>(),
            [(node, port, 11)]
        );
    }
}

#[test]
fn with_no_sa_or_no_path_nothing_leaves() {
    let only = |site, transform| Plan::site(site).with(&format!("[ipsec]\ntransforms = '{transform}'")).config();
    let mut lab = Lab::new([only(1, "aes128-gcm"), only(2, "aes256-gcm")]);
    lab.drops(0, RED, Client::v4(1, 2).numbered(RED, 1), DropReason::NoSa);
    assert_eq!(lab.captured, []);

    let mut lab = Lab::pair("[[gateway]]\nid = '10.255.0.1'\n[[policy]]\nname = 'far'\ndscp = 'ef'\npath = 'backbone'");
    lab.drops(0, RED, Client { tos: 0xb8, ..Client::v4(1, 2) }.numbered(RED, 1), DropReason::NoTunnel);
    lab.carry(0, 1, Client::v4(1, 2).numbered(RED, 1));
}

#[test]
fn cleartext_from_the_wan_never_enters_a_vpn() {
    let mut lab = Lab::pair("");
    assert_eq!(lab.judge(1, WAN, Client::v4(1, 2).numbered(WAN, 1)).0, Fate::Host);
    let wrapped = Client::new(ip("198.51.100.11"), ip("198.51.100.12"));
    assert_eq!(lab.judge(1, WAN, wrapped.raw(WAN, 4, &Client::v4(1, 2).numbered(RED, 1)[14..])).0, Fate::Host);
}

/// RFC 8926 §6.2.
#[test]
fn geneve_is_taken_only_from_a_gateway_with_its_mac_and_from_a_client_is_payload() {
    let mut lab = Lab::backbone("");
    lab.carry(0, 1, Client::v4(1, 2).numbered(RED, 1));
    let (_, delivered) = lab.captured.iter().rfind(|(node, packet)| *node == 3 && packet.tos == 0).unwrap().clone();
    let from = |source| Client::new(source, delivered.to.ip());
    let mut forged = delivered.payload.clone();
    forged[delivered.payload.len() - delivered.esp().unwrap().len() - 1] ^= 1;
    for (source, datagram, reason) in [
        (delivered.from.ip(), &delivered.payload, DropReason::Replayed),
        (delivered.from.ip(), &forged, DropReason::AuthFailed),
        (ip("198.51.100.66"), &delivered.payload, DropReason::UnknownSource),
    ] {
        lab.drops(1, WAN, from(source).datagram(WAN, [6081; 2], datagram), reason);
    }
    let arrived = lab.carry(0, 1, Client::v4(1, 2).datagram(RED, [6081; 2], &delivered.payload));
    assert_eq!((arrived.to.port(), arrived.payload), (6081, delivered.payload));
}

#[test]
fn every_frame_is_counted_once() {
    let mut lab = Lab::backbone("");
    let client = Client::v4(1, 2);
    let odd =
        [Client { ttl: 1, ..client }, Client { ttl: 2, ..client }, Client::v4(1, 9), Client { size: 1500, ..client }];
    for client in [client, Client { size: 1500, may_fragment: true, ..client }].into_iter().chain(odd) {
        lab.send(0, RED, client.numbered(RED, 1));
    }
    lab.receive(0, RED, vec![0; 5]);
    for node in [0, 1] {
        let ports = &lab.node(node).stats.ports;
        let (mut received, mut ended) = (0, 0);
        for port in ports {
            received += port.received.packets.get();
            ended += [&port.forwarded, &port.to_host]
                .into_iter()
                .chain(&*port.dropped)
                .map(|it| it.packets.get())
                .sum::<u64>();
        }
        assert_eq!(received, ended);
        assert_eq!(ports.iter().map(|port| port.icmp_errors.get()).sum::<u64>(), [3, 1][node]);
    }
    assert_eq!(lab.node(0).stats.ports[RED].received.packets.get(), 8, "each fragment counts, and not their packet");
    assert_eq!(lab.node(1).stats.ports[RED].forwarded.packets.get(), 3);
}
