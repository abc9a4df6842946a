//! Each policy's choice among the paths to a peer.
//!
//! A policy's kinds and ports are never left. Within them there is always a choice, if only of the least bad path: one
//! that is down may be the first to come back.

use std::sync::Arc;

use stitch_shared::config::{PathKind, Steering};
use stitch_shared::id::NodeId;

use super::paths::{Candidate, itinerary};
use super::wan::Wan;
use super::{Known, Workbench};
use crate::drop::DropReason;
use crate::probe::{Course, Far, Health, Path};
use crate::tables::overlay::{Lane, Overlay, Way};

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

pub fn make_lanes(id: NodeId, known: &mut Known, wan: &Wan, bench: &mut Workbench<'_>) {
    let site = bench.overlay.site.clone();
    let way = |candidate: &Candidate, overlay: &Overlay| {
        let Far::Tunnel(_, slot) = candidate.path.far else { return None };
        let tunnel = known.tunnels.get(&slot)?;
        let (sa, lining) = (tunnel.sending()?.data.outbound.clone(), site.lining(candidate.inner, tunnel.mode, id));
        overlay.way(bench.underlay, &candidate.path.course, sa, lining, candidate.verdict.mtu).ok()
    };
    let has_sa = known.tunnels.values().any(|tunnel| tunnel.sending().is_some());
    let lack = if has_sa { DropReason::NoTunnel } else { DropReason::NoSa };

    let mut chosen_by = vec![0; known.paths.len()];
    for (ports, &(number, _)) in &known.reaches {
        let is_reached = |it: &Candidate| ports.is_empty() || it.far_port.is_some_and(|port| ports.contains(&port));
        let lanes = site.steerings.iter().enumerate().map(|(policy, steering)| {
            let itinerary = itinerary(&site.steerings, policy);
            let open = known.paths.iter().enumerate().filter(|(_, candidate)| is_reached(candidate));
            let rank = |(index, it)| Some((standing(it, policy, steering, itinerary, wan, bench.overlay)?, index));
            let mut ranked: Vec<_> = open.filter_map(rank).collect();
            ranked.sort_unstable();

            let mut ways = ranked
                .into_iter()
                .filter_map(|(it, index)| Some((it, index, way(&known.paths[index], bench.overlay)?)));
            let Some(first @ (best, ..)) = ways.next() else {
                return Lane { health: Health::Down, others: Box::default(), first: Err(lack) };
            };
            let is_equal = |standing: Standing| steering.share && Standing { port: best.port, ..standing } == best;
            let chosen = [first].into_iter().chain(ways.take_while(|&(standing, ..)| is_equal(standing)));
            let chosen = chosen.map(|(_, index, way)| {
                chosen_by[index] |= 1 << policy;
                way
            });
            share(best.health, chosen.collect(), wan)
        });
        let lanes: Arc<[_]> = lanes.collect();
        bench.overlay.reaches.set(number, Some(lanes));
        if bench.overlay.edges.get(number) != Some(&id) {
            bench.overlay.edges.set(number, Some(id));
        }
    }
    known.paths.iter_mut().zip(chosen_by).for_each(|(candidate, policies)| candidate.chosen_by = policies);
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
    let kind = if course.through.is_some() { PathKind::Backbone } else { PathKind::Direct };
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
        standing.is_draining = overlay.uplink(through.gateway)?.draining;
        return (through.policy == itinerary).then_some(standing);
    }
    Some(standing)
}

/// Divides the flows among `ways`. A port's weight is split among the ways that leave by it.
fn share(health: Health, ways: Vec<Way>, wan: &Wan) -> Lane {
    let weight = |way: &Way| {
        let (port, fellows) =
            (way.outfit.port, ways.iter().filter(|other| other.outfit.port == way.outfit.port).count());
        f64::from(wan.settings[usize::from(port)].as_ref().map_or(1, |settings| settings.weight)) / fellows as f64
    };
    let weights: Vec<_> = ways.iter().map(weight).collect();
    let total: f64 = weights.iter().sum();
    let starts = (0..ways.len()).map(|index| (weights[..index].iter().sum::<f64>() / total * 65_536.0) as u16);
    let mut ways = starts.zip(ways);
    Lane { health, first: ways.next().map(|(_, way)| way).ok_or(DropReason::NoTunnel), others: ways.collect() }
}
