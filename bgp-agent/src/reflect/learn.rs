//! The way in. Each path is either in the table or among the rejected, as its peer's grant says.

use super::Reflector;
use super::grant::{Rejection, Verdict};
use crate::rib::{Path, PeerId, Slots};
use crate::wire::{Announcement, Nlri, Update};

/// How many routes are judged by a new grant at a time.
const REVIEW_SLICE: usize = 2048;

impl Reflector {
    pub(super) fn learn(&mut self, peer: PeerId, update: Update) {
        self.withdraw(peer, &update.withdrawn);
        for Announcement { attributes, nlri } in update.announced {
            let attributes = self.table.rib.intern(attributes);
            let verdict = Verdict::new(&self.members[&peer].grant, self.backbone, &attributes);
            for (verdict, nlri) in nlri.into_iter().map(|nlri| (verdict.on(&nlri), nlri)).collect::<Vec<_>>() {
                self.file(nlri, Path { peer, label: nlri.label(), attributes: attributes.clone() }, verdict);
            }
        }
    }

    /// Withdraws routes of a peer, whether it is established or not.
    pub fn withdraw(&mut self, peer: PeerId, routes: &[Nlri]) {
        for nlri in routes {
            self.table.withdraw(nlri, peer);
            self.unreject(nlri, peer);
            self.note_membership(nlri, peer);
        }
    }

    /// Judges some of the routes whose grant has changed.
    pub(super) fn review_some(&mut self) {
        let Some((peer, mut review)) = self.reviews.pop_first() else { return };
        for (was_accepted, slots) in [(true, &mut review.accepted), (false, &mut review.rejected)] {
            let slice: Slots = slots.iter().take(REVIEW_SLICE).collect();
            *slots -= &slice;
            for slot in slice {
                let rib = if was_accepted { &self.table.rib } else { &self.rejected };
                let Some((&nlri, path)) = rib.path(slot, peer) else { continue };
                let verdict = self.judge(&nlri, path);
                match (was_accepted, verdict.is_ok()) {
                    (true, true) if review.moved => self.table.touch(slot, peer),
                    (true, true) | (false, false) => {}
                    // In the other RIB it would count as fresh, and then outlive the peer's restart.
                    _ if rib.is_retiring(slot, peer) => self.withdraw(peer, &[nlri]),
                    _ => self.file(nlri, path.clone(), verdict),
                }
            }
        }
        if !(review.accepted.is_empty() && review.rejected.is_empty()) {
            self.reviews.insert(peer, review);
        }
    }

    pub(super) fn judge(&self, nlri: &Nlri, path: &Path) -> Result<(), Rejection> {
        Verdict::new(&self.members[&path.peer].grant, self.backbone, &path.attributes).on(nlri)
    }

    fn file(&mut self, nlri: Nlri, path: Path, verdict: Result<(), Rejection>) {
        let peer = path.peer;
        self.note_membership(&nlri, peer);
        match verdict {
            Ok(()) => {
                self.unreject(&nlri, peer);
                self.table.announce(nlri, path);
            }
            Err(rejection) => {
                self.table.withdraw(&nlri, peer);
                self.rejected.announce(nlri, path);
                self.rejections.push((peer, nlri, rejection));
            }
        }
    }

    fn unreject(&mut self, nlri: &Nlri, peer: PeerId) {
        if !self.rejected.slots_from(peer).is_empty() {
            self.rejected.withdraw(nlri, peer);
        }
    }

    fn note_membership(&mut self, nlri: &Nlri, peer: PeerId) {
        if let Nlri::Membership(_) = nlri {
            self.wake(peer, |link| link.outdated = true);
        }
    }
}
