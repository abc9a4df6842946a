//! Makes the edges and the backbone from what the config and the agent say of them.
//!
//! The config always sets an edge's policy, and where it also says where the edge is, the agent is not heard.

use std::collections::HashSet;
use std::sync::Arc;

use stitch_shared::auth::Protocol;
use stitch_shared::state::{Delivery, EdgeKey, Gateway, Key, Locator};

use super::learn::Learned;
use super::{Writer, limiter, same};
use crate::tables::Credentials;
use crate::tables::backbone::Backbone;
use crate::tables::edges::{Edge, Roaming};
use crate::tables::stamps::Topic;

impl Writer {
    /// Brings one edge up to date, and returns why not all that the agent said of it is used.
    pub(super) fn merge_edge(&mut self, key: EdgeKey) -> Option<String> {
        let (mut new, refusal) = self.merged(key);
        let keyless = new.as_ref().filter(|edge| edge.attached && matches!(edge.credentials, Credentials::Missing));
        let offer = keyless.and_then(|_| self.edges.get(&key)?.value.offer.clone());
        let derived = self.derive(Key::Edge(key), key.id, offer.as_deref());
        if let Some(edge) = &mut new {
            edge.credentials = if offer.is_some() { derived } else { edge.credentials.clone() };
            edge.roaming = self.roaming(edge);
            let sighting = self.sightings.get(&key).filter(|_| edge.roaming != Roaming::Never);
            edge.seen_at = sighting.map(|sighting| Arc::new(sighting.at.clone()));
        }
        let old = self.next.edges.get(key);
        if old.zip(new.as_ref()).map_or(old.is_some() != new.is_some(), |(old, new)| differ(old, new)) {
            let new = new.map(Arc::new);
            let old = self.next.edges.replace(key, new.clone());
            self.hosting.touch(key);
            self.touch(Topic::Name(key.tenant, key.id));
            for locator in old.iter().chain(&new).flat_map(|edge| &edge.locators) {
                self.touch(Topic::Name(key.tenant, locator.address));
                self.touch(Topic::Sender(locator.address));
            }
        }
        refusal
    }

    /// Only a mapping that GENEVE comes by can be followed, and only where the replay check can tell that it is new.
    fn roaming(&self, edge: &Edge) -> Roaming {
        let is_behind_nat = self.edges.get(&edge.key).is_some_and(|learned| learned.value.behind_nat);
        let takes_geneve = edge.locators.first().is_none_or(|locator| locator.deliver == Delivery::Geneve);
        let is_private = self.settings.edges.get(&edge.key).is_some_and(|configured| configured.private.is_some());
        let keys = match &edge.credentials {
            // No ICV covers the outer address, so a copy could draw its cleartext elsewhere.
            _ if is_private => return Roaming::Never,
            Credentials::Keys(keys) => keys,
            // No advertisement and no config can say where a NAT will put port 4500.
            Credentials::Jacket(it) if takes_geneve && it.terms.protocol == Protocol::EspNullInUdp => {
                return Roaming::Anywhere;
            }
            _ => return Roaming::Never,
        };
        if !(edge.learned && keys.per_packet() && takes_geneve && (is_behind_nat || keys.is_derived())) {
            Roaming::Never
        } else if self.next.tenants.get(&edge.key.tenant).is_some_and(|tenant| tenant.credentials.is(&edge.credentials))
        {
            Roaming::Port
        } else {
            Roaming::Anywhere
        }
    }

