//! The keys of a `[[port]]` that describe an edge's WAN port.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use toml::de::DeValue;

use super::edge::DELIVERIES;
use super::trusted;
use crate::config::error::{Problem, quote};
use crate::config::section::{Schema, Section};
use crate::config::value::{self, Read, choice, number};
use crate::config::{Location, Underlay, Wan};
use crate::state::{Delivery, MAX_ALTERNATIVES};

pub const KEYS: [&str; 11] = [
    "color",
    "routing-domain",
    "transport-network",
    "accept",
    "stun",
    "public-address",
    "underlay",
    "location",
    "weight",
    "trusted",
    "sas",
];

pub const UNDERLAY: Schema = Schema {
    form: "underlay = { connection = \"wired\", medium = \"fiber\", speed = \"1 Gbit/s\" }",
    keys: &["connection", "medium", "speed"],
    named_by: None,
};
pub const LOCATION: Schema = Schema {
    form: "location = { latitude = 52.37, longitude = 4.9 }",
    keys: &["latitude", "longitude", "altitude"],
    named_by: None,
};

const STUN_PORT: u16 = 3478;
const CONNECTIONS: &[(&str, u8)] = &[("wired", 1), ("wifi", 2), ("lte", 3), ("5g", 4)];
const MEDIA: &[(&str, u8)] = &[("ethernet", 1), ("fiber", 2), ("fibre", 2), ("coax", 3), ("cellular", 4)];

impl Default for Wan {
    fn default() -> Self {
        Self {
            color: None,
            domain: 0,
            transport_network: 0,
            accept: vec![Delivery::Geneve, Delivery::EspUdp, Delivery::Esp],
            stun: Vec::new(),
            public_address: None,
            underlay: None,
            location: None,
            weight: 1,
            trusted: None,
            sas: Vec::new(),
        }
    }
}

/// Those of a port that has `addresses`.
pub fn wan(port: &Section, addresses: &[IpNet]) -> Result<Wan, Problem> {
    let defaults = Wan::default();
    let trusted = trusted::of_port(port)?;
    let usual = if trusted.is_some() { Vec::new() } else { defaults.accept };
    let mut accept = port.filled_list("accept", DELIVERIES.len(), choice(DELIVERIES))?.unwrap_or(usual);
    accept.sort_unstable();
    let stun = port.list("stun", 2, stun_server)?.unwrap_or_default();
    if matches!(stun[..], [a, b] if a.is_ipv4() == b.is_ipv4()) {
        return Err(port.problem("stun", "has two servers of one IP version (keep one)"));
    }
    let public_address = port.optional("public-address", value::wan_address)?;
    if public_address.is_some_and(|public| stun.iter().any(|server| server.is_ipv4() == public.is_ipv4())) {
        return Err(port.problem("public-address", "and stun both say where the port is (keep one)"));
    }
    let outside =
        stun.iter().map(|server| ("stun", server.ip())).chain(public_address.map(|it| ("public-address", it)));
    for (key, address) in outside {
        if !addresses.is_empty() && addresses.iter().all(|own| own.addr().is_ipv4() != address.is_ipv4()) {
            return Err(
                port.problem(key, format!("{address} is of an IP version that the port lacks (add an address)"))
            );
        }
    }
    if !stun.is_empty() && accept == [Delivery::Esp] {
        return Err(port.problem("stun", "needs a UDP port to ask from (add \"esp-udp\" or \"geneve\" to accept)"));
    }
    Ok(Wan {
        color: port.optional("color", number(0..=u32::MAX))?,
        domain: port.optional("routing-domain", number(0..=u8::MAX))?.unwrap_or(defaults.domain),
        transport_network: port.optional("transport-network", number(0..=u8::MAX))?.unwrap_or_default(),
        accept,
        stun,
        public_address,
        underlay: port.table("underlay", &UNDERLAY)?.as_ref().map(underlay).transpose()?,
        location: port.table("location", &LOCATION)?.as_ref().map(location).transpose()?,
        weight: port.optional("weight", number(1..=1000))?.unwrap_or(defaults.weight),
        trusted,
        sas: port.list("sas", MAX_ALTERNATIVES, number(0..=u32::MAX))?.unwrap_or_default(),
    })
}

fn stun_server(value: &DeValue) -> Result<SocketAddr, String> {
    let bare = value::text(value)?.parse::<IpAddr>().map(|address| SocketAddr::new(address, STUN_PORT));
    let server = bare.or_else(|_| value::socket_address(value))?;
    value::on_wan(server.ip())?;
    if server.port() == 0 { Err("has port 0 (leave the port out for 3478)".into()) } else { Ok(server) }
}

fn underlay(section: &Section) -> Result<Underlay, Problem> {
    let speed = section.required("speed", "\"1 Gbit/s\"", value::rate)?;
    Ok(Underlay {
        connection: section.optional("connection", choice(CONNECTIONS))?.unwrap_or(1),
        medium: section.optional("medium", choice(MEDIA))?.unwrap_or(1),
        gigabits: speed.div_ceil(1_000_000_000) as u16,
    })
}

fn location(section: &Section) -> Result<Location, Problem> {
    Ok(Location {
        latitude: section.required("latitude", "52.37", angle(90.0))?,
        longitude: section.required("longitude", "4.9", angle(180.0))?,
        altitude: section.optional("altitude", number(-20_000..=100_000))?,
    })
}

/// Decimal degrees, as seconds of arc.
fn angle(most: f64) -> impl Read<i32> {
    move |value: &DeValue| {
        let text = value::numeral(value)?;
        let degrees = text.parse::<f64>().ok().filter(|degrees| degrees.abs() <= most);
        let cause = || format!("{} is not an angle (use decimal degrees, from -{most} to {most})", quote(&text));
        degrees.map(|degrees| (degrees * 3600.0).round() as i32).ok_or_else(cause)
    }
}
