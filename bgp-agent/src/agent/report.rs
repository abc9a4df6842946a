//! What the control socket is asked, and what it answers. The answers are also the output of `show --json`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use stitch_shared::id::{NodeId, RouteTarget, Vni};
use stitch_shared::state::{Link, Locator};

use crate::session::{Counters, State};

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    Status,
    Peers,
    Edges,
    Gateways,
    Routes,
    Reload,
}

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub id: NodeId,
    pub asn: u32,
    pub router_id: Ipv4Addr,
    pub uptime_seconds: u64,
    /// The addresses as bound, so never with port 0.
    pub listen: Option<SocketAddr>,
    pub metrics: Option<SocketAddr>,
    /// The sweep has been sent.
    pub converged: bool,
    pub peers: usize,
    pub established: usize,
    pub routes: usize,
    pub edges: usize,
    pub gateways: usize,
    pub forwarders: usize,
    pub unknown_connections: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Peer {
    /// Its certificate name, or else its address.
    pub peer: String,
    /// Where it is or last was, or else where it is dialled.
    pub address: Option<IpAddr>,
    /// `tls`, `md5` or `tcp`.
    pub transport: String,
    pub asn: u32,
    pub state: State,
    /// Since the session last came up or went down.
    pub since_seconds: u64,
    pub router_id: Option<Ipv4Addr>,
    pub hold_time: Option<u16>,
    pub families: Vec<String>,
    pub routes: usize,
    pub routes_rejected: u64,
    pub last_error: Option<String>,
    pub counters: Counters,
}

#[derive(Serialize, Deserialize)]
pub struct Edge {
    pub tenant: String,
    pub vni: Vni,
    pub id: NodeId,
    pub locators: Vec<Locator>,
    pub gateways: Vec<NodeId>,
    /// An `[[edge]]` says where it is, so the forwarder uses none of the above.
    pub located_by_config: bool,
    pub refused: Vec<Refusal>,
    pub forwarder_refused: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Gateway {
    pub id: NodeId,
    pub region: Option<u32>,
    pub addresses: Vec<IpAddr>,
    pub links: Vec<Link>,
    pub refused: Vec<Refusal>,
    pub forwarder_refused: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Refusal {
    pub locator: Locator,
    pub reason: String,
}

#[derive(Serialize, Deserialize)]
pub struct Route<Attributes = Box<RawValue>> {
    pub family: String,
    pub node: NodeId,
    pub port: u32,
    pub color: u32,
    pub topology: u8,
    pub peer: String,
    pub route_targets: Vec<RouteTarget>,
    pub status: RouteStatus,
    /// Why it is rejected.
    pub reason: Option<String>,
    pub attributes: Attributes,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RouteStatus {
    Best,
    /// Another peer's path is preferred.
    Standby,
    Rejected,
}
