//! The network below the tunnels: this gateway's ports, and the routes and neighbours that lead out of them.
//!
//! What the config says wins over what is mirrored from the kernel for the same prefix or address.

use std::collections::{BTreeMap, HashMap};
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::fast::FixedState;
use ipnet::IpNet;
use stitch_shared::config::Config;
use stitch_shared::id::MacAddr;

use crate::drop::DropReason;
use crate::host::{NextHop, Update};
use crate::wire::outer::Address;

/// What only the device can tell about a port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attachment {
    /// The index of its device.
    pub device: usize,
    /// Its Ethernet address.
    pub mac: MacAddr,
    /// Whether the device finishes UDP checksums.
    pub sums_udp: bool,
    /// Whether a kernel stands behind it, to take the host's traffic and find neighbours.
    pub has_twin: bool,
    /// Whether it is a Linux interface, whose frames may come from this machine's kernel.
    pub is_linux: bool,
    /// In a replay, the Ethernet address to give neighbours that are not known.
    pub assumed_neighbor: Option<MacAddr>,
}

/// A port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Port {
    /// Its name in the config.
    pub name: String,
    /// Its VLAN ID, or 0.
    pub vlan: u16,
    /// The largest IP packet that it sends.
    pub mtu: u16,
    /// Its addresses.
    pub addresses: Vec<IpNet>,
    /// Its device.
    pub attachment: Attachment,
}

/// How a packet leaves for an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    /// The index of the port.
    pub port: usize,
    /// The address to send from.
    pub source: IpAddr,
    /// The router, or the destination itself if it is on the link.
    pub neighbor: IpAddr,
    /// The neighbour's Ethernet address, once it is known.
    pub mac: Option<MacAddr>,
}

#[derive(Debug, Default, PartialEq, Eq)]
struct Configured {
    ports: Vec<Port>,
    local: Vec<Address>,
    routes: HashMap<IpNet, NextHop>,
    neighbors: HashMap<(usize, IpAddr), MacAddr>,
}

/// The underlay. A clone shares nearly all its memory.
#[derive(Clone, Debug, Default)]
pub struct Underlay {
    configured: Arc<Configured>,
    routes: imbl::OrdMap<IpNet, Arc<[NextHop]>>,
    neighbors: imbl::OrdMap<(usize, IpAddr), MacAddr>,
    /// How many routes there are for each family and prefix length. A lookup tries only those lengths.
    lengths: Arc<BTreeMap<(bool, u8), usize>>,
}

impl Underlay {
    /// Replaces the configured part, and says whether the ports differ.
    pub(super) fn configure(&mut self, config: &Config, attachments: &[Attachment]) -> bool {
        let ports = config.ports.iter().zip(attachments).map(|(port, &attachment)| Port {
            name: port.name.clone(),
            vlan: port.vlan.unwrap_or(0),
            mtu: port.mtu,
            addresses: port.addresses.clone(),
            attachment,
        });
        let addresses = || {
            config.ports.iter().enumerate().flat_map(|(index, port)| port.addresses.iter().map(move |net| (index, net)))
        };
        let connected = addresses().rev().map(|(port, net)| (net.trunc(), NextHop { port, via: None }));
        let routed =
            config.routes.iter().map(|route| (route.prefix, NextHop { port: route.port, via: Some(route.via) }));
        let new = Arc::new(Configured {
            ports: ports.collect(),
            local: addresses().map(|(_, net)| net.addr().into()).collect(),
            routes: connected.chain(routed).collect(),
            neighbors: config
                .neighbors
                .iter()
                .map(|neighbor| ((neighbor.port, neighbor.address), neighbor.mac))
                .collect(),
        });
        let old = std::mem::replace(&mut self.configured, new.clone());
        new.routes.keys().for_each(|&prefix| self.count(prefix, 1));
        old.routes.keys().for_each(|&prefix| self.count(prefix, -1));
        old.ports != new.ports
    }

