//! The sub-TLVs that say where a node is and how it is reached: RFC 9012's own, and the two on experimental codes.

use std::net::IpAddr;

use serde::{Serialize, Serializer};
use stitch_shared::id::{MacAddr, NodeId, Vni};

use crate::wire::octets::{Reader, put_address, whole};

/// An address behind its two-octet family. Family 0 has none.
fn read_address(reader: &mut Reader<'_>) -> Option<Option<IpAddr>> {
    match reader.u16()? {
        0 => Some(None),
        family @ (1 | 2) => reader.address(family == 2).map(Some),
        _ => None,
    }
}

fn with_address(mut out: Vec<u8>, address: Option<IpAddr>) -> Vec<u8> {
    match address {
        None => out.extend([0, 0]),
        Some(address) => {
            out.extend([0, if address.is_ipv4() { 1 } else { 2 }]);
            put_address(&mut out, address);
        }
    }
    out
}

/// RFC 9012 §3.1.
pub(super) fn decode_endpoint(value: &[u8]) -> Option<Option<IpAddr>> {
    whole(value.get(4..)?, read_address)
}

pub(super) fn encode_endpoint(address: Option<IpAddr>) -> Vec<u8> {
    with_address(vec![0; 4], address)
}

/// A header inside ESP (RFC 9012 §3.2). In an SD-WAN tunnel its length tells which.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "header", rename_all = "kebab-case")]
pub enum Encapsulation {
    /// Four octets.
    Gre {
        /// The GRE key.
        key: u32,
    },
    /// Twelve octets.
    Vxlan {
        /// The network identifier.
        vni: Option<Vni>,
        /// The inner destination.
        mac: Option<MacAddr>,
    },
}

impl Encapsulation {
    const HAS_VNI: u8 = 0x80;
    const HAS_MAC: u8 = 0x40;

    pub(super) fn decode(value: &[u8]) -> Option<Self> {
        whole(value, Reader::u32).map(|key| Self::Gre { key }).or_else(|| {
            whole(value, |reader| {
                let (flags, vni, mac, _reserved) = (reader.u8()?, reader.array()?, reader.array()?, reader.u16()?);
                Some(Self::Vxlan {
                    vni: (flags & Self::HAS_VNI != 0).then_some(Vni::from_octets(vni)),
                    mac: (flags & Self::HAS_MAC != 0).then_some(MacAddr(mac)),
                })
            })
        })
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        match *self {
            Self::Gre { key } => key.to_be_bytes().to_vec(),
            Self::Vxlan { vni, mac } => {
                let mut word = vni.map_or(0, Vni::get).to_be_bytes();
                word[0] = vni.map_or(0, |_| Self::HAS_VNI) | mac.map_or(0, |_| Self::HAS_MAC);
                [&word[..], &mac.unwrap_or_default().0, &[0; 2]].concat()
            }
        }
    }
}

/// A gateway that an edge is attached to, or that another gateway has a link to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct AssociatedGateway {
    /// Higher wins, and 0 is the last resort.
    pub priority: u8,
    /// The gateway's node ID.
    pub gateway: NodeId,
}

impl AssociatedGateway {
    /// A backbone link. A cost above 256 cannot be carried, and becomes 256.
    pub fn link(gateway: NodeId, cost: u32) -> Self {
        Self { priority: (256 - cost.clamp(1, 256)) as u8, gateway }
    }

    /// What it costs as a backbone link: 1 to 256.
    pub fn cost(&self) -> u32 {
        256 - u32::from(self.priority)
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self { priority: reader.u8()?, gateway: read_address(reader)?? })
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        with_address(vec![self.priority], Some(self.gateway))
    }
}

/// A place in WGS 84 (RFC 8060 §4.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct GeoLocation {
    /// Up to 90 degrees, positive to the north.
    pub latitude: Angle,
    /// Up to 180 degrees, positive to the east.
    pub longitude: Angle,
    /// Metres above sea level.
    pub altitude: Option<i32>,
}

/// A latitude or a longitude. It is shown in decimal degrees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Angle {
    /// North or east.
    pub positive: bool,
    /// Whole degrees.
    pub degrees: u8,
    /// 0 to 59.
    pub minutes: u8,
    /// 0 to 59.
    pub seconds: u8,
}

impl GeoLocation {
    const NO_ALTITUDE: i32 = i32::MAX;

    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            latitude: Angle::read(reader, 90)?,
            longitude: Angle::read(reader, 180)?,
            altitude: Some(reader.u32()?.cast_signed()).filter(|&metres| metres != Self::NO_ALTITUDE),
        })
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let altitude = self.altitude.unwrap_or(Self::NO_ALTITUDE);
        [self.latitude.octets(), self.longitude.octets(), altitude.to_be_bytes()].concat()
    }
}

impl Angle {
    const POSITIVE: u8 = 0x80;

    fn read(reader: &mut Reader<'_>, max_degrees: u8) -> Option<Self> {
        let [sign @ (0 | Self::POSITIVE), degrees, minutes @ 0..60, seconds @ 0..60] = reader.array()? else {
            return None;
        };
        (degrees <= max_degrees).then_some(Self { positive: sign != 0, degrees, minutes, seconds })
    }

    fn octets(self) -> [u8; 4] {
        [if self.positive { Self::POSITIVE } else { 0 }, self.degrees, self.minutes, self.seconds]
    }
}

impl Serialize for Angle {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let degrees = f64::from(self.degrees) + f64::from(self.minutes) / 60.0 + f64::from(self.seconds) / 3600.0;
        // Five places are finer than one second.
        let degrees = (degrees * 1e5).round() / 1e5;
        serializer.serialize_f64(if self.positive { degrees } else { -degrees })
    }
}
