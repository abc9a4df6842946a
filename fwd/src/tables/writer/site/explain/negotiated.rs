//! The steps between this edge and a peer whose SAs come from IKE.

use std::collections::BTreeSet;
use std::sync::Arc;

use stitch_shared::explain::{Missing, join};
use stitch_shared::id::NodeId;

use super::Walk;
use crate::drop::DropReason;
use crate::edge::Forecast;
use crate::ike::{Negotiated, Scope, Sending};
use crate::tables::writer::explain::dropped;
use crate::wire::ip::Ip;

impl<'a> Walk<'a> {
    fn negotiated(&self, id: NodeId) -> Option<&'a Negotiated> {
        self.site.peers.get(&id)?.negotiated.as_ref()
    }

    /// A packet comes from another edge, of either kind. It is given if it is a real one between two hosts.
    pub fn receive_from(&mut self, id: NodeId, packet: Option<(&Ip, &[u8])>) -> Result<(), Missing> {
        let Some(Negotiated { receiving, .. }) = self.negotiated(id) else { return self.receive(id) };
        self.explanation.path.push(id);
        self.enabled(id)?;
        receiving.first().ok_or_else(|| no_sa(id, DropReason::UnknownSpi))?;
        let holding = receiving.iter().find(|(_, scope)| packet.is_none_or(|(ip, frame)| scope.holds(ip, frame)));
        let (sa, scope) = holding.ok_or_else(|| outside(id, receiving.iter().map(|(_, scope)| scope)))?;
        self.explanation.ok("sa", format!("SPI {:#010x} in, {}", sa.spi, terms(scope)));
        self.sole_vpn(id)
    }

    /// Nothing inside the SA names a VPN, so the peer must be in this one alone.
    fn sole_vpn(&self, id: NodeId) -> Result<(), Missing> {
        let only = self.member(id, DropReason::WrongVpn)?.membership(&self.overlay.site).only;
        let text = format!("routes of several VPNs lead to edge {id}, and an SA from IKE carries only one");
        let fix = "give its [[ike]] an ID that no edge in BGP has";
        only.map(drop).ok_or_else(|| dropped("vpn", DropReason::WrongVpn, text, fix))
    }

    /// A packet is to leave for one of these edges, if that is a peer of this kind.
    pub fn send_negotiated(
        &mut self,
        edges: &[(NodeId, u32)],
        forecast: &Forecast<'_>,
        is_real: bool,
    ) -> Option<Result<(), Missing>> {
        let &(id, _) = edges.first()?;
        let sending = &self.negotiated(id)?.sending;
        matches!(forecast, Forecast::Tunnel(_) | Forecast::Drop(_))
            .then(|| self.send_on(id, sending, forecast, is_real))
    }

    fn send_on(&mut self, id: NodeId, all: &[Sending], forecast: &Forecast<'_>, is_real: bool) -> Result<(), Missing> {
        self.enabled(id)?;
        let is_chosen = |it: &&Sending| matches!(forecast, Forecast::Tunnel(way) if Arc::ptr_eq(&way.sa, &it.0));
        let (sa, scope, [_, to]) =
            all.iter().find(is_chosen).or(all.first()).ok_or_else(|| no_sa(id, DropReason::NoSa))?;
        self.sole_vpn(id)?;
        let port = match *forecast {
            Forecast::Tunnel(way) => Some(way.outfit.port.into()),
            Forecast::Drop(DropReason::OutsideSelectors) if is_real => {
                return Err(outside(id, all.iter().map(|(_, scope, _)| scope)));
            }
            Forecast::Drop(reason) if reason != DropReason::OutsideSelectors => {
                let fix = "give it a route from the port with the SA's address, and let the policy use direct paths";
                return Err(dropped("path", reason, format!("there is none to {}", to.ip()), fix));
            }
            _ => None,
        };
        self.explanation.ok("sa", format!("SPI {:#010x} out to edge {id}, {}", sa.spi, terms(scope)));
        self.explanation.note("path", format!("direct to {}; IKE watches it, and no probe does", to.ip()));
        self.explanation.path.push(id);
        let hop = self.writer.next.underlay.hop_by(port, to.ip());
        hop.map_or(Ok(()), |hop| self.writer.explain_hop(hop, &mut self.explanation))
    }
}

fn selectors(scope: &Scope) -> String {
    join(scope.selectors.iter().map(ToString::to_string), ", ")
}

fn terms(scope: &Scope) -> String {
    format!("from IKE, for {}; {} packets so far", selectors(scope), scope.usage.get()[0])
}

fn no_sa(id: NodeId, reason: DropReason) -> Missing {
    dropped(
        "sa",
        reason,
        format!("IKE has given none with edge {id}"),
        "see `stitch-fwd show ike` and `swanctl --list-sas`",
    )
}

fn outside<'a>(id: NodeId, scopes: impl Iterator<Item = &'a Arc<Scope>>) -> Missing {
    let all = BTreeSet::from_iter(scopes.map(|scope| selectors(scope)));
    let text = format!("what is agreed with edge {id} is only for {}", join(all.into_iter(), ", "));
    dropped("sa", DropReason::OutsideSelectors, text, "widen local_ts and remote_ts at both ends")
}
