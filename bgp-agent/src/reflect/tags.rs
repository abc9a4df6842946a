//! Tags, which say who may see a route, and sets of them.
//!
//! A tag is a family and a Route Target as one number. A target is then a point, a prefix of RT constraint is a range,
//! and so is "any". All that a peer is granted, has negotiated and has asked for comes down to one [`TagSet`].

use std::ops::{Range, RangeInclusive};

use smallvec::SmallVec;
use stitch_shared::config::Targets;
use stitch_shared::id::RouteTarget;

use crate::wire::{Attributes, Family};

pub type Tag = u128;

/// Stands for the target of a route that has none. No Route Target has this value.
const UNTARGETED: u64 = 0;

/// The tags of a route. A membership has none, since it is never passed on.
pub fn tags_of(family: Family, attributes: &Attributes) -> SmallVec<[Tag; 2]> {
    if family == Family::RT_CONSTRAINT {
        return SmallVec::new();
    }
    let mut tags: SmallVec<_> = attributes.route_targets().map(|target| tag(family, number(target))).collect();
    if tags.is_empty() {
        tags.push(tag(family, UNTARGETED));
    }
    tags.sort_unstable();
    tags
}

/// The tags of a range of targets in one family.
pub fn span(family: Family, targets: RangeInclusive<u64>) -> Range<Tag> {
    tag(family, *targets.start())..tag(family, *targets.end()) + 1
}

/// The tags that a grant covers in one family.
pub fn granted(family: Family, targets: &Targets) -> impl Iterator<Item = Range<Tag>> {
    let listed = targets.listed.iter().map(|&target| number(target));
    let points = listed.chain((targets.untargeted && family.is_unicast()).then_some(UNTARGETED));
    let ranges = points.map(|point| point..=point).chain(targets.any.then_some(0..=u64::MAX));
    ranges.map(move |range| span(family, range))
}

fn tag(family: Family, target: u64) -> Tag {
    Tag::from(family.afi) << 72 | Tag::from(family.safi) << 64 | Tag::from(target)
}

fn number(target: RouteTarget) -> u64 {
    u64::from_be_bytes(target.community())
}

/// A set of tags, as the rising points at which it begins and ends in turn.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct TagSet(Vec<Tag>);

impl TagSet {
    pub fn contains(&self, tag: Tag) -> bool {
        self.0.partition_point(|&edge| edge <= tag) % 2 == 1
    }

    /// Whether a route has any tag of the set.
    pub fn admits(&self, family: Family, attributes: &Attributes) -> bool {
        tags_of(family, attributes).into_iter().any(|tag| self.contains(tag))
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range<Tag>> {
        self.0.as_chunks().0.iter().map(|&[start, end]| start..end)
    }

    pub fn intersection(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours && theirs)
    }

    pub fn symmetric_difference(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours != theirs)
    }

    fn combine(&self, other: &Self, keep: fn(bool, bool) -> bool) -> Self {
        let mut edges = [&self.0[..], &other.0].concat();
        edges.sort();
        let mut inside = false;
        edges.retain(|&edge| {
            let next = keep(self.contains(edge), other.contains(edge));
            std::mem::replace(&mut inside, next) != next
        });
        Self(edges)
    }
}

impl FromIterator<Range<Tag>> for TagSet {
    fn from_iter<I: IntoIterator<Item = Range<Tag>>>(ranges: I) -> Self {
        let mut ranges: Vec<_> = ranges.into_iter().collect();
        ranges.sort_unstable_by_key(|range| range.start);
        let mut edges = Vec::new();
        for Range { start, end } in ranges {
            match edges.last_mut() {
                Some(last) if start <= *last => *last = end.max(*last),
                _ => edges.extend([start, end]),
            }
        }
        Self(edges)
    }
}
