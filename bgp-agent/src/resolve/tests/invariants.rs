//! Random histories, checked against what the resolver promises.

use std::net::SocketAddr;

use proptest::prelude::*;

use super::*;

/// Checks every edge against every other.
fn check_invariants(world: &World) {
    let learned = world.resolver.learned();
    assert!(learned.iter().map(|(key, learned)| (key, &learned.state)).eq(&world.table));
    let admitted = world.rib.iter().filter_map(|(nlri, path)| world.resolver.policy.admit(nlri.sdwan()?, path).ok());
    assert!(admitted.collect::<BTreeSet<_>>().iter().eq(learned.keys()));

    let blocked = |tenant, locator: &Locator| {
        world.table.values().any(|other| match other {
            Change::Edge(other) => {
                other.key.tenant != tenant && other.locators.iter().any(|held| held.overlaps(locator))
            }
            Change::Gateway(gateway) => gateway.addresses.contains(&locator.address),
            _ => false,
        })
    };
    for learned in learned.values() {
        let Change::Edge(edge) = &learned.state else { continue };
        assert!(!edge.locators.iter().any(|locator| blocked(edge.key.tenant, locator)), "{learned:?}");
        assert!(learned.refused.iter().all(|refusal| blocked(edge.key.tenant, &refusal.locator)), "{learned:?}");
    }
}

fn target() -> impl Strategy<Value = u32> {
    prop_oneof![2 => 7..10u32, 1 => Just(BACKBONE)]
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(74),
        failure_persistence: None,
        ..ProptestConfig::with_cases(200)
    })]

    #[test]
    fn no_history_breaks_the_invariants(steps in proptest::collection::vec(
        (0..20, 0..3u32, target(), (1..4u8, 0..2u32), [(1..3u8, 0..3u16), (1..4u8, 0..3u16)]),
        1..60,
    )) {
        let mut world = World::plain();
        for (action, peer, target, route, sockets) in steps {
            let claims = sockets.map(|(host, port)| at(&SocketAddr::from(([198, 51, 100, host], port)).to_string()));
            match action {
                0 => world.reconfigure(&CONFIG.replace("vni = 8", &format!("vni = {}", 20 + peer))),
                1 => {
                    for nlri in world.rib.keys(world.rib.slots_from(PeerId(peer))).collect::<Vec<_>>() {
 let old = world.rib.withdraw(&nlri, PeerId(peer)).unwrap().1.attributes;
                        world.resolver.route_changed(&world.rib, &nlri, &old);
                    }
                    let source = Source { address: id(9), router_id: [9; 4].into(), external: false };
                    world.rib.add_peer(PeerId(peer), source);
                    world.settle()
                }
                2..8 => world.withdraw(peer, route),
                _ => world.announce(peer, target, route, claims.into()),
            };
            check_invariants(&world);
        }
    }
}