    /// Takes in a change from the kernel.
    pub(super) fn mirror(&mut self, update: Update) {
        match update {
            Update::Route { prefix, hops: Some(hops) } => {
                if self.routes.insert(prefix, hops.into()).is_none() {
                    self.count(prefix, 1);
                }
            }
            Update::Route { prefix, hops: None } => {
                if self.routes.remove(&prefix).is_some() {
                    self.count(prefix, -1);
                }
            }
            Update::Neighbor { port, address, mac: Some(mac) } => _ = self.neighbors.insert((port, address), mac),
            Update::Neighbor { port, address, mac: None } => _ = self.neighbors.remove(&(port, address)),
        }
    }

    fn count(&mut self, prefix: IpNet, change: isize) {
        let (lengths, key) = (Arc::make_mut(&mut self.lengths), (prefix.addr().is_ipv6(), prefix.prefix_len()));
        match lengths.get(&key).unwrap_or(&0).saturating_add_signed(change) {
            0 => lengths.remove(&key),
            count => lengths.insert(key, count),
        };
    }

    /// The ports, in the config's order.
    #[inline(always)]
    pub fn ports(&self) -> &[Port] {
        &self.configured.ports
    }

    /// The addresses of all ports.
    #[inline(always)]
    pub fn local(&self) -> &[Address] {
        &self.configured.local
    }

    /// The way to `destination`, by the longest prefix.
    pub fn hop(&self, destination: IpAddr) -> Result<Hop, DropReason> {
        let ipv6 = destination.is_ipv6();
        let route = self.lengths.range((ipv6, 0)..=(ipv6, u8::MAX)).rev().find_map(|(&(_, length), _)| {
            let prefix = IpNet::new(destination, length).ok()?.trunc();
            self.configured
                .routes
                .get(&prefix)
                .map(std::slice::from_ref)
                .or_else(|| self.routes.get(&prefix).map(|hops| &**hops))
        });
        let hops = route.filter(|hops| !hops.is_empty()).ok_or(DropReason::NoRoute)?;
        let NextHop { port, via } = hops[FixedState::default().hash_one(destination) as usize % hops.len()];

        let neighbor = via.unwrap_or(destination);
        let own = self.ports()[port].addresses.iter().filter(|own| own.addr().is_ipv6() == ipv6);
        let is_link_local = |own: &IpNet| matches!(own.addr(), IpAddr::V6(v6) if v6.is_unicast_link_local());
        let source =
            own.min_by_key(|own| (is_link_local(own), !own.contains(&neighbor))).ok_or(DropReason::NoRoute)?.addr();
        let mac = self.configured.neighbors.get(&(port, neighbor)).or_else(|| self.neighbors.get(&(port, neighbor)));
        Ok(Hop { port, source, neighbor, mac: mac.copied().or(self.ports()[port].attachment.assumed_neighbor) })
    }

    /// The routes in force, each with whether it is configured.
    pub fn routes(&self) -> impl Iterator<Item = (IpNet, &[NextHop], bool)> {
        let configured = self.configured.routes.iter().map(|(&prefix, hop)| (prefix, std::slice::from_ref(hop), true));
        let mirrored = self.routes.iter().filter(|(prefix, _)| !self.configured.routes.contains_key(prefix));
        configured.chain(mirrored.map(|(&prefix, hops)| (prefix, &**hops, false)))
    }

    /// The neighbours in force, by port and address, each with whether it is configured.
    pub fn neighbors(&self) -> impl Iterator<Item = ((usize, IpAddr), MacAddr, bool)> {
        let configured = self.configured.neighbors.iter().map(|(&key, &mac)| (key, mac, true));
        let mirrored = self.neighbors.iter().filter(|(key, _)| !self.configured.neighbors.contains_key(key));
        configured.chain(mirrored.map(|(&key, &mac)| (key, mac, false)))
    }
}
