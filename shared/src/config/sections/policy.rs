//! `[[policy]]`.

use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;
use toml::de::DeValue;

use super::{port, route, vpn};
use crate::config::error::{Problem, quote};
use crate::config::section::{Schema, Section};
use crate::config::value::{self, choice, duration, number};
use crate::config::{Class, Config, PathKind, Policy, Selector, Steering, Transit, TransitRule, Vpn};
use crate::id::NodeId;
use crate::state::MAX_LOCATORS;

pub const POLICY: Schema = Schema {
    form: "[[policy]]",
    keys: &[
        "name",
        "vpn",
        "source",
        "destination",
        "dscp",
        "protocol",
        "port",
        "path",
        "out",
        "class",
        "share",
        "egress",
        "ttl",
        "include",
        "exclude",
        "prefer",
        "avoid",
    ],
    named_by: Some("name"),
};
pub const CLASS: Schema = Schema {
    form: "class = { loss = \"1%\", delay = \"150 ms\", jitter = \"30 ms\" }",
    keys: &["loss", "delay", "jitter"],
    named_by: None,
};

/// Each packet is held against the policies in turn, and each path has headers ready for each policy.
const MAX_POLICIES: usize = 64;
const MAX_VALUES: usize = 64;
/// What a GENEVE option has left beside an IPv6 Endpoint and a MAC of 16 octets, in words.
const ROOM: usize = 31 - 6 - 5;

const KINDS: &[(&str, PathKind)] =
    &[("backbone", PathKind::Backbone), ("direct", PathKind::Direct), ("trusted", PathKind::Trusted)];
const PROTOCOLS: &[(&str, u8)] =
    &[("icmp", 1), ("tcp", 6), ("udp", 17), ("gre", 47), ("esp", 50), ("icmpv6", 58), ("sctp", 132)];
const WITH_PORTS: [u8; 3] = [6, 17, 132];
/// The key, whether it includes, and whether it is mandatory.
const RULES: [(&str, bool, bool); 4] =
    [("include", true, true), ("exclude", false, true), ("prefer", true, false), ("avoid", false, false)];

impl Default for Steering {
    fn default() -> Self {
        Self {
            kinds: vec![PathKind::Backbone, PathKind::Direct],
            ports: Vec::new(),
            class: Class::default(),
            share: false,
            egress: None,
            ttl: 16,
            rules: Vec::new(),
        }
    }
}

impl Selector {
    /// Reads a DSCP that a command line spells as a policy does.
    pub fn dscp(text: &str) -> Result<u8, String> {
        dscp(&DeValue::String(text.into()))
    }

    /// The same for an IP protocol.
    pub fn protocol(text: &str) -> Result<u8, String> {
        protocol(&DeValue::String(text.into()))
    }
}

impl std::str::FromStr for Transit {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        transit(&DeValue::String(text.into()))
    }
}

pub fn policies(root: &Section, config: &Config, vpns: &[Vpn]) -> Result<Vec<Policy>, Problem> {
    let mut names = Vec::new();
    root.entries("policy", &POLICY, MAX_POLICIES, |policy| {
        let name = policy.required("name", "\"voice\"", value::name)?;
        if name == "default" || names.contains(&name) {
            return Err(policy.problem("name", "is taken (choose another)"));
        }
        names.push(name.clone());
        Ok(Policy { name, selector: selector(policy, vpns)?, steering: steering(policy, config)? })
    })
}

fn selector(policy: &Section, vpns: &[Vpn]) -> Result<Selector, Problem> {
    let selector = Selector {
        vpns: policy.filled_list("vpn", vpn::MAX_VPNS, vpn::named(vpns))?.unwrap_or_default(),
        sources: policy.filled_list("source", MAX_VALUES, route::prefix)?.unwrap_or_default(),
        destinations: policy.filled_list("destination", MAX_VALUES, route::prefix)?.unwrap_or_default(),
        dscps: policy.filled_list("dscp", MAX_VALUES, dscp)?.unwrap_or_default(),
        protocols: policy.filled_list("protocol", MAX_VALUES, protocol)?.unwrap_or_default(),
        ports: policy.filled_list("port", MAX_VALUES, port_range)?.unwrap_or_default(),
    };
    let Selector { sources, destinations, protocols, ports, .. } = &selector;
    if !ports.is_empty() && !protocols.is_empty() && !protocols.iter().any(|it| WITH_PORTS.contains(it)) {
        return Err(policy.problem("port", "can match only TCP, UDP and SCTP (remove it, or add one to protocol)"));
    }
    let alike = |a: &IpNet| destinations.iter().any(|b| a.addr().is_ipv4() == b.addr().is_ipv4());
    if !sources.is_empty() && !destinations.is_empty() && !sources.iter().any(alike) {
        return Err(policy.problem("destination", "has no IP version in common with source (check both)"));
    }
    Ok(selector)
}

