//! Reads attributes one at a time. The error for each is what RFC 7606 §7 prescribes for it.

use std::net::Ipv4Addr;

use super::{Aggregator, Attributes, ExtendedCommunity, OpaqueAttribute, Origin, code, flag};
use crate::wire::as_path::{AS_TRANS, Carrier};
use crate::wire::octets::{Reader, list, whole};
use crate::wire::tunnel::TunnelEncapsulation;
use crate::wire::{AsPath, Dialect};

/// The fate of an UPDATE with a bad attribute, short of a session reset, and the reason.
#[derive(Clone, Copy)]
pub enum Verdict {
    Discard(&'static str),
    Withdraw(&'static str),
}

const DISCARD: Verdict = Verdict::Discard("is malformed");
const WITHDRAW: Verdict = Verdict::Withdraw("is malformed");

/// The attributes of one UPDATE, so far.
pub struct Decoder {
    dialect: Dialect,
    attributes: Attributes,
    as4_path: Option<AsPath>,
    as4_aggregator: Option<Aggregator>,
}

impl Decoder {
    pub fn new(dialect: Dialect) -> Self {
        let attributes = Attributes { local_pref: None, ..Attributes::new(Ipv4Addr::UNSPECIFIED.into()) };
        Self { dialect, attributes, as4_path: None, as4_aggregator: None }
    }

    /// Takes in any attribute but the two that hold routes.
    pub fn add(&mut self, flags: u8, code: u8, value: &[u8]) -> Result<(), Verdict> {
        let Some(category) = code::category(code) else {
            // One that is not transitive is quietly ignored (RFC 4271 §5).
            if flags & flag::TRANSITIVE != 0 {
                let flags = flags & !flag::UNUSED;
                self.attributes.unknown.push(OpaqueAttribute { flags, code, value: value.to_vec() });
            }
            return Ok(());
        };
        let as4 = matches!(code, code::AS4_PATH | code::AS4_AGGREGATOR);
        if as4 && self.dialect.four_octet_as {
            return Err(Verdict::Discard("came from a peer with 4-octet AS numbers"));
        }
        if self.dialect.external && matches!(code, code::LOCAL_PREF | code::ORIGINATOR_ID | code::CLUSTER_LIST) {
            return Err(Verdict::Discard("came from an external peer"));
        }
        if flags & (flag::OPTIONAL | flag::TRANSITIVE) != category {
            return Err(if as4 { DISCARD } else { Verdict::Withdraw("has the wrong flags") });
        }
        self.add_known(code, value)?;
        if !as4 && category == flag::OPTIONAL | flag::TRANSITIVE && flags & flag::PARTIAL != 0 {
            self.attributes.partial |= 1 << code;
        }
        Ok(())
    }

    fn add_known(&mut self, code: u8, value: &[u8]) -> Result<(), Verdict> {
        let four_octet = self.dialect.four_octet_as;
        let number = || whole(value, Reader::u32).ok_or(WITHDRAW);
        let set = &mut self.attributes;
        match code {
            code::ORIGIN => {
                set.origin = match value {
                    [0] => Origin::Igp,
                    [1] => Origin::Egp,
                    [2] => Origin::Incomplete,
                    _ => return Err(WITHDRAW),
                }
            }
            code::AS_PATH => set.as_path = AsPath::decode(value, Carrier::AsPath { four_octet }).ok_or(WITHDRAW)?,
            code::NEXT_HOP => set.next_hop = Ipv4Addr::from(number()?).into(),
            code::MED => set.med = Some(number()?),
            code::LOCAL_PREF => set.local_pref = Some(number()?),
            code::ATOMIC_AGGREGATE if value.is_empty() => set.atomic_aggregate = true,
            code::AGGREGATOR => set.aggregator = Some(aggregator(value, four_octet).ok_or(DISCARD)?),
            code::COMMUNITIES => set.communities = list(value, u32::from_be_bytes).ok_or(WITHDRAW)?,
            code::ORIGINATOR_ID => set.originator_id = Some(number()?.into()),
            code::CLUSTER_LIST => set.cluster_list = list::<4, _>(value, Ipv4Addr::from).ok_or(WITHDRAW)?,
            code::EXTENDED_COMMUNITIES => set.extended_communities = list(value, ExtendedCommunity).ok_or(WITHDRAW)?,
            code::AS4_PATH if !value.is_empty() => {
                self.as4_path = Some(AsPath::decode(value, Carrier::As4Path).ok_or(DISCARD)?);
            }
            code::AS4_AGGREGATOR => self.as4_aggregator = Some(aggregator(value, true).ok_or(DISCARD)?),
            code::TUNNEL => {
                set.tunnel = Some(TunnelEncapsulation::decode(value).ok_or(Verdict::Withdraw("has broken framing"))?);
            }
            _ => return Err(DISCARD),
        }
        Ok(())
    }

    /// Merges what a 2-octet peer carried beside the path (RFC 6793 §4.2.3).
    pub fn finish(self) -> Attributes {
        let mut set = self.attributes;
        set.unknown.sort_by_key(|attribute| attribute.code);
        match (&mut set.aggregator, self.as4_aggregator) {
            // A 2-octet speaker aggregated the route later, so both AS4 attributes are out of date.
            (Some(old), Some(_)) if old.asn != u32::from(AS_TRANS) => return set,
            (Some(old), Some(new)) => *old = new,
            _ => {}
        }
        if let Some(as4_path) = self.as4_path {
            set.as_path.restore(as4_path);
        }
        set
    }
}

fn aggregator(value: &[u8], four_octet: bool) -> Option<Aggregator> {
    whole(value, |value| {
        let asn = if four_octet { value.u32()? } else { value.u16()?.into() };
        Some(Aggregator { asn, router_id: value.u32()?.into() })
    })
}
