//! Include and Exclude over whole backbones. Each gateway is a real pipeline with a config of its own, a packet is
//! handed from one to the next, and the walk that it takes is held against a search of all walks.

use std::fmt::Write;

use proptest::collection::vec;
use proptest::prelude::*;
use stitch_fwd::datapath::Fate;
use stitch_fwd::drop::DropReason::{self, NoPath, TransitPolicy};
use stitch_shared::state::Delivery;

use crate::network::*;
use crate::packet::*;
use crate::rig::Rig;
use crate::sent::Sent;

const IDS: [&str; 6] = ["10.9.0.1", "10.9.0.2", "10.9.0.3", "10.9.0.4", "10.9.0.5", "fd09::6"];
const ADDRESSES: [&str; 6] = ["192.0.2.10", "192.0.2.11", "192.0.2.12", "192.0.2.13", "192.0.2.14", "192.0.2.15"];

#[derive(Clone, Debug)]
struct Backbone {
    regions: [u32; 6],
    /// By the near end and the far one, and zero for no link. A link goes both ways, perhaps at different costs.
    costs: [[u32; 6]; 6],
}

#[derive(Clone, Copy, Debug)]
struct Rule {
    include: bool,
    mandatory: bool,
    /// A gateway's index, or from 10 on a region.
    transit: u32,
}

/// The preferred rules that a walk goes against, then its cost. Less is better.
type Score = (usize, u32);

impl Backbone {
    /// Each link has its two ends, and its cost there and back.
    fn new(regions: [u32; 6], links: &[(usize, usize, u32, u32)]) -> Self {
        let mut costs = [[0; 6]; 6];
        for &(a, b, there, back) in links.iter().filter(|(a, b, ..)| a != b) {
            (costs[a][b], costs[b][a]) = (there, back);
        }
        Self { regions, costs }
    }

    fn neighbours(&self, of: usize) -> impl Iterator<Item = usize> {
        (0..6).filter(move |&to| self.costs[of][to] != 0)
    }

    /// A gateway that has its neighbours from its config, and the rest of the backbone from its agent.
    fn gateway(&self, here: usize) -> Rig {
        let mut text = format!(
            "node = {{ role = 'gateway', id = '{}', region = {} }}
            forwarder.flow-cache = 64
            port = [{{ name = 'wan', device = 'net_null0', addresses = ['{}/24'] }}]
            route = [{{ prefix = '0.0.0.0/0', via = '192.0.2.1' }}]
            tenant = [{{ name = 'red', vni = {RED}, auth = {{ mode = 'header', key = '{}' }} }}]\n",
            IDS[here],
            self.regions[here],
            ADDRESSES[here],
            "e1".repeat(16)
        );
        for to in self.neighbours(here) {
            let (id, address, cost) = (IDS[to], ADDRESSES[to], self.costs[here][to]);
            let auth =
                format!("{{ mode = 'packet', key = '{:032x}', mac-length = {} }}", here + to, 4 << ((here + to) % 3));
            writeln!(text, "[[gateway]]\nid = '{id}'\naddress = '{address}'\ncost = {cost}\nauth = {auth}").unwrap();
        }
        let mut rig = Rig::attached(parse(&text), |port| port.assumed_neighbor = Some(Default::default()));
        rig.learn((0..6).map(|from| {
            let links: Vec<_> = self.neighbours(from).map(|to| (IDS[to], self.costs[from][to])).collect();
            gateway(IDS[from], self.regions[from], &links)
        }));
        rig
    }

    fn matches(&self, node: usize, rule: &Rule) -> bool {
        rule.transit == node as u32 || rule.transit == self.regions[node]
    }

    /// `None` if the walk breaks a mandatory rule.
    fn score(&self, walk: &[usize], rules: &[Rule]) -> Option<Score> {
        let mut misses = 0;
        for rule in rules {
            let visits = walk.iter().filter(|&&node| self.matches(node, rule)).count();
            let missed = if rule.include { usize::from(visits == 0) } else { visits };
            misses += (missed == 0 || !rule.mandatory).then_some(missed)?;
        }
        Some((misses, walk.windows(2).map(|hop| self.costs[hop[0]][hop[1]]).sum()))
    }

    /// Whether the walk has come back to a gateway, and has met no new Include since it was last there.
    fn has_looped(&self, walk: &[usize], rules: &[Rule]) -> bool {
        let met = |walk: &[usize]| {
            rules.iter().filter(|rule| rule.include && walk.iter().any(|&node| self.matches(node, rule))).count()
        };
        let (last, earlier) = walk.split_last().unwrap();
        earlier.iter().rposition(|node| node == last).is_some_and(|at| met(&walk[..=at]) == met(walk))
    }

