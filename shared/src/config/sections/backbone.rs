//! `[[gateway]]` and `[[link]]`.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use toml::de::DeValue;

use super::auth::{AUTH, auth};
use super::port;
use crate::config::error::Problem;
use crate::config::model::{Adjacency, Config, Gateway, Link};
use crate::config::section::{Schema, Section};
use crate::config::value::{self, number};
use crate::id::NodeId;
use crate::state::MAX_GATEWAYS;

pub const GATEWAY: Schema =
    Schema { form: "[[gateway]]", keys: &["id", "region", "address", "cost", "auth", "bfd"], named_by: Some("id") };
pub const LINK: Schema = Schema { form: "[[link]]", keys: &["between", "cost"], named_by: None };

pub fn gateways(root: &Section, config: &Config, directory: &Path) -> Result<Vec<Gateway>, Problem> {
    let (mut ids, mut addresses) = (HashSet::new(), HashMap::new());
    // This node is one of the backbone's gateways.
    root.entries("gateway", &GATEWAY, MAX_GATEWAYS - 1, |gateway| {
        let id = gateway.required("id", "\"10.255.0.2\"", value::node_id)?;
        if id == config.node.id {
            return Err(gateway.problem("id", "is this node's own (list only the other gateways)"));
        }
        if !ids.insert(id) {
            return Err(gateway.problem("id", "is taken by an earlier gateway (keep one entry)"));
        }
        let adjacency = adjacency(gateway, config, directory)?;
        if let Some(Adjacency { address, .. }) = adjacency {
            let port = port::wan_owner(&config.ports, address).map(|port| format!("port {}", port.name));
            if let Some(owner) = port.or_else(|| addresses.insert(address, id).map(|id| format!("gateway {id}"))) {
                return Err(
                    gateway.problem("address", format!("{address} belongs to {owner} (use this gateway's own)"))
                );
            }
        }
        Ok(Gateway { id, region: gateway.optional("region", number(0..=u32::MAX))?, adjacency })
    })
}

fn adjacency(gateway: &Section, config: &Config, directory: &Path) -> Result<Option<Adjacency>, Problem> {
    let Some(address) = gateway.optional("address", value::wan_address)? else {
        return match ["cost", "auth", "bfd"].into_iter().find(|key| gateway.has(key)) {
            Some(key) => Err(gateway.problem(key, "applies only to a neighbour (add its address, or remove this key)")),
            None => Ok(None),
        };
    };
    let auth = auth(gateway, directory)?;
    if auth.is_none() && config.bgp.as_ref().is_none_or(|bgp| bgp.backbone_route_target.is_none()) {
        let fix = format!("add {}, choose mode \"none\", or set backbone-route-target to derive keys", AUTH.form);
        return Err(gateway.problem("auth", format!("is missing ({fix})")));
    }
    let bfd = gateway.optional("bfd", value::boolean)?.unwrap_or(auth.is_none());
    Ok(Some(Adjacency { address, cost: cost(gateway)?, auth, bfd }))
}

fn cost(section: &Section) -> Result<u32, Problem> {
    Ok(section.optional("cost", number(1..=u32::MAX))?.unwrap_or(10))
}

pub fn links(root: &Section, config: &Config) -> Result<Vec<Link>, Problem> {
    let known: HashSet<NodeId> = config.gateways.iter().map(|gateway| gateway.id).collect();
    let end = |value: &DeValue| match value::node_id(value)? {
        id if id == config.node.id => Err(format!("{id} is this node (give the other gateway an address instead)")),
        id if !known.contains(&id) => Err(undefined(id)),
        id => Ok(id),
    };
    let mut pairs = HashSet::new();
    root.entries("link", &LINK, usize::MAX, |link| {
        let Some(&[a, b]) = link.list("between", 2, end)?.as_deref() else {
            let cause = "needs two gateways (write it like between = [\"10.255.0.2\", \"10.255.0.4\"])";
            return Err(link.problem("between", cause));
        };
        if !pairs.insert((a.min(b), a.max(b))) {
            return Err(link.problem("between", format!("{a} and {b} repeats a link (keep one: it goes both ways)")));
        }
        Ok(Link { between: [a, b], cost: cost(link)? })
    })
}

/// The cause for an ID that no `[[gateway]]` has.
pub fn undefined(id: NodeId) -> String {
    format!("{id} is not defined (add a [[gateway]] with that id)")
}
