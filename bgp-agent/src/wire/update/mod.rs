//! UPDATE (RFC 4271 §4.3), with the multiprotocol attributes (RFC 4760).

mod decode;
mod encode;

use stitch_shared::id::RouteTarget;

pub(super) use decode::decode;
pub(super) use encode::encode_end_of_rib;

use super::tunnel::{SubTlv, Tunnel, TunnelEncapsulation};
use super::{Attributes, Nlri, SdWanNlri, TooLong};

/// Changes to routes. The withdrawals apply first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Update {
    /// Routes that are gone.
    pub withdrawn: Vec<Nlri>,
    /// Routes that are new, or replace earlier ones.
    pub announced: Vec<Announcement>,
}

/// Routes that share their attributes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Announcement {
    /// What each of them says.
    pub attributes: Attributes,
    /// Which routes.
    pub nlri: Vec<Nlri>,
}

impl Update {
    /// Withdraws these routes.
    pub fn withdraw(routes: impl IntoIterator<Item = impl Into<Nlri>>) -> Self {
        Self { withdrawn: routes.into_iter().map(Into::into).collect(), announced: Vec::new() }
    }
}

impl From<Announcement> for Update {
    fn from(announcement: Announcement) -> Self {
        Self { withdrawn: Vec::new(), announced: vec![announcement] }
    }
}

impl Announcement {
    /// An SD-WAN route as its node originates it: one Route Target, and one tunnel that holds `sub_tlvs`.
    pub fn sdwan(nlri: SdWanNlri, target: RouteTarget, sub_tlvs: Vec<SubTlv>) -> Result<Self, TooLong> {
        let attributes = Attributes {
            extended_communities: vec![target.into()],
            tunnel: Some(TunnelEncapsulation::new(&[Tunnel::SdWanHybrid { sub_tlvs }])?),
            ..Attributes::new(nlri.node)
        };
        Ok(Self { attributes, nlri: vec![nlri.into()] })
    }
}
