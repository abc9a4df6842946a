//! The one writer of the tables. It merges the config, the agent's messages and the kernel's routes.
//!
//! The config always sets an edge's policy, and where it also says where the edge is, the agent is not heard. Whatever
//! comes out the same as before is left alone, so that flows stay cached and rate limits keep their state.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::sync::{Arc, mpsc};

use stitch_shared::config::{self, Config};
use stitch_shared::id::{NodeId, Vni};
use stitch_shared::state::{self, Batch, Change, EdgeKey, Event, Gateway, Invalid, Key, Link, Locator};
use stitch_shared::units::RateLimit;

use super::backbone::Backbone;
use super::edges::Edge;
use super::limiter::Limiter;
use super::published::{Handle, Published};
use super::stamps::Topic;
use super::underlay::Attachment;
use super::windows::Windows;
use super::{Adjacencies, Adjacency, Credentials, Tables, Tenant};
use crate::host::Update;
use crate::stats::TenantStats;

/// ICMP errors a second and at once: to one neighbour, and to all.
const ERRORS_PER_NEIGHBOR: (u64, u64) = (10, 10);
const ERRORS_IN_ALL: (u64, u64) = (1000, 50);

/// Something that the agent said.
struct Learned<T> {
    value: T,
    /// It came over an earlier ring, and goes at the next sweep unless it is said again.
    stale: bool,
}

/// What the config says, in the form that merging needs.
#[derive(Default)]
struct Settings {
    edges: BTreeMap<EdgeKey, config::Edge>,
    edge_limits: HashMap<Vni, RateLimit>,
    /// This gateway and the others, as the agent would describe them.
    gateways: BTreeMap<NodeId, Gateway>,
    /// The addresses of gateways, and of configured edges, which no route may take.
    gateway_addresses: HashSet<IpAddr>,
    edge_addresses: BTreeMap<(IpAddr, EdgeKey), Locator>,
}

/// The writer.
pub struct Writer {
    /// The generation that is being made.
    next: Tables,
    id: NodeId,
    workers: usize,
    attachments: Vec<Attachment>,
    settings: Settings,
    edges: BTreeMap<EdgeKey, Learned<state::Edge>>,
    gateways: BTreeMap<NodeId, Learned<Gateway>>,
    /// Old generations come back here, so that no worker spends its time freeing them.
    retired: (mpsc::Sender<Box<Tables>>, mpsc::Receiver<Box<Tables>>),
}

impl Writer {
    /// The tables of `config` alone, for so many workers. `attachments` has one entry for each port.
    pub fn new(config: &Config, attachments: Vec<Attachment>, workers: usize) -> (Self, Published<Tables>) {
        let alone = Gateway { id: config.node.id, region: None, addresses: Vec::new(), links: Vec::new() };
        let next = Tables {
            generation: 1,
            reset_in: 0,
            underlay_changed_in: 0,
            stamps: Arc::default(),
            underlay: Default::default(),
            tenants: Arc::default(),
            edges: Default::default(),
            backbone: Arc::new(Backbone::new(&alone, &BTreeMap::new())),
            adjacencies: Arc::default(),
            windows: None,
            errors: Arc::new(Limiter::packets(ERRORS_IN_ALL)),
        };
        let (settings, edges, gateways) = Default::default();
        let mut writer =
            Self { next, id: alone.id, workers, attachments, settings, edges, gateways, retired: mpsc::channel() };
        writer.configure(config);
        let published = Published::new(writer.next.clone());
        writer.next.generation += 1;
        (writer, published)
    }

    /// The tables with every change so far, published or not.
    pub fn tables(&self) -> &Tables {
        &self.next
    }

    /// What the agent has said of edges.
    pub fn learned(&self) -> impl ExactSizeIterator<Item = &state::Edge> {
        self.edges.values().map(|edge| &edge.value)
    }

    /// Lets the workers see all changes so far, at once.
    pub fn publish(&mut self, handle: &Handle<'_, Tables>) {
        let retired = self.retired.0.clone();
        handle.replace(self.next.clone(), move |old| _ = retired.send(old));
        self.next.generation += 1;
        self.free_retired();
    }

    /// Frees the generations that the workers are done with.
    pub fn free_retired(&self) {
        self.retired.1.try_iter().for_each(drop);
    }

