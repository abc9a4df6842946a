//! Takes in the agent's messages. All that it says is kept, used or not, because a reload may make room for it.

use std::collections::BTreeMap;

use stitch_shared::state::{self, Batch, Change, Event, Invalid, Key};

use super::Writer;

/// Something that the agent said.
pub struct Learned<T> {
    pub value: T,
    /// It came over an earlier ring, and goes at the next sweep unless it is said again.
    stale: bool,
}

impl Writer {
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
}

/// Stores `value`, or says why not.
fn learn<K: Ord, T>(table: &mut BTreeMap<K, Learned<T>>, key: K, value: T, most: usize) -> Option<String> {
    if table.len() >= most && !table.contains_key(&key) {
        return Some(format!("the forwarder holds no more than {most}"));
    }
    table.insert(key, Learned { value, stale: false });
    None
}
