//! TTL, the choice of the egress, and Include and Exclude as one gateway sees them.

use stitch_fwd::drop::DropReason::*;
use stitch_shared::state::Delivery;

use crate::network::*;
use crate::packet::*;
use crate::rig::{Rig, no_replay_check};

fn rig() -> Rig {
    Rig::with(no_replay_check)
}

fn of_kind(kind: u8, packet: Packet) -> Packet {
    packet.but(|packet| packet.kind = kind)
}

#[test]
fn ttl_counts_gateways() {
    let mut rig = rig();
    rig.drops(OSLO.to(LIMA.id).ttl(0), TtlExpired);
    rig.drops(OSLO.to(BEHIND_EAST).ttl(1), TtlExpired);
    for (packet, next) in [(OSLO.to(PUNE.id).ttl(1), PUNE), (OSLO.to(BEHIND_EAST).ttl(2), EAST)] {
        assert_eq!(rig.forwards(&packet).payload, packet.relayed(next.auth));
    }
}

#[test]
fn a_single_hop_packet_never_leaves_this_gateway() {
    let (mut rig, local) = (rig(), of_kind(SINGLE_HOP, OSLO.to(LIMA.id)));
    rig.forwards_to(&local, LIMA);
    rig.forwards_to(local.with(egress(HERE)), LIMA);
    rig.forwards_to(local.with(include("20", PREFERRED)).with(include("10", MANDATORY)), LIMA);
    rig.drops(local.with(include("20", MANDATORY)), TransitPolicy);
    rig.drops(local.with(exclude(HERE, MANDATORY)), TransitPolicy);
    rig.drops(local.with(egress(EAST.id)), NoPath);
    rig.drops(of_kind(SINGLE_HOP, OSLO.to(BEHIND_EAST)), NoPath);
}

#[test]
fn a_named_egress_overrules_the_tables() {
    let mut rig = rig();
    for kind in [NAMED_EGRESS, ANY_EGRESS] {
        rig.forwards_to(of_kind(kind, OSLO.to(BEHIND_EAST).with(egress(WEST.id))), WEST);
        rig.forwards_to(of_kind(kind, OSLO.to(LIMA.id).with(egress(FAR))), EAST);
        rig.forwards_to(of_kind(kind, EAST.to(LIMA.id).with(egress(HERE))), LIMA);
        for name in [HERE, ISLAND, EAST.address, "10.9.9.9"] {
            rig.drops(of_kind(kind, OSLO.to(BEHIND_EAST).with(egress(name))), NoPath);
        }
        rig.drops(of_kind(kind, OSLO.to(RIGA.id).with(egress(EAST.id))), UnknownEndpoint);
    }
}

#[test]
fn the_egress_is_here_or_else_the_most_preferred_gateway_in_reach() {
    let mut rig = rig();
    let at = |gateways: &[&str]| [RIGA.advertised_with(&[locator(RIGA.address, 0, Delivery::Esp)], gateways)];
    for (gateways, next) in
        [([WEST.id, EAST.id], WEST), ([EAST.id, WEST.id], EAST), ([ISLAND, WEST.id], WEST), ([EAST.id, HERE], RIGA)]
    {
        rig.learn(at(&gateways));
        rig.forwards_to(OSLO.to(RIGA.id), next);
        rig.forwards_to(OSLO.to(RIGA.address), next);
    }
    rig.learn(at(&[ISLAND, "10.9.9.9"]));
    rig.drops(OSLO.to(RIGA.id), NoPath);
    // An Exclude limits the path, and does not choose another egress.
    rig.learn(at(&[EAST.id, WEST.id]));
    rig.drops(OSLO.to(RIGA.id).with(exclude(EAST.id, MANDATORY)), TransitPolicy);
}

#[test]
fn the_cheapest_path_wins_however_many_hops_it_has() {
    let mut rig = rig();
    rig.forwards_to(OSLO.to(BEHIND_FAR), EAST);
    rig.reload(|config| adjacency(config, EAST).cost = 23);
    rig.forwards_to(OSLO.to(BEHIND_FAR), WEST);
    rig.forwards_to(OSLO.to(BEHIND_EAST), EAST);
    rig.reload(|config| adjacency(config, EAST).cost = u32::MAX);
    rig.forwards_to(OSLO.to(BEHIND_EAST), WEST);
}