    /// Takes in changes from the kernel.
    pub fn mirror(&mut self, updates: Vec<Update>) {
        updates.into_iter().for_each(|update| self.next.underlay.mirror(update));
        self.next.underlay_changed_in = self.next.generation;
    }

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

    /// Marks all that was learned as stale, because a new ring has been opened.
    pub fn begin_resync(&mut self) {
        self.edges.values_mut().for_each(|edge| edge.stale = true);
        self.gateways.values_mut().for_each(|gateway| gateway.stale = true);
    }

    /// Applies all of `batch`, or none of it if any of it is invalid. Returns what the agent should know.
    pub fn apply(&mut self, Batch(changes): Batch) -> Result<Vec<Event>, Invalid> {
        changes.iter().try_for_each(Change::validate)?;
        let (mut events, mut backbone_changed) = (Vec::new(), false);
        for change in changes {
            backbone_changed |= matches!(change, Change::Gateway(_) | Change::Remove(Key::Gateway(_)) | Change::Sweep);
            let refusal = match change {
                Change::Edge(edge) => {
                    let key = edge.key;
                    let refusal = learn(&mut self.edges, key, edge, state::MAX_EDGES).or_else(|| self.merge_edge(key));
                    refusal.map(|reason| (Key::Edge(key), reason))
                }
                Change::Gateway(gateway) => {
                    let id = gateway.id;
                    learn(&mut self.gateways, id, gateway, state::MAX_GATEWAYS).map(|reason| (Key::Gateway(id), reason))
                }
                Change::Remove(key) => {
                    self.forget(key);
                    None
                }
                Change::Sweep => {
                    let edges = self.edges.iter().filter(|(_, edge)| edge.stale).map(|(&key, _)| Key::Edge(key));
                    let gateways =
                        self.gateways.iter().filter(|(_, gateway)| gateway.stale).map(|(&id, _)| Key::Gateway(id));
                    edges.chain(gateways).collect::<Vec<_>>().into_iter().for_each(|key| self.forget(key));
                    None
                }
                Change::CaughtUp => None,
            };
            events.extend(refusal.map(|(key, reason)| Event::Refused { key, reason }));
        }
        if backbone_changed {
            self.merge_backbone();
        }
        Ok(events)
    }

    fn forget(&mut self, key: Key) {
        match key {
            Key::Edge(key) => _ = self.edges.remove(&key).map(|_| self.merge_edge(key)),
            Key::Gateway(id) => _ = self.gateways.remove(&id),
        }
    }

    /// Brings one edge up to date, and returns why not all that the agent said of it is used.
    fn merge_edge(&mut self, key: EdgeKey) -> Option<String> {
        let (new, refusal) = self.merged(key);
        let old = self.next.edges.get(key);
        if old.zip(new.as_ref()).map_or(old.is_some() != new.is_some(), |(old, new)| differ(old, new)) {
            let new = new.map(Arc::new);
            let old = self.next.edges.replace(key, new.clone());
            self.touch(Topic::Name(key.tenant, key.id));
            for locator in old.iter().chain(&new).flat_map(|edge| &edge.locators) {
                self.touch(Topic::Name(key.tenant, locator.address));
                self.touch(Topic::Sender(locator.address));
            }
        }
        refusal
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

        let old = self.next.edges.get(key);
        let limit = configured.and_then(|edge| edge.rate_limit).or(self.settings.edge_limits.get(&key.tenant).copied());
        let edge = Edge {
            key,
            attached: !locators.is_empty() && (located.is_some() || gateways.is_empty() || gateways.contains(&self.id)),
            locators,
            gateways: gateways.as_slice().into(),
            learned: located.is_none(),
            enabled: configured.is_none_or(|edge| edge.enabled),
            credentials: match configured.and_then(|edge| edge.auth.as_ref()) {
                Some(auth) => Credentials::new(Some(auth), old.map(|old| &old.credentials)),
                None => tenant.credentials.clone(),
            },
            limiter: limiter(limit, old.and_then(|old| old.limiter.as_ref())),
            errors: old.map_or_else(error_limiter, |old| old.errors.clone()),
        };
        (Some(edge), refusal)
    }

