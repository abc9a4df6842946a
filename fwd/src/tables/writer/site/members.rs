//! Where a gateway's peers differ from an edge's: transit's way leads to them too, and they may be suspended or private.

use std::sync::Arc;

use stitch_shared::id::NodeId;
use stitch_shared::state::Peer;

use super::{Known, Workbench};
use crate::drop::DropReason;
use crate::probe::{Course, Health};
use crate::tables::overlay::{Lane, Overlay};

/// Whether the operator lets ESP be sent to this edge.
pub fn takes_esp(id: NodeId, overlay: &Overlay) -> bool {
    overlay.member(id).is_none_or(|member| member.enabled && member.private.is_none())
}

/// Transit's way to a peer, unless the peer's own ports give the same.
pub fn course(peer: &Peer, bench: &Workbench<'_>) -> Option<Course> {
    let course = bench.overlay.member(peer.id)?.course?;
    if course.through.is_none() {
        return peer.ports.is_empty().then_some(course);
    }
    // With a port, the path's MTU is probed.
    Some(Course { port: Some(bench.underlay.hop(course.to.ip()).ok()?.port), ..course })
}

/// Gives the reaches of a private edge their way. Those of an edge that takes no ESP get a lane that says why.
pub fn finish(id: NodeId, known: &Known, Workbench { overlay, underlay, .. }: &mut Workbench<'_>) {
    let way = overlay.member(id).filter(|_| !takes_esp(id, overlay)).map(|member| match member.enabled {
        true => overlay.make_private_way(underlay, id).map(Arc::new),
        false => Err(DropReason::Suspended),
    });
    let Some(members) = &mut overlay.members else { return };
    // With a way, only a packet of another VPN is left to the lane.
    let lack = way.as_ref().map(|way| way.as_ref().err().copied().unwrap_or(DropReason::WrongVpn));
    for &(number, _) in known.reaches.values() {
        members.private_ways.set(number, way.clone().and_then(Result::ok));
        if let Some(lack) = lack {
            let lane = Lane { health: Health::Down, clear: None, others: Box::default(), first: Err(lack) };
            overlay.reaches.set(number, Some([lane].into()));
        }
    }
}
