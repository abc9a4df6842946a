//! The keys by which a reflector grants a peer its routes.

use ipnet::IpNet;
use toml::de::DeValue;

use crate::config::error::Problem;
use crate::config::section::Section;
use crate::config::value::{self, choice};
use crate::config::{Grant, PeerRole, Targets};
use crate::id::RouteTarget;

/// The longest list of targets or nodes.
pub const MAX_LISTED: usize = 4096;
/// The keys of a peer that mean nothing on a gateway.
pub const KEYS: [&str; 5] = ["role", "client", "nodes", "import-targets", "export-targets"];

const ROLES: &[(&str, PeerRole)] =
    &[("edge", PeerRole::Edge), ("gateway", PeerRole::Gateway), ("reflector", PeerRole::Reflector)];

pub fn grant(peer: &Section) -> Result<Grant, Problem> {
    let both = targets(peer, "route-targets")?;
    let nodes = peer.list("nodes", MAX_LISTED, nodes)?.unwrap_or_default().concat();
    let mut nodes = IpNet::aggregate(&nodes);
    nodes.sort_unstable();
    Ok(Grant {
        role: peer.optional("role", choice(ROLES))?.unwrap_or_default(),
        client: peer.optional("client", value::boolean)?.unwrap_or(true),
        nodes,
        import: Targets::union([&both, &targets(peer, "import-targets")?]),
        export: Targets::union([&both, &targets(peer, "export-targets")?]),
    })
}

#[derive(PartialEq)]
enum Entry {
    Any,
    Untargeted,
    Target(RouteTarget),
}

fn targets(peer: &Section, key: &str) -> Result<Targets, Problem> {
    let entry = |value: &DeValue| match value::text(value)?.to_ascii_lowercase().as_str() {
        "any" => Ok(Entry::Any),
        "untargeted" => Ok(Entry::Untargeted),
        _ => value::route_target(value).map(Entry::Target),
    };
    let mut targets = Targets::default();
    for entry in peer.list(key, MAX_LISTED, entry)?.unwrap_or_default() {
        match entry {
            Entry::Any => targets.any = true,
            Entry::Untargeted => targets.untargeted = true,
            Entry::Target(target) => _ = targets.listed.insert(target),
        }
    }
    Ok(targets)
}

/// An ID, a prefix of IDs, or `"any"`.
fn nodes(value: &DeValue) -> Result<Vec<IpNet>, String> {
    let text = value::text(value)?;
    if text.eq_ignore_ascii_case("any") {
        return Ok(vec![IpNet::V4(Default::default()), IpNet::V6(Default::default())]);
    }
    let prefix = if text.contains('/') { value::network(value)? } else { value::node_id(value)?.into() };
    if prefix != prefix.trunc() {
        return Err(format!(
            "{prefix} has host bits set (did you mean \"{}\" or \"{}\"?)",
            prefix.addr(),
            prefix.trunc()
        ));
    }
    Ok(vec![prefix])
}
