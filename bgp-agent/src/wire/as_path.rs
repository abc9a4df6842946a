//! AS_PATH (RFC 4271 §4.3), and its detour through AS4_PATH for peers with 2-octet AS numbers (RFC 6793).

use serde::Serialize;

use super::octets::Reader;

/// Stands in for an AS that two octets cannot hold.
pub(super) const AS_TRANS: u16 = 23456;

const SET: u8 = 1;
const SEQUENCE: u8 = 2;
const CONFED_SEQUENCE: u8 = 3;
const CONFED_SET: u8 = 4;

pub(super) fn two_octet(asn: u32) -> u16 {
    asn.try_into().unwrap_or(AS_TRANS)
}

/// The autonomous systems that a route has crossed, the latest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize)]
pub struct AsPath(pub Vec<Segment>);

/// A part of an [`AsPath`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Segment {
    /// In no order.
    Set(Vec<u32>),
    /// In order.
    Sequence(Vec<u32>),
}

impl Segment {
    fn members(&self) -> &[u32] {
        let (Self::Set(members) | Self::Sequence(members)) = self;
        members
    }

    fn hops(&self) -> usize {
        match self {
            Self::Set(_) => 1,
            Self::Sequence(members) => members.len(),
        }
    }
}

/// Which attribute a path is read from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Carrier {
    AsPath { four_octet: bool },
    As4Path,
}

impl AsPath {
    /// The length that route selection compares, in which a set counts as one.
    pub fn hops(&self) -> usize {
        self.0.iter().map(Segment::hops).sum()
    }

    /// The AS that the route came from, if the path starts with a sequence.
    pub fn neighbor(&self) -> Option<u32> {
        match self.0.first()? {
            Segment::Sequence(members) => members.first().copied(),
            Segment::Set(_) => None,
        }
    }

    /// Every AS in the path.
    pub fn members(&self) -> impl Iterator<Item = u32> {
        self.0.iter().flat_map(Segment::members).copied()
    }

    /// Puts `asn` in front.
    pub fn prepend(&mut self, asn: u32) {
        match self.0.first_mut() {
            Some(Segment::Sequence(members)) => members.insert(0, asn),
            _ => self.0.insert(0, Segment::Sequence(vec![asn])),
        }
    }

    pub(super) fn decode(value: &[u8], carrier: Carrier) -> Option<Self> {
        let four_octet = carrier != Carrier::AsPath { four_octet: false };
        let mut reader = Reader(value);
        let mut segments = Vec::new();
        while let Some(kind) = reader.u8() {
            let count = reader.u8().filter(|&count| count > 0)?;
            let members = (0..count).map(|_| if four_octet { reader.u32() } else { reader.u16().map(u32::from) });
            let members = members.collect::<Option<_>>()?;
            match kind {
                SET => segments.push(Segment::Set(members)),
                SEQUENCE => segments.push(Segment::Sequence(members)),
                // RFC 6793 §6 drops these from AS4_PATH. In AS_PATH they are an error outside a confederation.
                CONFED_SEQUENCE | CONFED_SET if carrier == Carrier::As4Path => {}
                _ => return None,
            }
        }
        Some(Self(segments))
    }

    pub(super) fn encode(&self, four_octet: bool) -> Vec<u8> {
        let mut out = Vec::new();
        for segment in &self.0 {
            let kind = if matches!(segment, Segment::Set(_)) { SET } else { SEQUENCE };
            for members in segment.members().chunks(u8::MAX.into()) {
                out.extend([kind, members.len() as u8]);
                for &asn in members {
                    if four_octet { out.extend(asn.to_be_bytes()) } else { out.extend(two_octet(asn).to_be_bytes()) }
                }
            }
        }
        out
    }

    /// Replaces the tail of this path with the AS4_PATH that came beside it (RFC 6793 §4.2.3).
    pub(super) fn restore(&mut self, as4_path: Self) {
        let Some(mut keep) = self.hops().checked_sub(as4_path.hops()) else { return };
        self.0.retain_mut(|segment| {
            let kept = keep.min(segment.hops());
            if let Segment::Sequence(members) = segment {
                members.truncate(kept);
            }
            keep -= kept;
            kept > 0
        });
        self.0.extend(as4_path.0);
    }
}
