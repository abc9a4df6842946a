//! The one writer of the tables. It merges the config, the agent's messages and the kernel's routes.
//!
//! Whatever comes out the same as before is left alone, so that flows stay cached and rate limits keep their state.
//! Whatever differs has its [`Topic`] touched, so that no cached flow outlives it.

mod configure;
mod learn;
mod merge;
mod settings;

use std::collections::BTreeMap;
use std::sync::{Arc, mpsc};

use stitch_shared::config::Config;
use stitch_shared::id::NodeId;
use stitch_shared::state::{self, EdgeKey, Gateway};
use stitch_shared::units::RateLimit;

use self::learn::Learned;
use self::settings::Settings;
use super::Tables;
use super::backbone::Backbone;
use super::limiter::Limiter;
use super::published::{Handle, Published};
use super::stamps::Topic;
use super::underlay::Attachment;
use crate::host::Update;

/// ICMP errors a second and at once: to one neighbour, and to all.
const ERRORS_PER_NEIGHBOR: (u64, u64) = (10, 10);
const ERRORS_IN_ALL: (u64, u64) = (1000, 50);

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

    fn touch(&self, topic: Topic) {
        self.next.stamps.touch(topic, self.next.generation);
    }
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
