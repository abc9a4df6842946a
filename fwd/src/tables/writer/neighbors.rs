//! Makes the gateways that a node exchanges GENEVE with: a gateway's adjacencies, and an edge's uplinks.

use std::collections::HashSet;
use std::sync::Arc;

use stitch_shared::auth::Auth;
use stitch_shared::id::NodeId;
use stitch_shared::state::{GENEVE_PORT, Key};

use super::Writer;
use crate::probe::{Course, Far, Health, Order, Path};
use crate::tables::overlay::Uplink;
use crate::tables::stamps::Topic;
use crate::tables::{Adjacencies, Adjacency, Credentials};

impl Writer {
    /// A gateway's configured credentials, which are `current` if those are the same, or else its derived ones.
    fn credentials_of(&mut self, id: NodeId, auth: Option<&Auth>, current: Option<&Credentials>) -> Credentials {
        let learned = self.gateways.get(&id).filter(|_| auth.is_none());
        let derived = self.derive(Key::Gateway(id), id, learned.and_then(|it| it.value.offer.clone()).as_deref());
        auth.map_or(derived, |auth| Credentials::new(Some(auth), current, &self.next.jackets))
    }

    /// Whether traffic may take the link to a neighbouring gateway.
    pub(super) fn is_live(&self, id: NodeId) -> bool {
        self.settings.adjacencies.get(&id).is_some_and(|it| !it.bfd || self.links.get(&it.address) == Some(&Health::Up))
    }

    pub(super) fn merge_adjacencies(&mut self) {
        let (old, mut new) = (self.next.adjacencies.clone(), Adjacencies::default());
        for (id, configured) in self.settings.adjacencies.clone() {
            let (address, old) =
                (configured.address, old.by_id.get(&id).filter(|old| old.address == configured.address));
            let credentials = self.credentials_of(id, configured.auth.as_ref(), old.map(|old| &old.credentials));
            let adjacency = old.filter(|old| old.credentials.is(&credentials)).cloned().unwrap_or_else(|| {
                let allowances = old.map_or_else(Arc::default, |old| old.allowances.clone());
                Arc::new(Adjacency { id, address, credentials, allowances })
            });
            new.by_address.insert(address, adjacency.clone());
            new.by_id.insert(id, adjacency);
        }
        for address in old.by_address.keys().chain(new.by_address.keys()) {
            if old.by_address.get(address).map(Arc::as_ptr) != new.by_address.get(address).map(Arc::as_ptr) {
                self.touch(Topic::Sender(*address));
                self.touch(Topic::Backbone);
            }
        }
        for &id in old.by_id.keys().filter(|id| !new.by_id.contains_key(id)) {
            self.derive(Key::Gateway(id), id, None);
        }
        self.next.adjacencies = Arc::new(new);
    }

    /// Has the prober watch the links that need BFD, and no others. `earlier` are the neighbours of the last config.
    pub(super) fn watch_adjacencies(&mut self, earlier: impl Iterator<Item = NodeId>) {
        let watched: HashSet<_> = self.settings.adjacencies.values().filter(|it| it.bfd).map(|it| it.address).collect();
        self.links.retain(|address, _| watched.contains(address));
        for id in earlier.chain(self.settings.adjacencies.keys().copied()).collect::<Vec<_>>() {
            let watched = self.settings.adjacencies.get(&id).filter(|adjacency| adjacency.bfd);
            let course = watched.map(|it| Course {
                port: None,
                local_port: GENEVE_PORT,
                to: (it.address, GENEVE_PORT).into(),
                through: None,
            });
            let far = Far::Gateway(id);
            self.orders.push(Order::Watch(far, course.map(|course| Path { far, course }).into_iter().collect()));
        }
    }

    pub(super) fn merge_uplinks(&mut self) {
        let (Some(site), Some(overlay)) = (&self.site, &self.next.overlay) else { return };
        let (old, configured) = (overlay.uplinks.clone(), site.gateways().to_vec());
        let mut new = Vec::new();
        for gateway in &configured {
            let (id, old) = (gateway.id, old.iter().find(|old| old.id == gateway.id));
            let credentials = self.credentials_of(id, gateway.auth.as_ref(), old.map(|old| &old.credentials));
            let learned = self.gateways.get(&id).map(|learned| &learned.value);
            let addresses = gateway.address.iter().chain(learned.iter().flat_map(|learned| &learned.addresses));
            new.push(Uplink {
                id,
                addresses: addresses
                    .take(if gateway.address.is_some() { 1 } else { usize::MAX })
                    .map(|&it| it.into())
                    .collect(),
                credentials,
                allowances: old.map_or_else(Arc::default, |old| old.allowances.clone()),
                draining: learned.is_some_and(|learned| learned.draining),
            });
        }
        for uplink in old.iter().filter(|old| new.iter().all(|new| new.id != old.id)) {
            self.derive(Key::Gateway(uplink.id), uplink.id, None);
        }
        let same = |(a, b): (&Uplink, &Uplink)| {
            (a.id, &a.addresses, a.draining) == (b.id, &b.addresses, b.draining) && a.credentials.is(&b.credentials)
        };
        if old.len() != new.len() || !old.iter().zip(&new).all(same) {
            self.next.overlay.iter_mut().for_each(|overlay| overlay.uplinks = std::mem::take(&mut new).into());
            self.replan();
        }
    }
}
