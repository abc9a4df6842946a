//! The addresses, routes and neighbours that the config puts on a twin.
//!
//! Only what the forwarder added is ever removed. What the host already had stays the host's.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::{fmt, io};

use ipnet::IpNet;
use stitch_shared::id::MacAddr;

use super::Plan;
use super::error::{Context, Error};
use super::netlink::{Link, Netlink};

/// One thing in the kernel's tables. Each sorts after what it may depend on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Entry {
    Address(IpNet),
    Neighbor { address: IpAddr, mac: MacAddr },
    Route { prefix: IpNet, via: IpAddr, onlink: bool },
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => write!(f, "address {address}"),
            Self::Neighbor { address, .. } => write!(f, "neighbor {address}"),
            Self::Route { prefix, via, .. } => write!(f, "route {prefix} via {via}"),
        }
    }
}

/// What belongs on a port's twin.
pub fn wanted(plan: &Plan, port: usize) -> BTreeSet<Entry> {
    let addresses = &plan.ports[port].addresses;
    let in_subnet = |via: IpAddr| {
        matches!(via, IpAddr::V6(via) if via.is_unicast_link_local()) || addresses.iter().any(|net| net.contains(&via))
    };
    let routes = plan.routes.iter().filter(|route| route.port == port);
    let neighbors = plan.neighbors.iter().filter(|neighbor| neighbor.port == port);
    (addresses.iter().copied().map(Entry::Address))
        .chain(neighbors.map(|neighbor| Entry::Neighbor { address: neighbor.address, mac: neighbor.mac }))
        .chain(routes.map(|route| Entry::Route { prefix: route.prefix, via: route.via, onlink: !in_subnet(route.via) }))
        .collect()
}

/// The entries on one interface that are the forwarder's.
#[derive(Default)]
pub struct Installed(BTreeSet<Entry>);

impl Installed {
    /// Takes over what a run that was killed left behind.
    pub fn left_on(netlink: &Netlink, link: &Link) -> Result<Self, Error> {
        netlink.own_entries(link.index).map(Self).context(|| format!("read the routes of {}", link.name))
    }

    /// Makes them `wanted`, and puts back any that the kernel or the operator removed.
    pub fn reconcile(&mut self, netlink: &Netlink, link: &Link, wanted: &BTreeSet<Entry>) -> Result<(), Error> {
        let unwanted: Vec<Entry> = self.0.difference(wanted).copied().collect();
        if !unwanted.is_empty() {
            // Make before break: the kernel flushes an interface's routes with its last address. An entry that
            // clashes with an old one gets its turn below, where a failure counts.
            for entry in wanted {
                let _ = self.add(netlink, link, *entry);
            }
        }
        for entry in unwanted.iter().rev() {
            if self.0.remove(entry) {
                // Whatever depends on it is the kernel's to remove, and may be gone already.
                let outcome = netlink.remove(link.index, *entry);
                let gone = [libc::ESRCH, libc::ENOENT, libc::EADDRNOTAVAIL, libc::ENODEV];
                if !outcome.as_ref().is_err_and(|cause| gone.map(Some).contains(&cause.raw_os_error())) {
                    outcome.context(|| format!("remove {entry} from {}", link.name))?;
                }
            }
        }
        for entry in wanted {
            self.add(netlink, link, *entry).context(|| format!("add {entry} to {}", link.name))?;
        }
        Ok(())
    }

    fn add(&mut self, netlink: &Netlink, link: &Link, entry: Entry) -> io::Result<()> {
        // A neighbour is replaced in place, and the kernel would let ours replace the operator's.
        if let Entry::Neighbor { address, .. } = entry
            && let Some(current) = netlink.neighbor(link.index, address)?.fixed_mac()
            && !self.0.remove(&Entry::Neighbor { address, mac: current })
        {
            return Ok(());
        }
        match netlink.add(link.index, entry) {
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            outcome => outcome.map(|()| self.0.extend([entry])),
        }
    }
}
