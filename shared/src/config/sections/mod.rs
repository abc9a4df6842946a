//! A reader for each part of the file. Each runs after the parts that it refers to, so that a problem is found on the
//! entry that has it. None takes more than constant time for an entry of a list that can be long.

mod auth;
mod backbone;
mod bgp;
mod edge;
mod grant;
mod node;
mod port;
mod route;
mod tenant;
mod transport;

use std::path::Path;

use toml::de::DeTable;

use super::error::Problem;
use super::model::{Config, Role};
use super::section::{Schema, Section};

const ROOT: Schema = Schema {
    form: "the top level",
    keys: &["node", "forwarder", "port", "route", "neighbor", "tenant", "edge", "gateway", "link", "bgp"],
    named_by: None,
};

/// Where to look for the home of a key that is out of place.
pub const SCHEMAS: [&Schema; 15] = [
    &node::NODE,
    &node::FORWARDER,
    &auth::AUTH,
    &tenant::RATE_LIMIT,
    &tenant::TENANT,
    &edge::EDGE,
    &port::PORT,
    &route::ROUTE,
    &route::NEIGHBOR,
    &backbone::GATEWAY,
    &backbone::LINK,
    &bgp::BGP,
    &bgp::PEER,
    &bgp::GROUP,
    &transport::TLS,
];

/// Reads a whole file, whose paths are relative to `directory`.
pub fn read(root: &DeTable, directory: &Path) -> Result<Config, Problem> {
    let root = Section::root(root, &ROOT)?;
    let node = node::node(&root, directory)?;
    if node.role == Role::Reflector
        && let Some(key) = ROOT.keys.iter().find(|key| !["node", "bgp"].contains(key) && root.has(key))
    {
        return Err(root.problem(key, "is not for a reflector, which has only [node] and [bgp] (remove it)"));
    }
    let mut config = Config {
        node,
        forwarder: node::forwarder(&root)?,
        ports: port::ports(&root)?,
        tenants: tenant::tenants(&root, directory)?,
        routes: Vec::new(),
        neighbors: Vec::new(),
        gateways: Vec::new(),
        links: Vec::new(),
        bgp: None,
        edges: Vec::new(),
    };
    config.routes = route::routes(&root, &config.ports)?;
    config.neighbors = route::neighbors(&root, &config.ports)?;
    config.gateways = backbone::gateways(&root, &config, directory)?;
    config.links = backbone::links(&root, &config)?;
    config.bgp = bgp::bgp(&root, &config, directory)?;
    config.edges = edge::edges(&root, &config, directory)?;
    Ok(config)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MANUAL: &str = include_str!("../../../../docs/config.md");

    #[test]
    fn the_manual_has_a_row_for_every_key() {
        let first_cells: String = MANUAL.lines().filter_map(|line| line.strip_prefix('|')?.split('|').next()).collect();
        for key in SCHEMAS.iter().flat_map(|schema| schema.keys).filter(|&&key| key != "peer" && key != "tls") {
            assert!(first_cells.contains(&format!("`{key}`")), "docs/config.md lacks {key}");
        }
    }

    #[test]
    fn the_manuals_example_loads_without_warnings() {
        let example = MANUAL.split("```").find_map(|block| block.strip_prefix("toml")).unwrap();
        let config = Config::parse(example.as_bytes(), Path::new("docs/config.md")).unwrap();
        assert_eq!(config.warnings(), [""; 0]);
    }
}