fn steering(policy: &Section, config: &Config) -> Result<Steering, Problem> {
    let (defaults, egress) = (Steering::usual(config), policy.optional("egress", value::node_id)?);
    let words = |id: NodeId| if id.is_ipv4() { 3 } else { 6 };
    let (mut rules, mut used) = (Vec::new(), words(config.node.id) + egress.map_or(0, words));
    for (key, include, mandatory) in RULES {
        for transit in policy.list(key, ROOM, transit)?.unwrap_or_default() {
            used += if matches!(transit, Transit::Gateway(NodeId::V6(_))) { 5 } else { 2 };
            if used > ROOM {
                return Err(policy.problem(key, "makes the rules too long for a GENEVE option (name regions instead)"));
            }
            if rules.iter().any(|rule: &TransitRule| rule.transit == transit) {
                return Err(policy.problem(key, "names what another rule of this policy does (keep one)"));
            }
            if mandatory && !include && Some(transit) == egress.map(Transit::Gateway) {
                return Err(policy.problem(key, "names the egress, so no path could pass (remove one of the two)"));
            }
            rules.push(TransitRule { include, mandatory, transit });
        }
    }
    // A direct path would pass by what these insist on.
    let insists = egress.is_some() || rules.iter().any(|rule| rule.mandatory);
    let usual = if insists { vec![PathKind::Backbone] } else { defaults.kinds };
    let kinds = policy.filled_list("path", KINDS.len(), choice(KINDS))?.unwrap_or(usual);
    let mut for_gateways = ["egress", "ttl"].into_iter().chain(RULES.map(|(key, ..)| key));
    if let Some(key) = for_gateways.find(|key| !kinds.contains(&PathKind::Backbone) && policy.has(key)) {
        return Err(policy.problem(key, "has no effect on a direct path (remove it, or add \"backbone\" to path)"));
    }
    Ok(Steering {
        kinds,
        ports: policy.filled_list("out", MAX_LOCATORS, port::wan_named(&config.ports))?.unwrap_or_default(),
        class: policy.table("class", &CLASS)?.as_ref().map(class).transpose()?.unwrap_or_default(),
        share: policy.optional("share", value::boolean)?.unwrap_or(defaults.share),
        egress,
        ttl: policy.optional("ttl", number(1..=u8::MAX))?.unwrap_or(defaults.ttl),
        rules,
    })
}

fn class(section: &Section) -> Result<Class, Problem> {
    let time = |key| section.optional(key, duration(Duration::from_millis(1)));
    Ok(Class { loss: section.optional("loss", percentage)?, delay: time("delay")?, jitter: time("jitter")? })
}

/// In parts per million. The sign is required, since 0.5 could be half or half a percent.
fn percentage(value: &DeValue) -> Result<u32, String> {
    let text = value::numeral(value)?;
    let percent = text.strip_suffix('%').and_then(|number| number.trim().parse::<f64>().ok());
    let ppm = percent.filter(|percent| (0.0..=100.0).contains(percent)).map(|percent| (percent * 1e4).round() as u32);
    ppm.ok_or_else(|| format!("{} is not a percentage (write it like \"1.5%\")", quote(&text)))
}

/// A region's number, or a gateway's ID.
fn transit(value: &DeValue) -> Result<Transit, String> {
    match number(0..=u32::MAX)(value) {
        Err(_) if value.is_str() => value::node_id(value).map(Transit::Gateway),
        region => region.map(Transit::Region),
    }
}

fn protocol(value: &DeValue) -> Result<u8, String> {
    number(0..=u8::MAX)(value).or_else(|_| choice(PROTOCOLS)(value))
}

/// A number, or a name of RFC 2474, RFC 2597 or RFC 3246.
fn dscp(value: &DeValue) -> Result<u8, String> {
    let text = value::numeral(value)?.to_ascii_lowercase();
    match *text.as_bytes() {
        [b'e', b'f'] => Ok(46),
        [b'c', b's', class @ b'0'..=b'7'] => Ok((class - b'0') << 3),
        [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => Ok((class - b'0') << 3 | (drop - b'0') << 1),
        _ => number(0..=63)(value)
            .map_err(|_| format!("{} is not a DSCP (use 0 to 63, or a name like \"ef\" or \"af41\")", quote(&text))),
    }
}

fn port_range(value: &DeValue) -> Result<RangeInclusive<u16>, String> {
    let text = value::numeral(value)?;
    let (first, last) = text.split_once('-').unwrap_or((&text, &text));
    let range = first.trim().parse().ok().zip(last.trim().parse().ok()).map(|(first, last)| first..=last);
    let cause = || format!("{} is not a port or a range (write it like 443 or \"5060-5061\")", quote(&text));
    range.filter(|range| !range.is_empty()).ok_or_else(cause)
}
