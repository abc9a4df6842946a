//! How two neighbours authenticate the GENEVE headers that they exchange. No key is ever printed.

use std::fmt;
use std::sync::Arc;

/// `auth = { mode = "...", ... }`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Auth {
    /// Nothing is checked or signed: the source address is trusted.
    None,
    /// The MAC covers the GENEVE header, so it is the same for every packet of a flow.
    Header(Keys),
    /// The MAC also covers the payload's length, SPI and sequence number.
    Packet(Keys),
}

impl Auth {
    /// The `mode` as the config spells it.
    pub fn mode(&self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Header(_) => "header",
            Self::Packet(_) => "packet",
        }
    }
}

/// The keys of one pair of neighbours.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Keys {
    /// `key` in hex, or `key-file`: signs and checks.
    pub key: Secret,
    /// `accept-key` or `accept-key-file`: also accepted, during a rotation.
    pub accept_key: Option<Secret>,
    /// `hash`.
    pub hash: Hash,
    /// `mac-length`.
    pub mac_length: MacLength,
}

/// The hash inside the HMAC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Hash {
    /// `sha256`.
    #[default]
    Sha256,
    /// `sha384`.
    Sha384,
    /// `sha512`.
    Sha512,
}

/// How many leading octets of the HMAC travel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MacLength {
    /// The draft's default.
    #[default]
    Four = 4,
    /// 8 octets.
    Eight = 8,
    /// 16 octets.
    Sixteen = 16,
}

impl MacLength {
    /// The length in octets.
    pub const fn octets(self) -> usize {
        self as usize
    }
}

/// Key material. Clones share it, and it has no serialised form.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(Arc<[u8]>);

impl Secret {
    /// Takes a copy of `octets`.
    pub fn new(octets: &[u8]) -> Self {
        Self(octets.into())
    }

    /// The key itself.
    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
