//! What the agent refuses, as events.

use std::fmt::Display;
use std::io;
use std::net::IpAddr;

use stitch_shared::config::{Config, Identity};
use stitch_shared::control::Program;
use stitch_shared::events::{Events, Kind, Reporter, Sender, Unit};
use stitch_shared::state::Key;

use super::Peer;
use crate::wire::{Attributes, Nlri};

const ROUTE: Kind = Kind {
    name: "route_refused",
    cause: "a peer sent a route that it may not, or that names no tenant",
    unit: Unit::Routes,
    least: 1,
};
const CLAIM: Kind = Kind { name: "claim_refused", cause: "a node advertised an address that it may not have", ..ROUTE };
const CONNECTION: Kind = Kind {
    name: "connection_refused",
    cause: "a connection came from no peer's address, or its TLS handshake failed",
    unit: Unit::Connections,
    least: 1,
};

/// Routes that an edge has no use for, although nobody has done anything wrong.
const ROUTINE: [&str; 2] = ["not_imported", "returned"];
/// A tenant is looked for among so many of a route's targets.
const TARGETS: usize = 4;

pub fn start(config: &Config) -> io::Result<Events> {
    Events::start(Program::Agent, [ROUTE, CLAIM, CONNECTION], config)
}

/// The tenant that a route is for, which only a gateway can know.
pub fn tenant<'a>(config: &'a Config, attributes: &Attributes) -> Option<&'a str> {
    let owner = |target| config.tenants.iter().find(|tenant| tenant.route_target == Some(target));
    attributes.route_targets().take(TARGETS).find_map(owner).map(|tenant| tenant.name.as_str())
}

pub fn route(peer: &Peer, tenant: Option<&str>, nlri: &Nlri, label: &str, why: &dyn Display) {
    if !ROUTINE.contains(&label) {
        let (name, address) = (Some(peer.identity.to_string()), peer.session.remote().map(|remote| remote.ip()));
        let sender = Sender { name, address, tenant: tenant.map(Into::into) };
        peer.reporter.note(ROUTE, sender, 1, || Some(format!("{nlri}: {why}")));
    }
}

pub fn claim(reporter: &Reporter, config: &Config, key: Key, what: &dyn Display) {
    let (id, tenant) = match key {
        Key::Edge(edge) => (Some(edge.id), config.tenants.iter().find(|tenant| tenant.vni == edge.tenant)),
        Key::Peer(id) | Key::Gateway(id) => (Some(id), None),
        _ => (None, None),
    };
    let sender = Sender { name: id.map(|id| id.to_string()), address: None, tenant: tenant.map(|it| it.name.clone()) };
    reporter.note(CLAIM, sender, 1, || Some(what.to_string()));
}

/// `claimed` is the peer that it tried to pass for.
pub fn connection(reporter: &Reporter, from: IpAddr, claimed: Option<&Identity>, why: &dyn Display) {
    let sender = Sender { name: claimed.map(Identity::to_string), address: Some(from), tenant: None };
    reporter.note(CONNECTION, sender, 1, || Some(why.to_string()));
}
