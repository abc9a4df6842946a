//! Which packets a tap wants. A packet must meet every option that is given, and any one of an option's values.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use stitch_shared::id::{NodeId, Vni, VpnId};
use stitch_shared::state::{EdgeKey, Key};

use super::record::{Record, Step};
use crate::decode::{Ip, Layer, Layers};
use crate::drop::DropReason;
use crate::tables::Tables;
use crate::wire::geneve::Header;

// A doc comment here would replace the command's own help.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::Args)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Filter (all options must match, and any of an option's values)")]
#[allow(missing_docs)]
pub struct Filter {
    /// It comes or leaves by this port
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    port: Vec<String>,
    /// Any of its IP headers has this source
    #[arg(long, value_name = "PREFIX", value_delimiter = ',', value_parser = prefix)]
    from: Vec<IpNet>,
    /// Any of its IP headers has this destination
    #[arg(long, value_name = "PREFIX", value_delimiter = ',', value_parser = prefix)]
    to: Vec<IpNet>,
    /// Its header on the WAN has this source or destination
    #[arg(long, value_name = "PREFIX", value_delimiter = ',', value_parser = prefix)]
    outer: Vec<IpNet>,
    /// The client's packet has this source or destination
    #[arg(long, value_name = "PREFIX", value_delimiter = ',', value_parser = prefix)]
    inner: Vec<IpNet>,
    /// It has this tenant's VNI, or is in one of its VPNs on a gateway
    #[arg(long, value_name = "NAME|VNI", value_delimiter = ',')]
    tenant: Vec<String>,
    /// It is routed in this VPN
    #[arg(long, value_name = "NAME|ID", value_delimiter = ',')]
    vpn: Vec<String>,
    /// It is from or for this edge
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    edge: Vec<NodeId>,
    /// Its ESP or AH has this SPI, in decimal or after 0x
    #[arg(long, value_delimiter = ',', value_parser = spi)]
    spi: Vec<u32>,
    /// It has a header of this kind, or its innermost IP header has this protocol: a number, or tcp, udp, icmp, esp,
    /// ah, geneve, gre, mpls, vxlan, arp, bgp, ike, stun or probe
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = protocol)]
    protocol: Vec<Protocol>,
    /// Its innermost TCP or UDP header has this source or destination port
    #[arg(long, value_name = "NUMBER", value_delimiter = ',')]
    l4_port: Vec<u16>,
    /// It is dropped
    #[arg(long)]
    dropped: bool,
    /// It is dropped for this reason
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = reason_name)]
    reason: Vec<String>,
    /// It is not this node's own traffic, such as a probe, ARP or BGP, unless it is dropped
    #[arg(long)]
    no_local: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
enum Protocol {
    Tcp,
    Udp,
    Icmp,
    Esp,
    Ah,
    Geneve,
    Gre,
    Mpls,
    Vxlan,
    Arp,
    Bgp,
    Ike,
    Stun,
    #[value(alias = "bfd")]
    Probe,
    #[value(skip)]
    Number(u8),
}

fn prefix(text: &str) -> Result<IpNet, String> {
    let parsed = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
    parsed.ok_or_else(|| "give an address or a prefix, such as 10.1.0.0/16".into())
}

fn spi(text: &str) -> Result<u32, String> {
    let parsed = text.strip_prefix("0x").map_or_else(|| text.parse(), |hex| u32::from_str_radix(hex, 16));
    parsed.map_err(|_| "give a 32-bit number, such as 4097 or 0x1001".into())
}

fn protocol(text: &str) -> Result<Protocol, String> {
    let parsed = text.parse().map(Protocol::Number).or_else(|_| clap::ValueEnum::from_str(text, true));
    parsed.map_err(|_| "give a number below 256, or one of the names that --help lists".into())
}

fn reason(text: &str) -> Result<DropReason, String> {
    let found = DropReason::ALL.iter().copied().find(|reason| reason.name() == text.replace('-', "_"));
    found.ok_or_else(|| unknown("drop reason", text, DropReason::ALL.iter().map(|reason| reason.name())))
}

fn reason_name(text: &str) -> Result<String, String> {
    reason(text).map(|reason| reason.name().into())
}

