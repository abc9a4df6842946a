//! The routes that wait to be sent to one peer. There is one entry per route, however often it changes.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::{Error, Negotiated};
use crate::wire::{Announcement, Attributes, Family, Message, Nlri, Update};

/// How many routes are encoded at a time, which bounds a connection's output buffer.
const CHUNK: usize = 256;

#[derive(Default)]
pub struct Outbox {
    /// By key, with the label. `None` withdraws the route.
    routes: BTreeMap<Nlri, (u32, Option<Arc<Attributes>>)>,
    /// The families whose End-of-RIB is due once `routes` is empty.
    ending: Vec<Family>,
}

impl Outbox {
    pub fn len(&self) -> usize {
        self.routes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.routes.is_empty() && self.ending.is_empty()
    }

    pub fn push(&mut self, nlri: Nlri, attributes: Option<Arc<Attributes>>) {
        self.routes.insert(nlri.key(), (nlri.label(), attributes));
    }

    pub fn push_end_of_rib(&mut self, family: Family) {
        if !self.ending.contains(&family) {
            self.ending.push(family);
        }
    }

    /// Encodes the next chunk into `out`. Routes that the peer cannot take are withdrawn instead, and reported.
    pub fn encode_some(&mut self, asn: u32, negotiated: &Negotiated, out: &mut Vec<u8>) -> Option<Error> {
        let mut withdrawn = Vec::new();
        let mut groups: Vec<(Arc<Attributes>, Vec<Nlri>)> = Vec::new();
        // Attributes are interned, so routes that can share a message share a pointer.
        let mut group_of = HashMap::new();
        let mut error = None;
        for (nlri, (label, attributes)) in std::iter::from_fn(|| self.routes.pop_first()).take(CHUNK) {
            let Some(attributes) = attributes.filter(|it| it.may_pass(negotiated.dialect.external)) else {
                withdrawn.push(nlri);
                continue;
            };
            let family = nlri.family();
            if family.needs_extended_next_hop(attributes.next_hop) && !negotiated.ipv6_next_hops.contains(&family) {
                let fix = "enable extended next hops there, or give this node an IPv4 id";
                error = Some(Error::Update(format!("the peer takes no IPv6 next hop in {family} ({fix})")));
                withdrawn.push(nlri);
                continue;
            }
            let group = *group_of.entry(Arc::as_ptr(&attributes)).or_insert_with(|| {
                groups.push((attributes, Vec::new()));
                groups.len() - 1
            });
            groups[group].1.push(nlri.with_label(label));
        }

        for (attributes, nlri) in groups {
            let mut attributes = Arc::unwrap_or_clone(attributes);
            if negotiated.dialect.external {
                attributes.as_path.prepend(asn);
            }
            let update = Message::Update(Announcement { attributes, nlri: nlri.clone() }.into());
            if let Err(too_long) = update.encode(negotiated.dialect, out) {
                error = Some(Error::Update(format!("cannot advertise {}: {too_long}", nlri[0])));
                withdrawn.extend(nlri);
            }
        }

        let ends = if self.routes.is_empty() { std::mem::take(&mut self.ending) } else { Vec::new() };
        let ends = ends.into_iter().map(Message::EndOfRib);
        for message in [Message::Update(Update::withdraw(withdrawn))].into_iter().chain(ends) {
            message.encode(negotiated.dialect, out).expect("only attributes can outgrow a message");
        }
        error
    }
}
