//! `[[ike]]`.

use std::collections::{HashMap, HashSet};

use super::cloud;
use crate::config::error::Problem;
use crate::config::section::{Schema, Section};
use crate::config::value::{self, number};
use crate::config::{Config, Destination, Edge, IkePeer, Site};
use crate::id::Vni;

pub const IKE: Schema = Schema { form: "[[ike]]", keys: &["if-id", "edge", "tenant"], named_by: Some("edge") };

/// Each change to an SA has the forwarder read all of them again.
const MAX_IKE_PEERS: usize = 1024;

/// The entries of a `config` whose rest has been read.
pub fn peers(root: &Section, config: &Config) -> Result<Vec<IkePeer>, Problem> {
    let clouds = config.clouds.iter().filter_map(|cloud| Some((Some(cloud.tenant), cloud.config.site.as_ref()?)));
    let sites: HashMap<Option<Vni>, &Site> = config.site.iter().map(|site| (None, site)).chain(clouds).collect();
    let (mut if_ids, mut edges) = (HashSet::new(), HashSet::new());
    root.entries("ike", &IKE, MAX_IKE_PEERS, |section| {
        // The daemon takes the two highest to mean one of its own choice.
        let if_id = section.required("if-id", "1", number(1..=u32::MAX - 2))?;
        if !if_ids.insert(if_id) {
            return Err(section.problem("if-id", format!("{if_id} is taken by an earlier entry (choose another)")));
        }
        let tenant = cloud::tenant(section, config.node.role, &config.tenants)?;
        let site = sites.get(&tenant).ok_or_else(|| section.problem("tenant", "has no VPN here (add a [[vpn]])"))?;
        let edge = section.required("edge", "\"10.0.0.2\"", value::node_id)?;
        // An entry that does not say where it is may still suspend it, or limit its rate.
        let is_placed = |other: &&Edge| other.locator.is_some() || !other.gateways.is_empty();
        let is_known = edge == config.node.id
            || site.sas.iter().any(|sa| sa.peer == edge)
            || config.edges.iter().filter(is_placed).any(|other| (Some(other.key.tenant), other.key.id) == (tenant, edge));
        if is_known || !edges.insert((tenant, edge)) {
            let cause =
                "is this node, or has another [[ike]], an [[sa]] or a place in [[edge]] (give the peer an ID of its own)";
            return Err(section.problem("edge", cause));
        }
        // Nothing inside its ESP names a VPN.
        let routes = site.routes.iter().filter(|route| route.to == Destination::Edge(edge));
        match routes.map(|route| route.key.vpn).collect::<HashSet<_>>().len() {
            0 => Err(section.problem("edge", "is in no VPN (add a [[route]] with a vpn and this edge)")),
            1 => Ok(IkePeer { if_id, tenant, edge }),
            _ => Err(section.problem("edge", "has routes in several VPNs (give each VPN an entry of its own)")),
        }
    })
}
