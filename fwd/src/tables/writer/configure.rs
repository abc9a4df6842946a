//! Takes in a config, at the start and at each reload.

use std::sync::Arc;

use stitch_shared::config::Config;

use super::settings::Settings;
use super::{Writer, error_limiter, limiter, same};
use crate::stats::TenantStats;
use crate::tables::stamps::Topic;
use crate::tables::windows::Windows;
use crate::tables::{Adjacencies, Adjacency, Credentials, Tenant};

impl Writer {
    /// Replaces the config. It must have the same node ID and the same ports as before.
    pub fn configure(&mut self, config: &Config) {
        let windows = Windows::configure(self.next.windows.as_ref(), &config.forwarder);
        if self.next.underlay.configure(config, &self.attachments) | !same(&windows, &self.next.windows) {
            self.next.reset_in = self.next.generation;
        }
        self.next.underlay_changed_in = self.next.generation;
        self.next.windows = windows;
        self.configure_tenants(config);
        self.configure_adjacencies(config);

        let old = std::mem::replace(&mut self.settings, Settings::new(config));
        let keys = old.edges.keys().chain(self.settings.edges.keys()).chain(self.edges.keys());
        keys.copied().collect::<Vec<_>>().into_iter().for_each(|key| _ = self.merge_edge(key));
        self.merge_backbone();
    }

    fn configure_tenants(&mut self, config: &Config) {
        let old = self.next.tenants.clone();
        let tenants = config.tenants.iter().map(|tenant| {
            let old = old.get(&tenant.vni).filter(|old| old.name == tenant.name);
            let new = Tenant {
                name: tenant.name.clone(),
                enabled: tenant.enabled,
                credentials: Credentials::new(tenant.auth.as_ref(), old.map(|old| &old.credentials)),
                limiter: limiter(tenant.rate_limit, old.and_then(|old| old.limiter.as_ref())),
                stats: old.map_or_else(|| Arc::new(TenantStats::new(self.workers)), |old| old.stats.clone()),
            };
            let unchanged = |old: &&Arc<Tenant>| {
                old.enabled == new.enabled && old.credentials.is(&new.credentials) && same(&old.limiter, &new.limiter)
            };
            (tenant.vni, old.filter(unchanged).cloned().unwrap_or_else(|| Arc::new(new)))
        });
        self.next.tenants = Arc::new(tenants.collect());
        for vni in old.keys().chain(self.next.tenants.keys()) {
            if old.get(vni).map(Arc::as_ptr) != self.next.tenants.get(vni).map(Arc::as_ptr) {
                self.touch(Topic::Tenant(*vni));
            }
        }
    }

    fn configure_adjacencies(&mut self, config: &Config) {
        let (old, mut new) = (self.next.adjacencies.clone(), Adjacencies::default());
        for (id, adjacency) in
            config.gateways.iter().filter_map(|gateway| Some((gateway.id, gateway.adjacency.as_ref()?)))
        {
            let old = old.by_id.get(&id).filter(|old| old.address == adjacency.address);
            let credentials = Credentials::new(Some(&adjacency.auth), old.map(|old| &old.credentials));
            let adjacency = old.filter(|old| old.credentials.is(&credentials)).cloned().unwrap_or_else(|| {
                Arc::new(Adjacency { id, address: adjacency.address, credentials, errors: error_limiter() })
            });
            new.by_address.insert(adjacency.address, adjacency.clone());
            new.by_id.insert(id, adjacency);
        }
        for address in old.by_address.keys().chain(new.by_address.keys()) {
            if old.by_address.get(address).map(Arc::as_ptr) != new.by_address.get(address).map(Arc::as_ptr) {
                self.touch(Topic::Sender(*address));
                self.touch(Topic::Backbone);
            }
        }
        self.next.adjacencies = Arc::new(new);
    }
}
