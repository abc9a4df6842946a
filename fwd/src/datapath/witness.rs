//! Tells a trace what the stages made of a packet. They leave enough behind, so none of them knows of traces.

use super::flow::Check;
use super::{Fate, Pipeline, admit};
use crate::decode::{Layer, Layers};
use crate::drop::DropReason;
use crate::tables::Tables;
use crate::tap::Step;
use crate::wire::geneve::Header;
use crate::wire::outer::Outer;

impl Pipeline {
    /// The steps of frame `index` of the last burst, which `arrived` like this.
    pub(crate) fn steps(&self, index: usize, arrived: &[u8], tables: &Tables) -> [Option<Step>; 5] {
        let packet = &self.packets[index];
        let flow = packet.authentic.then(|| &self.cache[packet.slot]);
        let (plan, way) = (flow.and_then(|flow| flow.verdict.as_ref().ok()), flow.and_then(|flow| flow.way));
        let mode = flow.map(|flow| match flow.check {
            _ if packet.jacket != 0 => "AH or ESP-NULL",
            Check::Trusted => "none",
            Check::Same(_) => "header",
            Check::Kernel(_) | Check::Portable => "packet",
        });
        let is_from_lan = tables.underlay.ports()[usize::from(packet.port)].is_lan;
        let is_refused = matches!(packet.fate, Some(Fate::Drop(DropReason::Replayed | DropReason::WindowLimit)));
        [
            plan.map(|plan| Step::Admit(plan.window_key.sender))
                .or_else(|| sender(arrived, tables).filter(|_| !is_from_lan)),
            mode.map(Step::Authenticate),
            way.map(|way| Step::Steer { endpoint: plan.map(|plan| plan.window_key.endpoint), to: way.to }),
            way.and_then(|way| way.hop.ok()).map(Step::Underlay),
            plan.filter(|plan| plan.window.is_some() && !is_refused).map(|_| Step::Replay),
        ]
    }
}

/// Who sent a packet that has no plan to say so.
fn sender(arrived: &[u8], tables: &Tables) -> Option<Step> {
    let mut outer = Outer::default();
    for layer in Layers::of_frame(arrived, false) {
        match layer {
            Layer::Ip(ip) => outer.source = ip.addresses[0].into(),
            Layer::Udp { ports } => outer.source_port = ports[0],
            Layer::Geneve { header, .. } => {
                return Some(Step::Admit(admit::sender(tables, &outer, &Header::parse(header).ok()?.repr).ok()?.key()));
            }
            _ => {}
        }
    }
    None
}
