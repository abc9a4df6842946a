//! AH and ESP-NULL between an edge and its gateway, and between two gateways.

use std::fmt::Write;

use stitch_fwd::datapath::Fate;
use stitch_fwd::devices;
use stitch_fwd::drop::DropReason::*;
use stitch_fwd::probe::Health;
use stitch_fwd::tables::Writer;
use stitch_fwd::tables::underlay::Attachment;
use stitch_shared::config::Config;
use stitch_shared::state::Nat;
use tempfile::TempDir;

use crate::lab::Lab;
use crate::world::*;

const AH: &str = "mode = 'ah'";
const ESP: &str = "mode = 'esp-null'";
const UDP: &str = "mode = 'esp-null', udp = true";
/// The nodes of the gateways.
const WEST: usize = 2;
const EAST: usize = 3;

/// The SA from one node to another.
fn sa(from: usize, to: usize) -> String {
    format!("{{ spi = 10{from}{to}, key = '{}' }}", format!("{from}{to}").repeat(32))
}

fn auth(mode: &str, own: usize, other: usize) -> String {
    format!("auth = {{ {mode}, send = {}, receive = {} }}\n", sa(own, other), sa(other, own))
}

/// Site 1, site 2 and their two gateways, with `mode` on all three hops.
struct Chain {
    mode: &'static str,
    plan: Plan,
    state: TempDir,
}

impl Chain {
    fn new(mode: &'static str, ipv6: bool) -> Self {
        Self { mode, plan: Plan { ipv6, ..Plan::default() }, state: TempDir::new().unwrap() }
    }

    /// The config of `node`, where `own` is its `auth` towards the other end of its access link.
    fn config(&self, node: usize, own: &str) -> Config {
        let site = node as u8 % 2 + 1;
        let mut config = if node < WEST {
            let (ipv6, behind_nat) = (self.plan.ipv6, self.plan.behind_nat);
            Plan { ipv6, behind_nat, ..Plan::attached(site, site) }.with(own).config()
        } else {
            let (other, prefix) = (3 - site, if self.plan.ipv6 { "2001:db8::20" } else { "198.51.100.20" });
            let mut more = format!("[[edge]]\nid = '10.0.0.{site}'\ntenant = 't1'\n{own}");
            let auth = auth(self.mode, node, WEST + EAST - node);
            write!(more, "[[gateway]]\nid = '10.255.0.{other}'\naddress = '{prefix}{other}'\nbfd = true\n{auth}")
                .unwrap();
            gateway(site, &[], &more)
        };
        config.node.state_dir = self.state.path().join(node.to_string());
        config
    }

    fn start(&self) -> Lab {
        let mut lab = Lab::cold((0..4).map(|node| self.config(node, &auth(self.mode, node, node ^ 2))));
        for node in (0..2).filter(|_| self.plan.behind_nat) {
            lab.nats.insert(node, Translator::new(Nat::Symmetric, ip(&Plan::site(node as u8 + 1).public())));
        }
        lab.run(if self.plan.behind_nat { 7 * SECOND } else { 2 * SECOND });
        lab
    }
}

fn each(test: impl Fn(&Chain, Lab)) {
    for (mode, ipv6) in [AH, ESP, UDP].into_iter().flat_map(|mode| [(mode, false), (mode, true)]) {
        println!("{mode}, IPv6: {ipv6}");
        let chain = Chain::new(mode, ipv6);
        test(&chain, chain.start());
    }
}

/// What a client's packet of this size is on each of the three hops. The last node has not been given it yet.
fn hops(lab: &mut Lab, size: usize) -> [Vec<u8>; 3] {
    let (mut frame, mut port) = (Client { size, ..Client::v4(1, 2) }.numbered(RED, 1), RED);
    [0, WEST, EAST].map(|node| {
        let fate;
        (fate, frame) = lab.judge(node, std::mem::replace(&mut port, WAN), frame.clone());
        assert_eq!(fate, Fate::Forward { port: 0 }, "at node {node}");
        frame.clone()
    })
}

