//! Who may send what, who is sent it, and with which attributes.

use super::*;

const SEVEN: &str = "route-targets = ['1:7']";
const ANY: &str = "route-targets = 'any'";

#[test]
fn whatever_is_not_granted_is_rejected() {
    let edge = "nodes = ['10.0.0.0/31']\nroute-targets = ['1:7', '1:99']";
    let mut world = World::new(&[edge, ANY, "", "role = 'gateway'\nexport-targets = ['1:99', 'untargeted']"], &[0]);
    let stranger = SdWanNlri::new([10, 0, 0, 2].into(), 1, 5).into();
    let numbered_by = |host| {
        let rd = RouteDistinguisher::from_address([10, 0, 0, host].into(), 1);
        VpnNlri { rd, prefix: "10.2.1.0/24".parse().unwrap(), label: 17 }.into()
    };
    for (attributes, nlri, reason) in [
        (from(0, &[7, 8]), vpn(1), "not_granted"),
        (from(0, &[]), membership(8), "not_granted"),
        (from(0, &[]), vpn(1), "no_target"),
        (from(0, &[]), sdwan(1), "no_target"),
        (from(0, &[]), unicast(1), "no_target"),
        (from(2, &[7]), vpn(1), "foreign_node"),
        (from(0, &[7]), stranger, "foreign_node"),
        (from(0, &[7]), numbered_by(2), "foreign_node"),
        (from(0, &[99]), sdwan(1), "not_gateway"),
    ] {
        world.announce(0, attributes, &[nlri]);
        assert_eq!((world.rejections(), world.holds(1)), (vec![reason], vec![]), "{nlri}");
    }
    world.announce(3, from(3, &[99]), &[sdwan(2)]);
    world.announce(3, from(3, &[]), &[unicast(2)]);
    assert_eq!((world.holds(1), world.holds(2), world.holds(0)), (vec![sdwan(2), unicast(2)], vec![], vec![]));
    world.announce(0, from(0, &[7]), &[numbered_by(1)]);
    assert_eq!(world.holds(1).len(), 3);
}

#[test]
fn a_route_that_is_replaced_by_a_rejected_one_is_withdrawn() {
    let mut world = World::new(&[SEVEN, SEVEN], &[]);
    world.announce(0, from(0, &[7]), &[vpn(1)]);
    assert_eq!(world.holds(1), [vpn(1)]);
    world.announce(0, from(0, &[7, 8]), &[vpn(1)]);
    assert_eq!(world.holds(1), []);
}

#[test]
fn spokes_see_the_hub_and_not_each_other() {
    let spoke = "export-targets = '1:1'\nimport-targets = '1:2'";
    let mut world = World::new(&["export-targets = '1:2'\nimport-targets = '1:1'", spoke, spoke], &[]);
    for (peer, target) in [(0, 2), (1, 1), (2, 1)] {
        world.announce(peer, from(peer, &[target]), &[vpn(peer.into())]);
    }
    world.announce(1, from(1, &[2]), &[vpn(9)]);
    assert_eq!([0, 1, 2].map(|peer| world.holds(peer)), [vec![vpn(1), vpn(2)], vec![vpn(0)], vec![vpn(0)]]);
}

#[test]
fn two_tenants_can_use_one_nlri() {
    let eight = "route-targets = ['1:8']";
    let mut world = World::new(&[SEVEN, eight, SEVEN, eight, ANY], &[4]);
    world.announce(4, from(4, &[]), &[membership(7)]);
    world.announce(0, from(0, &[7]), &[sdwan(1)]);
    world.heard();
    world.announce(1, Attributes { local_pref: Some(500), ..from(1, &[8]) }, &[sdwan(1)]);
    assert_eq!(world.heard(), [0, 0, 0, 1, 0]);
    assert_eq!(
        [2, 3, 4].map(|peer| world.attributes(peer, sdwan(1)).next_hop),
        [0, 1, 0].map(|n| from(n, &[]).next_hop)
    );
    world.withdraw(1, &[sdwan(1)]);
    assert_eq!((world.heard(), world.holds(3)), (vec![0, 0, 0, 1, 0], vec![]));
}

