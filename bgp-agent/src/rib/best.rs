//! Route selection (RFC 4271 §9.1.2.2, with the steps of RFC 4456 §9).
//!
//! MED compares only within a neighbouring AS, so preference is not a total order. Paths are struck out step by step,
//! which gives the same answer in whatever order they arrived. Node IDs are not routed, so none costs more.

use std::cmp::Reverse;

use smallvec::SmallVec;

use super::{Path, Source};
use crate::wire::Attributes;

pub fn select<'a>(mut paths: SmallVec<[(&'a Path, &Source); 4]>) -> Option<&'a Path> {
    if let [(only, _)] = paths[..] {
        return Some(only);
    }
    let rank = |Path { attributes, .. }: &Path| {
        let local_pref = attributes.local_pref.unwrap_or(Attributes::DEFAULT_LOCAL_PREF);
        (Reverse(local_pref), attributes.as_path.hops(), attributes.origin)
    };
    let top = paths.iter().map(|(path, _)| rank(path)).min()?;
    paths.retain(|(path, _)| rank(path) == top);

    // In this order, the first path from each neighbouring AS has the lowest MED of that AS.
    let med = |path: &Path| (path.attributes.as_path.neighbor(), path.attributes.med.unwrap_or(0));
    paths.sort_unstable_by_key(|(path, _)| med(path));
    let lowest_meds = paths
        .chunk_by(|(a, _), (b, _)| med(a).0 == med(b).0)
        .flat_map(|group| group.iter().take_while(|(path, _)| med(path) == med(group[0].0)));

    let tie_break = |(Path { attributes, .. }, source): &&(&Path, &Source)| {
        let origin = attributes.originator_id.unwrap_or(source.router_id);
        (!source.external, origin, attributes.cluster_list.len(), source.address)
    };
    lowest_meds.min_by_key(tie_break).map(|&(path, _)| path)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::rib::PeerId;
    use crate::wire::Origin;

    type Tweak = fn(&mut Attributes, &mut Source);

    /// The index of the winner, which must be the same for every rotation. Untweaked, the first one wins.
    fn winner(tweaks: &[Tweak]) -> u32 {
        let candidate = |(n, tweak): (u8, &Tweak)| {
            let mut attributes = Attributes::new([10, 0, 0, 1].into());
            let mut source = Source { address: [127, 0, 0, n].into(), router_id: [1, 1, 1, 1].into(), external: false };
            tweak(&mut attributes, &mut source);
            (Path { peer: PeerId(n.into()), label: 0, attributes: Arc::new(attributes) }, source)
        };
        let mut all: Vec<_> = (0..).zip(tweaks).map(candidate).collect();
        let winners: Vec<_> = (0..all.len())
            .map(|_| {
                all.rotate_left(1);
                select(all.iter().map(|(path, source)| (path, source)).collect()).unwrap().peer.0
            })
            .collect();
        assert!(winners.iter().all(|&winner| winner == winners[0]));
        winners[0]
    }

    #[test]
    fn each_step_outranks_the_next() {
        let handicaps: [Tweak; 7] = [
            |path, _| path.local_pref = Some(99),
            |path, _| path.as_path.prepend(1),
            |path, _| path.origin = Origin::Egp,
            |path, _| path.med = Some(1),
            |_, source| source.router_id = [2, 2, 2, 2].into(),
            |path, _| path.cluster_list = vec![[1, 1, 1, 1].into()],
            |_, _| (),
        ];
        for pair in handicaps.windows(2) {
            assert_eq!(winner(pair), 1);
        }
        assert_eq!(winner(&[|_, _| (), |_, _| ()]), 0);
        assert_eq!(winner(&[|_, _| (), |_, source| (source.external, source.router_id) = (true, [9; 4].into())]), 1);
        assert_eq!(winner(&[|_, _| (), |path, _| path.originator_id = Some([1, 0, 0, 0].into())]), 1);
    }

    #[test]
    fn med_compares_only_within_an_as() {
        fn from(path: &mut Attributes, asn: u32, med: u32) {
            path.as_path.prepend(asn);
            path.med = Some(med);
        }
        assert_eq!(winner(&[|path, _| from(path, 1, 20), |path, _| from(path, 2, 30), |path, _| from(path, 1, 10)]), 1);
    }
}
