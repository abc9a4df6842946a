//! The ports of another edge that take clients' packets unencrypted (edge-discovery-04 §5.2).
//!
//! They are no [`PeerPort`](super::PeerPort)s, so that nothing which looks for a way to send ESP can come upon one.

use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{Change, MAX_ALTERNATIVES, MAX_LOCATORS, Peer, is_wan_address};
use crate::id::VpnId;

/// The most VPNs that an edge has.
pub const MAX_VPNS: usize = 256;

/// What names the VPN of a packet that goes in clear.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ClearForm {
    /// GRE's key, which is the VPN ID (RFC 2890).
    Gre,
    /// The route's label, inside GRE (RFC 4023).
    MplsInGre,
}

impl fmt::Display for ClearForm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A port of another edge, on a network that it trusts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrustedPort {
    /// The port ID of its route.
    pub id: u32,
    /// It pairs only with trusted ports of the same routing domain.
    pub domain: u8,
    /// What it expects.
    pub form: ClearForm,
    /// Where it receives, and sends from.
    pub addresses: Vec<IpAddr>,
    /// The VPNs that it takes only encrypted, by that edge's IDs, in rising order.
    pub encrypted_vpns: Vec<VpnId>,
}

impl TrustedPort {
    pub(super) fn problem(ports: &[Self]) -> Option<&'static str> {
        let is_crowded = |it: &Self| it.addresses.len() > MAX_ALTERNATIVES || it.encrypted_vpns.len() > MAX_VPNS;
        if ports.len() > MAX_LOCATORS || ports.iter().any(is_crowded) {
            Some("too many trusted ports, or addresses or VPNs of one")
        } else if !ports.iter().flat_map(|port| &port.addresses).all(|&address| is_wan_address(address)) {
            Some("an address is not a unicast WAN address")
        } else if !ports.iter().all(|port| port.encrypted_vpns.is_sorted()) {
            Some("a port's VPNs are out of order")
        } else {
            None
        }
    }
}

impl Change {
    /// What adds or replaces another edge, which has these trusted ports.
    pub fn of_peer(peer: Box<Peer>, trusted: Vec<TrustedPort>) -> Self {
        if trusted.is_empty() { Self::Peer(peer) } else { Self::HybridPeer(peer, trusted) }
    }

    /// The other edge that it describes, and its trusted ports.
    pub fn as_peer(&self) -> Option<(&Peer, &[TrustedPort])> {
        match self {
            Self::Peer(peer) => Some((peer, &[])),
            Self::HybridPeer(peer, trusted) => Some((peer, trusted)),
            _ => None,
        }
    }
}
