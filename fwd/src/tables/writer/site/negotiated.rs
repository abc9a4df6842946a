//! A peer whose SAs come from IKE. They say where it is, so each has one path. Nothing probes that, since a probe would
//! be outside the traffic selectors, and IKE has a liveness check of its own.

use std::sync::Arc;

use stitch_shared::config::{IkePeer, PathKind, Steering};
use stitch_shared::id::NodeId;
use stitch_shared::state::Inner;

use super::{Known, Workbench};
use crate::drop::DropReason;
use crate::ike::{Negotiated, Sending};
use crate::probe::{Course, Health};
use crate::tables::Writer;
use crate::tables::overlay::{Lane, Receiver};
use crate::wire::inner::Ends;

impl Writer {
    /// Sets the SAs that IKE has with a peer, or with `None` makes it an ordinary peer again.
    pub fn negotiate(&mut self, peer: IkePeer, negotiated: Option<Negotiated>) {
        if let Some(site) = &mut self.site {
            site.peers.entry(peer.edge).or_default().negotiated = negotiated;
            site.touch(peer.edge);
            self.settle();
        } else if let Some(tenant) = peer.tenant {
            self.with_cloud(tenant, |writer| writer.negotiate(peer, negotiated));
        }
    }
}

/// Puts a peer's SAs into the overlay. The steps for other peers have run, and have left it with none.
pub fn make(id: NodeId, known: &mut Known, Workbench { overlay, underlay, .. }: &mut Workbench<'_>) {
    let (Some(negotiated), Some(probes), site) = (&known.negotiated, &known.probes, overlay.site.clone()) else {
        return;
    };
    let vpns = known.membership(&site);
    for (sa, scope) in negotiated.receiving.iter().cloned() {
        let (spi, ends) = (sa.spi, Ends::new([id, site.id]));
        let receiver = Receiver { sa, tunnel: (id, 0), ends, vpns, probes: probes.clone(), scope: Some(scope) };
        let others = overlay.receivers.get(&spi).map_or(&[][..], |others| others);
        overlay.receivers.insert(spi, others.iter().cloned().chain([receiver]).collect());
        known.spis.push(spi);
    }

    let way = |steering: &Steering, (sa, scope, [own, to]): &Sending| {
        // A learned route may have put its ID into a second VPN, and nothing inside the SA would tell the two apart.
        vpns.only.ok_or(DropReason::WrongVpn)?;
        let has_address = |net: &ipnet::IpNet| net.addr() == own.ip();
        let is_open = |port: &usize| {
            steering.kinds.contains(&PathKind::Direct) && (steering.ports.is_empty() || steering.ports.contains(port))
        };
        let port = underlay.ports().iter().position(|port| !port.is_lan && port.addresses.iter().any(has_address));
        let port = port.filter(is_open).ok_or(DropReason::NoTunnel)?;
        let course = Course { port: Some(port), local_port: own.port(), to: *to, through: None };
        let way = overlay.way(underlay, &course, sa.clone(), site.lining(Inner::None, None, id), None)?;
        Ok(way.within(scope.clone()))
    };
    let lane = |steering: &Steering| {
        let mut ways = Vec::from_iter(negotiated.sending.iter().map(|sending| way(steering, sending)));
        ways.sort_by_key(Result::is_err);
        let mut ways = ways.into_iter();
        let first = ways.next().unwrap_or(Err(DropReason::NoSa));
        let health = if first.is_ok() { Health::Up } else { Health::Down };
        Lane { health, clear: None, others: ways.flatten().map(|way| (0, way)).collect(), first }
    };
    let lanes: Arc<[_]> = site.steerings.iter().map(lane).collect();
    known.reaches.values().for_each(|&(number, _)| overlay.reaches.set(number, Some(lanes.clone())));
}
