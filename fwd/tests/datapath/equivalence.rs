//! The flow cache changes nothing but speed. Gateways with none, a tiny one and a roomy one go through the same traffic
//! and the same changes, cut into different bursts, and must agree on every octet.

use std::collections::HashSet;

use fastrand::Rng;
use stitch_fwd::SECOND;
use stitch_fwd::datapath::{BURST, Fate};
use stitch_fwd::drop::DropReason::*;
use stitch_fwd::stats::Traffic;
use stitch_fwd::tables::edges::Edge;
use stitch_shared::auth::Hash;
use stitch_shared::config::Config;
use stitch_shared::state::{Change, Delivery, Key, Locator};

use crate::counters::of_tenant;
use crate::network::*;
use crate::packet::*;
use crate::rig::Rig;
use crate::underlay::{neighbor, route};

const EDGES: [Site; 7] = [OSLO, LIMA, PUNE, KOBE, BERN, CORK, GRAZ];
const LEARNED: [Site; 4] = [RIGA, Site { id: LIMA.address, ..RIGA }, Site { vni: BLUE, id: RIGA.id, ..GRAZ }, LIMA];
const GATEWAYS: [&str; 6] = [HERE, EAST.id, WEST.id, FAR, ISLAND, "10.9.0.6"];

fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

fn rarely(rng: &mut Rng) -> bool {
    rng.u8(..6) == 0
}

/// Mostly the site's own, so that most traffic passes.
fn auth(rng: &mut Rng, site: Site) -> Auth {
    let others = [Auth::NONE, Auth::header(1, 4), Auth::packet(1, 8), Auth { key: 1, ..site.auth }];
    match rng.u8(..12) {
        0 => Auth { hash: Hash::Sha512, ..site.auth },
        1..3 => pick(rng, &others),
        _ => site.auth,
    }
}

fn some_locator(rng: &mut Rng, site: Site) -> Locator {
    let address = if rarely(rng) { pick(rng, &[OSLO, LIMA, RIGA, BERN, EAST]).address } else { site.address };
    locator(address, rng.u16(50_000..50_003), pick(rng, &[Delivery::Esp, Delivery::EspUdp, Delivery::Geneve]))
}

fn flow(rng: &mut Rng) -> Packet {
    let senders = [&EDGES[..], &[RIGA, EAST, EAST, WEST]].concat();
    let from = pick(rng, &senders);
    let peers: Vec<_> = EDGES.into_iter().chain(LEARNED).filter(|site| site.vni == from.vni).collect();
    let to = pick(rng, &peers);
    let remote = pick(rng, &[BEHIND_EAST, BEHIND_WEST, BEHIND_FAR]);
    let mut packet = from.to(pick(rng, &[to.id, to.id, to.address, remote]));
    let (transit, flags) = (pick(rng, &["10", "20", "30", "50", EAST.id]), rng.u8(..) & (MANDATORY | VISITED));
    let extras = [originator(from.id), egress(pick(rng, &GATEWAYS)), include(transit, flags), exclude(transit, flags)];
    packet.sub_tlvs.extend(extras.into_iter().filter(|_| rarely(rng)));
    packet.mac_after = Some(rng.usize(..=packet.sub_tlvs.len()));
    packet.before = if rarely(rng) { option(0xffff, 1, &vec![3; 4 * rng.usize(..20)]) } else { Vec::new() };
    packet.flags |= if rng.u8(..20) == 0 { O_BIT } else { 0 };
    (packet.source_port, packet.spi) = (rng.u16(50_000..50_003), rng.u32(1..100));
    packet
}

/// The flow's next frame, which may be late, repeated, large or signed otherwise.
fn next_frame(rng: &mut Rng, flow: &mut Packet) -> Vec<u8> {
    flow.sequence += 1;
    let site = Site { auth: flow.auth, ..OSLO };
    let packet = flow.but(|packet| {
        packet.sequence = packet.sequence.wrapping_sub(if rarely(rng) { pick(rng, &[1, 2, 70, 5000]) } else { 0 });
        packet.size = if rng.u8(..30) == 0 { 1450 } else { rng.usize(8..40) };
        (packet.tos, packet.auth) = (rng.u8(..), auth(rng, site));
    });
    packet.frame()
}

