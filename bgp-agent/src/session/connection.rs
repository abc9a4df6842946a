//! One TCP connection of a session: its buffers, its timers, and the check of the peer's OPEN.

use std::time::{Duration, Instant};

use super::{Error, MessageCounts, Negotiated, Settings, State};
use crate::wire::{Capability, Dialect, ErrorCode, Family, GracefulRestart, Message, Open};

/// How long the peer has to send its OPEN (RFC 4271 §8.2.2).
const OPEN_TIMEOUT: Duration = Duration::from_secs(240);

pub enum Phase {
    OpenSent,
    OpenConfirm(Negotiated),
    Established(Negotiated),
}

pub struct Connection {
    pub phase: Phase,
    /// The start of a message whose end has not come yet.
    pub input: Vec<u8>,
    /// What the transport has not taken yet.
    pub output: Vec<u8>,
    pub hold_at: Option<Instant>,
    pub keepalive_at: Option<Instant>,
    /// Since when the transport has taken none of the output.
    pub blocked_since: Option<Instant>,
    /// The owner has been told that there is no room, and waits to hear that there is.
    pub full: bool,
}

impl Connection {
    /// A new connection, with our OPEN ready to go.
    pub fn open(settings: &Settings, restarting: bool, sent: &mut MessageCounts, now: Instant) -> Self {
        let (input, output, hold_at) = (Vec::new(), Vec::new(), Some(now + OPEN_TIMEOUT));
        let mut connection = Self {
            phase: Phase::OpenSent,
            input,
            output,
            hold_at,
            keepalive_at: None,
            blocked_since: None,
            full: false,
        };
        connection.send(&Message::Open(offer(settings, restarting)), sent);
        connection
    }

    pub fn state(&self) -> State {
        match self.phase {
            Phase::OpenSent => State::OpenSent,
            Phase::OpenConfirm(_) => State::OpenConfirm,
            Phase::Established(_) => State::Established,
        }
    }

    pub fn dialect(&self) -> Dialect {
        self.negotiated().map(|negotiated| negotiated.dialect).unwrap_or_default()
    }

    fn negotiated(&self) -> Option<&Negotiated> {
        match &self.phase {
            Phase::OpenSent => None,
            Phase::OpenConfirm(negotiated) | Phase::Established(negotiated) => Some(negotiated),
        }
    }

    fn hold_time(&self) -> Option<Duration> {
        self.negotiated().map(|negotiated| Duration::from_secs(negotiated.hold_time.into())).filter(|t| !t.is_zero())
    }

    /// Queues a message that holds no routes.
    pub fn send(&mut self, message: &Message, sent: &mut MessageCounts) {
        let octets = message.to_vec(self.dialect()).expect("only routes can outgrow a message");
        sent.count(&octets);
        self.output.extend(octets);
    }

    /// When the send-hold timer expires (RFC 9687).
    pub fn send_hold_at(&self, send_hold_time: Duration) -> Option<Instant> {
        self.blocked_since.filter(|_| !send_hold_time.is_zero()).map(|since| since + send_hold_time)
    }

    pub fn restart_hold_timer(&mut self, now: Instant) {
        self.hold_at = self.hold_time().map(|hold_time| now + hold_time);
    }

    /// `jitter` shortens the interval, but never to under a second (RFC 4271 §4.4).
    pub fn restart_keepalive_timer(&mut self, now: Instant, jitter: f64) {
        let interval = |hold_time: Duration| (hold_time / 3).mul_f64(jitter).max(Duration::from_secs(1));
        self.keepalive_at = self.hold_time().map(|hold_time| now + interval(hold_time));
    }
}

fn offer(settings: &Settings, restarting: bool) -> Open {
    let mut open = Open::new(settings.asn, settings.router_id, settings.peer.hold_time, settings.families);
    let ipv4: Vec<_> = ipv4_families(settings).collect();
    // Forwarding always survives a restart: a gateway's forwarder outlives its agent, and a reflector has none.
    let restart = settings.peer.graceful_restart.then(|| GracefulRestart {
        restarting,
        time: settings.restart_time.as_secs().min(GracefulRestart::MAX_TIME.into()) as u16,
        families: settings.families.iter().map(|&family| (family, true)).collect(),
    });
    open.capabilities.extend([Capability::RouteRefresh, Capability::ExtendedMessage]);
    open.capabilities.extend((!ipv4.is_empty()).then_some(Capability::ExtendedNextHop(ipv4)));
    open.capabilities.extend(restart.map(Capability::GracefulRestart));
    open
}

/// Our families that RFC 8950 applies to.
fn ipv4_families(settings: &Settings) -> impl Iterator<Item = Family> {
    [Family::IPV4_UNICAST, Family::IPV4_VPN].into_iter().filter(|family| settings.families.contains(family))
}

/// Judges the peer's OPEN (RFC 4271 §6.2, RFC 6286 §2.2).
pub fn negotiate(settings: &Settings, open: &Open) -> Result<Negotiated, Error> {
    let (asn, router_id, peer) = (open.asn(), open.router_id, &settings.peer);
    let external = peer.asn != settings.asn;
    if asn != peer.asn {
        let detail = format!("the peer is in AS {asn}, not {} (check `asn` in its [[bgp.peer]])", peer.asn);
        return Err(Error::explained(ErrorCode::BAD_PEER_AS, detail));
    }
    if router_id.is_unspecified() || (!external && router_id == settings.router_id) {
        let detail = format!("the peer's is {router_id} (give it a router ID of its own)");
        return Err(Error::explained(ErrorCode::BAD_IDENTIFIER, detail));
    }
    if matches!(open.hold_time, 1 | 2) {
        let detail = format!("the peer asks for {} s (it must be 0, or at least 3)", open.hold_time);
        return Err(Error::explained(ErrorCode::UNACCEPTABLE_HOLD_TIME, detail));
    }
    Ok(Negotiated {
        router_id,
        hold_time: open.hold_time.min(peer.hold_time),
        families: settings.families.iter().copied().filter(|&family| open.offers(family)).collect(),
        dialect: Dialect {
            four_octet_as: open.four_octet_as().is_some(),
            external,
            extended: open.capabilities.contains(&Capability::ExtendedMessage),
            nlri: peer.nlri,
        },
        ipv6_next_hops: ipv4_families(settings).filter(|&family| open.takes_ipv6_next_hops(family)).collect(),
        refresh: open.capabilities.contains(&Capability::RouteRefresh),
        restart: open.graceful_restart().filter(|_| peer.graceful_restart).cloned(),
    })
}
