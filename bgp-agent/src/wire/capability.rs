//! Capabilities (RFC 5492). One that a session can do without is kept as `Other` if it is malformed.

use super::octets::{Reader, list, put_prefixed, whole};
use super::{Family, TooLong};

const MULTIPROTOCOL: u8 = 1;
const ROUTE_REFRESH: u8 = 2;
const EXTENDED_NEXT_HOP: u8 = 5;
const EXTENDED_MESSAGE: u8 = 6;
const GRACEFUL_RESTART: u8 = 64;
const FOUR_OCTET_AS: u8 = 65;

/// Something that a speaker offers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Capability {
    /// It exchanges routes of this family (RFC 4760 §8).
    Multiprotocol(Family),
    /// It sends its routes again when asked (RFC 2918).
    RouteRefresh,
    /// It takes IPv6 next hops for the routes of these IPv4 families (RFC 8950 §4).
    ExtendedNextHop(Vec<Family>),
    /// It takes messages of up to 65,535 octets (RFC 8654).
    ExtendedMessage,
    /// It sends End-of-RIB, and keeps the routes of a peer that restarts (RFC 4724).
    GracefulRestart(GracefulRestart),
    /// It takes 4-octet AS numbers, and this is its own (RFC 6793).
    FourOctetAs(u32),
    /// Anything else, which is ignored.
    Other {
        /// The capability code.
        code: u8,
        /// Its value.
        value: Vec<u8>,
    },
}

/// What a speaker says about its own restarts (RFC 4724 §3).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GracefulRestart {
    /// It has just started, so nobody may wait for its End-of-RIB before sending it routes.
    pub restarting: bool,
    /// How many seconds it may take to come back, up to [`GracefulRestart::MAX_TIME`].
    pub time: u16,
    /// The families whose routes are to be kept meanwhile, each with whether forwarding survived the last restart.
    pub families: Vec<(Family, bool)>,
}

impl GracefulRestart {
    /// The field has twelve bits.
    pub const MAX_TIME: u16 = 0xfff;

    fn decode(value: &[u8]) -> Option<Self> {
        let mut reader = Reader(value);
        let word = reader.u16()?;
        let mut families = Vec::new();
        while !reader.is_empty() {
            families.push((Family::read(&mut reader)?, reader.u8()? >> 7 == 1));
        }
        Some(Self { restarting: word >> 15 == 1, time: word & Self::MAX_TIME, families })
    }

    fn encode(&self) -> Vec<u8> {
        let word = u16::from(self.restarting) << 15 | self.time.min(Self::MAX_TIME);
        let family = |&(family, kept): &(Family, bool)| family.octets().into_iter().chain([u8::from(kept) << 7]);
        word.to_be_bytes().into_iter().chain(self.families.iter().flat_map(family)).collect()
    }
}

impl Capability {
    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let (code, value) = (reader.u8()?, reader.prefixed(false)?);
        let known = match (code, value) {
            (MULTIPROTOCOL, &[high, low, _, safi]) => {
                Some(Self::Multiprotocol(Family { afi: u16::from_be_bytes([high, low]), safi }))
            }
            (MULTIPROTOCOL, _) => return None,
            (FOUR_OCTET_AS, _) => return whole(value, Reader::u32).map(Self::FourOctetAs),
            (ROUTE_REFRESH, []) => Some(Self::RouteRefresh),
            (EXTENDED_MESSAGE, []) => Some(Self::ExtendedMessage),
            (EXTENDED_NEXT_HOP, _) => list(value, ipv6_next_hop)
                .map(|families| Self::ExtendedNextHop(families.into_iter().flatten().collect())),
            (GRACEFUL_RESTART, _) => GracefulRestart::decode(value).map(Self::GracefulRestart),
            _ => None,
        };
        Some(known.unwrap_or_else(|| Self::Other { code, value: value.to_vec() }))
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) -> Result<(), TooLong> {
        let widened = |family: &Family| {
            let [high, low, safi] = family.octets();
            [high, low, 0, safi]
        };
        let (code, value) = match self {
            Self::Multiprotocol(family) => (MULTIPROTOCOL, widened(family).into()),
            Self::RouteRefresh => (ROUTE_REFRESH, Vec::new()),
            Self::ExtendedNextHop(families) => {
                (EXTENDED_NEXT_HOP, families.iter().flat_map(|f| widened(f).into_iter().chain([0, 2])).collect())
            }
            Self::ExtendedMessage => (EXTENDED_MESSAGE, Vec::new()),
            Self::GracefulRestart(restart) => (GRACEFUL_RESTART, restart.encode()),
            Self::FourOctetAs(asn) => (FOUR_OCTET_AS, asn.to_be_bytes().into()),
            Self::Other { code, value } => (*code, value.clone()),
        };
        out.push(code);
        put_prefixed(out, false, &value, "a capability")
    }
}

/// The family of an entry whose next hop is IPv6.
fn ipv6_next_hop(entry: [u8; 6]) -> Option<Family> {
    let [high, low, 0, safi, 0, 2] = entry else { return None };
    Some(Family { afi: u16::from_be_bytes([high, low]), safi })
}
