//! The edges that a gateway plays, one for each tenant that has a VPN on it.
//!
//! They share the gateway's sessions and RIB. Each has an [`Overlay`] and an [`Originator`] of its own, so no route or
//! key of one tenant counts for another.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Result, ensure};
use stitch_shared::config::{Config, Peer, VpnOwners};
use stitch_shared::id::{RouteTarget, Vni};
use stitch_shared::state::{Change, Key, Local, MAX_VPNS};
use tracing::warn;

use crate::originate::{self, Advert, Audience, Originator};
use crate::overlay::{Overlay, Policy, Rejection};
use crate::resolve::Delta;
use crate::rib::{Path, PeerId, Rib};
use crate::wire::Nlri;

#[derive(Default)]
pub struct Clouds {
    by_tenant: BTreeMap<Vni, Cloud>,
    /// The tenant that has a use for each target. No two have the same.
    by_target: HashMap<RouteTarget, Vni>,
    /// What the forwarder has said of tenants that the config does not give a cloud yet.
    early: BTreeMap<Vni, Local>,
    /// What the clouds that are gone have left to be said.
    deltas: Vec<Delta>,
    adverts: Vec<Advert>,
}

pub struct Cloud {
    /// As it is advertised.
    pub config: Config,
    pub overlay: Overlay,
    pub originator: Originator,
}

/// Refuses a reload that sessions or the ring could not follow.
pub fn check_reload(old: &Config, owners: &VpnOwners, new: &Config) -> Result<()> {
    ensure!(
        old.clouds.is_empty() == new.clouds.is_empty(),
        "a gateway's first [[vpn]] cannot come, nor its last go, while the agent runs (change it back, or restart)"
    );
    owners.check(new).map_err(anyhow::Error::msg)
}

