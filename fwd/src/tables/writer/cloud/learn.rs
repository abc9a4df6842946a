//! Passes on the agent's messages about a gateway's clouds. A route finds its tenant by its VPN.

use stitch_shared::id::Vni;
use stitch_shared::state::{Change, EdgeKey, Key, MAX_ROUTES};

use super::{Hosting, Learned, Writer};

impl Hosting {
    /// Takes a change that has the key of a [`Key::CloudPeer`] or a [`Key::Route`]. Returns why it is not used.
    pub fn learn(&mut self, key: Key, change: Change) -> Option<String> {
        let Some(writer) = self.tenant_of(key).and_then(|tenant| self.writer(tenant)) else {
            if matches!(change, Change::Remove(_)) {
                return self.orphans.remove(&key).and(None);
            } else if self.orphans.len() < MAX_ROUTES {
                self.orphans.insert(key, Learned::new(change));
            }
            return Some("the forwarder's config has no such VPN (reload stitch-fwd)".into());
        };
        let change = change.within_cloud();
        writer.learn(change.key()?, change)
    }

    pub fn begin_resync(&mut self) {
        self.orphans.values_mut().for_each(|orphan| orphan.stale = true);
        self.guests.values_mut().for_each(|guest| guest.writer.begin_resync());
    }

    /// What the agent has said, each with whether it is stale.
    pub fn learned(&self) -> impl Iterator<Item = (Change, bool)> {
        let orphans = self.orphans.values().map(|orphan| (orphan.value.clone(), orphan.stale));
        self.guests.iter().flat_map(|(&tenant, guest)| learned_by(tenant, &guest.writer)).chain(orphans)
    }

    /// After a reload, gives all that was learned to the writer that it now belongs to. Those that are `gone` had some.
    pub(super) fn rehome(&mut self, gone: impl Iterator<Item = (Vni, Writer)>) {
        let mut strays: Vec<_> =
            std::mem::take(&mut self.orphans).into_values().map(|it| (it.value, it.stale)).collect();
        gone.for_each(|(tenant, writer)| strays.extend(learned_by(tenant, &writer)));
        for (&tenant, guest) in &mut self.guests {
            let is_stray = |(change, _): &(Change, bool)| match change.key() {
                Some(Key::Route(route)) => self.owners.get(&route.vpn) != Some(&tenant),
                _ => false,
            };
            for (change, stale) in learned_by(tenant, &guest.writer).filter(is_stray).collect::<Vec<_>>() {
                change.key().map(|key| guest.writer.learn(key, Change::Remove(key)));
                strays.push((change, stale));
            }
        }
        for (change, stale) in strays {
            match change.key() {
                // An earlier agent said it, and the present one will if it still holds.
                _ if stale => {}
                Some(key) => _ = self.learn(key, change),
                None => {}
            }
        }
    }

    fn tenant_of(&self, key: Key) -> Option<Vni> {
        match key {
            Key::CloudPeer(EdgeKey { tenant, .. }) => Some(tenant),
            Key::Route(route) => self.owners.get(&route.vpn).copied(),
            _ => None,
        }
    }
}

fn learned_by(tenant: Vni, writer: &Writer) -> impl Iterator<Item = (Change, bool)> {
    writer.site.iter().flat_map(|site| site.learned()).map(move |(change, stale)| (change.for_cloud(tenant), stale))
}