fn unknown<'a>(kind: &str, name: &str, known: impl Iterator<Item = &'a str>) -> String {
    const MOST_LISTED: usize = 64;
    let mut known: Vec<_> = known.collect();
    known.sort_unstable();
    match known.len() {
        0 => format!("there is no {kind} {name:?}: this node has no {kind}s"),
        1..=MOST_LISTED => format!("there is no {kind} {name:?} (use {})", known.join(", ")),
        _ => format!("there is no {kind} {name:?} (see the config)"),
    }
}

/// A filter whose names have been looked up.
pub struct Sieve {
    filter: Filter,
    ports: Vec<usize>,
    tenants: Vec<Vni>,
    vpns: Vec<(Vni, VpnId)>,
    reasons: Vec<DropReason>,
    /// The edges' IDs, and the addresses that they had when the tap was opened.
    edge_names: Vec<IpAddr>,
}

impl Filter {
    /// Whether only dropped packets can match.
    pub(super) fn wants_drops(&self) -> bool {
        self.dropped || !self.reason.is_empty()
    }

    pub(super) fn resolve(&self, tables: &Tables) -> Result<Sieve, String> {
        fn all<T>(names: &[String], find: impl Fn(&str) -> Result<T, String>) -> Result<Vec<T>, String> {
            names.iter().map(|name| find(name)).collect()
        }
        let ports = || tables.underlay.ports().iter().map(|port| &*port.name);
        let port = |name: &str| ports().position(|own| own == name).ok_or_else(|| unknown("port", name, ports()));
        // A number need not be any tenant's, since packets with a wrong VNI are worth looking for.
        let tenant = |name: &str| {
            let named = tables.tenants.iter().find(|(_, tenant)| tenant.name == name).map(|(&vni, _)| vni);
            let found = named.or_else(|| name.parse::<u32>().ok()?.try_into().ok());
            found.ok_or_else(|| unknown("tenant", name, tables.tenants.values().map(|tenant| &*tenant.name)))
        };
        let vpns = || tables.overlays().flat_map(|it| it.site.vpns.iter().map(|vpn| (it.site.vni, vpn)));
        // On a gateway, two tenants may have one ID.
        let vpn = |name: &str| {
            let named = vpns().filter(|(_, vpn)| vpn.name == name || vpn.id.to_string() == name);
            let found = Some(Vec::from_iter(named.map(|(tenant, vpn)| (tenant, vpn.id)))).filter(|it| !it.is_empty());
            found.ok_or_else(|| unknown("VPN", name, vpns().map(|(_, vpn)| &*vpn.name)))
        };
        let keys = tables.tenants.keys().flat_map(|&tenant| self.edge.iter().map(move |&id| EdgeKey { tenant, id }));
        let locators = keys.filter_map(|key| tables.edges.get(key)).flat_map(|edge| &edge.locators);
        Ok(Sieve {
            filter: self.clone(),
            ports: all(&self.port, port)?,
            tenants: all(&self.tenant, tenant)?,
            vpns: all(&self.vpn, vpn)?.concat(),
            reasons: all(&self.reason, reason)?,
            edge_names: locators.map(|locator| locator.address).chain(self.edge.iter().copied()).collect(),
        })
    }
}

fn allows<T>(listed: &[T], matches: impl FnMut(&T) -> bool) -> bool {
    listed.is_empty() || listed.iter().any(matches)
}

impl Sieve {
    pub fn has_port(&self, port: usize) -> bool {
        allows(&self.ports, |&own| own == port)
    }

