//! The routes and neighbours that lead to the next hop.

use std::collections::HashSet;

use stitch_fwd::datapath::Fate;
use stitch_fwd::drop::DropReason::*;
use stitch_fwd::host::{NextHop, Update};
use stitch_shared::id::MacAddr;

use crate::network::*;
use crate::rig::{Rig, no_replay_check};

/// The kernel's route by these ports and routers, or with `None` its end.
pub fn route(prefix: &str, hops: Option<&[(usize, &str)]>) -> Update {
    let hops = hops.map(|hops| hops.iter().map(|&(port, via)| NextHop { port, via: Some(ip(via)) }).collect());
    Update::Route { prefix: prefix.parse().unwrap(), hops }
}

pub fn neighbor(port: usize, address: &str, last_octet: Option<u8>) -> Update {
    Update::Neighbor { port, address: ip(address), mac: last_octet.map(|last| MacAddr([2, 0, 0, 0, 0, last])) }
}

/// The last octet of the router's Ethernet address.
#[track_caller]
fn router_for(rig: &mut Rig, site: Site) -> u8 {
    rig.forwards_to(OSLO.to(site.id), site).destination_mac[5]
}

#[test]
fn the_longest_prefix_wins_and_the_config_wins_a_tie() {
    let mut rig = Rig::with(no_replay_check);
    rig.mirror(neighbor(WAN, "192.0.2.1", Some(0x99)));
    rig.mirror(route("0.0.0.0/0", Some(&[(CORE, EAST.address)])));
    assert_eq!(router_for(&mut rig, LIMA), 0x01);

    rig.mirror(route("198.51.100.12/32", Some(&[(CORE, WEST.address)])));
    rig.mirror(route("198.51.100.0/24", Some(&[(CORE, EAST.address)])));
    assert_eq!([LIMA, KOBE, BERN].map(|site| router_for(&mut rig, site)), [0x30, 0x20, 0x06]);
    rig.mirror(route("198.51.100.12/32", None));
    assert_eq!(router_for(&mut rig, LIMA), 0x20);
    rig.mirror(route("198.51.100.0/24", None));
    assert_eq!(router_for(&mut rig, LIMA), 0x01);

    rig.reload(|config| config.routes.clear());
    assert_eq!(router_for(&mut rig, LIMA), 0x20);
}

#[test]
fn no_route_a_blackhole_and_a_port_without_the_family_drop() {
    let mut rig = Rig::new();
    rig.mirror(route("198.51.100.12/32", Some(&[])));
    rig.drops(OSLO.to(LIMA.id), NoRoute);
    rig.mirror(route("2001:db8:e::/48", Some(&[(CORE, "fe80::1")])));
    rig.drops(OSLO.to(BERN.id), NoRoute);
    rig.reload(|config| config.routes.clear());
    rig.drops(OSLO.to(KOBE.id), NoRoute);
}

#[test]
fn a_packet_that_waits_for_its_neighbour_is_no_replay_when_tried_again() {
    let (mut rig, packet) = (Rig::new(), PUNE.to(LIMA.id));
    rig.mirror(route("198.51.100.0/24", Some(&[(SPARE, "100.64.0.1")])));
    assert_eq!(rig.fate(&packet), Fate::Unresolved);
    assert_eq!(rig.pipeline().awaited(0), Some((SPARE, ip("100.64.0.1"))));
    rig.mirror(neighbor(CORE, "100.64.0.1", Some(7)));
    assert_eq!(rig.fate(&packet), Fate::Unresolved);

    rig.mirror(neighbor(SPARE, "100.64.0.1", Some(8)));
    let sent = rig.forwards(&packet);
    assert_eq!((sent.vlan, sent.source, sent.destination_mac[5]), (Some(40), ip("100.64.0.10"), 8));
    rig.mirror(neighbor(SPARE, "100.64.0.1", None));
    assert_eq!(rig.fate(packet.number(2)), Fate::Unresolved);
}

#[test]
fn the_source_address_is_on_the_routers_subnet_and_not_link_local() {
    let mut rig = Rig::with(|config| {
        let more = ["198.18.0.10/24", "fe80::10/64"].map(|net| net.parse().unwrap());
        config.ports[WAN].addresses.splice(..0, more);
    });
    rig.mirror(neighbor(WAN, "fe80::1", Some(1)));
    rig.mirror(route("2001:db8:e::/48", Some(&[(WAN, "fe80::1")])));
    assert_eq!(rig.forwards(OSLO.to(LIMA.id)).source, ip("192.0.2.10"));
    assert_eq!(rig.forwards(OSLO.to(BERN.id)).source, ip("2001:db8:a::10"));
}

#[test]
fn equal_routes_share_the_destinations() {
    let mut rig = Rig::new();
    rig.mirror(route("198.18.0.0/24", Some(&[(CORE, EAST.address), (CORE, WEST.address)])));
    let underlay = &rig.writer.tables().underlay;
    let used: HashSet<_> = (1..50).map(|host| underlay.hop([198, 18, 0, host].into()).unwrap().neighbor).collect();
    assert_eq!(used, [ip(EAST.address), ip(WEST.address)].into());
}
