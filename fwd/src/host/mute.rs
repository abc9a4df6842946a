//! Keeps the kernel from answering on an interface whose frames also reach it through a TAP.
//!
//! The old settings are noted in the interface's alias before any is changed. The note outlives `kill -9`, so the
//! next run restores what the operator had, not what the last run left.

use super::error::{Context, Error};
use super::netlink::{Link, LinkChange, Netlink};
use super::sysctl::{DISABLE_IPV6, Sysctl};

const MUTED: [(Sysctl, i32); 3] = [
    // No route leaves by an interface without addresses, so every IPv4 source fails the reverse-path check.
    (Sysctl("ipv4", "rp_filter"), 1),
    // ARP probes have no source to check.
    (Sysctl("ipv4", "arp_ignore"), 8),
    (DISABLE_IPV6, 1),
];

/// An alias is this, the old values in the order of [`MUTED`], a semicolon and the old alias.
const NOTE: &str = "muted by stitch-fwd, was ";

/// Mutes an interface, which may be muted already.
pub fn mute(netlink: &Netlink, link: &Link) -> Result<(), Error> {
    if !link.alias.starts_with(NOTE) {
        let values = MUTED.iter().map(|(setting, _)| Ok(setting.get(&link.name)?.unwrap_or(0).to_string()));
        let values = values.collect::<Result<Vec<_>, Error>>()?.join(",");
        set_alias(netlink, link, &format!("{NOTE}{values};{}", link.alias))?;
    }
    MUTED.iter().try_for_each(|(setting, value)| setting.set(&link.name, *value))
}

/// Undoes [`mute`], whichever run did it. Any other interface is left alone.
pub fn unmute(netlink: &Netlink, link: &Link) -> Result<(), Error> {
    let Some((values, alias)) = link.alias.strip_prefix(NOTE).and_then(|note| note.split_once(';')) else {
        return Ok(());
    };
    for ((setting, _), value) in MUTED.iter().zip(values.split(',')) {
        setting.set(&link.name, value.parse().unwrap_or(0))?;
    }
    set_alias(netlink, link, alias)
}

fn set_alias(netlink: &Netlink, link: &Link, alias: &str) -> Result<(), Error> {
    netlink.change_link(link.index, LinkChange::Alias(alias)).context(|| format!("set the alias of {}", link.name))
}
