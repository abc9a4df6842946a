//! How the config and the agent's messages become tables.

use stitch_fwd::drop::DropReason::*;
use stitch_shared::state::{self, Batch, Change, Delivery, Event, Key};

use crate::network::*;
use crate::packet::*;
use crate::rig::{Rig, no_replay_check};

const NEW: &str = "10.9.0.6";
const BAKU: Site = Site { id: "172.16.0.8", address: "198.51.100.18", ..RIGA };

fn rig() -> Rig {
    Rig::with(no_replay_check)
}

#[track_caller]
fn refusal(rig: &mut Rig, change: Change) -> (Key, String) {
    match &rig.learn([change])[..] {
        [Event::Refused { key, reason }] => (*key, reason.clone()),
        events => panic!("{events:?}"),
    }
}

#[test]
fn workers_see_nothing_until_it_is_published() {
    let mut rig = rig();
    rig.writer.apply(Batch(vec![RIGA.advertised(), BAKU.advertised()])).unwrap();
    rig.drops(OSLO.to(RIGA.id), UnknownEndpoint);
    rig.drops(BAKU.to(OSLO.id), UnknownSource);
    rig.publish();
    rig.forwards(OSLO.to(RIGA.id));
    rig.forwards(BAKU.to(OSLO.id));
}

#[test]
fn a_batch_with_one_invalid_change_does_nothing() {
    let mut rig = rig();
    rig.learn([BAKU.advertised()]);
    for invalid in [
        LIMA.advertised_with(&[locator("224.0.0.1", 0, Delivery::Esp)], &[]),
        LIMA.advertised_with(&[locator(LIMA.address, 0, Delivery::Geneve)], &[]),
        LIMA.advertised_with(&[], &[HERE; 17]),
        gateway(NEW, 60, &[(FAR, 0)]),
    ] {
        assert!(rig.writer.apply(Batch(vec![RIGA.advertised(), BAKU.withdrawn(), invalid])).is_err());
        rig.publish();
        rig.drops(OSLO.to(RIGA.id), UnknownEndpoint);
        rig.forwards(OSLO.to(BAKU.id));
    }
}

#[test]
fn an_edge_that_moves_or_goes_leaves_nothing_behind() {
    let (mut rig, moved) = (rig(), Site { address: BAKU.address, ..RIGA });
    rig.learn([RIGA.advertised()]);
    rig.learn([RIGA.withdrawn(), RIGA.advertised(), moved.advertised()]);
    rig.forwards_to(OSLO.to(RIGA.id), moved);
    rig.drops(OSLO.to(RIGA.address), UnknownEndpoint);
    rig.drops(RIGA.to(OSLO.id), UnknownSource);

    rig.learn([RIGA.withdrawn(), BAKU.withdrawn()]);
    rig.drops(OSLO.to(moved.address), UnknownEndpoint);
    rig.drops(moved.to(OSLO.id), UnknownSource);
    assert_eq!((rig.writer.learned().len(), rig.writer.tables().edges.count()), (0, rig.config.edges.len()));
}

#[test]
fn a_resync_keeps_forwarding_until_the_sweep_takes_what_was_not_said_again() {
    let mut rig = rig();
    let to_new = OSLO.to(BEHIND_FAR).with(egress(NEW));
    rig.learn([RIGA.advertised(), BAKU.advertised(), gateway(NEW, 60, &[]), gateway(FAR, 40, &[(NEW, 1)])]);
    let passing = |rig: &mut Rig| [OSLO.to(RIGA.id), OSLO.to(BAKU.id), to_new.clone()].map(|packet| rig.passes(packet));
    rig.learn([Change::Sweep]);
    assert_eq!(passing(&mut rig), [true; 3]);

    rig.writer.begin_resync();
    rig.learn([RIGA.advertised(), gateway(FAR, 40, &[(NEW, 1)]), Change::CaughtUp]);
    rig.reload(|_| {});
    assert_eq!(passing(&mut rig), [true; 3]);
    rig.learn([Change::Sweep]);
    assert_eq!(passing(&mut rig), [true, false, false]);
    rig.forwards(OSLO.to(BEHIND_FAR));
}

#[test]
fn the_agent_neither_moves_nor_removes_an_edge_that_the_config_locates() {
    let (mut rig, moved) = (rig(), Site { address: RIGA.address, ..LIMA });
    rig.learn([LIMA.withdrawn(), KOBE.withdrawn(), moved.advertised(), Site { id: BEHIND_EAST, ..BAKU }.advertised()]);
    rig.forwards_to(OSLO.to(LIMA.id), LIMA);
    rig.forwards_to(OSLO.to(KOBE.id), KOBE);
    rig.forwards_to(OSLO.to(BEHIND_EAST), EAST);
    rig.drops(moved.to(OSLO.id), UnknownSource);

    rig.reload(|config| config.edges.retain(|edge| edge.key != LIMA.key()));
    rig.forwards_to(OSLO.to(LIMA.id), moved);
}

#[test]
fn the_config_sets_the_policy_of_an_edge_that_the_agent_locates() {
    let mut rig = Rig::with(|config| edge(config, PUNE).locator = None);
    rig.drops(OSLO.to(PUNE.id), UnknownEndpoint);
    rig.learn([PUNE.advertised()]);
    rig.forwards(PUNE.to(OSLO.id));
    rig.drops(PUNE.to(OSLO.id).signed(OSLO.auth), AuthFailed);
    rig.reload(|config| edge(config, PUNE).enabled = false);
    rig.drops(OSLO.to(PUNE.id), Suspended);
}