    /// The best score of all that begin with `walk` and end at `egress`.
    fn best(&self, walk: &mut Vec<usize>, egress: usize, rules: &[Rule]) -> Option<Score> {
        let last = *walk.last().unwrap();
        let mut best = (last == egress).then(|| self.score(walk, rules)).flatten();
        for next in self.neighbours(last) {
            walk.push(next);
            if !self.has_looped(walk, rules) {
                best = best.into_iter().chain(self.best(walk, egress, rules)).min();
            }
            walk.pop();
        }
        best
    }
}

/// The backbone's gateways, with Oslo attached to the first.
struct Lab {
    backbone: Backbone,
    rigs: [Rig; 6],
    spi: u32,
}

impl Lab {
    fn new(backbone: Backbone) -> Self {
        let mut rigs: [Rig; 6] = std::array::from_fn(|here| backbone.gateway(here));
        rigs[0].learn([OSLO.advertised()]);
        Self { backbone, rigs, spi: 0 }
    }

    /// Attaches Lima to `homes`, and sends it a packet. Returns the gateways that it passed, or where and why it ended.
    fn walk(&mut self, homes: &[usize], rules: &[Rule]) -> Result<Vec<usize>, (Vec<usize>, DropReason)> {
        let homes: Vec<_> = homes.iter().map(|&home| IDS[home]).collect();
        for rig in &mut self.rigs {
            rig.learn([LIMA.advertised_with(&[locator(LIMA.address, 0, Delivery::Esp)], &homes)]);
        }
        self.spi += 1;
        let packet = rules.iter().fold(OSLO.to(LIMA.id).ttl(255).spi(self.spi), |packet, rule| {
            let transit = IDS.get(rule.transit as usize).map_or(rule.transit.to_string(), |id| id.to_string());
            let flags = if rule.mandatory { MANDATORY } else { PREFERRED };
            packet.with(if rule.include { include(&transit, flags) } else { exclude(&transit, flags) })
        });

        let (mut walk, mut frame) = (vec![0], packet.frame());
        loop {
            assert!(!self.backbone.has_looped(&walk, rules), "a loop: {walk:?}");
            let sent = match self.rigs[*walk.last().unwrap()].burst(&[frame]).remove(0) {
                (Fate::Forward { .. }, frame) => Sent::read(&frame),
                (Fate::Drop(reason), _) => return Err((walk, reason)),
                (fate, _) => panic!("{fate:?} after {walk:?}"),
            };
            let Some(next) = ADDRESSES.iter().position(|address| ip(address) == sent.destination) else {
                assert_eq!((sent.destination, sent.payload), (ip(LIMA.address), packet.esp()));
                return Ok(walk);
            };
            walk.push(next);
            frame = sent.frame;
        }
    }
}

fn through(gateways: &[u32]) -> Vec<Rule> {
    gateways.iter().map(|&transit| Rule { include: true, mandatory: true, transit }).collect()
}

#[test]
fn a_walk_may_pass_a_gateway_twice() {
    let mut lab = Lab::new(Backbone::new([10; 6], &[(0, 1, 1, 1), (1, 2, 1, 1), (1, 3, 1, 1)]));
    assert_eq!(lab.walk(&[3], &through(&[2])), Ok(vec![0, 1, 2, 1, 3]));
    assert_eq!(lab.walk(&[0], &through(&[2])), Ok(vec![0, 1, 2, 1, 0]));
}

#[test]
fn crossing_a_link_twice_the_same_way_is_no_replay() {
    let mut lab = Lab::new(Backbone::new([10; 6], &[(0, 1, 1, 50), (1, 2, 1, 50), (2, 0, 1, 50)]));
    assert_eq!(lab.walk(&[1], &through(&[2])), Ok(vec![0, 1, 2, 0, 1]));
}

#[test]
fn gateways_that_an_endpoint_prefers_less_do_not_pull_against_the_others() {
    // On the line 2 - 3 - 0 - 1 - 4, a round trip from 0 may go to either end first, but a walk to 4 goes to 2 first.
    let links = [(2, 3, 1, 1), (3, 0, 1, 1), (0, 1, 1, 1), (1, 4, 1, 1)];
    let mut lab = Lab::new(Backbone::new([10; 6], &links));
    assert_eq!(lab.walk(&[4, 0], &through(&[2, 4])), Ok(vec![0, 3, 2, 3, 0, 1, 4]));
}