#[test]
fn a_membership_brings_what_is_granted_of_it() {
    let mut world = World::new(&[ANY, "route-targets = ['1:7', '1:8', '1:256']"], &[1]);
    [7, 8, 9, 256].into_iter().for_each(|n| world.announce(0, from(0, &[n]), &[sdwan(n)]));
    world.announce(0, from(0, &[7]), &[unicast(1)]);
    let in_four_octets = Membership::partial(1, [2, 2, 0, 0, 0, 1, 0, 8], 64);
    for (membership, ports) in [
        (Membership::DEFAULT, &[7, 8, 256][..]),
        (Membership::partial(1, [0; 8], 0), &[7, 8, 256]),
        (Membership::partial(1, target(0).community(), 56), &[7, 8]),
        (Membership::partial(1, target(0).community(), 61), &[7]),
        (Membership::partial(1, [0, 2, 0, 2, 0, 0, 0, 0], 32), &[]),
        (in_four_octets, &[8]),
    ] {
        world.announce(1, from(1, &[]), &[membership.into()]);
        let expected: Vec<_> = ports.iter().copied().map(sdwan).chain([unicast(1)]).collect();
        assert_eq!(world.holds(1), expected, "{membership}");
        world.withdraw(1, &[membership.into()]);
        assert_eq!(world.holds(1), [unicast(1)], "RT constraint does not filter unicast");
    }
}

#[test]
fn a_route_with_two_targets_stays_while_one_is_wanted() {
    let both = "route-targets = ['1:7', '1:9']";
    let mut world = World::new(&[both, both], &[1]);
    world.announce(0, from(0, &[7, 9]), &[vpn(1)]);
    world.announce(1, from(1, &[]), &[membership(7)]);
    world.heard();
    world.announce(1, from(1, &[]), &[membership(9)]);
    assert_eq!(world.heard(), [0, 0]);
    world.withdraw(1, &[membership(7)]);
    assert_eq!((world.heard(), world.holds(1)), (vec![0, 0], vec![vpn(1)]));
    world.withdraw(1, &[membership(9)]);
    assert_eq!(world.holds(1), []);
}

#[test]
fn clients_that_share_a_target_cause_no_endless_updates() {
    let mut world = World::new(&[SEVEN, SEVEN], &[0, 1]);
    assert_eq!(world.heard(), [1, 1], "each is asked for its target");
    for expected in [[1, 1], [0, 0], [0, 0]] {
        for peer in [0, 1] {
            world.announce(peer, from(peer, &[]), &[membership(7)]);
            world.announce(peer, from(peer, &[7]), &[vpn(peer.into())]);
        }
        assert_eq!(world.heard(), expected);
    }
}

#[test]
fn a_second_reflector_is_asked_for_what_the_clients_need_and_its_copies_cause_nothing() {
    let other = "client = false\nroute-targets = 'any'";
    let mut world = World::new(&[SEVEN, "import-targets = ['1:7', '1:8']", other, other], &[2]);
    assert!(world.inboxes[&2].routes.keys().eq(&[membership(7), membership(8)]));
    world.announce(2, from(2, &[]), &[Membership::DEFAULT.into()]);
    world.announce(0, from(0, &[7]), &[vpn(1)]);
    world.announce(3, from(3, &[7]), &[vpn(2)]);
    assert_eq!([1, 2, 3].map(|peer| world.holds(peer)), [vec![vpn(1), vpn(2)], vec![vpn(1)], vec![vpn(1)]]);

    world.heard();
    let copy =
        Attributes { originator_id: Some([9, 9, 9, 0].into()), cluster_list: vec![[5; 4].into()], ..from(0, &[7]) };
    world.announce(2, copy.clone(), &[vpn(1)]);
    assert_eq!(world.heard(), [0; 4]);
    world.withdraw(0, &[vpn(1)]);
    let cluster_list = vec![[10, 255, 0, 100].into(), [5; 4].into()];
    assert_eq!(world.attributes(1, vpn(1)), Attributes { cluster_list, ..copy });
    assert_eq!(world.holds(3), []);
}

