//! What a gateway has learned.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde::Serialize;
use stitch_shared::state::{Change, Key};

use super::Gateway;
use crate::agent::show::Deferred;
use crate::agent::{Setup, report};
use crate::resolve::{Learned, Rejection};
use crate::rib::Path;
use crate::wire::SdWanNlri;

impl Gateway {
    pub fn show_edges(&self, setup: &Arc<Setup>) -> impl Serialize + Send + use<> {
        let (setup, objections) = (Arc::clone(setup), self.objections.clone());
        let learned: Vec<_> = self.resolver.learned().values().cloned().collect();
        Deferred(move || {
            let names: HashMap<_, _> = setup.config.tenants.iter().map(|tenant| (tenant.vni, &tenant.name)).collect();
            let located = setup.config.edges.iter().filter(|edge| edge.locator.is_some() || !edge.gateways.is_empty());
            let located: HashSet<_> = located.map(|edge| edge.key).collect();
            let show = |learned: &Arc<Learned>| {
                let Change::Edge(edge) = &learned.state else { return None };
                Some(report::Edge {
                    tenant: names.get(&edge.key.tenant)?.to_string(),
                    vni: edge.key.tenant,
                    id: edge.key.id,
                    locators: edge.locators.clone(),
                    gateways: edge.gateways.clone(),
                    located_by_config: located.contains(&edge.key),
                    refused: refusals(learned),
                    forwarder_refused: objections.get(&Key::Edge(edge.key)).cloned(),
                })
            };
            learned.iter().filter_map(show).collect::<Vec<_>>()
        })
    }

    pub fn show_gateways(&self) -> Vec<report::Gateway> {
        let show = |(key, learned): (&Key, &Arc<Learned>)| {
            let Change::Gateway(gateway) = &learned.state else { return None };
            Some(report::Gateway {
                id: gateway.id,
                region: gateway.region,
                addresses: gateway.addresses.clone(),
                links: gateway.links.clone(),
                refused: refusals(learned),
                forwarder_refused: self.objections.get(key).cloned(),
            })
        };
        let mut gateways: Vec<_> = self.resolver.learned().iter().rev().map_while(show).collect();
        gateways.reverse();
        gateways
    }

    /// Whether a path is the one that is used, or else why it is rejected.
    pub fn verdict(&self, route: &SdWanNlri, path: &Path) -> Result<bool, Rejection> {
        let key = self.resolver.policy().admit(route, path)?;
        Ok(self.resolver.best(&self.rib, key, route).is_some_and(|best| best.peer == path.peer))
    }
}

fn refusals(learned: &Learned) -> Vec<report::Refusal> {
    let refused = learned.refused.iter();
    refused.map(|refusal| report::Refusal { locator: refusal.locator, reason: refusal.reason.to_string() }).collect()
}
