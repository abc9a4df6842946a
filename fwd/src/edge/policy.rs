//! Tells which policy a client's packet falls under, and which flow it belongs to.

use std::hash::BuildHasher;
use std::net::IpAddr;

use foldhash::fast::FixedState;
use ipnet::IpNet;

use crate::tables::overlay::Site;
use crate::wire::ip::{Ip, Piece};

/// The index of the first policy that matches, or else that of the default.
#[inline(always)]
pub fn select(site: &Site, vpn: u8, ip: &Ip, frame: &[u8]) -> usize {
    if site.selectors.is_empty() { 0 } else { search(site, vpn, ip, frame) }
}

fn search(site: &Site, vpn: u8, ip: &Ip, frame: &[u8]) -> usize {
    fn allows<T>(listed: &[T], matches: impl FnMut(&T) -> bool) -> bool {
        listed.is_empty() || listed.iter().any(matches)
    }
    let (vpn, ports) = (site.vpns[usize::from(vpn)].id, ip.ports(frame));
    let holds = |address| move |prefix: &IpNet| prefix.contains(&IpAddr::from(address));
    let mut selectors = site.selectors.iter();
    let found = selectors.position(|selector| {
        allows(&selector.vpns, |&id| id == vpn)
            && allows(&selector.dscps, |&dscp| dscp == ip.tos >> 2)
            && allows(&selector.protocols, |&protocol| protocol == ip.protocol)
            // A later fragment shows no ports. It may belong to traffic that a rule confines, so it is taken to.
            && allows(&selector.ports, |range| {
                ports.map_or(ip.piece == Piece::Later, |ports| ports.iter().any(|port| range.contains(port)))
            })
            && allows(&selector.sources, holds(ip.source))
            && allows(&selector.destinations, holds(ip.destination))
    });
    found.unwrap_or(site.selectors.len())
}

/// The same for all packets of a flow, and for all fragments of a packet.
pub fn flow(ip: &Ip, frame: &[u8]) -> u16 {
    let ports = ip.ports(frame).filter(|_| ip.piece == Piece::Whole);
    (FixedState::default().hash_one((ip.source.0, ip.destination.0, ip.protocol, ports)) >> 48) as u16
}
