//! What must hold at all times, and what must once the faults have ended. `world` itself watches for cleartext and IVs.

use std::fmt;
use std::ops::Range;

use stitch_bgp::wire::{Attributes, Nlri};
use stitch_shared::config::Config;
use stitch_shared::state::Change;

use crate::node::inheritance;
use crate::speaker::Role;
use crate::system::System;
use crate::world::*;

/// Between two packets of a flow.
const GAP: Nanos = 200 * MILLISECOND;

/// From a node to a node, by the port with this index at both.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Flow(usize, usize, usize);

/// Numbered packets between all that may exchange any, and an eavesdropper who sends copies of what crosses the WAN.
pub struct Traffic {
    flows: Vec<(Flow, [Client; 2])>,
    /// By number: the flow, when it was sent, and whether it has arrived.
    packets: Vec<(Flow, Nanos, bool)>,
    recording: Vec<(usize, Seen)>,
    replays: usize,
}

impl Traffic {
    pub fn new(edges: &[Plan]) -> Self {
        let mut flows = Vec::new();
        for (from, a) in edges.iter().enumerate() {
            for (to, b) in edges.iter().enumerate().filter(|&(to, b)| to != from && a.tenant == b.tenant) {
                let clients = [Client::v4(a.site, b.site), Client::v6(a.site, b.site)];
                flows.extend(
                    (RED..=if a.blue && b.blue { BLUE } else { RED }).map(|port| (Flow(from, to, port), clients)),
                );
            }
        }
        Self { flows, packets: Vec::new(), recording: Vec::new(), replays: 0 }
    }

    pub fn send(&mut self, net: &mut Net) {
        let is_due = net.now.is_multiple_of(GAP);
        for &(flow @ Flow(from, _, port), clients) in self.flows.iter().filter(|_| is_due) {
            net.receive(from, port, fastrand::choice(clients).unwrap().numbered(port, self.packets.len() as u64));
            self.packets.push((flow, net.now, false));
        }
        // Most of it is probes, which have a DSCP.
        self.recording.extend(net.captured.drain(..).filter(|(_, packet)| packet.tos == 0 || fastrand::u8(..16) == 0));
        for reach in [30, 300, usize::MAX] {
            if let Some((from, packet)) =
                fastrand::choice(&self.recording[self.recording.len().saturating_sub(reach)..]).cloned()
            {
                net.launch(from, packet);
                self.replays += 1;
            }
        }
    }

    pub fn collect(&mut self, net: &mut Net) {
        for (node, port, packet) in net.delivered.drain(..) {
            let at = packet.payload.windows(MARK.len()).position(|part| part == MARK).unwrap() + MARK.len();
            let number = u64::from_be_bytes(*packet.payload[at..].first_chunk().unwrap());
            let (Flow(from, to, own_port), _, has_arrived) = &mut self.packets[number as usize];
            let is_error = packet.number().is_none();
            assert_eq!((node, port), (if is_error { *from } else { *to }, *own_port), "packet {number} has strayed");
            assert!(is_error || !std::mem::replace(has_arrived, true), "packet {number} has arrived twice");
        }
    }

    /// The first packet of that time that has not arrived, and when it was sent.
    pub fn lost(&self, time: Range<Nanos>) -> Option<(Flow, Nanos)> {
        let packets = &self.packets[self.packets.partition_point(|&(_, at, _)| at < time.start)..];
        packets.iter().find(|&&(_, at, has_arrived)| at < time.end && !has_arrived).map(|&(flow, at, _)| (flow, at))
    }
}

impl fmt::Display for Traffic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let arrived = self.packets.iter().filter(|(.., has_arrived)| *has_arrived).count();
        write!(f, "{arrived} of {} packets arrived; {} replays", self.packets.len(), self.replays)
    }
}

/// Fails if an edge is sent a route of another tenant, or a gateway any client route.
pub fn may_see(config: &Config, route: &Nlri, attributes: &Attributes) {
    let backbone = config.bgp.as_ref().unwrap().backbone_route_target;
    let is_allowed = config.site.as_ref().map_or(route.sdwan().is_some(), |site| {
        let own = |target| {
            [backbone, site.route_target].contains(&Some(target))
                || site.vpns.iter().any(|vpn| vpn.import.contains(&target))
        };
        attributes.route_targets().all(own)
    });
    assert!(is_allowed, "{} is sent {route}", config.node.id);
}

/// Why the system has not converged, unless it has.
pub fn flaw(system: &System) -> Option<String> {
    let now = system.net.now;
    if let Some(lost) = system.traffic.lost(now - SECOND..now - GAP) {
        return Some(format!("{lost:?} is lost"));
    }
    let forwarders: Vec<_> = system.net.forwarders.iter().flatten().collect();
    for (index, speaker) in system.speakers.iter().flatten().enumerate() {
        if !speaker.is_steady() {
            return Some(format!("{index} has a session that is down or has yet to finish"));
        }
        let Role::Node(node) = &speaker.role else { continue };
        let (own, mut held) = (&forwarders[index].config, inheritance(forwarders[index]));
        held.sort_by_key(Change::key);
        if held != node.state() {
            return Some(format!("the forwarder of {index} differs from its agent"));
        }
        // It must have the present keys of just those that concern it.
        let tenant = |config: &Config| config.site.as_ref().map(|site| site.vni);
        let others = forwarders.iter().filter(|other| other.config != *own);
        let others = others.filter(|other| tenant(own).zip(tenant(&other.config)).is_none_or(|(a, b)| a == b));
        let mut wanted: Vec<_> = others.map(|other| &other.local.offer.nonce).collect();
        let offers = held.iter().filter_map(|change| match change {
            Change::Peer(peer) => peer.security.offer.as_ref(),
            Change::Edge(edge) => edge.offer.as_deref(),
            Change::Gateway(gateway) => gateway.offer.as_deref(),
            _ => None,
        });
        for offer in offers {
            let Some(place) = wanted.iter().position(|&nonce| *nonce == offer.nonce) else {
                return Some(format!("{index} has a key that it should not have"));
            };
            wanted.swap_remove(place);
        }
        if !wanted.is_empty() {
            return Some(format!("{index} lacks {} keys", wanted.len()));
        }
    }
    None
}
