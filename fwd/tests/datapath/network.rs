//! The network of `gateway.toml`, and the means to say more of it as the config or the agent would.

use std::net::IpAddr;

use stitch_shared::auth::{self, Keys, MacLength, Secret};
use stitch_shared::config::{self, Config};
use stitch_shared::state::{self, Change, Delivery, EdgeKey, Key, Link, Locator};
use stitch_shared::units::RateLimit;

use crate::packet::{Auth, Mode};

pub const RED: u32 = 100;
pub const BLUE: u32 = 0xb1_0e00;

/// The ports' indices.
pub const WAN: usize = 0;
pub const CORE: usize = 1;
pub const SPARE: usize = 2;

/// An edge, or a gateway that is a neighbour.
#[derive(Clone, Copy, Debug)]
pub struct Site {
    pub id: &'static str,
    pub address: &'static str,
    pub vni: u32,
    pub auth: Auth,
}

pub const OSLO: Site = Site { id: "172.16.0.1", address: "198.51.100.11", vni: RED, auth: Auth::header(0xe1, 4) };
pub const LIMA: Site = Site { id: "172.16.0.2", address: "198.51.100.12", ..OSLO };
pub const PUNE: Site = Site { id: "172.16.0.3", address: "198.51.100.13", vni: RED, auth: Auth::packet(0x13, 8) };
pub const KOBE: Site = Site { id: "172.16.0.4", address: "198.51.100.14", ..OSLO };
pub const BERN: Site = Site { id: "fd16::5", address: "2001:db8:e::15", vni: RED, auth: Auth::packet(0x15, 16) };
pub const CORK: Site = Site { id: OSLO.id, address: "198.51.100.21", vni: BLUE, auth: Auth::header(0xe2, 4) };
pub const GRAZ: Site = Site { id: "172.16.0.22", address: "198.51.100.22", ..CORK };
/// Not in the config.
pub const RIGA: Site = Site { id: "172.16.0.9", address: "198.51.100.19", ..OSLO };

pub const HERE: &str = "10.9.0.1";
pub const EAST: Site = Site { id: "10.9.0.2", address: "203.0.113.20", vni: RED, auth: Auth::packet(0x20, 8) };
pub const WEST: Site = Site { id: "10.9.0.3", address: "203.0.113.30", vni: RED, auth: Auth::NONE };
pub const FAR: &str = "10.9.0.4";
pub const ISLAND: &str = "10.9.0.5";

pub const BEHIND_EAST: &str = "172.16.2.1";
pub const BEHIND_WEST: &str = "172.16.3.1";
pub const BEHIND_FAR: &str = "172.16.4.1";

pub fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

pub fn parse(text: &str) -> Config {
    Config::parse(text.as_bytes(), "gateway.toml".as_ref()).unwrap_or_else(|error| panic!("{error}"))
}

/// `gateway.toml`, with `more` at its end.
pub fn config(more: &str) -> Config {
    parse(&format!("{}\n{more}", include_str!("gateway.toml")))
}

pub fn edge(config: &mut Config, site: Site) -> &mut config::Edge {
    config.edges.iter_mut().find(|edge| edge.key == site.key()).unwrap()
}

pub fn tenant(config: &mut Config, vni: u32) -> &mut config::Tenant {
    config.tenants.iter_mut().find(|tenant| tenant.vni.get() == vni).unwrap()
}

pub fn adjacency(config: &mut Config, site: Site) -> &mut config::Adjacency {
    config.gateways.iter_mut().find(|gateway| gateway.id == ip(site.id)).unwrap().adjacency.as_mut().unwrap()
}

pub fn limit(octets_per_second: u64, burst_octets: u64) -> Option<RateLimit> {
    Some(RateLimit { bits_per_second: 8 * octets_per_second, burst_octets })
}

pub fn locator(address: &str, port: u16, deliver: Delivery) -> Locator {
    Locator { address: ip(address), port, deliver }
}

/// The agent's word on a gateway.
pub fn gateway(id: &str, region: u32, links: &[(&str, u32)]) -> Change {
    let links = links.iter().map(|&(to, cost)| Link { to: ip(to), cost }).collect();
    Change::Gateway(state::Gateway { region: Some(region), links, ..state::Gateway::new(ip(id)) })
}

impl Site {
    pub fn key(self) -> EdgeKey {
        EdgeKey { tenant: self.vni.try_into().unwrap(), id: ip(self.id) }
    }

    /// The agent's word that it is attached here, and takes bare ESP.
    pub fn advertised(self) -> Change {
        self.advertised_with(&[locator(self.address, 0, Delivery::Esp)], &[])
    }

    pub fn advertised_with(self, locators: &[Locator], gateways: &[&str]) -> Change {
        let gateways = gateways.iter().map(|id| ip(id)).collect();
        Change::Edge(state::Edge { gateways, ..state::Edge::new(self.key(), locators.to_vec()) })
    }

    pub fn withdrawn(self) -> Change {
        Change::Remove(Key::Edge(self.key()))
    }
}

impl Auth {
    /// As the gateway's config has it.
    pub fn configured(self) -> auth::Auth {
        self.accepting(None)
    }

    /// The same, with an `accept-key`.
    pub fn accepting(self, other: Option<u8>) -> auth::Auth {
        let keys = Keys {
            key: Secret::new(&[self.key; 16]),
            accept_key: other.map(|key| Secret::new(&[key; 16])),
            hash: self.hash,
            mac_length: match self.len {
                8 => MacLength::Eight,
                16 => MacLength::Sixteen,
                _ => MacLength::Four,
            },
        };
        match self.mode {
            Mode::None => auth::Auth::None,
            Mode::Header => auth::Auth::Header(keys),
            Mode::Packet => auth::Auth::Packet(keys),
        }
    }
}
