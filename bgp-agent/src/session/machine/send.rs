//! The two ways in which routes leave. A node's own few go through the outbox, and a reflector's come ready encoded.

use std::sync::Arc;
use std::time::Instant;

use super::Session;
use crate::session::connection::{Connection, Phase};
use crate::session::{Direction, Event, State};
use crate::wire::{Attributes, Family, Message, Nlri};

/// With this many octets unsent, a connection has no room for more UPDATEs.
const FULL: usize = 32 * 1024;

impl Session {
    /// Announces a route, or withdraws it if it has no attributes. It does nothing unless the session is established
    /// for the route's family, so the owner advertises everything after each [`Event::Up`].
    pub fn advertise(&mut self, nlri: Nlri, attributes: Option<Arc<Attributes>>) {
        if self.established().is_some_and(|negotiated| negotiated.families.contains(&nlri.family())) {
            self.outbox.push(nlri, attributes);
        }
    }

    /// Sends End-of-RIB for each family, behind the routes that have been advertised.
    pub fn finish_advertising(&mut self) {
        self.finish_families(|_| true);
    }

    /// The same for the `wanted` families alone.
    pub fn finish_families(&mut self, wanted: impl Fn(Family) -> bool) {
        let families = self.established().map(|negotiated| negotiated.families.clone()).unwrap_or_default();
        families.into_iter().filter(|&family| wanted(family)).for_each(|family| self.outbox.push_end_of_rib(family));
    }

    /// Queues whole messages that were made for the session of the `nth` [`Event::Up`], unless that one has ended.
    ///
    /// Returns whether there is room for more. If not, [`Event::Writable`] or [`Event::Down`] follows.
    pub fn send_updates(&mut self, nth: u64, octets: &[u8]) -> bool {
        let Some(connection) = established(&mut self.connections).filter(|_| nth == self.counters.established) else {
            return false;
        };
        self.counters.sent.count(octets);
        connection.output.extend(octets);
        connection.full = connection.output.len() >= FULL;
        !connection.full
    }

    /// Asks the peer for all its routes again, and says whether it can be asked.
    pub fn request_refresh(&mut self) -> bool {
        let families = self.established().filter(|negotiated| negotiated.refresh).map(|it| it.families.clone());
        let Some((families, connection)) = families.zip(established(&mut self.connections)) else { return false };
        families
            .into_iter()
            .for_each(|family| connection.send(&Message::RouteRefresh(family), &mut self.counters.sent));
        true
    }

    /// What is to be written to a connection. It stays until [`Session::handle_written`] takes it away.
    pub fn poll_output(&mut self, direction: Direction) -> &[u8] {
        if let Some(Connection { phase: Phase::Established(negotiated), output, .. }) =
            &mut self.connections[direction as usize]
            && output.is_empty()
            && !self.outbox.is_empty()
        {
            let error = self.outbox.encode_some(self.settings.asn, negotiated, output);
            self.counters.sent.count(output);
            error.into_iter().for_each(|error| self.warn(error));
        }
        self.connection(direction).map_or(&[], |connection| &connection.output)
    }

    /// The transport has taken the first `len` octets of the output.
    pub fn handle_written(&mut self, direction: Direction, len: usize) {
        if let Some(connection) = self.connection(direction) {
            connection.output = connection.output.split_off(len);
            connection.blocked_since = None;
            if connection.output.is_empty() && std::mem::take(&mut connection.full) {
                self.events.push_back(Event::Writable);
            }
        }
    }

    /// The transport has taken none of the output.
    pub fn handle_blocked(&mut self, direction: Direction, now: Instant) {
        if let Some(connection) = self.connection(direction).filter(|it| !it.output.is_empty()) {
            connection.blocked_since.get_or_insert(now);
        }
    }
}

fn established(connections: &mut [Option<Connection>; 2]) -> Option<&mut Connection> {
    connections.iter_mut().flatten().find(|connection| connection.state() == State::Established)
}
