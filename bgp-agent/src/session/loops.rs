//! The checks on a received route that need to know both ends of the session.

use super::{Counters, Error, Negotiated, Settings};
use crate::wire::Update;

/// Drops the routes of families that were not negotiated, and turns those that may not be used into withdrawals,
/// since they still replace what the peer said before. An error is a breach of the protocol, which a loop is not.
pub fn screen(
    update: &mut Update,
    settings: &Settings,
    negotiated: &Negotiated,
    counters: &mut Counters,
) -> Option<Error> {
    let mut error = None;
    update.announced.retain_mut(|announcement| {
        announcement.nlri.retain(|nlri| negotiated.families.contains(&nlri.family()));
        let attributes = &announcement.attributes;
        // RFC 4271 §9.1.2 and RFC 4456 §8.
        if attributes.as_path.members().any(|asn| asn == settings.asn)
            || attributes.originator_id == Some(settings.router_id)
            || settings.cluster_id.is_some_and(|ours| attributes.cluster_list.contains(&ours))
        {
            counters.loops += announcement.nlri.len() as u64;
        // RFC 7606 §7.2.
        } else if negotiated.dialect.external && attributes.as_path.neighbor() != Some(settings.peer.asn) {
            counters.treated_as_withdraw += 1;
            error = Some(Error::Update("AS_PATH does not start with the peer's AS; its routes are withdrawn".into()));
        } else {
            return !announcement.nlri.is_empty();
        }
        update.withdrawn.extend(announcement.nlri.iter().map(|nlri| nlri.key()));
        false
    });
    error
}
