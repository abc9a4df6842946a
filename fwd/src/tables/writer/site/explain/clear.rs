//! `explain` for what goes between trusted ports.

use stitch_shared::explain::{Missing, join};
use stitch_shared::id::NodeId;

use super::Walk;
use super::tunnel::silent;
use crate::drop::DropReason;
use crate::probe::{Far, Health};
use crate::tables::overlay::ClearWay;
use crate::tables::writer::explain::{dropped, quality};

impl Walk<'_> {
    /// A packet leaves by `way`, which the policy with this index has chosen.
    pub fn send_in_clear(&mut self, policy: usize, way: &ClearWay) -> Result<(), Missing> {
        let (id, underlay) = (way.peer.id, &self.writer.next.underlay);
        let found = self.site.peers[&id].paths.iter().filter(|it| it.path.far == Far::Trusted(id)).find(|it| {
            let again = self.overlay.clear_way(underlay, id, &it.path.course, None);
            again.is_some_and(|again| again.outfit.headers() == way.outfit.headers())
        });
        let Some((path, health)) = found.map(|it| (it.path, it.verdict.health)) else {
            self.explanation.unsure("path", "the paths are being made again", "ask again");
            return Ok(());
        };
        self.policy(policy);
        let (port, to) = (self.port_name(way.outfit.port.into()), path.course.to.ip());
        let measured = quality(self.readings.iter().find(|it| it.path == path && it.watched.is_some()));
        let (form, mtu) = (way.peer.form, way.mtu);
        let text =
            format!("trusted, in clear, port {port} to {to} {form}: {health}{measured}; packets of up to {mtu} octets");
        self.explanation.ok("path", text);
        underlay
            .hop_by(path.course.port, to)
            .map_or(Ok(()), |hop| self.writer.explain_hop(hop, &mut self.explanation))?;
        self.explanation.next = Some(format!("on edge {id}, the same command"));
        self.explanation.path.push(id);
        match health {
            Health::Up | Health::Damped => {}
            Health::Unknown => {
                let fix = "an edge of another make answers none, so see whether its packets arrive";
                self.explanation.unsure("probes", format!("edge {id} has answered none yet in clear"), fix);
            }
            Health::Down => return Err(silent(id, "any path that the policy allows")),
        }
        Ok(())
    }

    /// Whether the edge's packets can come only in clear. If so, this has told of them.
    pub fn receive_in_clear(&mut self, id: NodeId) -> Result<bool, Missing> {
        let has_sa = self.site.peers[&id].tunnels.values().any(|tunnel| tunnel.sending().is_some());
        let Some(sources) = self.clear_sources(id).filter(|_| !has_sa) else { return Ok(false) };
        self.member(id, DropReason::WrongVpn)?;
        if self.overlay.site.vpns[usize::from(self.vpn)].always_encrypt {
            return Err(self.must_encrypt(id));
        }
        self.explanation.ok("vpn", format!("edge {id} may send into it, in clear from {sources}"));
        Ok(true)
    }

    /// The addresses from which the edge's cleartext is taken, if there are any.
    pub fn clear_sources(&self, id: NodeId) -> Option<String> {
        let courses = &self.site.peers[&id].trust.courses;
        (!courses.is_empty()).then(|| join(courses.iter().map(|(_, course)| course.to.ip()), " or "))
    }

    /// Why nothing can be sent to the edge, if it has trusted ports and no others.
    pub fn strands_trusted(&self, id: NodeId, reason: DropReason) -> Option<Missing> {
        let known = &self.site.peers[&id];
        let is_only_trusted = !known.trusted_ports().is_empty() && known.peer()?.ports.is_empty();
        let cause =
            self.no_trusted(id).unwrap_or_else(|| "the policy, or the underlay's routes, leave them out".into());
        let text = format!("edge {id} has only trusted ports, and {cause}");
        is_only_trusted.then(|| dropped("path", reason, text, "mend that, or give both edges a port that takes ESP"))
    }

    pub fn must_encrypt(&self, id: NodeId) -> Missing {
        let text = format!("VPN {} is always encrypted, and only a trusted path leads to edge {id}", self.vpn_name());
        let fix = "bring up a port that takes ESP at each end, or add accept = \"esp\" to the trusted ports";
        dropped("path", DropReason::MustEncrypt, text, fix)
    }

    /// Why no trusted path leads to the edge, if none does.
    pub fn no_trusted(&self, id: NodeId) -> Option<String> {
        let known = &self.site.peers[&id];
        let cause = if self.site.wan.trusted_ports().next().is_none() {
            "no trusted port of this edge is up"
        } else if known.trusted_ports().is_empty() {
            "that edge advertises no trusted port"
        } else {
            "no two trusted ports share a routing domain and an IP version, or another edge claims its address"
        };
        known.trust.courses.is_empty().then(|| cause.into())
    }
}
