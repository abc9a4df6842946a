//! Pairs a peer's trusted ports with this edge's. Only this edge's config makes one of its own ports trusted.
//!
//! Cleartext is known by its source address alone, so an address that several edges claim counts for none of them,
//! unless the config gives it to one.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use stitch_shared::id::NodeId;
use stitch_shared::state::TrustedPort;

use super::{Known, SiteWriter, Workbench};
use crate::probe::{Course, PROBES_PER_NODE};
use crate::tables::limiter::Limiter;
use crate::tables::overlay::{TrustedKey, TrustedPeer};
use crate::wire::inner::Ends;
use crate::wire::ip::Address;

/// An edge's word that an address is its own. Those to one address sort together, the config's first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Claim {
    domain: u8,
    address: IpAddr,
    is_learned: bool,
    id: NodeId,
}

/// What is known of a peer's trusted ports.
#[derive(Default)]
pub struct Trust {
    pub learned: Vec<TrustedPort>,
    pub configured: Vec<TrustedPort>,
    /// The ways to them, each with the ID of the port that it ends at.
    pub courses: Vec<(u32, Course)>,
    claims: Vec<Claim>,
    probes: Option<Arc<Limiter>>,
}

impl Known {
    /// The config's word wins, also if that is that it has none. A peer of IKE's never has any.
    pub(super) fn trusted_ports(&self) -> &[TrustedPort] {
        match (&self.negotiated, &self.configured) {
            (Some(_), _) => &[],
            (None, Some(_)) => &self.trust.configured,
            (None, None) => &self.trust.learned,
        }
    }
}

impl SiteWriter {
    /// Sets the trusted ports of a peer that [`SiteWriter::learn_peer`] has just taken.
    pub fn learn_trusted(&mut self, id: NodeId, ports: Vec<TrustedPort>) {
        self.peers.entry(id).and_modify(|known| known.trust.learned = ports);
    }

    /// Puts a peer's trusted ports into the overlay, in the place of those that it had there.
    pub(super) fn make_trusted(&mut self, id: NodeId, known: &mut Known, bench: &mut Workbench<'_>) {
        let Workbench { overlay, underlay, .. } = bench;
        for (_, course) in known.trust.courses.drain(..) {
            // Another edge may have been given the address already.
            if overlay.trusted.get(&key(&course)).is_some_and(|peer| peer.id == id) {
                overlay.trusted.remove(&key(&course));
            }
        }
        let ports = if id == overlay.site.id { Vec::new() } else { known.trusted_ports().to_vec() };
        let is_learned = known.configured.is_none();
        let claim = |port: &TrustedPort, address| Claim { domain: port.domain, address, is_learned, id };
        let claims = ports.iter().flat_map(|port| port.addresses.iter().map(move |&address| claim(port, address)));
        self.restake(id, &mut known.trust.claims, claims.collect());

        // What it says of itself counts even against the config, since that can only keep packets encrypted.
        let said = known.trust.learned.iter().filter(|_| !is_learned).flat_map(|port| &port.encrypted_vpns);
        for port in &ports {
            let probes = known.trust.probes.get_or_insert_with(|| Arc::new(Limiter::packets(PROBES_PER_NODE)));
            let peer = Arc::new(TrustedPeer {
                id,
                form: port.form,
                encrypted_vpns: BTreeSet::from_iter(said.clone().chain(&port.encrypted_vpns))
                    .into_iter()
                    .copied()
                    .collect(),
                ends: Ends::new([id, overlay.site.id]),
                probes: probes.clone(),
                vpns: known.membership(&overlay.site),
            });
            let is_its = |address: &&IpAddr| {
                owner(&self.claims, claim(port, **address)) == Some(id)
                    && !underlay.local().contains(&(**address).into())
            };
            for &address in port.addresses.iter().filter(is_its) {
                let own = self.wan.trusted_ports().filter(|&(index, domain, _)| {
                    domain == port.domain && underlay.ports()[index].source(address.is_ipv6()).is_some()
                });
                for course in own.map(|(index, ..)| Course::in_clear(index, address)) {
                    // Of two of its ports with one address, the first counts.
                    if known.trust.courses.iter().all(|(_, other)| *other != course) {
                        overlay.trusted.insert(key(&course), peer.clone());
                        known.trust.courses.push((port.id, course));
                    }
                }
            }
        }
    }

    /// Replaces the claims of `id`, and marks the other edges that this concerns.
    fn restake(&mut self, id: NodeId, old: &mut Vec<Claim>, new: Vec<Claim>) {
        if *old == new {
            return;
        }
        old.iter().for_each(|claim| _ = self.claims.remove(claim));
        self.claims.extend(&new);
        for claim in old.iter().chain(&new) {
            // Only the first two can have lost it or gained it.
            for rival in rivals(&self.claims, *claim).filter(|rival| rival.id != id).take(2) {
                self.marked.insert(rival.id);
                if new.contains(claim) && !old.contains(claim) {
                    tracing::warn!("edges {} and {id} both claim the trusted address {}", rival.id, claim.address);
                }
            }
        }
        *old = new;
    }
}

/// All claims to the same address as `claim`.
fn rivals(claims: &BTreeSet<Claim>, claim: Claim) -> impl Iterator<Item = &Claim> {
    let first = Claim { is_learned: false, id: Ipv4Addr::UNSPECIFIED.into(), ..claim };
    claims.range(first..).take_while(move |it| (it.domain, it.address) == (claim.domain, claim.address))
}

fn owner(claims: &BTreeSet<Claim>, claim: Claim) -> Option<NodeId> {
    let mut rivals = rivals(claims, claim);
    rivals.next().filter(|first| !first.is_learned || rivals.next().is_none()).map(|first| first.id)
}

fn key(course: &Course) -> TrustedKey {
    (course.port.unwrap_or_default() as u16, Address::from(course.to.ip()).0)
}