#[test]
fn equal_paths_share_the_sas_and_each_sa_keeps_to_one() {
    let links = [(0, 1, 1, 1), (1, 3, 1, 1), (0, 2, 1, 1), (2, 3, 1, 1), (0, 4, 2, 2), (4, 3, 1, 1)];
    let mut lab = Lab::new(Backbone::new([10; 6], &links));
    let mut shares = [0; 6];
    (0..100).for_each(|_| shares[lab.walk(&[3], &[]).unwrap()[1]] += 1);
    assert!(shares[1] >= 25 && shares[2] >= 25 && shares[1] + shares[2] == 100, "{shares:?}");

    // Neither another worker nor another source port, as after a NAT's change, moves an SA.
    for spi in 1000..1020 {
        let next = [0, 1].map(|worker| {
            lab.rigs[0].worker = worker;
            let packet = OSLO.to(LIMA.id).spi(spi).number(1 + worker as u32);
            lab.rigs[0].forwards(packet.but(|packet| packet.source_port += worker as u16)).destination
        });
        assert_eq!(next[0], next[1]);
    }
}

#[test]
fn an_edge_that_asks_for_search_after_search_uses_up_only_its_own_allowance() {
    let mut lab = Lab::new(Backbone::new([10; 6], &[(0, 1, 1, 1), (1, 2, 1, 1), (2, 3, 1, 1), (3, 4, 1, 1)]));
    lab.walk(&[4], &[]).unwrap();
    let rig = &mut lab.rigs[0];
    rig.learn([RIGA.advertised()]);
    let costly = |site: Site| (0..12).fold(site.to(LIMA.id), |packet, _| packet.with(include("10", PREFERRED)));
    let allowed = (2..2000).take_while(|&spi| rig.passes(costly(OSLO).spi(spi))).count();
    assert!((64..1000).contains(&allowed), "{allowed}");
    rig.drops(costly(OSLO).spi(5000), DropReason::TooManyRules);
    rig.forwards(costly(OSLO).spi(1 + allowed as u32).number(2));
    rig.forwards(OSLO.to(LIMA.id).spi(5001));
    rig.forwards(costly(RIGA).spi(5002));
    rig.now += stitch_fwd::SECOND;
    rig.forwards(costly(OSLO).spi(5000));
}

fn backbone() -> impl Strategy<Value = Backbone> {
    let links = vec((0..6usize, 0..6usize, 1..12u32, 1..12u32), 4..10);
    (prop::array::uniform6(10..14u32), links, any::<bool>()).prop_map(|(regions, mut links, symmetric)| {
        links.iter_mut().filter(|_| symmetric).for_each(|link| link.3 = link.2);
        Backbone::new(regions, &links)
    })
}

fn rules() -> impl Strategy<Value = Vec<Rule>> {
    let rule = (prop::bool::weighted(0.7), any::<bool>(), prop_oneof![0..6u32, 10..14u32]);
    vec(rule.prop_map(|(include, mandatory, transit)| Rule { include, mandatory, transit }), 0..5)
}

proptest! {
    #![proptest_config(crate::seeded(100))]

    #[test]
    fn the_walk_is_the_best_of_all_or_the_ingress_drops(backbone in backbone(), trips in vec((0..6usize, rules()), 12)) {
        let mut lab = Lab::new(backbone.clone());
        for (egress, rules) in trips {
            let reason = backbone.best(&mut vec![0], egress, &[]).map_or(NoPath, |_| TransitPolicy);
            let expected = backbone.best(&mut vec![0], egress, &rules).map(|best| (egress, Some(best)));
            let walk = lab.walk(&[egress], &rules);
            let found = walk.clone().map(|walk| (*walk.last().unwrap(), backbone.score(&walk, &rules)));
            prop_assert_eq!(found, expected.ok_or((vec![0], reason)), "{:?} for {:?}", walk, rules);
        }
    }

    #[test]
    fn a_packet_for_an_edge_with_two_gateways_arrives_by_the_rules(
        backbone in backbone(),
        trips in vec((prop::array::uniform2(0..6usize), rules()), 12),
    ) {
        let mut lab = Lab::new(backbone.clone());
        for (homes, rules) in trips {
            match lab.walk(&homes, &rules) {
                Ok(walk) => prop_assert!(homes.contains(walk.last().unwrap()) && backbone.score(&walk, &rules).is_some()),
                Err((walk, reason)) => {
                    prop_assert!(walk == [0] && matches!(reason, NoPath | TransitPolicy), "{} after {:?}", reason, walk);
                    prop_assert_eq!(backbone.best(&mut vec![0], homes[0], &rules), None);
                }
            }
        }
    }
}
