//! Traffic for the cloud itself.

use stitch_fwd::datapath::Fate;
use stitch_fwd::drop::DropReason;
use stitch_fwd::probe::{Far, Health};

use super::*;

/// Site 1 of each tenant as nodes 1 and 2. They have the same ID and the same prefixes.
fn two_tenants(more: &str) -> Clouds {
    let edges = [1, 2].map(|tenant| Plan { tenant, ..Plan::site(1) }.config());
    Clouds::new([cloud_gateway(&[], more)].into_iter().chain(edges))
}

#[test]
fn tenants_with_the_same_ids_and_prefixes_stay_apart() {
    let mut lab = two_tenants("");
    lab.meets(1, 1, CLOUD[0]);
    assert_eq!([lab.counted(1), lab.counted(2)], [[4, 0], [0, 0]]);
    lab.meets(2, 1, CLOUD[1]);

    // What a host in the cloud sends to the gateway's WAN address is a packet of its VPN, whatever it holds.
    let esp = lab.sealed(2, RED, Client::v4(1, 9).numbered(RED, 1));
    let smuggled = Client::new(ip("10.9.1.2"), esp.to.ip()).raw(CLOUD[0], 50, &esp.payload);
    let [(GATEWAY, port, answer)] = &lab.send(GATEWAY, CLOUD[0], smuggled)[..] else { panic!() };
    assert_eq!((*port, &answer.payload[..2]), (CLOUD[0], &[3, 0][..]));
    assert_eq!(lab.trip(GATEWAY, WAN, esp.frame.clone()), [(GATEWAY, CLOUD[1])]);
    lab.drops(GATEWAY, WAN, esp.frame, DropReason::Replayed);
}

#[test]
fn an_edge_gets_there_directly_through_the_gateway_or_across_the_backbone() {
    let behind_nat = Plan { behind_nat: true, ..Plan::attached(1, 1) };
    let in_udp = Plan { wan: "accept = 'esp-udp'".into(), ..Plan::site(1) };
    let several_vpns = Plan { blue: true, ipv6: true, ..Plan::site(1) };
    let plans =
        [(Plan::site(1), 0), (in_udp, 4500), (several_vpns, 0), (behind_nat, 6081), (Plan::attached(1, 2), 6081)];
    for (plan, port) in plans {
        let mut lab = Clouds {
            lab: Lab::cold([cloud_gateway(&[2], ""), plan.config(), gateway(2, &[1], "")]),
            told: BTreeMap::new(),
        };
        lab.nats.extend(plan.behind_nat.then(|| (1, Translator::new(Nat::Symmetric, ip(&plan.public())))));
        lab.run(6 * SECOND);
        lab.meets(1, 1, CLOUD[0]);
        assert_eq!(lab.sealed(1, RED, Client::v4(1, 9).numbered(RED, 1)).to.port(), port, "{plan:?}");
        assert_eq!(lab.sealed(GATEWAY, CLOUD[0], Client::v4(9, 1).numbered(CLOUD[0], 1)).from.port(), port, "{plan:?}");
        for node in [GATEWAY, 1] {
            let sessions = lab.node(node).prober.readings().into_iter();
            let tunnels = sessions.filter(|it| matches!(it.path.far, Far::Tunnel(..) | Far::Cloud(..)));
            assert_eq!(tunnels.filter_map(|it| Some(it.watched?.0.health)).min(), Some(Health::Up), "{plan:?}");
        }
    }
}

#[test]
fn the_gateway_probes_its_tunnels_at_its_own_interval() {
    let probes = "[probes]\ntunnel-interval = '100 ms'";
    let mut lab = Clouds::new([cloud_gateway(&[], probes), Plan::site(1).with(probes).config()]);
    let readings = lab.node(GATEWAY).prober.readings();
    let own = readings.iter().filter(|it| it.watched.is_some() && matches!(it.path.far, Far::Cloud(..)));
    assert_eq!(Vec::from_iter(own.filter_map(|it| it.detection_time)), [300 * MILLISECOND]);
}

#[test]
fn transit_passes_untouched_in_one_burst_with_it() {
    let edges = [1, 2].map(|site| Plan::attached(site, 1).config());
    let other = Plan { tenant: 2, ..Plan::site(1) }.config();
    let mut lab = Clouds::new([cloud_gateway(&[], "")].into_iter().chain(edges).chain([other]));
    let ways = [(1, 2, WAN), (1, 9, CLOUD[0]), (1, 9, CLOUD[0]), (3, 9, CLOUD[1]), (1, 2, WAN), (3, 9, CLOUD[1])];
    let sent = ways.map(|(node, site, _)| lab.sealed(node, RED, Client::v4(1, site).numbered(RED, 1)));
    let (now, before) = (lab.now, lab.node(GATEWAY).stats.ports[WAN].received.packets.get());
    let outcomes = lab.node(GATEWAY).burst(WAN, sent.iter().map(|it| it.frame.clone()).collect(), now);
    for (((.., port), sent), (fate, frame)) in ways.into_iter().zip(&sent).zip(outcomes) {
        assert_eq!(fate, Fate::Forward { port: port as u16 });
        let out = Seen::read(&frame);
        assert!(if port == WAN { out.esp() == sent.esp() } else { out.number() == Some(1) });
    }
    assert_eq!(lab.node(GATEWAY).stats.ports[WAN].received.packets.get(), before + 6);
}

