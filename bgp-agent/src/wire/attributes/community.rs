//! Extended communities (RFC 4360), and the kinds that an SD-WAN gives meaning to.

use serde::{Serialize, Serializer};
use stitch_shared::id::RouteTarget;

/// The transitive opaque type, and two of its subtypes (RFC 9012 §4.1 and §4.3).
const OPAQUE: u8 = 0x03;
const COLOR: u8 = 0x0b;
const ENCAPSULATION: u8 = 0x0c;
/// The subtype of Route Origin (RFC 4360 §5).
const ROUTE_ORIGIN: u8 = 0x03;
const NON_TRANSITIVE: u8 = 0x40;

/// An extended community of any type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ExtendedCommunity(pub [u8; 8]);

impl ExtendedCommunity {
    /// The Color community, which ties a client route to the SD-WAN routes of that colour.
    pub fn from_color(color: u32) -> Self {
        let [a, b, c, d] = color.to_be_bytes();
        Self([OPAQUE, COLOR, 0, 0, a, b, c, d])
    }

    /// The Encapsulation community, which names the type of tunnel that leads to the next hop.
    pub fn from_encapsulation(tunnel_type: u16) -> Self {
        let [high, low] = tunnel_type.to_be_bytes();
        Self([OPAQUE, ENCAPSULATION, 0, 0, 0, 0, high, low])
    }

    /// The Route Origin with the value of a tenant's target. It marks the routes that its edges give to their sites.
    pub fn route_origin(tenant: RouteTarget) -> Self {
        let mut octets = tenant.community();
        octets[1] = ROUTE_ORIGIN;
        Self(octets)
    }

    /// The colour, if it is a Color community.
    pub fn color(self) -> Option<u32> {
        let [OPAQUE, COLOR, _, _, color @ ..] = self.0 else { return None };
        Some(u32::from_be_bytes(color))
    }

    /// The tunnel type, if it is an Encapsulation community.
    pub fn encapsulation(self) -> Option<u16> {
        let [OPAQUE, ENCAPSULATION, .., high, low] = self.0 else { return None };
        Some(u16::from_be_bytes([high, low]))
    }

    /// Whether it may leave its AS.
    pub fn is_transitive(self) -> bool {
        self.0[0] & NON_TRANSITIVE == 0
    }
}

impl From<RouteTarget> for ExtendedCommunity {
    fn from(target: RouteTarget) -> Self {
        Self(target.community())
    }
}

impl Serialize for ExtendedCommunity {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match (RouteTarget::from_community(self.0), self.color(), self.encapsulation()) {
            (Some(target), ..) => serializer.collect_str(&format_args!("target:{target}")),
            (_, Some(color), _) => serializer.collect_str(&format_args!("color:{color}")),
            (.., Some(tunnel_type)) => serializer.collect_str(&format_args!("encapsulation:{tunnel_type}")),
            _ => hex::serialize(self.0, serializer),
        }
    }
}