#[test]
fn routes_cross_between_autonomous_systems() {
    let mut world = World::new(&[SEVEN, &format!("asn = 2\n{SEVEN}"), &format!("asn = 3\n{SEVEN}")], &[]);
    let mut outside = Attributes { local_pref: None, med: Some(5), ..from(1, &[7]) };
    outside.as_path.prepend(2);
    world.announce(1, outside.clone(), &[vpn(1)]);
    assert_eq!(world.attributes(0, vpn(1)), Attributes { local_pref: Some(100), ..outside.clone() });
    outside.as_path.prepend(1);
    assert_eq!(world.attributes(2, vpn(1)), Attributes { med: None, ..outside });

    let mut inside = from(0, &[7]);
    inside.extended_communities.extend([ExtendedCommunity::from_color(5), ExtendedCommunity([0x43; 8])]);
    world.announce(0, inside.clone(), &[vpn(2)]);
    assert_eq!(world.attributes(1, vpn(2)).extended_communities, inside.extended_communities[..2]);

    let (no_export, no_advertise) = (vec![0xffff_ff01], vec![0xffff_ff02]);
    world.announce(1, Attributes { communities: no_export, ..from(1, &[7]) }, &[vpn(1)]);
    world.announce(0, Attributes { communities: no_advertise, ..inside }, &[vpn(2)]);
    assert_eq!([0, 1, 2].map(|peer| world.holds(peer)), [vec![vpn(1)], vec![], vec![]]);
}

#[test]
fn a_reload_sends_only_the_difference() {
    let both = "route-targets = ['1:7', '1:8']";
    let mut world = World::new(&[both, both, SEVEN], &[]);
    world.announce(0, from(0, &[7]), &[vpn(7)]);
    world.announce(0, from(0, &[8]), &[vpn(8)]);
    world.heard();
    for (peers, heard) in [
        ([both, both, SEVEN], [0, 0, 0]),
        ([both, SEVEN, both], [0, 1, 1]),
        ([SEVEN, SEVEN, both], [0, 0, 1]),
        ([both, SEVEN, both], [0, 0, 1]),
    ] {
        world.reload(&peers);
        assert_eq!(world.heard(), heard, "{peers:?}");
    }
    assert_eq!(world.holds(2), [vpn(7), vpn(8)]);
    world.tell(2, Event::Refresh(Family::IPV4_VPN));
    world.tell(1, Event::Refresh(Family::IPV6_VPN));
    assert_eq!(world.heard(), [0, 0, 2]);
}

#[test]
fn a_client_that_stops_reading_pins_only_what_it_was_sent() {
    let mut world = World::new(&[SEVEN, SEVEN, SEVEN], &[]);
    world.inboxes.get_mut(&1).unwrap().stalled = true;
    let batch = |round: u32| (0..500).map(|n| vpn(round * 500 + n)).collect::<Vec<_>>();
    for round in 1..60 {
        world.withdraw(0, &batch(round - 1));
        world.announce(0, from(0, &[7]), &batch(round));
        assert_eq!(world.holds(2), batch(round));
        assert!(world.reflector.ribs()[0].routes().count() <= 2500 && world.reflector.pending(PeerId(1)) <= 2500);
    }
    assert_eq!(world.holds(1), batch(1));
    world.inboxes.get_mut(&1).unwrap().stalled = false;
    world.heard();
    world.tell(1, Event::Writable);
    assert_eq!((world.heard(), world.holds(1)), (vec![0, 1000, 0], batch(59)));
}
