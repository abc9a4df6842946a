//! A gateway that ends a tenant's tunnels is told what an edge of that tenant would be. Edge IDs are per tenant, so a
//! peer comes with its tenant. A route need not, since no two VPNs of a gateway have the same ID.

use super::{Change, EdgeKey, Key};
use crate::id::Vni;

impl Key {
    /// What a gateway calls this entry of a tenant's.
    pub fn for_cloud(self, tenant: Vni) -> Self {
        if let Self::Peer(id) = self { Self::CloudPeer(EdgeKey { tenant, id }) } else { self }
    }
}

impl Change {
    /// What tells a gateway this of a tenant.
    pub fn for_cloud(self, tenant: Vni) -> Self {
        match self {
            Self::Peer(peer) => Self::CloudPeer(tenant, peer),
            Self::Remove(key) => Self::Remove(key.for_cloud(tenant)),
            other => other,
        }
    }

    /// The reverse of [`Change::for_cloud`].
    pub fn within_cloud(self) -> Self {
        match self {
            Self::CloudPeer(_, peer) => Self::Peer(peer),
            Self::Remove(Key::CloudPeer(key)) => Self::Remove(Key::Peer(key.id)),
            other => other,
        }
    }
}
