//! Gives each connection that arrives to the session that it belongs to.
//!
//! The source address decides how it starts. That of a peer without a name starts BGP at once, and any other must start
//! TLS. So a name is only ever looked up after a handshake, and an address never leads to a peer that has a name.

use std::io;
use std::net::SocketAddr;
use std::time::Instant;

use stitch_shared::config::Identity;
use stitch_shared::metrics::Page;
use tokio::net::TcpStream;

use super::{Agent, alerts};
use crate::session::{Error, State};
use crate::transport::{Arrival, Reason, Stream};

impl Agent {
    /// Puts the credentials of the current setup in force, on open connections too.
    pub(super) fn configure_transport(&mut self) {
        self.gate.configure(&self.setup.bgp.peers);
        let changed = self.security.install(self.setup.credentials.clone());
        let Some(credentials) = self.setup.credentials.as_ref().filter(|_| changed) else { return };
        for (&id, peer) in &self.peers {
            // A session that is woken reviews its certificates before it does anything else.
            let established = peer.session.with(|session| session.state() == State::Established);
            // Graceful restart may be keeping the routes of one that is down.
            if !established
                && self.role.routes_from(id) > 0
                && let Some(Err(refusal)) = peer.session.chain().map(|chain| credentials.verify(&chain))
            {
                self.session_log.warn(format_args!("peer {}: withdrawing its stale routes: {refusal}", peer.identity));
                self.headless.iter_mut().for_each(|headless| _ = headless.held.remove(&id));
                self.retention.down(id, None, &Error::Tls(refusal.to_string()), Instant::now());
            }
        }
    }

    pub(super) fn handle_connection(&mut self, accepted: io::Result<(TcpStream, SocketAddr)>) {
        let (tcp, from) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => return self.stranger_log.warn(format_args!("cannot accept a connection: {error}")),
        };
        let address = from.ip();
        if let Some(id) = self.peer_ids.get(&Identity::Address(address)) {
            let session = &self.peers[id].session;
            if session.with(|session| session.settings().lan.as_ref().is_some_and(|lan| lan.overlaps)) {
                let why = "it may come from another VPN (let this edge dial the router)";
                return self.stranger_log.warn(format_args!("refused a connection from {address}: {why}"));
            }
            session.accept(Stream::tcp(tcp, from));
        } else if self.setup.credentials.is_none() {
            self.refuse_stranger(from);
        } else if self.gate.begin(tcp, from) {
            self.stranger_log
                .warn(format_args!("closed a TLS handshake, as there are too many with one from {address}"));
        }
    }

    pub(super) fn handle_handshake(&mut self, arrival: Arrival) {
        let session = |identity| self.peer_ids.get(&identity).map(|id| &self.peers[id].session);
        match arrival {
            // A reload may have removed the peer in the meantime.
            Arrival::Admitted(identity, stream) => session(identity).map_or((), |session| session.accept(stream)),
            Arrival::Refused { from, claimed: None, refusal } if refusal.reason == Reason::NotTls => {
                self.refuse_stranger(from);
            }
            Arrival::Refused { from, claimed, refusal } => {
                alerts::connection(self.alerts.reporter(), from.ip(), claimed.as_ref(), &refusal);
                let text = format!("refused a connection from {}: {refusal}", from.ip());
                let about = claimed.as_ref().map(|identity| format!("peer {identity}: ")).unwrap_or_default();
                self.stranger_log.warn(format_args!("{about}TLS: {text}"));
                if let Some(session) = claimed.and_then(session) {
                    session.with(|session| session.handle_refused(Error::Tls(text), Instant::now()));
                }
            }
        }
    }

    fn refuse_stranger(&mut self, from: SocketAddr) {
        self.counters.unknown_connections += 1;
        let (from, why) = (from.ip(), "no [[bgp.peer]] has that address");
        alerts::connection(self.alerts.reporter(), from, None, &why);
        self.stranger_log.warn(format_args!("refused a connection from {from}: {why}"));
    }

    pub(super) fn tls_metrics(&self, page: &mut Page) {
        let Some(credentials) = &self.setup.credentials else { return };
        let failures = self.security.failures().map(|(reason, count)| ([reason.into()], count));
        page.counter("stitch_bgp_tls_failures_total", "TLS handshakes that failed.", &["reason"], failures);
        let under_way = [([], self.gate.under_way() as f64)];
        page.gauge("stitch_bgp_tls_handshakes", "TLS handshakes that peers have begun.", &[], under_way);

        let peers = self.peers.values();
        let peers = peers.filter_map(|peer| Some((("peer", peer.identity.to_string()), peer.session.expires()?)));
        let rows = credentials.expiries().into_iter().chain(peers);
        let rows = rows.map(|((kind, name), time)| ([kind.into(), name], time.0 as f64));
        let help = "When a certificate expires, or a CRL is due.";
        page.gauge("stitch_bgp_tls_expiry_timestamp_seconds", help, &["kind", "name"], rows);
    }
}
