//! What each message means in each state, and which of two connections lives.

use std::time::Instant;

use super::{Session, jitter};
use crate::session::connection::{Phase, negotiate};
use crate::session::{Direction, Error, Event, State, loops};
use crate::wire::{ErrorCode, Malformed, Message, Open, Update};

impl Session {
    /// An error closes the connection.
    pub(super) fn handle_message(
        &mut self,
        direction: Direction,
        decoded: Result<Message, Malformed>,
        now: Instant,
    ) -> Result<(), Error> {
        let message = decoded.or_else(|malformed| self.salvage(malformed).map(Message::Update))?;
        let Some(connection) = &mut self.connections[direction as usize] else { return Ok(()) };
        connection.restart_hold_timer(now);
        match (&connection.phase, message) {
            (_, Message::Notification(notification)) => return Err(Error::Received(notification)),
            (Phase::OpenSent, Message::Open(open)) => return self.handle_open(direction, &open, now),
            (Phase::OpenSent, _) => return Err(ErrorCode::UNEXPECTED_IN_OPEN_SENT.into()),
            (Phase::OpenConfirm(negotiated), Message::Keepalive) => {
                self.events.push_back(Event::Up(negotiated.clone()));
                connection.phase = Phase::Established(negotiated.clone());
                self.counters.established += 1;
                (self.since, self.notified_at) = (now, None);
                self.close(direction.opposite(), ErrorCode::COLLISION.into(), now);
            }
            (Phase::OpenConfirm(_), _) => return Err(ErrorCode::UNEXPECTED_IN_OPEN_CONFIRM.into()),
            (Phase::Established(_), Message::Open(_)) => return Err(ErrorCode::UNEXPECTED_IN_ESTABLISHED.into()),
            (Phase::Established(_), Message::Keepalive) => {}
            (Phase::Established(negotiated), Message::EndOfRib(family)) => {
                self.events.extend(negotiated.has(family).then_some(Event::EndOfRib(family)));
            }
            (Phase::Established(negotiated), Message::RouteRefresh(family)) => {
                self.events.extend(negotiated.has(family).then_some(Event::Refresh(family)));
            }
            (Phase::Established(negotiated), Message::Update(mut update)) => {
                if let Some(error) = loops::screen(&mut update, &self.settings, negotiated, &mut self.counters) {
                    self.warn(error);
                }
                self.events.push_back(Event::Update(update));
            }
        }
        Ok(())
    }

    /// Follows the decoder's verdict.
    fn salvage(&mut self, malformed: Malformed) -> Result<Update, Error> {
        let text = malformed.to_string();
        let (update, counter) = match malformed {
            Malformed::Reset(notification) => return Err(notification.into()),
            Malformed::Withdraw { update, .. } => (update, &mut self.counters.treated_as_withdraw),
            Malformed::Discard { update, .. } => (update, &mut self.counters.attributes_discarded),
        };
        *counter += 1;
        let announced = update.announced.iter().flat_map(|announcement| &announcement.nlri);
        let route = announced.chain(update.withdrawn.last()).next().map(|nlri| format!(" for {nlri}"));
        self.warn(Error::Update(format!("UPDATE{}: {text}", route.unwrap_or_default())));
        Ok(update)
    }

    fn handle_open(&mut self, direction: Direction, open: &Open, now: Instant) -> Result<(), Error> {
        let negotiated = negotiate(&self.settings, open)?;

        // The connection opened by the higher identifier lives (RFC 4271 §6.8, RFC 6286 §2.3). If that is ours, we
        // never confirm the other, so the peer cannot settle on it. If it is theirs, it must first bring an OPEN.
        let ours_wins = (self.settings.router_id, self.settings.asn) > (negotiated.router_id, self.settings.peer.asn);
        let loser = if ours_wins { Direction::Inbound } else { Direction::Outbound };
        let other = self.connection(direction.opposite()).map(|other| other.state());
        if direction != loser {
            self.close(loser, ErrorCode::COLLISION.into(), now);
        } else if other.is_some_and(|other| ours_wins || other == State::OpenConfirm) {
            return Err(ErrorCode::COLLISION.into());
        }
        self.stop_dialing();

        if let Some(connection) = &mut self.connections[direction as usize] {
            connection.phase = Phase::OpenConfirm(negotiated);
            connection.send(&Message::Keepalive, &mut self.counters.sent);
            connection.restart_hold_timer(now);
            connection.restart_keepalive_timer(now, jitter(&mut self.random));
        }
        Ok(())
    }
}