#[test]
fn a_route_cannot_take_the_address_of_a_gateway_or_of_another_tenants_edge() {
    let mut rig = rig();
    let blue = Site { vni: BLUE, ..RIGA };
    for (address, port, owner) in [
        (EAST.address, 9, "a gateway"),
        ("192.0.2.10", 9, "a gateway"),
        (OSLO.address, 9, "edge 172.16.0.1 in VNI 100"),
        (KOBE.address, 4600, "edge 172.16.0.4 in VNI 100"),
    ] {
        let locators = [locator(address, port, Delivery::EspUdp), locator(blue.address, 0, Delivery::Esp)];
        let expected = (Key::Edge(blue.key()), format!("{address}:{port} esp-udp belongs to {owner}"));
        assert_eq!(refusal(&mut rig, blue.advertised_with(&locators, &[])), expected);
        rig.forwards_to(CORK.to(blue.id), blue);
        rig.drops(CORK.to(address), UnknownEndpoint);
    }
    assert_eq!(rig.learn([blue.advertised_with(&[locator(KOBE.address, 4601, Delivery::EspUdp)], &[])]), []);
    rig.forwards(KOBE.to(OSLO.id));
}

#[test]
fn a_reload_takes_an_address_from_a_learned_edge_and_gives_it_back() {
    let mut rig = rig();
    rig.learn([RIGA.advertised()]);
    rig.forwards(OSLO.to(RIGA.id));
    rig.reload(|config| edge(config, GRAZ).locator = Some(locator(RIGA.address, 0, Delivery::Esp)));
    rig.drops(OSLO.to(RIGA.id), NoPath);
    rig.drops(RIGA.to(OSLO.id), WrongTenant);
    rig.reload(|config| edge(config, GRAZ).locator = None);
    rig.forwards_to(OSLO.to(RIGA.id), RIGA);
}

#[test]
fn an_edge_of_an_unknown_tenant_is_refused_and_kept_for_a_reload() {
    let (mut rig, green) = (rig(), Site { vni: 300, ..RIGA });
    let packet = Site { vni: 300, ..EAST }.to(green.id);
    assert!(refusal(&mut rig, green.advertised()).1.contains("no such tenant"));
    rig.drops(&packet, WrongTenant);
    rig.reload(|now| *now = config("[[tenant]]\nname = 'green'\nvni = 300"));
    rig.forwards_to(&packet, green);
    rig.reload(|now| *now = config(""));
    rig.drops(packet, WrongTenant);
    rig.drops(green.to(OSLO.id), UnknownSource);
}

#[test]
fn a_full_table_of_gateways_refuses_new_ones_but_not_updates() {
    let mut rig = rig();
    let numbered = |index: usize| gateway(&format!("fd09::{index:x}"), 60, &[]);
    assert_eq!(rig.learn((0..state::MAX_GATEWAYS).chain([0]).map(numbered)), []);
    assert_eq!(refusal(&mut rig, gateway(NEW, 60, &[])).0, Key::Gateway(ip(NEW)));
    assert_eq!(rig.learn([Change::Remove(Key::Gateway(ip("fd09::1"))), gateway(NEW, 60, &[])]), []);
}

#[test]
fn learned_gateways_extend_the_backbone_one_way_at_a_time() {
    let mut rig = rig();
    rig.learn([RIGA.advertised_with(&[], &[NEW]), gateway(NEW, 60, &[(WEST.id, 1)])]);
    rig.drops(OSLO.to(RIGA.id), NoPath);
    rig.learn([gateway(WEST.id, 30, &[(NEW, 1)])]);
    rig.forwards_to(OSLO.to(RIGA.id), WEST);
    rig.forwards_to(OSLO.to(BEHIND_FAR).with(include("60", MANDATORY)), WEST);
    rig.learn([Change::Remove(Key::Gateway(ip(NEW)))]);
    rig.drops(OSLO.to(RIGA.id), NoPath);
}

#[test]
fn the_agent_changes_no_configured_link_or_region_and_adds_no_neighbour() {
    let mut rig = rig();
    rig.learn([gateway(WEST.id, 99, &[(FAR, 1)]), gateway(EAST.id, 20, &[]), gateway(HERE, 99, &[(ISLAND, 1)])]);
    rig.forwards_to(OSLO.to(BEHIND_FAR), EAST);
    rig.drops(OSLO.to(BEHIND_FAR).with(include("99", MANDATORY)), TransitPolicy);
    rig.drops(OSLO.to(BEHIND_FAR).with(egress(ISLAND)), NoPath);
}

#[test]
fn a_neighbour_says_what_its_link_to_here_costs() {
    let mut rig = Rig::with(|config| (config.gateways[1].region, adjacency(config, WEST).cost) = (Some(20), 11));
    let there_and_back = OSLO.to(LIMA.id).with(include("20", MANDATORY));
    rig.forwards_to(&there_and_back, EAST);
    rig.learn([gateway(EAST.id, 20, &[(HERE, 15)])]);
    rig.forwards_to(there_and_back.number(2), WEST);
}
