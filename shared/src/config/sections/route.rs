//! `[[route]]` and `[[neighbor]]`: the underlay, where Linux does not supply it.

use std::collections::HashSet;
use std::net::IpAddr;

use ipnet::IpNet;
use toml::de::DeValue;

use super::port;
use crate::config::error::{Problem, quote, suggest};
use crate::config::model::{Neighbor, Port, Route};
use crate::config::section::{Schema, Section};
use crate::config::value;

pub const ROUTE: Schema = Schema { form: "[[route]]", keys: &["prefix", "via", "port"], named_by: Some("prefix") };
pub const NEIGHBOR: Schema =
    Schema { form: "[[neighbor]]", keys: &["address", "mac", "port"], named_by: Some("address") };

pub fn routes(root: &Section, ports: &[Port]) -> Result<Vec<Route>, Problem> {
    let mut prefixes = HashSet::new();
    root.entries("route", &ROUTE, usize::MAX, |route| {
        let prefix = route.required("prefix", "\"0.0.0.0/0\"", prefix)?;
        if !prefixes.insert(prefix) {
            return Err(route.problem("prefix", "already has a route (keep one)"));
        }
        let via = route.required("via", "\"192.0.2.254\"", value::host_address)?;
        if via.is_ipv4() != prefix.addr().is_ipv4() {
            return Err(route.problem("via", format!("{via} is not of the prefix's IP version (use one that is)")));
        }
        Ok(Route { prefix, via, port: port_towards(route, "via", via, ports)? })
    })
}

pub fn neighbors(root: &Section, ports: &[Port]) -> Result<Vec<Neighbor>, Problem> {
    let mut seen = HashSet::new();
    root.entries("neighbor", &NEIGHBOR, usize::MAX, |neighbor| {
        let address = neighbor.required("address", "\"192.0.2.254\"", value::host_address)?;
        let mac = neighbor.required("mac", "\"02:00:00:00:00:fe\"", value::mac)?;
        let port = port_towards(neighbor, "address", address, ports)?;
        if !seen.insert((port, address)) {
            return Err(neighbor.problem("address", "already has an entry (keep one)"));
        }
        Ok(Neighbor { address, mac, port })
    })
}

fn prefix(value: &DeValue) -> Result<IpNet, String> {
    let prefix = value::network(value)?;
    if prefix != prefix.trunc() {
        return Err(format!("{prefix} has host bits set (did you mean \"{}\"?)", prefix.trunc()));
    }
    Ok(prefix)
}

/// The port on whose link `address`, the value of `key`, lies.
fn port_towards(section: &Section, key: &str, address: IpAddr, ports: &[Port]) -> Result<usize, Problem> {
    if address.is_loopback() || port::owner(ports, address).is_some() {
        return Err(section.problem(key, format!("{address} is this node's own (use the neighbour's address)")));
    }
    if let Some(index) = section.optional("port", |value: &DeValue| named(value, ports))? {
        if !ports[index].addresses.iter().any(|network| network.addr().is_ipv4() == address.is_ipv4()) {
            return Err(section.problem("port", format!("has no address of the IP version of {address} (give it one)")));
        }
        return Ok(index);
    }

    let fit = |port: &Port| port.addresses.iter().filter(|net| net.contains(&address)).map(IpNet::prefix_len).max();
    let longest = ports.iter().filter_map(fit).max();
    let mut best = (0..ports.len()).filter(|&index| longest.is_some() && fit(&ports[index]) == longest);
    match (best.next(), best.next()) {
        (Some(index), None) => Ok(index),
        (None, _) => Err(section.problem(key, format!("{address} is in no port's subnet (check it, or set port)"))),
        _ => Err(section.problem(key, format!("{address} is in the subnets of several ports (set port to one)"))),
    }
}

fn named(value: &DeValue, ports: &[Port]) -> Result<usize, String> {
    let name = value::text(value)?;
    ports.iter().position(|port| port.name == name).ok_or_else(|| {
        let names: Vec<&str> = ports.iter().map(|port| port.name.as_str()).collect();
        let fix = if names.is_empty() { "add a [[port]]".to_owned() } else { suggest(name, &names) };
        format!("{} is not defined ({fix})", quote(name))
    })
}