impl Clouds {
    /// Those of `config`, each with its part of what a running forwarder has.
    pub fn new(config: &Config, inherited: &[Change]) -> Self {
        let cloud = |cloud: &stitch_shared::config::Cloud| {
            // An overlay lets go of the routes that are not of its VPNs.
            let is_its = |change: &&Change| match **change {
                Change::CloudPeer(tenant, _) => tenant == cloud.tenant,
                _ => matches!(change, Change::Route(_)),
            };
            let inherited = inherited.iter().filter(is_its).cloned().map(Change::within_cloud).collect();
            (cloud.tenant, Cloud::new(cloud.as_advertised(), inherited))
        };
        Self { by_tenant: config.clouds.iter().map(cloud).collect(), ..Self::default() }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Cloud> {
        self.by_tenant.values()
    }

    /// Puts a config in force. [`Clouds::settle`] must follow.
    pub fn configure(&mut self, rib: &Rib, gateway: &Config, peers: &[(PeerId, &Peer)]) {
        let mut old = std::mem::take(&mut self.by_tenant);
        self.by_target.clear();
        for (tenant, config) in gateway.clouds.iter().map(|cloud| (cloud.tenant, cloud.as_advertised())) {
            let mut cloud = old.remove(&tenant).unwrap_or_else(|| {
                let mut new = Cloud::new(config.clone(), Vec::new());
                rib.iter().for_each(|(nlri, path)| new.overlay.route_changed(rib, nlri, path));
                new
            });
            cloud.overlay.reconfigure(rib, Policy::new(&config, peers).on(gateway));
            cloud.originator.configure(&config, &[], None).unwrap_or_else(|error| warn!("{error}"));
            let site = config.site.iter();
            let targets = site.flat_map(|site| site.vpns.iter().flat_map(|vpn| &vpn.import).chain(&site.route_target));
            self.by_target.extend(targets.map(|&target| (target, tenant)));
            self.by_tenant.insert(tenant, Cloud { config, ..cloud });
            if let Some(Err(error)) = self.early.remove(&tenant).map(|local| self.follow(tenant, local)) {
                warn!("{error}");
            }
        }
        for (tenant, Cloud { overlay, mut originator, .. }) in old {
            let keys = overlay.state().keys().map(|key| key.for_cloud(tenant));
            self.deltas.extend(keys.map(|key| Delta { key, change: Change::Remove(key), is_new: false }));
            self.adverts.extend(originator.take_adverts());
            self.adverts.extend(originator.routes(Audience::Overlay).map(|(&nlri, _)| (Audience::Overlay, nlri, None)));
            self.early.extend(originator.local().map(|local| (tenant, local.clone())));
        }
    }

    /// Follows what the forwarder says of a tenant's cloud. On an error nothing changes.
    pub fn follow(&mut self, tenant: Vni, local: Local) -> Result<(), originate::Error> {
        match self.by_tenant.get_mut(&tenant) {
            Some(Cloud { config, originator, .. }) => return originator.set_local(config, local, None),
            None if self.early.len() < MAX_VPNS || self.early.contains_key(&tenant) => {
                _ = self.early.insert(tenant, local)
            }
            None => {}
        }
        Ok(())
    }

    pub fn route_changed(&mut self, rib: &Rib, nlri: &Nlri, path: &Path) {
        for tenant in path.attributes.route_targets().filter_map(|target| self.by_target.get(&target)) {
            self.by_tenant.entry(*tenant).and_modify(|cloud| cloud.overlay.route_changed(rib, nlri, path));
        }
    }

    /// Why no cloud takes a client route, if its sender is to blame: a label, and the operator's words.
    pub fn rejection(&self, nlri: &Nlri, path: &Path) -> Option<(&'static str, String)> {
        // They all have the same grants.
        let why = self.iter().next()?.overlay.policy().admit(nlri, path).err()?;
        matches!(why, Rejection::NotGranted(_)).then(|| (why.label(), why.to_string()))
    }

    /// Whether the forwarder has been told of this.
    pub fn has(&self, key: &Key) -> bool {
        let has = |cloud: &Cloud, key: &Key| cloud.overlay.state().contains_key(key);
        match *key {
            Key::CloudPeer(edge) => self.by_tenant.get(&edge.tenant).is_some_and(|it| has(it, &Key::Peer(edge.id))),
            _ => self.iter().any(|cloud| has(cloud, key)),
        }
    }

    /// All that the forwarder must be told of the changes so far, and the entries that have found no room.
    pub fn settle(&mut self, rib: &Rib) -> (Vec<Delta>, Vec<Key>) {
        let (mut deltas, mut overflow) = (std::mem::take(&mut self.deltas), Vec::new());
        for (&tenant, cloud) in &mut self.by_tenant {
            let outcome = cloud.overlay.settle(rib);
            let scoped = |it: Delta| Delta { key: it.key.for_cloud(tenant), change: it.change.for_cloud(tenant), ..it };
            deltas.extend(outcome.deltas.into_iter().map(scoped));
            overflow.extend(outcome.overflow.into_iter().map(|key| key.for_cloud(tenant)));
        }
        (deltas, overflow)
    }

    pub fn take_adverts(&mut self) -> impl Iterator<Item = Advert> {
        let own = self.by_tenant.values_mut().flat_map(|cloud| cloud.originator.take_adverts());
        std::mem::take(&mut self.adverts).into_iter().chain(own)
    }

    pub fn disinherit(&mut self) {
        self.by_tenant.values_mut().for_each(|cloud| cloud.overlay.disinherit());
    }

    /// All that a forwarder is told.
    pub fn state(&self) -> impl Iterator<Item = (Key, Change)> {
        self.by_tenant.iter().flat_map(|(&tenant, cloud)| {
            let state = cloud.overlay.state().iter();
            state.map(move |(key, change)| (key.for_cloud(tenant), change.clone().for_cloud(tenant)))
        })
    }
}

impl Cloud {
    fn new(config: Config, inherited: Vec<Change>) -> Self {
        Self { overlay: Overlay::new(Policy::new(&config, &[]), inherited), originator: Originator::default(), config }
    }
}
