//! A packet's whole way across the backbone. Each gateway's own choice is made in turn, from where that one stands.

use std::collections::BTreeMap;

use stitch_shared::config::Transit;
use stitch_shared::explain::{Lack, Missing, join};
use stitch_shared::id::NodeId;
use stitch_shared::state::Gateway;

use crate::datapath::Bearing;
use crate::drop::DropReason;
use crate::tables::backbone::{Backbone, Step};
use crate::wire::geneve::{Repr, Rule};

/// Where the endpoint is.
#[derive(Clone, Copy)]
pub struct Goal<'a> {
    /// Its gateways, the most preferred first.
    pub gateways: &'a [NodeId],
    /// A gateway that knows for itself whether the endpoint is attached to it.
    pub witness: Option<(NodeId, bool)>,
}

pub struct Journey {
    /// Each gateway, with the header as it arrives there. There is at least one.
    pub stops: Vec<(NodeId, Repr)>,
    /// Why the last of them drops the packet, if it does.
    pub end: Result<(), DropReason>,
}

impl Journey {
    /// Follows the packet that an edge gives to `ingress`. The TTL bounds it.
    pub fn new(map: &BTreeMap<NodeId, Gateway>, ingress: NodeId, repr: Repr, goal: Goal<'_>, spi: u32) -> Self {
        let (mut stops, mut next) = (Vec::new(), (ingress, repr));
        loop {
            let (at, mut repr) = next;
            stops.push((at, repr.clone()));
            let Some(ttl) = repr.ttl.checked_sub(1) else { return Self { stops, end: Err(DropReason::TtlExpired) } };
            let backbone = Backbone::new(map.get(&at).unwrap_or(&Gateway::new(at)), map);
            for rule in repr.rules.iter_mut().filter(|rule| rule.include) {
                rule.visited |= backbone.is_here(rule.transit);
            }
            let attached = goal.witness.filter(|&(id, _)| id == at).map_or(goal.gateways.contains(&at), |it| it.1);
            let bearing = Bearing { backbone: &backbone, repr: &repr, spi, attached, gateways: goal.gateways };
            next = match bearing.step(&repr.rules) {
                Ok(Step::Arrived) => return Self { stops, end: Ok(()) },
                Ok(Step::Via(_)) if ttl == 0 => return Self { stops, end: Err(DropReason::TtlExpired) },
                Ok(Step::Via(gateway)) => (gateway, Repr { ttl, ..repr }),
                Err(reason) => return Self { stops, end: Err(reason) },
            };
        }
    }

    pub fn gateways(&self) -> impl Iterator<Item = NodeId> {
        self.stops.iter().map(|&(id, _)| id)
    }

    /// The way in words, or what the last gateway lacks.
    pub fn tell(&self, map: &BTreeMap<NodeId, Gateway>, goal: Goal<'_>) -> Result<String, Missing> {
        let (at, repr @ Repr { endpoint, rules, .. }) = &self.stops[self.stops.len() - 1];
        let (text, fix) = match self.end {
            Ok(()) => {
                let stop = |id| match map.get(&id) {
                    Some(Gateway { draining: true, .. }) => format!("{id} (draining)"),
                    Some(Gateway { region: Some(region), .. }) => format!("{id} (region {region})"),
                    _ => id.to_string(),
                };
                let rules = if rules.is_empty() { String::new() } else { format!(", with {}", spell(rules, "")) };
                return Ok(format!("through {}{rules}", join(self.gateways().map(stop), " > ")));
            }
            Err(DropReason::NoPath) => return Err(no_path(map, *at, repr, goal)),
            Err(DropReason::TtlExpired) => {
                let (ttl, way) = (self.stops[0].1.ttl, join(self.gateways(), " > "));
                (
                    format!("a TTL of {ttl} runs out at gateway {at}, after {way}"),
                    "raise ttl in the sender's [[policy]]",
                )
            }
            Err(DropReason::TransitPolicy) => (
                format!("no way from gateway {at} to edge {endpoint} meets {}", spell(rules, "")),
                "mend the link that such a way needs, or change include to prefer and exclude to avoid",
            ),
            Err(reason) => (format!("at gateway {at}, {}", reason.cause()), "give the policy fewer include rules"),
        };
        Err(Missing::new("backbone", text, fix))
    }
}

fn no_path(map: &BTreeMap<NodeId, Gateway>, at: NodeId, repr: &Repr, goal: Goal<'_>) -> Missing {
    let (edge, wanted) = (repr.endpoint, if repr.egress.is_some() { repr.egress.as_slice() } else { goal.gateways });
    let Some(&first) = wanted.first() else {
        let text = format!("edge {edge} names no gateway, and has no address at gateway {at}");
        return Missing::new("egress", text, "give that edge a WAN address or a [[gateway]]")
            .for_want_of(Lack::Node(Some(repr.vni), edge));
    };
    let list = join(wanted, " or ");
    if wanted.iter().all(|id| !map.contains_key(id)) {
        let text = format!("traffic for edge {edge} leaves the backbone at {list}, and no such gateway is known");
        let fix = "start that gateway, or correct its ID in the edge's config";
        return Missing::new("egress", text, fix).for_want_of(Lack::Node(None, first));
    }
    let text = format!("no working links lead from gateway {at} to {list}, the way out to edge {edge}");
    Missing::new("backbone", text, "`stitch-fwd show bfd` on those gateways tells which link is down")
}

/// The rules as a policy spells them, or with `--` as the command does.
pub fn spell(rules: &[Rule], dashes: &str) -> String {
    let spell = |rule: &Rule| {
        let key = [["avoid", "exclude"], ["prefer", "include"]][usize::from(rule.include)][usize::from(rule.mandatory)];
        match rule.transit {
            Transit::Region(region) => format!("{dashes}{key} {region}"),
            Transit::Gateway(id) => format!("{dashes}{key} {id}"),
        }
    };
    join(rules.iter().map(spell), if dashes.is_empty() { ", " } else { " " })
}

/// Where and how to ask a gateway about the same packet.
pub fn ask_gateway(gateway: NodeId, from: NodeId, repr: &Repr, spi: Option<u32>) -> String {
    let mut words =
        vec![format!("on gateway {gateway}, stitch-fwd explain {from} {} --tenant {}", repr.endpoint, repr.vni)];
    words.extend((!repr.rules.is_empty()).then(|| spell(&repr.rules, "--")));
    words.extend(repr.egress.map(|egress| format!("--egress {egress}")));
    words.extend((repr.ttl != super::usual_ttl()).then(|| format!("--ttl {}", repr.ttl)));
    words.extend(spi.map(|spi| format!("--spi {spi:#010x}")));
    words.join(" ")
}
