//! Other edges' trusted ports.

use stitch_shared::state::{ClearForm, Inner, TrustedPort};

use super::*;
use crate::wire::tunnel::{ENCRYPTED_VPNS, InnerEncapsulation, OpaqueSubTlv};

fn hybrid(inherited: Vec<Change>) -> World {
    let config = CONFIG.replace(r#"device = "eth0""#, r#"device = "eth0", trusted = true"#);
    World { overlay: Overlay::new(policy(&config), inherited), ..World::new(Vec::new()) }
}

fn extended(socket: &str, encapsulation: u8) -> ExtendedPort {
    let encapsulation = InnerEncapsulation(encapsulation);
    ExtendedPort { encapsulation, routing_domain: 9, ..ExtendedPort::new(socket.parse().unwrap()) }
}

/// The route of a port of edge 1.
fn port(number: u32, sockets: &[(&str, u8)], encrypted: &[u32]) -> Route {
    let sockets = sockets.iter().map(|&(at, encapsulation)| SubTlv::ExtendedPort(extended(at, encapsulation)));
    sdwan(TENANT, 1, number, 0, sockets.chain([SubTlv::EncryptedVpns { ids: encrypted.into() }]).collect())
}

/// The ID and the encapsulation of each of edge 1's ports for ESP, and its trusted ones.
fn ports(world: &World) -> (Vec<(u32, Inner)>, &[TrustedPort]) {
    let (peer, trusted) = world.table[&Key::Peer(id(1))].as_peer().unwrap();
    (peer.ports.iter().map(|port| (port.id, port.inner)).collect(), trusted)
}

#[test]
fn they_are_kept_apart_from_those_for_esp_and_only_an_edge_with_its_own_learns_them() {
    let mut worlds = [hybrid(Vec::new()), World::new(Vec::new())];
    for world in &mut worlds {
        world
            .announce(0, port(1, &[("172.16.9.1:0", 4), ("[fd00::1]:0", 4), ("224.0.0.1:0", 4)], &[7, 5, 7, u32::MAX]));
        world.announce(0, port(2, &[("172.16.9.2:0", 3), ("172.16.9.2:0", 1)], &[]));
        assert_eq!(ports(world).0, [(2, Inner::Gre)]);
    }
    let trusted = |id, form, addresses: &[&str], vpns: &[u32]| TrustedPort {
        id,
        domain: 9,
        form,
        addresses: addresses.iter().map(|it| it.parse().unwrap()).collect(),
        encrypted_vpns: vpns.iter().map(|&vpn| vpn.try_into().unwrap()).collect(),
    };
    let expected = [
        trusted(1, ClearForm::MplsInGre, &["172.16.9.1", "fd00::1"], &[5, 7]),
        trusted(2, ClearForm::Gre, &["172.16.9.2"], &[]),
    ];
    assert_eq!([ports(&worlds[0]).1, ports(&worlds[1]).1], [&expected[..], &[]]);

    worlds[0].announce(0, client(RED, 1, "10.1.0.0/16", [172, 16, 9, 1].into(), None));
    assert_eq!(worlds[0].hops(1, "10.1.0.0/16"), [edge(1, &[1])]);
}

#[test]
fn one_behind_a_nat_or_whose_encrypted_vpns_cannot_all_be_kept_is_not_used() {
    let mut world = hybrid(Vec::new());
    let hidden = ExtendedPort { public: "203.0.113.1:0".parse().ok(), ..extended("172.16.9.1:0", 4) };
    world.announce(0, sdwan(TENANT, 1, 1, 0, vec![SubTlv::ExtendedPort(hidden)]));
    world.announce(0, port(2, &[("172.16.9.2:0", 4)], &Vec::from_iter(0..257)));
    let malformed = SubTlv::Opaque(OpaqueSubTlv { code: ENCRYPTED_VPNS, value: vec![0; 5] });
    world.announce(0, sdwan(TENANT, 1, 3, 0, vec![SubTlv::ExtendedPort(extended("172.16.9.3:0", 4)), malformed]));
    assert_eq!(ports(&world).1, []);
}

#[test]
fn they_outlast_a_restart_until_they_are_heard_of() {
    let routes = [port(1, &[("172.16.9.1:0", 4)], &[5]), port(2, &[("172.16.9.2:0", 3)], &[])];
    let mut before = hybrid(Vec::new());
    routes.iter().for_each(|route| _ = before.announce(0, route.clone()));

    let mut world = hybrid(before.table.values().cloned().collect());
    world.settle();
    assert_eq!(world.announce(0, routes[0].clone()).deltas, []);
    assert_eq!(world.table, before.table);
    world.announce(0, port(2, &[("172.16.9.2:0", 1)], &[]));
    assert_eq!(ports(&world), (vec![(2, Inner::Gre)], &ports(&before).1[..1]));
}
