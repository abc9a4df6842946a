//! Writes attributes, in the order of their type codes (RFC 4271 §5).

use super::{Aggregator, Attributes, code, flag};
use crate::wire::as_path::two_octet;
use crate::wire::octets::put_prefixed;
use crate::wire::{Dialect, Family, TooLong};

/// A set of attributes as octets, made once for any number of messages. MP_REACH_NLRI goes between the halves.
#[derive(Default)]
pub struct Encoded {
    pub before: Vec<u8>,
    pub after: Vec<u8>,
}

impl Attributes {
    /// `classic` adds NEXT_HOP, for routes that do not travel in MP_REACH_NLRI.
    pub(in crate::wire) fn encode(&self, dialect: Dialect, classic: bool) -> Result<Encoded, TooLong> {
        let known = self.values(dialect, classic);
        let known = known.iter().map(|(code, value)| (self.flags(*code), *code, value));
        let unknown = self.unknown.iter().map(|attribute| (attribute.flags, attribute.code, &attribute.value));
        let mut all: Vec<_> = known.chain(unknown).collect();
        all.sort_by_key(|&(_, code, _)| code);

        let mut encoded = Encoded::default();
        for (flags, code, value) in all {
            let half = if code < code::MP_REACH { &mut encoded.before } else { &mut encoded.after };
            put_attribute(half, flags, code, value)?;
        }
        Ok(encoded)
    }

    fn flags(&self, code: u8) -> u8 {
        let partial = if self.partial >> code & 1 == 1 { flag::PARTIAL } else { 0 };
        code::category(code).expect("only known attributes have fields") | partial
    }

    /// The code and value of each known attribute that a peer of this dialect is sent.
    fn values(&self, dialect: Dialect, classic: bool) -> Vec<(u8, Vec<u8>)> {
        let four_octet = dialect.four_octet_as;
        let internal = !dialect.external;
        let lost = |asn: u32| !four_octet && asn > u16::MAX.into();
        let number = |number: u32| number.to_be_bytes().to_vec();
        [
            (code::ORIGIN, Some(vec![self.origin as u8])),
            (code::AS_PATH, Some(self.as_path.encode(four_octet))),
            (code::NEXT_HOP, classic.then(|| Family::IPV4_UNICAST.encode_next_hop(self.next_hop))),
            (code::MED, self.med.map(number)),
            (code::LOCAL_PREF, self.local_pref.filter(|_| internal).map(number)),
            (code::ATOMIC_AGGREGATE, self.atomic_aggregate.then(Vec::new)),
            (code::AGGREGATOR, self.aggregator.map(|by| aggregator(by, four_octet))),
            (code::COMMUNITIES, list(&self.communities, |community| community.to_be_bytes())),
            (code::ORIGINATOR_ID, self.originator_id.filter(|_| internal).map(|id| number(id.into()))),
            (code::CLUSTER_LIST, list(&self.cluster_list, |id| id.octets()).filter(|_| internal)),
            (code::EXTENDED_COMMUNITIES, list(&self.extended_communities, |community| community.0)),
            (code::AS4_PATH, self.as_path.members().any(lost).then(|| self.as_path.encode(true))),
            (code::AS4_AGGREGATOR, self.aggregator.filter(|by| lost(by.asn)).map(|by| aggregator(by, true))),
            (code::TUNNEL, self.tunnel.as_ref().map(|tunnel| tunnel.octets().to_vec())),
        ]
        .into_iter()
        .filter_map(|(code, value)| Some((code, value?)))
        .collect()
    }
}

/// Appends one attribute, with a length of two octets if the flags ask for it or the value needs it.
pub fn put_attribute(out: &mut Vec<u8>, flags: u8, code: u8, value: &[u8]) -> Result<(), TooLong> {
    let flags = if value.len() > u8::MAX.into() { flags | flag::EXTENDED_LENGTH } else { flags };
    out.extend([flags, code]);
    put_prefixed(out, flags & flag::EXTENDED_LENGTH != 0, value, "an attribute")
}

fn list<const N: usize, T>(items: &[T], octets: impl Fn(&T) -> [u8; N]) -> Option<Vec<u8>> {
    (!items.is_empty()).then(|| items.iter().flat_map(octets).collect())
}

fn aggregator(Aggregator { asn, router_id }: Aggregator, four_octet: bool) -> Vec<u8> {
    let asn: &[u8] = if four_octet { &asn.to_be_bytes() } else { &two_octet(asn).to_be_bytes() };
    [asn, &router_id.octets()].concat()
}
