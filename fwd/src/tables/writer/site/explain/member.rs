//! What only a gateway's cloud has to say of an edge: whether it is suspended, and its cleartext if it is private.

use stitch_shared::explain::Missing;
use stitch_shared::id::NodeId;

use super::Walk;
use crate::drop::DropReason;
use crate::tables::overlay::PrivateWay;
use crate::tables::writer::explain::{dropped, suspended};

impl Walk<'_> {
    pub fn enabled(&self, id: NodeId) -> Result<(), Missing> {
        let is_suspended = self.overlay.member(id).is_some_and(|member| !member.enabled);
        if is_suspended { Err(suspended("edge", format!("edge {id}"), "[[edge]]")) } else { Ok(()) }
    }

    /// Whether the edge is private. If so, this has told of its packets.
    pub fn receive_private(&mut self, id: NodeId) -> Result<bool, Missing> {
        let Some(private) = self.overlay.member(id).and_then(|member| member.private) else { return Ok(false) };
        if private.vpn != self.vpn_id() {
            let text = format!("the cleartext of edge {id} belongs to another VPN");
            return Err(dropped("vpn", DropReason::WrongVpn, text, "change vpn in its [[edge]]"));
        }
        self.writer.explain_port(private.port.into())?;
        self.explanation.ok("path", format!("private, in clear, on port {}", self.port_name(private.port.into())));
        Ok(true)
    }

    /// Why nothing can be sent to the edge, if it is private.
    pub fn strands_private(&self, id: NodeId, reason: DropReason) -> Option<Missing> {
        let private = self.overlay.member(id)?.private?;
        let port = self.port_name(private.port.into());
        Some(self.writer.explain_port(private.port.into()).err().unwrap_or_else(|| {
            let text =
                format!("edge {id} is private, and its cleartext cannot leave by port {port}: {}", reason.cause());
            dropped("path", reason, text, format!("give port {port} a route to it, and keep its routes in its own VPN"))
        }))
    }

    /// A packet leaves by `way`, for the one of `edges` that it belongs to.
    pub fn send_private(&mut self, edges: &[(NodeId, u32)], way: &PrivateWay) -> Result<(), Missing> {
        let is_its =
            |&&(_, reach): &&_| self.overlay.private_way(reach, self.vpn).is_some_and(|it| std::ptr::eq(it, way));
        let (port, id) = (usize::from(way.outfits[0].port), edges.iter().find(is_its).map(|&(id, _)| id));
        id.map_or(Ok(()), |id| self.enabled(id))?;
        self.writer.explain_port(port)?;
        let text = format!("private, in clear, on port {}; packets of up to {} octets", self.port_name(port), way.mtu);
        self.explanation.ok("path", text);
        way.awaited.inspect(|&neighbor| self.writer.explain_neighbor(port, neighbor, &mut self.explanation));
        self.explanation.path.extend(id);
        Ok(())
    }
}
