//! What TLS and TCP MD5 change in the life of a session.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use stitch_shared::config::Identity;

use super::{MIN_DIAL_TIMEOUT, Session};
use crate::session::{Direction, Error, State};
use crate::transport::HANDSHAKE_TIMEOUT;
use crate::wire::ErrorCode;

impl Session {
    /// The peer has proved who it is on a connection that it opened at `opened`. Call it before
    /// [`Session::handle_connected`].
    ///
    /// A peer stops dialling before it confirms a session. So if this one began after the session came up, the peer has
    /// lost the session, and waiting for the hold timer (RFC 4271 §6.8) would only keep it out. The old connection counts
    /// as lost, as in RFC 4724 §5.
    pub fn handle_authenticated(&mut self, from: IpAddr, opened: Instant, now: Instant) {
        if self.state() == State::Established && opened > self.since {
            let cause = format!("the peer connected again, from {from} (if this repeats, two nodes have its name)");
            for direction in Direction::BOTH {
                self.handle_disconnected(direction, &cause, now);
            }
        }
    }

    /// A connection that claimed to be the peer's was refused. Anyone can cause this, so it leaves a session that is up
    /// alone, and queues no event.
    pub fn handle_refused(&mut self, error: Error, now: Instant) {
        if self.state() != State::Established {
            self.counters.connection_errors += 1;
            (self.last_error, self.notified_at) = (Some(error), Some(now));
        }
    }

    /// TLS has failed on a connection, or else in the attempt to make one.
    pub fn handle_tls_failed(&mut self, direction: Option<Direction>, cause: String, now: Instant) {
        match direction {
            Some(direction) => self.close(direction, Error::Tls(cause), now),
            None => {
                self.dialing = false;
                self.fail(Error::Tls(cause), now);
                self.dial_at = self.next_dial(now);
            }
        }
    }

    /// The certificate behind a connection is no longer good.
    pub fn handle_distrusted(&mut self, direction: Direction, cause: String, now: Instant) {
        self.close(direction, Error::explained(ErrorCode::CONNECTION_REJECTED, cause), now);
    }

    /// The least time that an attempt to connect is given.
    pub(super) fn dial_timeout(&self) -> Duration {
        match self.settings.peer.identity {
            Identity::Address(_) => MIN_DIAL_TIMEOUT,
            Identity::Name(_) => MIN_DIAL_TIMEOUT + HANDSHAKE_TIMEOUT,
        }
    }

    /// Why an attempt may have timed out. A segment with the wrong MD5 signature is dropped in silence (RFC 2385 §2.0).
    pub(super) fn silence(&self) -> &'static str {
        match self.settings.peer.password {
            Some(_) => "no answer (is the peer up, and has it the same password?)",
            None => "no answer",
        }
    }
}
