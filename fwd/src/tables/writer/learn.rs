//! Takes in the agent's messages. All that it says is kept, used or not, because a reload may make room for it.

use std::collections::BTreeMap;

use stitch_shared::state::{self, Batch, Change, Event, Invalid, Key};

use super::Writer;
use crate::probe::{Far, Order};

/// Something that the agent said.
pub struct Learned<T> {
    pub value: T,
    /// It came over an earlier ring, and goes at the next sweep unless it is said again.
    pub stale: bool,
}

impl<T> Learned<T> {
    pub fn new(value: T) -> Self {
        Self { value, stale: false }
    }
}

impl Writer {
    /// Marks all that was learned as stale, because a new ring has been opened.
    pub fn begin_resync(&mut self) {
        self.edges.values_mut().for_each(|edge| edge.stale = true);
        self.gateways.values_mut().for_each(|gateway| gateway.stale = true);
        self.site.iter_mut().for_each(|site| site.begin_resync());
        self.hosting.begin_resync();
    }

    /// What the agent has said of all but a gateway's edges, each with whether it is stale.
    pub fn inheritance(&self) -> impl Iterator<Item = (Change, bool)> {
        let gateways = self.gateways.values().map(|gateway| (Change::Gateway(gateway.value.clone()), gateway.stale));
        gateways.chain(self.site.iter().flat_map(|site| site.learned())).chain(self.hosting.learned())
    }

    /// Applies all of `batch`, or none of it if any of it is invalid. Returns what the agent should know.
    pub fn apply(&mut self, Batch(changes): Batch) -> Result<Vec<Event>, Invalid> {
        changes.iter().try_for_each(Change::validate)?;
        let (mut events, mut gateways_changed) = (Vec::new(), false);
        for change in changes {
            gateways_changed |= matches!(change, Change::Gateway(_) | Change::Remove(Key::Gateway(_)) | Change::Sweep);
            if change == Change::Sweep {
                let edges = self.edges.iter().filter(|(_, edge)| edge.stale).map(|(&key, _)| Key::Edge(key));
                let others = self.inheritance().filter(|&(_, stale)| stale).filter_map(|(change, _)| change.key());
                edges
                    .chain(others)
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|key| _ = self.learn(key, Change::Remove(key)));
            } else if let Some(key) = change.key() {
                events.extend(self.learn(key, change).map(|reason| Event::Refused { key, reason }));
            }
        }
        if gateways_changed {
            self.merge_gateways();
        }
        self.settle();
        Ok(events)
    }

    /// Returns why not all of the change is used.
    pub(super) fn learn(&mut self, key: Key, change: Change) -> Option<String> {
        match (key, change, self.site.as_mut().zip(self.next.overlay.as_mut())) {
            (Key::Gateway(id), Change::Gateway(gateway), _) => {
                store(&mut self.gateways, id, gateway, state::MAX_GATEWAYS)
            }
            (Key::Gateway(id), ..) => self.gateways.remove(&id).and(None),
            (Key::Edge(key), Change::Edge(edge), None) => {
                let has_moved = self.edges.get(&key).is_some_and(|old| old.value.locators != edge.locators);
                if has_moved && self.sightings.get(&key).is_some_and(|sighting| !sighting.is_live) {
                    self.sightings.remove(&key);
                }
                if !self.edges.contains_key(&key) && (edge.behind_nat || edge.offer.is_some()) {
                    self.orders.push(Order::Recall(Far::Edge(key)));
                }
                store(&mut self.edges, key, edge, state::MAX_EDGES).or_else(|| self.merge_edge(key))
            }
            (Key::Edge(key), _, None) => {
                self.sightings.remove(&key);
                self.edges.remove(&key).and_then(|_| self.merge_edge(key)).and(None)
            }
            (Key::Peer(id), Change::Peer(peer), Some((site, _))) => site.learn_peer(id, Some(peer)),
            (Key::Peer(id), Change::HybridPeer(peer, trusted), Some((site, _))) => {
                let refusal = site.learn_peer(id, Some(peer));
                site.learn_trusted(id, if refusal.is_none() { trusted } else { Vec::new() });
                refusal
            }
            (Key::Peer(id), _, Some((site, _))) => site.learn_peer(id, None),
            (Key::Route(key), Change::Route(route), Some((site, overlay))) => {
                site.learn_route(key, Some(route), overlay)
            }
            (Key::Route(key), _, Some((site, overlay))) => site.learn_route(key, None, overlay),
            (Key::CloudPeer(_) | Key::Route(_), change, None) if self.next.clouds.is_some() => {
                self.hosting.learn(key, change)
            }
            (_, Change::Remove(_), _) => None,
            _ => Some("the forwarder has another role (run both programs with one config)".into()),
        }
    }
}

/// Stores `value`, or says why not.
fn store<K: Ord, T>(table: &mut BTreeMap<K, Learned<T>>, key: K, value: T, most: usize) -> Option<String> {
    if table.len() >= most && !table.contains_key(&key) {
        return Some(format!("the forwarder holds no more than {most}"));
    }
    table.insert(key, Learned::new(value));
    None
}