#[test]
fn a_rekey_at_either_end_or_a_reload_loses_nothing() {
    let mut lab = two_tenants("");
    let spi = |lab: &mut Clouds| lab.sealed(1, RED, Client::v4(1, 9).numbered(RED, 1)).payload[..4].to_vec();
    let upsets: [fn(&mut Clouds); 3] = [
        |lab| lab.rekey(1),
        |lab| lab.node(GATEWAY).writer.ask_for_rekey(),
        |lab| lab.node(GATEWAY).reload(cloud_gateway(&[], "[ipsec]\ntransforms = ['aes128-gcm', 'aes256-gcm']")),
    ];
    for upset in upsets {
        let before = spi(&mut lab);
        upset(&mut lab);
        for _ in 0..10 {
            lab.meets(1, 1, CLOUD[0]);
            lab.run(100 * MILLISECOND);
        }
        assert_ne!(spi(&mut lab), before);
    }
}

#[test]
fn what_is_suspended_neither_sends_nor_receives() {
    let mut lab = two_tenants("");
    let mut tenant_off = cloud_gateway(&[], "");
    tenant_off.tenants[0].enabled = false;
    for config in [tenant_off, cloud_gateway(&[], "[[edge]]\nid = '10.0.0.1'\ntenant = 't1'\nenabled = false")] {
        lab.node(GATEWAY).reload(config);
        let esp = lab.sealed(1, RED, Client::v4(1, 9).numbered(RED, 1));
        lab.drops(GATEWAY, WAN, esp.frame, DropReason::Suspended);
        lab.drops(GATEWAY, CLOUD[0], Client::v4(9, 1).numbered(CLOUD[0], 1), DropReason::Suspended);
        lab.meets(2, 1, CLOUD[1]);
        lab.node(GATEWAY).reload(cloud_gateway(&[], ""));
        lab.meets(1, 1, CLOUD[0]);
    }
}

#[test]
fn the_edges_limit_covers_what_it_sends_and_the_tenants_both_ways() {
    let mut lab = two_tenants("[[edge]]\nid = '10.0.0.1'\ntenant = 't1'\nrate-limit = { rate = 1, burst = 3500 }");
    let passed = |lab: &mut Clouds, node, port, client| {
        (0..10).filter(|_| !lab.trip(node, port, Client { size: 1000, ..client }.numbered(port, 1)).is_empty()).count()
    };
    assert_eq!(passed(&mut lab, 1, RED, Client::v4(1, 9)), 3);
    assert_eq!(passed(&mut lab, GATEWAY, CLOUD[0], Client::v4(9, 1)), 10);
    assert_eq!(lab.counted(1), [13, 7]);

    let mut config = cloud_gateway(&[], "");
    config.tenants[1].rate_limit = lab.configs[GATEWAY].edges[0].rate_limit;
    lab.node(GATEWAY).reload(config);
    assert_eq!(passed(&mut lab, GATEWAY, CLOUD[1], Client::v4(9, 1)), 3);
    assert_eq!(passed(&mut lab, 2, RED, Client::v4(1, 9)), 0);
    assert_eq!(passed(&mut lab, 1, RED, Client::v4(1, 9)), 10);
}

#[test]
fn what_was_learned_waits_for_its_vpn_and_goes_at_a_sweep() {
    let mut lab = two_tenants("");
    let mut without = cloud_gateway(&[], "");
    without.clouds.remove(0);
    let esp = lab.sealed(1, RED, Client::v4(1, 9).numbered(RED, 1));
    lab.node(GATEWAY).reload(without);
    lab.drops(GATEWAY, WAN, esp.frame.clone(), DropReason::UnknownSpi);

    // The keys are new, so the old SA gets no fresh window.
    lab.node(GATEWAY).reload(cloud_gateway(&[], ""));
    lab.drops(GATEWAY, WAN, esp.frame, DropReason::UnknownSpi);
    assert!(lab.sealed(GATEWAY, CLOUD[0], Client::v4(9, 1).numbered(CLOUD[0], 1)).esp().is_some());
    lab.run(2 * SECOND);
    lab.meets(1, 1, CLOUD[0]);

    let gateway = lab.node(GATEWAY);
    assert_eq!(gateway.writer.inheritance().count(), 2 * 3);
    gateway.writer.begin_resync();
    gateway.learn([Change::Sweep]);
    assert_eq!((gateway.writer.inheritance().count(), gateway.tables.clouds.as_ref().unwrap().by_spi.len()), (0, 0));
}

#[test]
fn the_gateway_and_the_edge_agree_on_what_each_has_encrypted() {
    let mut lab = two_tenants("");
    for (node, port, client, size) in [(2, RED, Client::v4(1, 9), 300), (GATEWAY, CLOUD[1], Client::v6(9, 1), 1000)] {
        assert_eq!(lab.trip(node, port, Client { size, ..client }.numbered(port, 1)).len(), 1);
    }
    let mut only_row = |node, fields: [&str; 4]| {
        let usage = lab.node(node).usage();
        let [row] = &usage.as_array().unwrap()[..] else { panic!("{usage}") };
        fields.map(|field| row[field].to_string()).join(" ")
    };
    assert_eq!(
        only_row(GATEWAY, ["tenant", "edge", "decrypted_bytes", "encrypted_bytes"]),
        r#""t2" "10.0.0.1" 300 1000"#
    );
    assert_eq!(only_row(2, ["sent_packets", "edge", "sent_bytes", "received_bytes"]), r#"1 "10.255.0.1" 300 1000"#);
}

#[test]
fn not_even_bgp_reaches_the_host_from_a_network_that_two_tenants_have() {
    let mut frame = Vec::new();
    let client = Client::new(ip("10.9.1.2"), ip("10.9.1.1"));
    client.builder(CLOUD[0]).tcp(40_000, 179, 1, 1000).syn().write(&mut frame, &[]).unwrap();
    two_tenants("").drops(GATEWAY, CLOUD[0], frame, DropReason::NotRoutable);
}