/// The same datagram with no jacket.
fn bare(frame: &[u8]) -> Vec<u8> {
    let Seen { from, to, .. } = Seen::read(frame);
    let udp = frame.windows(4).position(|it| it[..2] == 6081_u16.to_be_bytes() && it[2] < 8).unwrap() - 2;
    let [port, _, len] = [0, 2, 4].map(|at| u16::from_be_bytes([frame[udp + at], frame[udp + at + 1]]));
    Client::new(from.ip(), to.ip()).datagram(WAN, [port, 6081], &frame[udp..][8..len.into()])
}

#[test]
fn traffic_and_probes_cross_every_hop_in_a_jacket() {
    each(|chain, mut lab| {
        assert_eq!(lab.stream(SECOND / 5), 0);
        for node in 0..4 {
            let links = lab.watched(node, false);
            assert_eq!(
                Vec::from_iter(links.iter().map(|it| it.watched.unwrap().0.health)),
                [Health::Up],
                "node {node}"
            );
        }
        for (_, Seen { frame, to, .. }) in &lab.captured {
            let kind = (frame[if chain.plan.ipv6 { 20 } else { 23 }], to.port() == 4500);
            assert_eq!(
                kind,
                [(AH, (51, false)), (ESP, (50, false)), (UDP, (17, true))]
                    .iter()
                    .find(|it| it.0 == chain.mode)
                    .unwrap()
                    .1
            );
        }
    });
}

#[test]
fn nothing_passes_bare_twice_or_changed() {
    each(|chain, mut lab| {
        let frames = hops(&mut lab, 100);
        assert_eq!(lab.judge(1, WAN, frames[2].clone()).0, Fate::Forward { port: RED as u16 });
        for (node, frame) in [WEST, EAST, 1].into_iter().zip(frames) {
            lab.drops(node, WAN, bare(&frame), AuthFailed);
            lab.drops(node, WAN, frame, Replayed);
        }
        // Probes as well.
        let probes = Vec::from_iter(lab.captured.iter().filter(|(_, it)| it.esp().is_none()).cloned());
        for (from, to) in [(0, WEST), (WEST, 0), (WEST, EAST)] {
            let is_its = |it: &Seen| lab.configs[to].ports[WAN].addresses.iter().any(|net| net.addr() == it.to.ip());
            let (_, probe) = probes.iter().find(|(node, it)| *node == from && is_its(it)).unwrap();
            lab.drops(to, WAN, bare(&probe.frame), AuthFailed);
            lab.drops(to, WAN, probe.frame.clone(), Replayed);
        }

        let (_, frame) = lab.judge(0, RED, Client::v4(1, 2).numbered(RED, 1));
        let jacket = if chain.plan.ipv6 { 54 } else { 34 } + if chain.mode == UDP { 8 } else { 0 };
        for at in jacket..frame.len() {
            let (mut changed, cut) = (frame.clone(), frame[..at].to_vec());
            changed[at] ^= 0x10;
            for frame in [changed, cut] {
                assert!(matches!(lab.judge(WEST, WAN, frame).0, Fate::Drop(_) | Fate::Host), "octet {at}");
            }
        }
        // The gateway's own window for the edges' SA is off, so that only the jacket's can tell the two apart.
        let now = lab.now;
        lab.node(WEST).tables.windows = None;
        let twins = lab.node(WEST).burst(WAN, vec![frame; 2], now);
        assert_eq!([twins[0].0, twins[1].0], [Fate::Forward { port: 0 }, Fate::Drop(Replayed)]);
    });
}

#[test]
fn one_neighbours_jacket_does_not_vouch_for_another() {
    let chain = Chain::new(ESP, false);
    let mut lab = chain.start();
    let (_, frame) = lab.judge(0, RED, Client::v4(1, 2).numbered(RED, 1));
    let as_gateway = Client::new(ip("198.51.100.202"), ip("198.51.100.201")).raw(WAN, 50, &frame[34..]);
    lab.drops(WEST, WAN, as_gateway, AuthFailed);
    let in_udp = Client::new(ip("198.51.100.11"), ip("198.51.100.201")).datagram(WAN, [4500; 2], &frame[34..]);
    lab.drops(WEST, WAN, in_udp, AuthFailed);
    assert_eq!(lab.judge(WEST, WAN, frame).0, Fate::Forward { port: 0 });
}

