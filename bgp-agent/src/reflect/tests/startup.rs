//! When End-of-RIB is sent.

use super::*;

const SEVEN: &str = "route-targets = ['1:7']";
const MOMENT: Duration = Duration::from_millis(100);

impl World {
    fn finish(&mut self, peer: u8) {
        Family::ALL.into_iter().for_each(|family| self.tell(peer, Event::EndOfRib(family)));
    }

    /// The peers that have been sent End-of-RIB for VPN-IPv4, after some time.
    fn ended_after(&mut self, time: Duration) -> Vec<u8> {
        self.wait(time);
        self.inboxes.iter().filter(|(_, inbox)| inbox.ended.contains(&Family::IPV4_VPN)).map(|(&n, _)| n).collect()
    }
}

#[test]
fn end_of_rib_waits_for_the_peers_whose_routes_could_follow_it() {
    let mut world = World::cold(&[SEVEN, SEVEN, SEVEN, "route-targets = '1:8'", "import-targets = ['1:7', '1:8']"]);
    world.up(0, false, Some(false));
    world.up(1, false, Some(true));
    world.up(2, false, None);
    world.up(4, false, Some(false));
    world.announce(0, from(0, &[7]), &[vpn(1)]);
    assert_eq!((world.ended_after(MOMENT), world.holds(1)), (vec![2], vec![vpn(1)]), "routes are not held back");
    world.finish(0);
    world.finish(2);
    assert_eq!(world.ended_after(MOMENT), [1, 2], "a peer that restarts with us is not kept waiting for itself");
    world.finish(1);
    assert_eq!(world.ended_after(MOMENT), [0, 1, 2], "another tenant's missing site delays only those who see it");
    assert_eq!(world.ended_after(Duration::from_secs(60)), [0, 1, 2, 4]);
    assert_eq!((world.reflector.is_converged(), world.reflector.poll_timeout()), (true, None));
}

#[test]
fn silence_stands_in_for_end_of_rib_only_where_none_is_promised() {
    for (restarting, ends) in [(None, true), (Some(true), true), (Some(false), false)] {
        let mut world = World::cold(&[SEVEN, SEVEN]);
        world.up(0, false, Some(false));
        world.up(1, false, restarting);
        assert!(!world.ended_after(Duration::from_secs(4)).contains(&0));
        assert_eq!(world.ended_after(Duration::from_secs(2)).contains(&0), ends);
    }
}

#[test]
fn meshed_reflectors_do_not_wait_for_each_other() {
    let other = "role = 'reflector'\nclient = false\nroute-targets = 'any'";
    let mut world = World::cold(&[SEVEN, other, other]);
    (0..3).for_each(|peer| world.up(peer, false, Some(true)));
    world.finish(0);
    assert_eq!(world.ended_after(Duration::from_secs(10)), [1, 2]);
}

#[test]
fn end_of_rib_follows_the_routes_that_memberships_bring() {
    let mut world = World::new(&[SEVEN, SEVEN, SEVEN], &[1, 2]);
    let routes: Vec<_> = (0..5000).map(vpn).collect();
    world.announce(0, from(0, &[7]), &routes);
    assert_eq!(world.ended_after(MOMENT), [0]);
    assert_eq!(world.inboxes[&1].ended, Family::ALL[..3], "RT constraint and unicast do not wait");

    world.announce(1, from(1, &[]), &[membership(7)]);
    world.tell(1, Event::EndOfRib(Family::RT_CONSTRAINT));
    world.inboxes.get_mut(&1).unwrap().stalled = true;
    while !world.ended_after(Duration::ZERO).contains(&1) {
        world.tell(1, Event::Writable);
    }
    assert_eq!(world.holds(1), routes);
    assert_eq!(world.ended_after(Duration::from_secs(5)), [0, 1, 2], "the wait for memberships has a limit");
}