    fn merged(&self, key: EdgeKey) -> (Option<Edge>, Option<String>) {
        let (configured, learned) = (self.settings.edges.get(&key), self.edges.get(&key).map(|edge| &edge.value));
        let Some(tenant) = self.next.tenants.get(&key.tenant) else {
            return (None, Some("the forwarder's config has no such tenant (reload stitch-fwd)".into()));
        };
        let located = configured.filter(|edge| edge.locator.is_some() || !edge.gateways.is_empty());
        let mut refusal = None;
        let (locators, gateways): (Box<[_]>, _) = match (located, learned) {
            (Some(edge), _) => (edge.locator.into_iter().collect(), &edge.gateways),
            (None, Some(edge)) => {
                let usable = |locator: &Locator| {
                    let owner = self.settings.owner(key.tenant, locator);
                    owner.map(|owner| refusal = Some(format!("{locator} belongs to {owner}"))).is_none()
                };
                (edge.locators.iter().copied().filter(usable).collect(), &edge.gateways)
            }
            (None, None) => return (None, None),
        };

        let jacket = configured.and_then(|edge| edge.auth.as_ref()?.jacket());
        if jacket.is_some_and(|it| it.protocol == Protocol::Ah) && learned.is_some_and(|edge| edge.behind_nat) {
            refusal = Some("it is behind a NAT, which AH cannot pass (use esp-null with udp)".into());
        }

        let old = self.next.edges.get(key);
        let limit = configured.and_then(|edge| edge.rate_limit).or(self.settings.edge_limits.get(&key.tenant).copied());
        // An edge with keys of its own can be found by them, wherever it is.
        let can_be_found =
            !locators.is_empty() || located.is_none() && learned.is_some_and(|edge| edge.offer.is_some());
        let edge = Edge {
            key,
            attached: can_be_found && (located.is_some() || gateways.is_empty() || gateways.contains(&self.id)),
            locators,
            gateways: gateways.as_slice().into(),
            learned: located.is_none(),
            enabled: configured.is_none_or(|edge| edge.enabled),
            credentials: match configured.and_then(|edge| edge.auth.as_ref()) {
                Some(auth) => Credentials::new(Some(auth), old.map(|old| &old.credentials), &self.next.jackets),
                None => tenant.credentials.clone(),
            },
            limiter: limiter(limit, old.and_then(|old| old.limiter.as_ref())),
            allowances: old.map_or_else(Arc::default, |old| old.allowances.clone()),
            roaming: Roaming::Never,
            seen_at: None,
        };
        (Some(edge), refusal)
    }

    /// Brings all that depends on what is known of gateways up to date.
    pub(super) fn merge_gateways(&mut self) {
        if self.site.is_some() {
            return self.merge_uplinks();
        }
        self.merge_adjacencies();
        self.merge_backbone();
    }

    /// Learned links add to configured ones, except from here, where only the configured ones that work count.
    pub(super) fn merge_backbone(&mut self) {
        let mut gateways = self.settings.gateways.clone();
        gateways.entry(self.id).and_modify(|here| {
            here.links.retain(|link| self.is_live(link.to));
            here.draining = self.draining;
        });
        for Learned { value: learned, .. } in self.gateways.values().filter(|learned| learned.value.id != self.id) {
            let gateway = gateways.entry(learned.id).or_insert_with(|| Gateway::new(learned.id));
            // The config gives the cost towards a neighbour, and only guesses that of the way back. Every gateway must
            // use the neighbour's own figure, or they would disagree on paths that come through here again.
            if learned.offer.is_some() || learned.links.iter().any(|link| link.to == self.id) {
                gateway.links.retain(|link| link.to != self.id);
            }
            let configured: HashSet<_> = gateway.links.iter().map(|link| link.to).collect();
            gateway.links.extend(learned.links.iter().filter(|link| !configured.contains(&link.to)));
            gateway.region = gateway.region.or(learned.region);
            gateway.draining = learned.draining;
        }
        let backbone = Backbone::new(&gateways[&self.id], &gateways);
        if backbone != *self.next.backbone {
            self.next.backbone = Arc::new(backbone);
            self.touch(Topic::Backbone);
        }
    }
}

fn differ(a: &Edge, b: &Edge) -> bool {
    (&a.locators, &a.gateways, a.attached, a.learned, a.enabled, a.roaming, &a.seen_at)
        != (&b.locators, &b.gateways, b.attached, b.learned, b.enabled, b.roaming, &b.seen_at)
        || !a.credentials.is(&b.credentials)
        || !same(&a.limiter, &b.limiter)
}
