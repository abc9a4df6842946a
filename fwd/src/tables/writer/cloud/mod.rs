//! The part of a gateway's writer that makes its [`Clouds`].
//!
//! Each tenant with a VPN here has an edge's [`Writer`] to itself, with its own keys. This passes on to those what
//! concerns them, and gathers their overlays into the gateway's tables.

mod learn;
mod members;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;

use stitch_shared::config::Config;
use stitch_shared::id::{NodeId, Vni, VpnId};
use stitch_shared::state::{Change, EdgeKey, Key, Local};

use super::learn::Learned;
use super::{SiteWriter, Writer};
use crate::Nanos;
use crate::keys::Associations;
use crate::probe::{Far, Order, Path, Report};
use crate::tables::backbone::Backbone;
use crate::tables::cloud::{Cloud, Clouds};
use crate::tables::edges::{Edge, Roaming};
use crate::tables::stamps::Topic;
use crate::tables::{Adjacencies, Credentials, Tables};

/// The tenants' writers, and what they have yet to be told or asked.
#[derive(Default)]
pub struct Hosting {
    guests: BTreeMap<Vni, Guest>,
    /// The tenant of each VPN.
    owners: HashMap<VpnId, Vni>,
    /// What the agent has said of VPNs and tenants that have no writer, since a reload may give them one.
    orphans: BTreeMap<Key, Learned<Change>>,
    /// The `[[ike]]` peers, which are members though they may have no `[[edge]]`.
    negotiating: BTreeSet<EdgeKey>,
    /// The edges whose members are to be made again, and the backbone that the others were made from.
    moved: BTreeSet<EdgeKey>,
    backbone: Option<(Arc<Backbone>, Arc<Adjacencies>)>,
    /// The tenants whose overlays are to be gathered.
    changed: BTreeSet<Vni>,
}

struct Guest {
    writer: Writer,
    /// The other ends and the IDs of its `[[sa]]` entries.
    sas: Vec<(NodeId, u32)>,
    private: Vec<NodeId>,
    first_vpn: u8,
}

impl Hosting {
    /// Notes that the gateway has changed its mind about an edge.
    pub fn touch(&mut self, edge: EdgeKey) {
        self.moved.extend(self.guests.contains_key(&edge.tenant).then_some(edge));
    }

    pub fn has_work(&self) -> bool {
        self.guests.values().any(|guest| guest.writer.has_work())
    }

    /// Does [`Writer::work`] for one tenant after another, until that time.
    pub fn work(&mut self, until: Instant) {
        let busy = self.guests.iter_mut().filter(|(_, guest)| guest.writer.has_work());
        for (&tenant, guest) in busy {
            guest.writer.work();
            self.changed.insert(tenant);
            if Instant::now() >= until {
                break;
            }
        }
    }

    pub fn tick(&mut self, now: Nanos) {
        let changed = self.guests.iter_mut().filter_map(|(&tenant, guest)| guest.writer.tick(now).then_some(tenant));
        self.changed.extend(changed);
    }

    /// Gives each tenant its own. No two SAs of a gateway have the same ID.
    pub fn establish(&mut self, associations: &Associations) {
        for (&tenant, Guest { writer, sas, .. }) in &mut self.guests {
            writer.establish(associations.only(sas));
            self.changed.insert(tenant);
        }
    }

    /// Passes a report on if it is about a tenant's tunnel, and else gives it back.
    pub fn observe(&mut self, report: Report) -> Option<Report> {
        let (tenant, report) = match report {
            Report::Verdict(Path { far: Far::Cloud(EdgeKey { tenant, id }, slot), course }, verdict) => {
                (tenant, Report::Verdict(Path { far: Far::Tunnel(id, slot), course }, verdict))
            }
            Report::Reached(Far::Cloud(EdgeKey { tenant, id }, slot), ways) => {
                (tenant, Report::Reached(Far::Tunnel(id, slot), ways))
            }
            other => return Some(other),
        };
        self.writer(tenant)?.observe(vec![report]);
        None
    }

    /// A tenant's writer, to change.
    fn writer(&mut self, tenant: Vni) -> Option<&mut Writer> {
        let guest = self.guests.get_mut(&tenant)?;
        self.changed.insert(tenant);
        Some(&mut guest.writer)
    }
}

