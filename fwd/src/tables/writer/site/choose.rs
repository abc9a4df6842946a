//! Each policy's choice among the paths to a peer.
//!
//! A policy's kinds and ports are never left. Within them there is always a choice, if only of the least bad path: one
//! that is down may be the first to come back. The best encrypted paths are always chosen, since a VPN may be barred
//! from the trusted ones.

use std::sync::Arc;

use stitch_shared::config::Steering;
use stitch_shared::id::NodeId;

use super::paths::{Candidate, itinerary};
use super::wan::Wan;
use super::{Known, Workbench};
use crate::drop::DropReason;
use crate::probe::{Course, Far, Health, Path};
use crate::tables::overlay::{ClearLane, Lane, Overlay, Site};

/// How well a path suits a policy. The order of the fields is the order of preference, and lower is better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Standing {
    health: Health,
    /// How badly it fails the policy's class, if it does.
    failure: Option<u8>,
    is_draining: bool,
    /// Places in the policy's lists.
    kind: usize,
    port: usize,
}

/// The ways that share a policy's traffic, the indices of their paths, and how well the first suits it.
struct Choice<W> {
    standing: Standing,
    ways: Vec<W>,
    paths: Vec<usize>,
}

pub fn make_lanes(id: NodeId, known: &mut Known, wan: &Wan, bench: &mut Workbench<'_>) {
    let site = bench.overlay.site.clone();
    let has_sa = known.tunnels.values().any(|tunnel| tunnel.sending().is_some());
    let lack = if has_sa { DropReason::NoTunnel } else { DropReason::NoSa };

    let mut chosen_by = vec![0; known.paths.len()];
    for (ports, &(number, _)) in &known.reaches {
        let is_reached = |it: &Candidate| ports.is_empty() || it.far_port.is_some_and(|port| ports.contains(&port));
        let way = |index: usize| {
            let Candidate { path: Path { far: Far::Tunnel(_, slot), course }, verdict, inner, .. } = known.paths[index]
            else {
                return None;
            };
            let tunnel = known.tunnels.get(&slot)?;
            let (sa, lining) = (tunnel.sending()?.data.outbound.clone(), site.lining(inner, tunnel.mode, id));
            bench.overlay.way(bench.underlay, &course, sa, lining, verdict.mtu).ok()
        };
        let clear_way = |index: usize| {
            let Candidate { path, verdict, .. } =
                known.paths.get(index).filter(|it| it.path.far == Far::Trusted(id))?;
            bench.overlay.clear_way(bench.underlay, id, &path.course, verdict.mtu)
        };
        let lanes = site.steerings.iter().enumerate().map(|(policy, steering)| {
            let itinerary = itinerary(&site.steerings, policy);
            let open = known.paths.iter().enumerate().filter(|(_, candidate)| is_reached(candidate));
            let rank = |(index, it)| Some((standing(it, policy, steering, itinerary, wan, bench.overlay)?, index));
            let mut ranked: Vec<_> = open.filter_map(rank).collect();
            ranked.sort_unstable();

            let (sealed, clear) = (pick(&ranked, steering, way), pick(&ranked, steering, clear_way));
            let is_better = |own: &Choice<_>| sealed.as_ref().is_none_or(|sealed| own.standing < sealed.standing);
            let clear = clear.filter(is_better);

            let (may_be_clear, must_be_sealed) = needs(known, &site, policy);
            let sealed_paths = sealed.iter().filter(|_| clear.is_none() || must_be_sealed).flat_map(|it| &it.paths);
            let clear_paths = clear.iter().filter(|_| may_be_clear).flat_map(|it| &it.paths);
            sealed_paths.chain(clear_paths).for_each(|&index| chosen_by[index] |= 1 << policy);

            let clear = clear.map(|it| {
                Box::new(ClearLane::new(it.standing.health, share(it.ways, |way| way.outfit.port, wan).collect()))
            });
            let lack = if clear.is_some() { DropReason::MustEncrypt } else { lack };
            let (health, ways) = sealed.map_or((Health::Down, Vec::new()), |it| (it.standing.health, it.ways));
            let mut ways = share(ways, |way| way.outfit.port, wan);
            Lane { health, clear, first: ways.next().map(|(_, way)| way).ok_or(lack), others: ways.collect() }
        });
        let lanes: Arc<[_]> = lanes.collect();
        bench.overlay.reaches.set(number, Some(lanes));
        if bench.overlay.edges.get(number) != Some(&id) {
            bench.overlay.edges.set(number, Some(id));
        }
    }
    known.paths.iter_mut().zip(chosen_by).for_each(|(candidate, policies)| candidate.chosen_by = policies);
}

