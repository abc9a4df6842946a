//! Works out one node: grants or refuses each of its claims, and books the difference from what it had.

use std::sync::Arc;

use stitch_shared::config::Cloud;
use stitch_shared::id::NodeId;
use stitch_shared::state::{Change, Edge, EdgeKey, Key, Locator};
use stitch_shared::state::{MAX_EDGE_GATEWAYS, MAX_LOCATORS};

use super::advert::complete;
use super::claims::{FIRST_ID, Tenure};
use super::{Advert, Delta, Learned, Outcome, Reason, Refusal, Resolver, Turn};

impl Resolver {
    /// Brings the node `key` up to date with what its routes say, if it has any.
    pub(super) fn refresh(&mut self, key: Key, advert: Option<Advert>, outcome: &mut Outcome) {
        let old = self.learned.get(&key).cloned();
        if advert.is_some() && old.is_none() && !self.has_room_for(key) {
            outcome.overflow.extend(self.overflow.insert(key).then_some(key));
            return;
        }
        self.overflow.remove(&key);

        let earlier = old.as_ref().map_or(&[][..], |old| &old.refused);
        let new = advert.and_then(|advert| match key {
            Key::Edge(key) => Some(self.edge(key, advert, earlier)),
            Key::Gateway(id) => Some(self.gateway(id, advert, earlier)),
            Key::Peer(_) | Key::Route(_) | Key::CloudPeer(_) => None,
        });
        if new.as_ref() != old.as_deref() {
            self.book_claims(key, old.as_deref(), new.as_ref());
            let fresh = |refusal: &&Refusal| earlier.iter().all(|earlier| earlier.locator != refusal.locator);
            outcome
                .refusals
                .extend(new.iter().flat_map(|new| &new.refused).filter(fresh).map(|&refusal| (key, refusal)));
            if new.as_ref().map(|new| &new.state) != old.as_ref().map(|old| &old.state) {
                let change = new.as_ref().map_or(Change::Remove(key), |new| new.state.clone());
                outcome.deltas.push(Delta { key, change, is_new: old.is_none() });
            }
            self.store(key, new);
        }
        self.admit_from_overflow();
    }

    fn edge(&mut self, key: EdgeKey, mut advert: Advert, earlier: &[Refusal]) -> Learned {
        let mut gateways: Vec<_> = advert.gateways.iter().take(MAX_EDGE_GATEWAYS).map(|named| named.gateway).collect();
        // It is a gateway's cloud, which is reached through that gateway and has no addresses but the gateway's.
        if gateways == [key.id] && advert.color == Cloud::color(key.tenant) {
            advert.locators.clear();
        }
        // After a restart an edge's routes come back one by one, and it must not lose what the rest of them will say.
        if let Some(inherited) = self.inherited.get(&key) {
            complete(&mut advert.locators, &inherited.locators);
            complete(&mut gateways, &inherited.gateways);
            advert.behind_nat |= inherited.behind_nat;
            if !advert.has_node_route {
                advert.offer.clone_from(&inherited.offer);
            }
        }
        let (locators, refused) = self.judge(&advert, earlier, |this, locator| this.claims.rival(key.tenant, locator));
        let Advert { behind_nat, offer, .. } = advert;
        Learned { state: Change::Edge(Edge { key, locators, gateways, behind_nat, offer }), refused }
    }

    /// A gateway yields only to the config. Otherwise an edge could shut one out by claiming its address first.
    fn gateway(&mut self, id: NodeId, mut advert: Advert, earlier: &[Refusal]) -> Learned {
        advert.keep_one_locator_per_address();
        let (locators, refused) = self.judge(&advert, earlier, |this, locator| {
            this.claims.holders(locator.address, Tenure::Configured).find(|&holder| holder != Key::Gateway(id))
        });
        let gateway = advert.gateway(id, &locators, self.inherited_gateways.get(&id));
        Learned { state: Change::Gateway(gateway), refused }
    }

    /// Splits a node's claims into those granted and those refused, each list bounded.
    fn judge(
        &mut self,
        advert: &Advert,
        earlier: &[Refusal],
        rival: impl Fn(&Self, &Locator) -> Option<Key>,
    ) -> (Vec<Locator>, Vec<Refusal>) {
        let (mut granted, mut refused) = (Vec::new(), Vec::new());
        for &locator in advert.locators.iter().take(MAX_LOCATORS) {
            match rival(self, &locator) {
                None => granted.push(locator),
                Some(holder) => refused.push((locator, Reason::Held(holder))),
            }
        }
        refused.extend(advert.locators.get(MAX_LOCATORS).map(|&locator| (locator, Reason::TooMany)));
        refused.extend(advert.unusable.iter().take(MAX_LOCATORS).map(|&locator| (locator, Reason::Unusable)));

        let with_ticket = |(locator, reason)| {
            self.next_ticket += 1;
            let kept = earlier.iter().find(|earlier| earlier.locator == locator);
            Refusal { locator, reason, ticket: kept.map_or(self.next_ticket, |earlier| earlier.ticket) }
        };
        granted.shrink_to_fit();
        (granted, refused.into_iter().map(with_ticket).collect())
    }

    fn book_claims(&mut self, key: Key, old: Option<&Learned>, new: Option<&Learned>) {
        match (key, new.map(|new| &new.state)) {
            (Key::Edge(edge), _) => {
                waits(old).for_each(|refusal| self.claims.stop_waiting(&refusal.locator, refusal.ticket, edge));
                waits(new).for_each(|refusal| self.claims.wait(&refusal.locator, refusal.ticket, edge));
            }
            (_, Some(Change::Gateway(gateway))) => {
                let holders =
                    gateway.addresses.iter().flat_map(|&address| self.claims.holders(address, Tenure::Learned));
                self.queue
                    .extend(holders.filter(|holder| matches!(holder, Key::Edge(_))).map(|edge| (Turn::Leaving, edge)));
            }
            _ => {}
        }
        let [old, new] = [old, new].map(|learned| learned.map(|learned| learned.holds(key)).unwrap_or_default());
        old.iter().filter(|hold| !new.contains(hold)).for_each(|hold| self.release(hold));
        new.into_iter().filter(|hold| !old.contains(hold)).for_each(|hold| self.claims.hold(hold));
    }

    fn store(&mut self, key: Key, new: Option<Learned>) {
        let tenant = if let Key::Edge(edge) = key { Some(edge.tenant) } else { None };
        let count = self.census.entry(tenant).or_default();
        match new {
            Some(new) => *count += usize::from(self.learned.insert(key, Arc::new(new)).is_none()),
            None => *count -= usize::from(self.learned.remove(&key).is_some()),
        }
    }

    fn has_room_for(&self, key: Key) -> bool {
        match key {
            Key::Edge(_) => self.edges() < self.policy.max_edges,
            _ => self.gateways() < self.policy.max_gateways,
        }
    }

    fn admit_from_overflow(&mut self) {
        let next =
            [self.overflow.first(), self.overflow.range(Key::Gateway(FIRST_ID)..).next()].map(Option::<&Key>::copied);
        if let Some(key) = next.into_iter().flatten().find(|&key| self.has_room_for(key)) {
            self.enqueue(key);
        }
    }
}

/// The refusals that end when somebody else lets go.
fn waits(learned: Option<&Learned>) -> impl Iterator<Item = &Refusal> {
    learned.into_iter().flat_map(|learned| &learned.refused).filter(|refusal| matches!(refusal.reason, Reason::Held(_)))
}
