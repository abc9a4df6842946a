//! The forwarder's part of `explain`. Every verdict is that of the function which decides for real packets, called on
//! the tables as they are. The code here only puts verdicts into words, and finds the entry that is to blame.

mod cloud;
mod gateway;
pub mod journey;

use std::net::IpAddr;

use stitch_shared::config::Steering;
use stitch_shared::explain::{Answer, Explanation, Missing, Question};

pub use self::gateway::suspended;
use super::Writer;
use crate::MILLISECOND;
use crate::drop::DropReason;
use crate::probe::Reading;
use crate::tables::Credentials;
use crate::tables::underlay::Hop;

impl Writer {
    /// The way that traffic takes through this node, or the first thing that it lacks. `readings` are the prober's.
    pub fn explain(&self, question: &Question, readings: &[Reading]) -> Answer {
        if let Some(answer) = self.explain_cloud(question, readings) {
            return answer;
        }
        let role = if self.site.is_some() { "edge" } else { "gateway" };
        question.check_for(role)?;
        let explanation = Explanation::new(self.id, role);
        match self.site.as_ref().zip(self.next.overlay.as_ref()) {
            Some((site, overlay)) => site.explain(self, overlay, question, readings, explanation),
            None => gateway::explain(self, question, readings, explanation),
        }
    }

    /// The last step of a packet that leaves by `hop`.
    pub(super) fn explain_hop(&self, hop: Hop, explanation: &mut Explanation) -> Result<(), Missing> {
        self.explain_port(hop.port)?;
        self.explain_neighbor(hop.port, hop.neighbor, explanation);
        Ok(())
    }

    pub(super) fn explain_port(&self, port: usize) -> Result<(), Missing> {
        let text = || format!("the link of port {} is down", self.next.underlay.ports()[port].name);
        if self.ports_up[port] { Ok(()) } else { Err(Missing::new("port", text(), "check its cable and the far end")) }
    }

    /// A neighbour is looked for only when a packet needs it, so one that is not known may yet be there.
    pub(super) fn explain_neighbor(&self, port: usize, neighbor: IpAddr, explanation: &mut Explanation) {
        let name = &self.next.underlay.ports()[port].name;
        match self.next.underlay.neighbor(port, neighbor) {
            Some(mac) => explanation.ok("next hop", format!("{neighbor} at {mac}, on port {name}")),
            None => explanation.unsure(
                "next hop",
                format!("the Ethernet address of {neighbor} on port {name} is not known"),
                format!("send some traffic and ask again; if it stays so, {neighbor} does not answer ARP or ND"),
            ),
        }
    }
}

/// What is missing where this node drops the packets for `reason`.
pub fn dropped(stage: &str, reason: DropReason, text: impl Into<String>, fix: impl Into<String>) -> Missing {
    Missing::new(stage, text, fix).counted_as(reason.name())
}

/// How packets to and from a neighbour are authenticated.
pub fn authentication(credentials: &Credentials) -> String {
    match credentials.mode() {
        "none" => "no MAC, by its address alone".into(),
        "derived" => "a MAC on each packet, with a derived key".into(),
        mode @ ("ah" | "esp-null") => format!("{mode} around GENEVE, with configured SAs"),
        mode => format!("{mode} MACs, with a configured key"),
    }
}

/// What the probes have measured, behind a comma.
pub fn quality(reading: Option<&Reading>) -> String {
    let words = |(loss, delay, _): (f64, u64, u64)| {
        format!(", {:.1}% loss, {:.1} ms", loss * 100.0, delay as f64 / MILLISECOND as f64)
    };
    reading.and_then(|reading| reading.quality).map(words).unwrap_or_default()
}

fn usual_ttl() -> u8 {
    Steering::default().ttl
}