/// The best of the `ranked` paths that `make` gives a way for, and with `share` all that are as good.
fn pick<W>(ranked: &[(Standing, usize)], steering: &Steering, make: impl Fn(usize) -> Option<W>) -> Option<Choice<W>> {
    let mut made = ranked.iter().filter_map(|&(standing, index)| Some((standing, index, make(index)?)));
    let first @ (best, ..) = made.next()?;
    let is_equal = |standing: Standing| steering.share && Standing { port: best.port, ..standing } == best;
    let chosen = [first].into_iter().chain(made.take_while(|&(standing, ..)| is_equal(standing)));
    let (paths, ways) = chosen.map(|(_, index, way)| (index, way)).unzip();
    Some(Choice { standing: best, ways, paths })
}

/// Whether some of a policy's traffic to the peer may go in clear, and whether some may not. Only `show` asks.
fn needs(known: &Known, site: &Site, policy: usize) -> (bool, bool) {
    let listed = site.selectors.get(policy).map_or(&[][..], |selector| &selector.vpns);
    let ids = known.vpns.keys().filter(|id| listed.is_empty() || listed.contains(id));
    let mut barred =
        ids.filter_map(|id| site.vpn_index(id.get())).map(|vpn| site.vpns[usize::from(vpn)].always_encrypt);
    let is_barred_there = known.trusted_ports().iter().any(|port| !port.encrypted_vpns.is_empty());
    (barred.clone().any(|is_barred| !is_barred), barred.any(|is_barred| is_barred) || is_barred_there)
}

/// `None` if the policy may not use the path.
fn standing(
    it: &Candidate,
    policy: usize,
    steering: &Steering,
    itinerary: usize,
    wan: &Wan,
    overlay: &Overlay,
) -> Option<Standing> {
    let (course, verdict) = (it.path.course, it.verdict);
    let (_, kind) = it.path.to_edge()?;
    let port = steering.ports.iter().position(|&port| Some(port) == course.port);
    let mut standing = Standing {
        health: verdict.health,
        failure: (verdict.fails >> policy & 1 == 1).then_some(verdict.badness),
        is_draining: false,
        kind: steering.kinds.iter().position(|&own| own == kind)?,
        port: port.or(steering.ports.is_empty().then_some(0))?,
    };
    if let Some(through) = course.through {
        // The link to the gateway is probed more often than the whole path, and so is the first to know.
        let link = Path { far: Far::Gateway(through.gateway), course: Course { through: None, ..course } };
        let health = wan.links.iter().find(|(path, _)| *path == link).map(|&(_, health)| health);
        standing.health = standing.health.max(health.filter(|&health| health != Health::Unknown).unwrap_or(Health::Up));
        standing.is_draining = overlay.uplink(through.gateway).is_some_and(|uplink| uplink.draining);
        return (through.policy == itinerary).then_some(standing);
    }
    Some(standing)
}

/// Divides the flows among `ways`, and gives each with where its share starts. A port's weight is split among the ways
/// that leave by it.
fn share<W>(ways: Vec<W>, port: fn(&W) -> u16, wan: &Wan) -> impl Iterator<Item = (u16, W)> + use<W> {
    let weight = |way: &W| {
        let fellows = ways.iter().filter(|other| port(other) == port(way)).count();
        f64::from(wan.settings[usize::from(port(way))].as_ref().map_or(1, |settings| settings.weight)) / fellows as f64
    };
    let weights: Vec<_> = ways.iter().map(weight).collect();
    let total: f64 = weights.iter().sum();
    (0..ways.len()).map(move |index| (weights[..index].iter().sum::<f64>() / total * 65_536.0) as u16).zip(ways)
}
