//! What leaves the gateway, for an edge and for another gateway.

use std::collections::HashSet;

use stitch_fwd::datapath::Fate;
use stitch_fwd::drop::DropReason::*;
use stitch_shared::state::Delivery;

use crate::network::*;
use crate::packet::*;
use crate::rig::{Rig, no_replay_check};

#[test]
fn an_edge_gets_bare_esp_by_default() {
    let packet = OSLO.to(LIMA.id);
    let sent = Rig::new().forwards_to(&packet, LIMA);
    assert_eq!((sent.source_mac, sent.destination_mac), ([2, 0, 0, 0, 0xaa, 0x10], [2, 0, 0, 0, 0xaa, 1]));
    assert_eq!((sent.vlan, sent.source, sent.protocol), (None, ip("192.0.2.10"), 50));
    assert_eq!(sent.payload, packet.esp());
}

#[test]
fn esp_in_udp_goes_from_port_4500_to_the_edges() {
    let packet = OSLO.to(KOBE.id);
    let sent = Rig::new().forwards_to(&packet, KOBE);
    assert_eq!((sent.ports, sent.payload), (Some((4500, 4600)), packet.esp()));
}

#[test]
fn geneve_goes_from_port_6081_to_the_edges() {
    let packet = OSLO.to(BERN.id);
    let sent = Rig::new().forwards_to(&packet, BERN);
    assert_eq!((sent.source, sent.destination_mac), (ip("2001:db8:a::10"), [2, 0, 0, 0, 0xaa, 6]));
    assert_eq!((sent.ports, sent.payload), (Some((6081, 7000)), packet.relayed(BERN.auth)));
}

#[test]
fn a_gateway_gets_geneve_by_the_port_and_vlan_that_lead_to_it() {
    let (mut rig, packet) = (Rig::new(), OSLO.to(BEHIND_EAST));
    let sent = rig.forwards_to(&packet, EAST);
    assert_eq!((sent.source_mac, sent.destination_mac), ([2, 0, 0, 0, 0xcc, 0x10], [2, 0, 0, 0, 0xcc, 0x20]));
    assert_eq!((sent.vlan, sent.source), (Some(30), ip("203.0.113.10")));
    assert_eq!((sent.ports.unwrap().1, sent.payload), (6081, packet.relayed(EAST.auth)));
    assert_eq!(rig.fate(packet.number(2)), Fate::Forward { port: CORE as u16 });
}

#[test]
fn between_gateways_each_sa_keeps_one_of_many_source_ports() {
    let mut rig = Rig::new();
    let mut port = |packet| rig.forwards(packet).ports.unwrap().0;
    let mut ports = HashSet::new();
    for packet in (1..=200).map(|spi| OSLO.to(BEHIND_EAST).spi(2 * spi)) {
        let first = port(packet.clone());
        assert_eq!(port(packet.number(2).but(|packet| packet.source_port += 1)), first);
        assert!(first >= 49_152);
        ports.insert(first);
    }
    assert!(ports.len() > 180, "{}", ports.len());
}

#[test]
fn families_mix_and_each_packet_keeps_its_dscp_ecn_and_payload() {
    let mut rig = Rig::with(no_replay_check);
    for (address, deliver) in [RIGA.address, "2001:db8:e::19"]
        .into_iter()
        .flat_map(|address| [Delivery::Esp, Delivery::EspUdp, Delivery::Geneve].map(|deliver| (address, deliver)))
    {
        rig.learn([RIGA.advertised_with(&[locator(address, 999, deliver)], &[])]);
        for (site, tos) in [OSLO, BERN].into_iter().flat_map(|site| (0..=255).map(move |tos| (site, tos))) {
            let packet = site.to(RIGA.id).but(|packet| (packet.tos, packet.size) = (tos, 8 + usize::from(tos)));
            let sent = rig.forwards(&packet);
            let payload = if deliver == Delivery::Geneve { packet.relayed(RIGA.auth) } else { packet.esp() };
            assert_eq!((sent.destination, sent.tos, sent.payload), (ip(address), tos, payload));
        }
    }
}

#[test]
fn an_edge_sends_from_any_locator_and_receives_on_the_first_or_the_one_named() {
    let (mut rig, second) = (Rig::with(no_replay_check), Site { address: "2001:db8:e::19", ..RIGA });
    let locators = [locator(RIGA.address, 0, Delivery::Esp), locator(second.address, 4500, Delivery::EspUdp)];
    rig.learn([RIGA.advertised_with(&locators, &[])]);
    rig.forwards(RIGA.to(LIMA.id).with(originator(second.address)));
    rig.forwards(second.to(LIMA.id));
    rig.forwards_to(LIMA.to(RIGA.id), RIGA);
    assert_eq!(rig.forwards_to(LIMA.to(second.address), second).ports, Some((4500, 4500)));
}

#[test]
fn a_control_packet_never_loses_its_header() {
    let mut rig = Rig::new();
    let control = |to: Site| OSLO.to(to.id).but(|packet| packet.flags |= O_BIT);
    rig.drops(control(LIMA), BadPayload);
    rig.drops(control(KOBE), BadPayload);
    assert_eq!(rig.forwards(control(PUNE)).payload, control(PUNE).relayed(PUNE.auth));
}

#[test]
fn an_spi_of_zero_cannot_pose_as_ike() {
    Rig::new().drops(OSLO.to(KOBE.id).spi(0), BadPayload);
}
