//! A gateway follows the new mapping of an edge that sends no probes, but only on proof that the edge is there now.

use stitch_shared::config::Config;
use stitch_shared::state::{Change, Delivery, Edge};

use crate::network::*;
use crate::packet::{Auth, Packet, originator};
use crate::rig::{Rig, no_replay_check};

const ADVERTISED: u16 = 50_000;
const ELSEWHERE: &str = "198.51.100.77";

struct Roamer {
    rig: Rig,
    site: Site,
    sent_to_it: u32,
}

impl Roamer {
    /// Riga behind a NAT, with `auth` as its own key or else as its tenant's. It has sent its packet 10.
    fn new(auth: Auth, is_own: bool, change: fn(&mut Config)) -> Self {
        let mut rig = Rig::with(|config| {
            if is_own {
                let own = stitch_shared::config::Edge { key: RIGA.key(), locator: None, ..edge(config, OSLO).clone() };
                config.edges.push(own);
                edge(config, RIGA).auth = Some(auth.configured());
            } else {
                tenant(config, RED).auth = Some(auth.configured());
            }
            change(config);
        });
        let advertised = Edge::new(RIGA.key(), vec![locator(RIGA.address, ADVERTISED, Delivery::Geneve)]);
        rig.learn([Change::Edge(Edge { behind_nat: true, ..advertised })]);
        let mut own = Self { rig, site: Site { auth, ..RIGA }, sent_to_it: 0 };
        assert!(own.rig.passes(own.packet(10, RIGA.address, ADVERTISED)));
        own
    }

    fn packet(&self, number: u32, address: &str, port: u16) -> Packet {
        let packet = self.site.to(PUNE.id).with(originator(RIGA.id)).number(number);
        packet.but(|packet| (packet.source, packet.source_port) = (ip(address), port))
    }

    /// Whether its traffic goes to where this packet of its own has come from.
    fn follows(&mut self, number: u32, address: &str, port: u16) -> bool {
        self.rig.fate(self.packet(number, address, port));
        self.rig.follow_letters();
        self.sent_to_it += 1;
        let sent = self.rig.forwards(PUNE.to(RIGA.id).number(self.sent_to_it));
        (sent.destination, sent.ports.unwrap().1) == (ip(address), port)
    }
}

#[test]
fn only_the_newest_authentic_packet_moves_an_edge() {
    let mut edge = Roamer::new(Auth::packet(0x19, 8), true, |_| {});
    assert!(!edge.follows(10, ELSEWHERE, 7), "a replay");
    assert!(!edge.follows(9, ELSEWHERE, 7), "a packet that was delayed");
    edge.site.auth.key += 1;
    assert!(!edge.follows(11, ELSEWHERE, 7), "a forgery");
    edge.site.auth.key -= 1;
    assert!(edge.follows(11, ELSEWHERE, 7));
    assert!(!edge.follows(10, RIGA.address, ADVERTISED), "a replay from where it was");
    assert!(edge.follows(12, RIGA.address, ADVERTISED));
}

#[test]
fn nothing_moves_it_that_cannot_be_told_from_a_replay() {
    assert!(!Roamer::new(Auth::header(0x19, 8), true, |_| {}).follows(11, RIGA.address, 7));
    assert!(!Roamer::new(Auth::packet(0x19, 8), true, no_replay_check).follows(11, RIGA.address, 7));
}

#[test]
fn a_key_that_the_whole_tenant_has_moves_only_the_port() {
    let mut edge = Roamer::new(Auth::packet(0x19, 8), false, |_| {});
    assert!(!edge.follows(11, ELSEWHERE, 7));
    assert!(edge.follows(12, RIGA.address, 7));
}

#[test]
fn it_is_never_followed_onto_another_tenant_or_a_gateway() {
    let mut edge = Roamer::new(Auth::packet(0x19, 8), true, |_| {});
    for (number, address) in (11..).zip([CORK.address, EAST.address, "192.0.2.10"]) {
        assert!(!edge.follows(number, address, 7), "{address}");
    }
}