    /// The cheap tests come first.
    pub fn passes(&self, record: &Record, tables: &Tables) -> bool {
        let (filter, dropped) = (&self.filter, record.dropped());
        let layers = || record.views(tables).into_iter().flatten().flatten();
        let outer = || record.views(tables).into_iter().flatten().flat_map(Layers::outer);
        let has_ip = |prefixes: &[IpNet], test: fn(&Ip<'_>, &IpNet) -> bool| {
            allows(prefixes, |prefix| layers().any(|layer| matches!(layer, Layer::Ip(ip) if test(&ip, prefix))))
        };
        fn has_end(ip: &Ip<'_>, prefix: &IpNet) -> bool {
            ip.addresses.iter().any(|address| prefix.contains(address))
        }
        let is_in =
            |id: &(Vni, VpnId)| record.steps.iter().any(|step| matches!(step, Step::Route { vpn, .. } if vpn == id));
        let has_vni = |&own: &Vni| {
            record.steps.contains(&Step::Cloud(own))
                || outer().any(|it| matches!(it, Layer::Geneve { vni, .. } if vni == own))
        };
        let has_spi =
            |&own: &u32| layers().any(|it| matches!(it, Layer::Esp { spi, .. } | Layer::Ah { spi, .. } if spi == own));

        (!filter.dropped || dropped.is_some())
            && allows(&self.reasons, |&reason| dropped == Some(reason))
            && !(filter.no_local && record.is_local())
            && (self.has_port(record.port) || record.exit().is_some_and(|port| self.has_port(port)))
            && allows(&self.vpns, is_in)
            && allows(&self.tenants, has_vni)
            && has_ip(&filter.from, |ip, prefix| prefix.contains(&ip.addresses[0]))
            && has_ip(&filter.to, |ip, prefix| prefix.contains(&ip.addresses[1]))
            && has_ip(&filter.outer, |ip, prefix| !ip.is_inner && has_end(ip, prefix))
            && has_ip(&filter.inner, |ip, prefix| ip.is_inner && has_end(ip, prefix))
            && allows(&filter.spi, has_spi)
            && allows(&filter.protocol, |protocol| protocol.is_in(record, tables))
            && allows(&filter.l4_port, |port| innermost(record, tables).1.is_some_and(|ports| ports.contains(port)))
            && (filter.edge.is_empty() || self.concerns_edge(record, outer()))
    }

    fn concerns_edge<'a>(&self, record: &Record, mut outer: impl Iterator<Item = Layer<'a>>) -> bool {
        let is_named = |name: &IpAddr| self.edge_names.contains(name);
        let is_found = record.steps.iter().any(|step| match step {
            Step::Admit(Key::Edge(EdgeKey { id, .. }) | Key::Peer(id))
            | Step::Steer { endpoint: Some(id), .. }
            | Step::Sa(id)
            | Step::Route { edge: Some(id), .. } => self.filter.edge.contains(id),
            _ => false,
        });
        // Edges may share a NAT, so an address counts only where nothing tells better whose packet it is.
        let is_nobodys = record.steps.is_empty();
        is_found
            || outer.any(|layer| match layer {
                Layer::Ip(ip) => is_nobodys && ip.addresses.iter().any(is_named),
                Layer::Geneve { header, .. } => Header::parse(header)
                    .is_ok_and(|Header { repr, .. }| repr.originator.iter().chain([&repr.endpoint]).any(is_named)),
                _ => false,
            })
    }
}

/// The protocol and the ports of the client's packet, or of the tunnel's where that cannot be seen into.
fn innermost(record: &Record, tables: &Tables) -> (Option<u8>, Option<[u16; 2]>) {
    let layers = record.views(tables).into_iter().flatten().take(1).flatten();
    layers.fold((None, None), |found, layer| match layer {
        Layer::Ip(ip) => (Some(ip.protocol), None),
        Layer::Tcp { ports, .. } | Layer::Udp { ports } => (found.0, Some(ports)),
        _ => found,
    })
}

impl Protocol {
    fn is_in(self, record: &Record, tables: &Tables) -> bool {
        let is_innermost = |numbers: &[u8]| innermost(record, tables).0.is_some_and(|own| numbers.contains(&own));
        let kind = |layer| match layer {
            Layer::Esp { .. } => Some(Self::Esp),
            Layer::Ah { .. } => Some(Self::Ah),
            Layer::Geneve { .. } => Some(Self::Geneve),
            Layer::Gre { .. } => Some(Self::Gre),
            Layer::Mpls { .. } => Some(Self::Mpls),
            Layer::Vxlan { .. } => Some(Self::Vxlan),
            Layer::Arp { .. } => Some(Self::Arp),
            Layer::Tcp { ports: [179, _] | [_, 179], .. } => Some(Self::Bgp),
            Layer::Ike => Some(Self::Ike),
            Layer::Stun { .. } => Some(Self::Stun),
            Layer::Probe(_) => Some(Self::Probe),
            _ => None,
        };
        match self {
            Self::Tcp => is_innermost(&[6]),
            Self::Udp => is_innermost(&[17]),
            Self::Icmp => is_innermost(&[1, 58]),
            Self::Number(number) => is_innermost(&[number]),
            _ => record.views(tables).into_iter().flatten().flatten().any(|layer| kind(layer) == Some(self)),
        }
    }
}