fn reconfigure(rng: &mut Rng, config: &mut Config) {
    let (site, next, accepted) = (pick(rng, &EDGES), pick(rng, &[EAST, WEST]), rng.bool().then_some(1));
    let some_limit = pick(rng, &[None, limit(2000, 500), limit(9000, 3000)]);
    match rng.u8(..17) {
        0 => edge(config, site).enabled = rarely(rng),
        1 => edge(config, site).auth = Some(auth(rng, site).accepting(accepted)),
        2 => edge(config, site).locator = (!rarely(rng)).then(|| some_locator(rng, site)),
        3 => edge(config, site).rate_limit = some_limit,
        4 => tenant(config, site.vni).enabled = rng.bool(),
        5 => tenant(config, site.vni).auth = Some(auth(rng, site).accepting(accepted)),
        6 => tenant(config, site.vni).rate_limit = some_limit,
        7 => tenant(config, site.vni).edge_rate_limit = some_limit,
        8 => adjacency(config, next).auth = Some(auth(rng, next).accepting(accepted)),
        9 => adjacency(config, next).cost = rng.u32(1..40),
        10 => adjacency(config, next).address = ip(if next.id == EAST.id { "2001:db8:f::20" } else { RIGA.address }),
        11 => config.node.region = Some(pick(rng, &[10, 20])),
        12 => config.ports[rng.usize(..2)].mtu = pick(rng, &[1400, 1500]),
        13 => config.forwarder.replay_window = pick(rng, &[0, 64, 1024]),
        14 => config.forwarder.replay_windows_per_edge = rng.u32(1..8),
        15 => config.neighbors[rng.usize(..4)].mac.0[5] = rng.u8(..),
        _ => _ = config.routes.pop(),
    }
}

fn advertisement(rng: &mut Rng) -> Change {
    let (site, id) = (pick(rng, &LEARNED), pick(rng, &GATEWAYS));
    let gateways: Vec<_> = (0..rng.usize(..3)).map(|_| pick(rng, &GATEWAYS)).collect();
    match rng.u8(..10) {
        0 => site.withdrawn(),
        1 => Change::Remove(Key::Gateway(ip(id))),
        2 => Change::Sweep,
        3..6 => gateway(id, 50, &gateways.iter().map(|&to| (to, rng.u32(1..9))).collect::<Vec<_>>()),
        _ => site.advertised_with(&[(); 2].map(|()| some_locator(rng, site))[rng.usize(..2)..], &gateways),
    }
}

fn change(rng: &mut Rng, rig: &mut Rig, original: &Config) {
    match rng.u8(..16) {
        0..6 => rig.reload(|config| reconfigure(rng, config)),
        6 | 7 => rig.reload(|config| config.clone_from(original)),
        8..12 => _ = rig.learn((0..rng.usize(1..4)).map(|_| advertisement(rng))),
        12 => rig.writer.begin_resync(),
        13 => {
            let hops: [Option<&[_]>; 4] = [None, None, Some(&[]), Some(&[(SPARE, "100.64.0.1"), (CORE, EAST.address)])];
            rig.mirror(route(pick(rng, &["198.51.100.12/31", "203.0.113.20/32"]), pick(rng, &hops)));
        }
        14 => rig.mirror(neighbor(SPARE, "100.64.0.1", rng.bool().then(|| rng.u8(..)))),
        _ => _ = rig.sweep_after(pick(rng, &[70, 8000])),
    }
}