impl Writer {
    /// Has `edit` change the writer of a tenant that has a VPN on this gateway.
    pub fn with_cloud<T>(&mut self, tenant: Vni, edit: impl FnOnce(&mut Self) -> T) -> Option<T> {
        let outcome = edit(self.hosting.writer(tenant)?);
        self.settle();
        Some(outcome)
    }

    /// The writer of each of those tenants.
    pub fn clouds(&self) -> impl Iterator<Item = (Vni, &Self)> {
        self.hosting.guests.iter().map(|(&tenant, guest)| (tenant, &guest.writer))
    }

    /// An edge's site, or that of each of a gateway's clouds with its tenant. Each comes with its tables.
    pub fn sites(&self) -> impl Iterator<Item = (Option<Vni>, &SiteWriter, &Tables)> {
        let all = std::iter::once((None, self)).chain(self.clouds().map(|(tenant, writer)| (Some(tenant), writer)));
        all.filter_map(|(tenant, writer)| Some((tenant, writer.site()?, writer.tables())))
    }

    /// What the agent is to advertise in each of those tenants, once the tables have been published.
    pub fn cloud_locals(&self) -> impl Iterator<Item = (Vni, Local)> {
        self.clouds().map(|(tenant, writer)| (tenant, writer.local()))
    }

    /// Asks for a new generation of all this node's keys.
    pub fn ask_for_rekey(&self) {
        self.keyring.ask_for_rekey();
        self.clouds().for_each(|(_, writer)| writer.ask_for_rekey());
    }

    /// Takes in a gateway's config. The tenants and the edges have been, and [`Writer::replan`] must follow.
    pub(super) fn configure_clouds(&mut self, config: &Config) {
        let (mut old, mut vpn_stats) = (std::mem::take(&mut self.hosting.guests), Vec::new());
        for cloud in &config.clouds {
            let mut writer = match old.remove(&cloud.tenant) {
                Some(Guest { mut writer, .. }) => {
                    writer.configure(&cloud.config);
                    writer
                }
                None => self.new_guest(&cloud.config),
            };
            // It is made again below, with no edge that the config has lost.
            let known = writer.next.overlay.iter().flat_map(|it| &it.members).flat_map(|it| it.by_id.keys());
            self.hosting.moved.extend(known.map(|&id| EdgeKey { tenant: cloud.tenant, id }));
            writer.now = self.now;

            let (first_vpn, tenant) = (vpn_stats.len() as u8, &self.next.tenants[&cloud.tenant]);
            let vpns = writer.next.overlay.iter().flat_map(|overlay| &overlay.site.vpns);
            vpn_stats.extend(vpns.map(|vpn| [vpn.stats.clone(), tenant.stats.clone()]));
            let sas = cloud.site().sas.iter().map(|sa| (sa.peer, sa.id)).collect();
            let private = cloud.config.edges.iter().map(|edge| edge.key.id).collect();
            self.hosting.guests.insert(cloud.tenant, Guest { writer, sas, private, first_vpn });
        }
        let vpns = config.clouds.iter().flat_map(|cloud| cloud.site().vpns.iter().map(|vpn| (vpn.id, cloud.tenant)));
        self.hosting.owners = vpns.collect();
        let peers = config.ike.iter().filter_map(|peer| Some(EdgeKey { tenant: peer.tenant?, id: peer.edge }));
        self.hosting.negotiating = peers.collect();
        self.hosting.moved.extend(&self.hosting.negotiating);

        let mut clouds = self.next.clouds.take().unwrap_or_default();
        for (&tenant, guest) in &old {
            let gone = clouds.by_tenant.remove(&tenant);
            clouds.index(tenant, gone.as_ref().map(|cloud| &cloud.overlay), None);
            let paths = guest.writer.site().into_iter().flat_map(SiteWriter::paths);
            self.orders.extend(paths.filter_map(|it| scoped(Order::Watch(it.path.far, Vec::new()), tenant)));
        }
        old.keys().chain(self.hosting.guests.keys()).for_each(|&tenant| self.touch(Topic::Tenant(tenant)));
        self.hosting.rehome(old.into_iter().map(|(tenant, guest)| (tenant, guest.writer)));

        let by_port = config.ports.iter().map(|port| self.hosting.owners.get(&port.vpn?).copied()).collect();
        self.next.clouds =
            (!config.clouds.is_empty()).then(|| Clouds { by_port, vpn_stats: vpn_stats.into(), ..clouds });
        self.hosting.backbone = None;
    }