#[test]
fn the_largest_packet_that_an_edge_takes_fills_the_link() {
    each(|_, mut lab| {
        let too_big = Client { size: 1500, ..Client::v4(1, 2) }.numbered(RED, 1);
        let error = Seen::read(&lab.judge(0, RED, too_big).1);
        let fits = u16::from_be_bytes([error.payload[6], error.payload[7]]);
        for frame in hops(&mut lab, fits.into()) {
            assert!((1497..=1500).contains(&Seen::read(&frame).size), "{}", Seen::read(&frame).size);
        }
    });
}

#[test]
fn a_crash_repeats_no_number_and_forgets_none() {
    for mode in [AH, ESP] {
        let chain = Chain::new(mode, false);
        let mut lab = chain.start();
        for (node, hop) in [(WEST, 0), (1, 2)] {
            let frames = hops(&mut lab, 100);
            lab.judge(1, WAN, frames[2].clone());
            lab.restart(node, 0);
            lab.drops(node, WAN, frames[hop].clone(), Replayed);
            lab.run(4 * SECOND);
            assert_eq!(lab.stream(SECOND / 5), 0, "after node {node}");
        }
    }
}

#[test]
fn esp_null_in_udp_passes_a_nat_and_follows_its_mapping() {
    let mut chain = Chain::new(UDP, false);
    chain.plan.behind_nat = true;
    let mut lab = chain.start();
    assert_eq!(lab.stream(SECOND / 5), 0);
    lab.nats.get_mut(&1).unwrap().reboot();
    lab.run(SECOND);
    assert_eq!(lab.stream(SECOND / 5), 0);
}

#[test]
fn a_key_is_changed_without_loss() {
    let chain = Chain::new(AH, false);
    let (mut lab, new) = (chain.start(), sa(9, WEST));
    let steps = [
        (WEST, auth(&format!("{AH}, accept = {new}"), WEST, 0)),
        (0, auth(AH, 0, WEST).replace(&sa(0, WEST), &new)),
        (WEST, auth(AH, WEST, 0).replace(&sa(0, WEST), &new)),
    ];
    let (_, old) = lab.judge(0, RED, Client::v4(1, 2).numbered(RED, 1));
    for (node, auth) in steps {
        lab.node(node).reload(chain.config(node, &auth));
        assert_eq!(lab.stream(SECOND / 5), 0);
    }
    assert_eq!(lab.judge(WEST, WAN, old).0, Fate::Host);
}

#[test]
fn a_packet_that_waits_for_its_next_hop_is_no_replay_of_itself() {
    let chain = Chain::new(ESP, false);
    let mut lab = chain.start();
    let (_, frame) = lab.judge(0, RED, Client::v4(1, 2).numbered(RED, 1));

    let (config, gateway) = (lab.configs[WEST].clone(), lab.node(WEST));
    let blind =
        Vec::from_iter(devices::detached(&config, false).into_iter().map(|it| Attachment { has_twin: true, ..it }));
    let underlay = Writer::new(&config, blind, 1).0.tables().underlay.clone();
    let known = std::mem::replace(&mut gateway.tables.underlay, underlay);
    (gateway.tables.generation, gateway.tables.reset_in) = (1 << 40, 1 << 40);
    assert_eq!(lab.judge(WEST, WAN, frame.clone()).0, Fate::Unresolved);

    let tables = &mut lab.node(WEST).tables;
    (tables.underlay, tables.generation, tables.reset_in) = (known, 1 << 41, 1 << 41);
    assert_eq!(lab.judge(WEST, WAN, frame.clone()).0, Fate::Forward { port: 0 });
    lab.drops(WEST, WAN, frame, Replayed);
}