fn in_random_bursts(rng: &mut Rng, rig: &mut Rig, mut frames: &[Vec<u8>]) -> Vec<(Fate, Vec<u8>)> {
    let mut results = Vec::new();
    while !frames.is_empty() {
        results.extend(rig.burst(frames.split_off(..rng.usize(1..=BURST).min(frames.len())).unwrap()));
    }
    results
}

fn counters(rig: &Rig) -> Vec<[u64; 2]> {
    let ports = rig.stats.iter().flat_map(|worker| &worker.ports);
    let traffic = ports.flat_map(|port| port.dropped.iter().chain([&port.received, &port.forwarded]));
    traffic.map(Traffic::get).chain([RED, BLUE].into_iter().flat_map(|vni| of_tenant(rig, vni))).collect()
}

/// The edges must be those that a new writer makes of the same config and messages.
fn assert_no_trace_of_history(rig: &Rig) {
    let mut fresh = Rig::of(rig.config.clone());
    fresh.learn(rig.writer.learned().cloned().map(Change::Edge));
    let edges = |rig: &Rig| -> Vec<_> {
        let edges = rig.writer.tables().edges.iter();
        let place = |edge: &Edge| (edge.locators.clone(), edge.gateways.clone(), edge.attached);
        edges
            .map(|edge| (edge.key, place(edge), edge.enabled, edge.credentials.mode(), edge.limiter.is_some()))
            .collect()
    };
    assert_eq!(edges(rig), edges(&fresh));
}

#[test]
fn the_cached_path_agrees_with_the_uncached_one() {
    let (original, mut reasons) = (config(""), HashSet::new());
    for seed in 0..8 {
        let mut rng = Rng::with_seed(seed);
        let mut rigs = [0, 1, 4096].map(|flows| Rig::with(|config| config.forwarder.flow_cache = flows));
        let mut flows: Vec<_> = (0..100).map(|_| flow(&mut rng)).collect();
        let (mut forwarded, mut all) = (0, 0);
        for round in 0..100 {
            let (changes, seed_of_changes, worker) = (rng.usize(..3), rng.u64(..), usize::from(rarely(&mut rng)));
            let mut frames = Vec::new();
            for _ in 0..rng.usize(..60) {
                let flow = rng.choice(&mut flows).unwrap();
                frames.extend((0..rng.usize(1..3)).map(|_| next_frame(&mut rng, flow)));
            }
            let [uncached, cached @ ..] = rigs.each_mut().map(|rig| {
                let mut same = Rng::with_seed(seed_of_changes);
                (0..changes).for_each(|_| change(&mut same, rig, &original));
                (rig.worker, rig.now) = (worker, rig.now + SECOND / 10);
                in_random_bursts(&mut rng, rig, &frames)
            });
            for (index, expected) in uncached.iter().enumerate() {
                for cached in &cached {
                    assert_eq!(cached[index], *expected, "seed {seed}, round {round}: {:02x?}", frames[index]);
                }
                match expected.0 {
                    Fate::Forward { .. } => forwarded += 1,
                    Fate::Drop(reason) => _ = reasons.insert(reason),
                    _ => {}
                }
            }
            all += frames.len() as u64;
            if round % 10 == 0 {
                assert_no_trace_of_history(&rigs[0]);
            }
        }

        let [none, tiny, roomy] = &mut rigs;
        assert!(counters(none) == counters(tiny) && counters(none) == counters(roomy), "seed {seed}");
        // Each must have worked as it was meant to, or their agreement shows little.
        let [none, tiny, roomy] = [none, tiny, roomy].map(|rig| &rig.stats[0].cache);
        assert!(none.hits.get() == 0 && tiny.evictions.get() > 0 && roomy.hits.get() > all / 5, "seed {seed}");
        assert!(forwarded > all / 10, "seed {seed}: {forwarded} of {all}");
    }
    for reason in [Suspended, AuthFailed, NoPath, TransitPolicy, NoRoute, Replayed, WindowLimit, RateLimited] {
        assert!(reasons.contains(&reason), "{reason}");
    }
}
