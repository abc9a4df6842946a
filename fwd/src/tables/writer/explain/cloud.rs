//! On a gateway that ends tunnels: a question about a VPN goes to its tenant's writer, which answers as an edge's does.

use std::collections::BTreeSet;
use std::net::IpAddr;

use stitch_shared::explain::{Answer, Explanation, Question, Unclear, join};
use stitch_shared::id::Vni;

use super::{dropped, suspended};
use crate::drop::DropReason;
use crate::probe::{Path, Reading};
use crate::tables::Writer;
use crate::wire::ip::Address;

impl Writer {
    /// `None` if the question is about transit.
    pub(super) fn explain_cloud(&self, question: &Question, readings: &[Reading]) -> Option<Answer> {
        let name = |vni| &self.next.tenants[&vni].name;
        let is_meant = |vni: Vni| question.tenant.as_ref().is_none_or(|it| it == name(vni) || *it == vni.to_string());
        let clouds = self.clouds().filter(|&(vni, _)| is_meant(vni));
        let mut clouds: Vec<_> = clouds.map(|(vni, guest)| (self.fit(vni, guest, question), vni, guest)).collect();
        let best = clouds.iter().map(|&(fit, ..)| fit).max().filter(|&fit| fit > 0)?;
        clouds.retain(|&(fit, ..)| fit == best);
        let names = || clouds.iter().map(|&(_, vni, _)| vni).chain(self.rivals(clouds[0].1, question)).map(name);
        let ([(_, vni, guest)], 1) = (&clouds[..], names().count()) else {
            let names = join(BTreeSet::from_iter(names()), ", ");
            return Some(Err(Unclear::Other(format!(
                "the ends fit several tenants: {names} (choose one with --tenant)"
            ))));
        };

        let vni = *vni;
        let rules = match question.rules() {
            Ok(rules) => rules,
            Err(unclear) => return Some(Err(unclear)),
        };
        let mut explanation = Explanation::new(self.id, "gateway");
        if !self.next.tenants[&vni].enabled {
            explanation.end(Err(suspended("tenant", format!("tenant {}", name(vni)), "[[tenant]]")));
            return Some(Ok(explanation));
        }
        explanation.ok("tenant", format!("{}, VNI {vni}, whose tunnels end here", name(vni)));
        let (site, overlay) = guest.site.as_ref().zip(guest.next.overlay.as_ref())?;
        let own = readings.iter().filter_map(|reading| {
            let (_, far) = self.next.overlay_of(reading.path.far).filter(|(overlay, _)| overlay.site.vni == vni)?;
            Some(Reading { path: Path { far, ..reading.path }, ..*reading })
        });
        // An edge that sends to the cloud names these in the command that it gives for its gateway.
        if question.egress.is_some() || question.ttl.is_some() || !rules.is_empty() {
            let text = "its header ends here, and its rules, --egress and --ttl are left out of this answer";
            explanation.unsure("rules", text, "see whether `stitch-fwd trace --dropped` shows its packets");
        }
        if let Some(spi) = question.spi.filter(|spi| !overlay.receivers.contains_key(spi)) {
            let (text, fix) =
                (format!("none here has SPI {spi:#010x}"), "ask the sender again, and see `show tunnels`");
            explanation.end(Err(dropped("sa", DropReason::UnknownSpi, text, fix)));
            return Some(Ok(explanation));
        }
        Some(site.explain(guest, overlay, question, &own.collect::<Vec<_>>(), explanation))
    }

    /// The other tenants whose transit a question may be about. A default route fits their edges' IDs too.
    fn rivals(&self, vni: Vni, question: &Question) -> Vec<Vni> {
        let (Ok(from), Ok(to), None, None) =
            (question.from.parse(), question.to.parse(), &question.tenant, &question.vpn)
        else {
            return Vec::new();
        };
        let has = |vni, end| self.next.edges.named(vni, end).is_some();
        let is_rival = |&other: &Vni| [from, to].into_iter().any(|end| has(other, end) && !has(vni, end));
        self.next.tenants.keys().copied().filter(is_rival).collect()
    }

    /// How many of the things that the question names are known to a tenant's cloud, and not to transit.
    fn fit(&self, vni: Vni, guest: &Self, question: &Question) -> usize {
        let Some(overlay) = &guest.next.overlay else { return 0 };
        let ports = guest.next.underlay.ports();
        let is_own = |name: &&String| match name.parse::<IpAddr>() {
            Ok(address) if address == self.id => true,
            Ok(address) if let Some(edge) = self.next.edges.named(vni, address) => {
                let is_transit = question.spi.is_some_and(|spi| !overlay.receivers.contains_key(&spi));
                !is_transit && overlay.member(edge.key.id).is_some_and(|member| member.private.is_some())
            }
            Ok(address) => {
                let (ipv6, bits) = (address.is_ipv6(), Address::from(address).bits(address.is_ipv6()));
                overlay.routes.iter().any(|tables| tables[usize::from(ipv6)].find(bits).is_some())
            }
            Err(_) => {
                let mut vpns = overlay.site.vpns.iter();
                vpns.any(|vpn| vpn.name == **name || vpn.ports.iter().any(|&port| ports[port].name == **name))
            }
        };
        [&question.from, &question.to].into_iter().chain(&question.vpn).filter(is_own).count()
    }
}