    fn new_guest(&self, config: &Config) -> Self {
        let (mut writer, _) = Self::new(config, self.attachments.clone(), self.workers);
        // It has no flows to stamp, and need not keep room for that.
        writer.next.stamps = self.next.stamps.clone();
        writer.next.overlay.iter_mut().for_each(|overlay| overlay.members = Some(Default::default()));
        writer
    }

    /// Gives the tenants' writers the gateway's underlay. To each, the cloud-side ports of the others are down.
    pub(super) fn replan_clouds(&mut self) {
        let Some(clouds) = &self.next.clouds else { return };
        for (&tenant, Guest { writer, .. }) in &mut self.hosting.guests {
            let ports = self.ports_up.iter().zip(&*clouds.by_port);
            writer.ports_up = ports.map(|(&is_up, owner)| is_up && owner.is_none_or(|it| it == tenant)).collect();
            writer.next.underlay = self.next.underlay.clone();
            writer.replan();
            self.hosting.changed.insert(tenant);
        }
    }

    /// Puts the overlays that have changed into the gateway's tables. Returns whether there were any.
    pub(super) fn settle_clouds(&mut self) -> bool {
        let Some(mut clouds) = self.next.clouds.take() else { return false };
        self.merge_members();
        let changed = std::mem::take(&mut self.hosting.changed);
        for &tenant in &changed {
            let Some(Guest { writer, private, first_vpn, .. }) = self.hosting.guests.get_mut(&tenant) else { continue };
            writer.settle();
            self.orders.extend(writer.take_orders().into_iter().filter_map(|order| scoped(order, tenant)));
            let Some(overlay) = writer.next.overlay.clone() else { continue };

            let old = clouds.by_tenant.remove(&tenant);
            if old.as_ref().is_none_or(|old| !old.overlay.receivers.ptr_eq(&overlay.receivers)) {
                clouds.index(tenant, old.as_ref().map(|old| &old.overlay), Some(&overlay));
                // The SPI decides whether ESP for a private edge is transit.
                for edge in private.iter().filter_map(|&id| self.next.edges.get(EdgeKey { tenant, id })) {
                    let names = edge.locators.iter().map(|locator| locator.address).chain([edge.key.id]);
                    names.for_each(|name| self.next.stamps.touch(Topic::Name(tenant, name), self.next.generation));
                }
            }
            let endpoint = endpoint(EdgeKey { tenant, id: self.id });
            let cloud = Cloud { tenant: self.next.tenants[&tenant].clone(), overlay, endpoint, first_vpn: *first_vpn };
            clouds.by_tenant.insert(tenant, Arc::new(cloud));
        }
        self.next.clouds = Some(clouds);
        !changed.is_empty()
    }
}

/// A gateway as an edge that is attached to itself.
fn endpoint(key: EdgeKey) -> Edge {
    Edge {
        key,
        locators: Box::default(),
        gateways: [key.id].into(),
        attached: true,
        learned: false,
        enabled: true,
        credentials: Credentials::Missing,
        limiter: None,
        allowances: Arc::default(),
        roaming: Roaming::Never,
        seen_at: None,
    }
}

/// An order of a tenant's writer, as the one prober is to hear it. The timers are the gateway's to set.
fn scoped(order: Order, tenant: Vni) -> Option<Order> {
    let scope = |far| match far {
        Far::Tunnel(id, slot) => Some(Far::Cloud(EdgeKey { tenant, id }, slot)),
        _ => None,
    };
    match order {
        Order::Watch(far, paths) => {
            scope(far).map(|far| Order::Watch(far, paths.into_iter().map(|path| Path { far, ..path }).collect()))
        }
        Order::Nudge(far) => scope(far).map(Order::Nudge),
        Order::Recall(far) => scope(far).map(Order::Recall),
        _ => None,
    }
}