    /// Learned links add to configured ones, except from here: a link is of no use without a configured key.
    fn merge_backbone(&mut self) {
        let mut gateways = self.settings.gateways.clone();
        for Learned { value: learned, .. } in self.gateways.values().filter(|learned| learned.value.id != self.id) {
            let gateway =
                gateways.entry(learned.id).or_insert_with(|| Gateway { links: Vec::new(), ..learned.clone() });
            let configured: HashSet<_> = gateway.links.iter().map(|link| link.to).collect();
            gateway.links.extend(learned.links.iter().filter(|link| !configured.contains(&link.to)));
            gateway.region = gateway.region.or(learned.region);
        }
        let backbone = Backbone::new(&gateways[&self.id], &gateways);
        if backbone != *self.next.backbone {
            self.next.backbone = Arc::new(backbone);
            self.touch(Topic::Backbone);
        }
    }

    fn touch(&self, topic: Topic) {
        self.next.stamps.touch(topic, self.next.generation);
    }
}

impl Settings {
    fn new(config: &Config) -> Self {
        let here = config.node.id;
        let nodes =
            config.gateways.iter().map(|gateway| (gateway.id, gateway.region)).chain([(here, config.node.region)]);
        let mut gateways: BTreeMap<_, _> =
            nodes.map(|(id, region)| (id, Gateway { id, region, addresses: Vec::new(), links: Vec::new() })).collect();
        let adjacencies =
            || config.gateways.iter().filter_map(|gateway| Some((gateway.id, gateway.adjacency.as_ref()?)));
        let own_links = adjacencies().map(|(id, adjacency)| ([here, id], adjacency.cost));
        for ([a, b], cost) in own_links.chain(config.links.iter().map(|link| (link.between, link.cost))) {
            for (from, to) in [(a, b), (b, a)] {
                gateways.entry(from).and_modify(|gateway| gateway.links.push(Link { to, cost }));
            }
        }

        let own_addresses = config.ports.iter().flat_map(|port| &port.addresses).map(|net| net.addr());
        let located =
            config.edges.iter().filter_map(|edge| edge.locator.map(|locator| ((locator.address, edge.key), locator)));
        Self {
            edges: config.edges.iter().map(|edge| (edge.key, edge.clone())).collect(),
            edge_limits: config
                .tenants
                .iter()
                .filter_map(|tenant| Some((tenant.vni, tenant.edge_rate_limit?)))
                .collect(),
            gateways,
            gateway_addresses: adjacencies().map(|(_, adjacency)| adjacency.address).chain(own_addresses).collect(),
            edge_addresses: located.collect(),
        }
    }

    /// Who has `locator`, if an edge of `tenant` may not. The agent refuses these too, but it may have another config.
    fn owner(&self, tenant: Vni, locator: &Locator) -> Option<String> {
        if self.gateway_addresses.contains(&locator.address) {
            return Some("a gateway".into());
        }
        let first = EdgeKey { tenant: Vni::from_octets([0; 3]), id: IpAddr::from([0; 4]) };
        let mut sharing = self
            .edge_addresses
            .range((locator.address, first)..)
            .take_while(|(_, other)| other.address == locator.address);
        sharing
            .find(|((_, key), other)| key.tenant != tenant && other.overlaps(locator))
            .map(|((_, key), _)| Key::Edge(*key).to_string())
    }
}

/// Stores `value`, or says why not.
fn learn<K: Ord, T>(table: &mut BTreeMap<K, Learned<T>>, key: K, value: T, most: usize) -> Option<String> {
    if table.len() >= most && !table.contains_key(&key) {
        return Some(format!("the forwarder holds no more than {most}"));
    }
    table.insert(key, Learned { value, stale: false });
    None
}

/// The limiter for `limit`, which is `current` if that enforces the same.
fn limiter(limit: Option<RateLimit>, current: Option<&Arc<Limiter>>) -> Option<Arc<Limiter>> {
    let new = Limiter::octets(limit?);
    Some(current.filter(|current| current.is_like(&new)).cloned().unwrap_or_else(|| Arc::new(new)))
}

fn error_limiter() -> Arc<Limiter> {
    Arc::new(Limiter::packets(ERRORS_PER_NEIGHBOR))
}

fn same<T>(a: &Option<Arc<T>>, b: &Option<Arc<T>>) -> bool {
    a.as_ref().map(Arc::as_ptr) == b.as_ref().map(Arc::as_ptr)
}

fn differ(a: &Edge, b: &Edge) -> bool {
    (&a.locators, &a.gateways, a.attached, a.learned, a.enabled)
        != (&b.locators, &b.gateways, b.attached, b.learned, b.enabled)
        || !a.credentials.is(&b.credentials)
        || !same(&a.limiter, &b.limiter)
}