#[test]
fn rules_name_a_region_or_a_gateway() {
    let mut rig = rig();
    for flags in [MANDATORY, PREFERRED] {
        for rule in [include("30", flags), include(WEST.id, flags), exclude("20", flags), exclude(EAST.id, flags)] {
            rig.forwards_to(OSLO.to(BEHIND_FAR).with(rule), WEST);
        }
    }
}

#[test]
fn a_rule_that_cannot_be_met_drops_if_it_is_mandatory_and_else_gives_way() {
    let mut rig = rig();
    type Rule = fn(&str, u8) -> Vec<u8>;
    let rules: [(Rule, _); 5] =
        [(include, "50"), (include, "99"), (include, "fd00::1"), (exclude, HERE), (exclude, "40")];
    for (rule, transit) in rules {
        rig.drops(OSLO.to(BEHIND_FAR).with(rule(transit, MANDATORY)), TransitPolicy);
        rig.forwards_to(OSLO.to(BEHIND_FAR).with(rule(transit, PREFERRED)), EAST);
    }
    let not_east = OSLO.to(BEHIND_FAR).with(exclude("20", MANDATORY));
    rig.drops(not_east.with(exclude("30", MANDATORY)), TransitPolicy);
    rig.drops(not_east.with(include("20", MANDATORY)), TransitPolicy);
    rig.forwards_to(not_east.with(exclude("30", PREFERRED)).with(include("20", PREFERRED)), WEST);
}

#[test]
fn a_gateway_marks_the_includes_that_it_meets_and_no_other_flag() {
    let with_flags = |flags: [u8; 3]| {
        OSLO.to(BEHIND_FAR).with(include("10", flags[0])).with(include("40", flags[1])).with(exclude("30", flags[2]))
    };
    let sent = rig().forwards(with_flags([MANDATORY | 1, MANDATORY | 2, VISITED]));
    assert_eq!(sent.payload, with_flags([MANDATORY | VISITED | 1, MANDATORY | 2, VISITED]).relayed(EAST.auth));
}

#[test]
fn only_a_gateway_can_claim_that_an_include_was_met() {
    let mut rig = rig();
    rig.drops(OSLO.to(LIMA.id).with(include("50", MANDATORY | VISITED)), TransitPolicy);
    rig.forwards_to(EAST.to(LIMA.id).with(include("50", MANDATORY | VISITED)), LIMA);

    let sent = rig.forwards_to(OSLO.to(LIMA.id).with(include("20", MANDATORY | VISITED)), EAST);
    assert_eq!(sent.payload, OSLO.to(LIMA.id).with(include("20", MANDATORY)).relayed(EAST.auth));
}

#[test]
fn the_most_rules_that_fit_are_all_heeded() {
    let padded =
        (100..113).fold(WEST.to(LIMA.id), |packet, region| packet.with(exclude(&region.to_string(), MANDATORY)));
    let mut rig = rig();
    rig.forwards(padded.with(exclude("20", MANDATORY)));
    rig.drops(padded.with(exclude("10", MANDATORY)), TransitPolicy);
}

#[test]
fn a_search_that_would_take_too_long_drops() {
    let mut rig = rig();
    let mesh: Vec<_> = (0..16).map(|index| format!("10.9.1.{index}")).collect();
    let links: Vec<_> = mesh.iter().map(|id| (id.as_str(), 1)).chain([(FAR, 1)]).collect();
    rig.learn(mesh.iter().map(|id| gateway(id, 60, &links)).chain([gateway(FAR, 40, &links[..16])]));
    let through =
        |count| mesh[..count].iter().fold(OSLO.to(BEHIND_FAR), |packet, id| packet.with(include(id, MANDATORY)));
    rig.forwards_to(through(6), EAST);
    rig.drops(through(12), TooManyRules);
}
