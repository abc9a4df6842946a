//! What an operator can see of a session.

use std::fmt;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::Negotiated;
use crate::wire::{Dialect, ErrorCode, HEADER_LEN, Message, Notification};

/// The states of RFC 4271 §8.2.2. With two connections, it is that of the one further on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    /// Stopped.
    Idle,
    /// Waiting for the peer to connect, or for the next attempt.
    Active,
    /// Connecting.
    Connect,
    /// Waiting for the peer's OPEN.
    OpenSent,
    /// Waiting for the peer to accept ours.
    OpenConfirm,
    /// Exchanging routes.
    Established,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Idle => "idle",
            Self::Active => "active",
            Self::Connect => "connect",
            Self::OpenSent => "open-sent",
            Self::OpenConfirm => "open-confirm",
            Self::Established => "established",
        })
    }
}

/// Something that went wrong with a peer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// We sent a NOTIFICATION.
    #[error("sent {notification}{}", .detail.as_ref().map(|detail| format!(": {detail}")).unwrap_or_default())]
    Sent {
        /// What was sent.
        notification: Notification,
        /// The cause and the fix, where the code does not say.
        detail: Option<String>,
    },
    /// The peer sent one.
    #[error("received {0}")]
    Received(Notification),
    /// TCP failed.
    #[error("{0}")]
    Transport(String),
    /// A certificate or a TLS handshake was refused, by us or by the peer.
    #[error("TLS: {0}")]
    Tls(String),
    /// An UPDATE could not be taken, or sent, as it was. The session goes on.
    #[error("{0}")]
    Update(String),
}

impl Error {
    pub(super) fn explained(code: ErrorCode, detail: String) -> Self {
        Self::Sent { notification: code.into(), detail: Some(detail) }
    }

    /// The loser of a collision is closed in the normal course of things.
    pub(super) fn is_collision(&self) -> bool {
        match self {
            Self::Sent { notification: Notification { code, .. }, .. } | Self::Received(Notification { code, .. }) => {
                *code == ErrorCode::COLLISION
            }
            Self::Transport(_) | Self::Tls(_) | Self::Update(_) => false,
        }
    }
}

impl From<Notification> for Error {
    fn from(notification: Notification) -> Self {
        Self::Sent { notification, detail: None }
    }
}

impl From<ErrorCode> for Error {
    fn from(code: ErrorCode) -> Self {
        Notification::from(code).into()
    }
}

/// A session at one moment.
#[derive(Clone, Debug)]
pub struct Status {
    /// Its state.
    pub state: State,
    /// When it last came up or went down, or else when it was made.
    pub since: Instant,
    /// Present while it is established.
    pub negotiated: Option<Negotiated>,
    /// It stays after the session has recovered.
    pub last_error: Option<Error>,
    /// Routes that wait to be sent.
    pub pending: usize,
    /// Totals over all its connections.
    pub counters: Counters,
}

/// What has happened with a peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    /// Messages from it.
    pub received: MessageCounts,
    /// Messages to it.
    pub sent: MessageCounts,
    /// Times that the session came up.
    pub established: u64,
    /// Connections that failed or were ended, collisions aside.
    pub connection_errors: u64,
    /// UPDATEs that were treated as withdrawals.
    pub treated_as_withdraw: u64,
    /// UPDATEs that lost an attribute.
    pub attributes_discarded: u64,
    /// Routes that had been here before.
    pub loops: u64,
}

/// Messages by type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MessageCounts {
    /// OPEN.
    pub open: u64,
    /// UPDATE, End-of-RIB included.
    pub update: u64,
    /// NOTIFICATION.
    pub notification: u64,
    /// KEEPALIVE.
    pub keepalive: u64,
    /// ROUTE-REFRESH.
    pub refresh: u64,
}

impl MessageCounts {
    /// Each count, with the name of its type.
    pub fn by_type(&self) -> [(&'static str, u64); 5] {
        [
            ("open", self.open),
            ("update", self.update),
            ("notification", self.notification),
            ("keepalive", self.keepalive),
            ("refresh", self.refresh),
        ]
    }

    /// Counts the whole messages in `stream`.
    pub(super) fn count(&mut self, mut stream: &[u8]) {
        while let Ok(Some(len)) = Message::frame_in(stream, Dialect { extended: true, ..Dialect::default() }) {
            *match stream[HEADER_LEN - 1] {
                1 => &mut self.open,
                2 => &mut self.update,
                3 => &mut self.notification,
                4 => &mut self.keepalive,
                _ => &mut self.refresh,
            } += 1;
            stream = &stream[len..];
        }
    }
}
