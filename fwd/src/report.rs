//! The counters of all workers, added up: what `replay` and `show counters` print.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use stitch_shared::table::Table;

use crate::drop::DropReason;
use crate::stats::{Counter, PortStats, TenantStats, WorkerStats};
use crate::tables::Tables;
use crate::tables::overlay::{Side, Vpn};

/// The whole report. `received` is the sum of `forwarded`, `to_host` and `dropped`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    /// Packets that came in.
    pub received: u64,
    /// Tunnel packets that were sent on.
    pub forwarded: u64,
    /// Packets that were for this node itself: its twins, or its probes.
    pub to_host: u64,
    /// Packets dropped, for each reason that occurred.
    pub dropped: BTreeMap<String, u64>,
    /// ICMP errors sent.
    pub icmp_errors: u64,
    /// Packets whose flow was cached.
    pub cache_hits: u64,
    /// Packets whose flow was not.
    pub cache_misses: u64,
    ports: Vec<PortRow>,
    tenants: Vec<TenantRow>,
    vpns: Vec<TenantRow>,
    /// For each VPN of an edge that has a trusted port.
    #[serde(default)]
    cleartext: Vec<ClearRow>,
}

#[derive(Debug, Serialize, Deserialize)]
struct PortRow {
    name: String,
    received: u64,
    received_bytes: u64,
    forwarded: u64,
    forwarded_bytes: u64,
    to_host: u64,
    from_host: u64,
    dropped: u64,
    icmp_errors: u64,
}

#[derive(Debug, Serialize, Deserialize)]
struct TenantRow {
    name: String,
    forwarded: u64,
    forwarded_bytes: u64,
    dropped: u64,
}

#[derive(Debug, Serialize, Deserialize)]
struct ClearRow {
    vpn: String,
    sent: u64,
    received: u64,
}

impl Report {
    /// Reads the counters as they are now.
    pub fn new(tables: &Tables, workers: &[Arc<WorkerStats>]) -> Self {
        let ports = tables.underlay.ports().iter().enumerate().map(|(index, port)| {
            let sum = |pick: &dyn Fn(&PortStats) -> &Counter| {
                workers.iter().map(|worker| pick(&worker.ports[index]).get()).sum::<u64>()
            };
            PortRow {
                name: port.name.clone(),
                received: sum(&|port| &port.received.packets),
                received_bytes: sum(&|port| &port.received.bytes),
                forwarded: sum(&|port| &port.forwarded.packets),
                forwarded_bytes: sum(&|port| &port.forwarded.bytes),
                to_host: sum(&|port| &port.to_host.packets),
                from_host: sum(&|port| &port.from_host.packets),
                dropped: (0..DropReason::ALL.len()).map(|reason| sum(&|port| &port.dropped[reason].packets)).sum(),
                icmp_errors: sum(&|port| &port.icmp_errors),
            }
        });
        let ports: Vec<_> = ports.collect();
        let dropped = DropReason::ALL.iter().map(|&reason| {
            let all_ports = workers.iter().flat_map(|worker| &worker.ports);
            (reason.name().into(), all_ports.map(|port| port.dropped[reason as usize].packets.get()).sum())
        });
        let row = |name: &String, stats: &TenantStats| {
            let ([forwarded, forwarded_bytes], [dropped, _]) =
                (stats.sum(|it| &it.forwarded), stats.sum(|it| &it.dropped));
            TenantRow { name: name.clone(), forwarded, forwarded_bytes, dropped }
        };
        let vpns = tables.overlays().flat_map(|overlay| &overlay.site.vpns).map(|vpn| row(&vpn.name, &vpn.stats));
        let sites = tables.overlay.iter().map(|overlay| &overlay.site);
        let hybrid = sites.filter(|site| site.sides.iter().any(|side| matches!(side, Side::Trusted(_))));
        let cleartext = hybrid.flat_map(|site| &site.vpns).map(|Vpn { name, stats, .. }| {
            let ([sent, _], [received, _]) = (stats.sum(|it| &it.sent_in_clear), stats.sum(|it| &it.received_in_clear));
            ClearRow { vpn: name.clone(), sent, received }
        });
        let mut tenants: Vec<_> = tables.tenants.values().map(|tenant| row(&tenant.name, &tenant.stats)).collect();
        tenants.sort_by(|a, b| a.name.cmp(&b.name));
        Self {
            received: ports.iter().map(|port| port.received).sum(),
            forwarded: ports.iter().map(|port| port.forwarded).sum(),
            to_host: ports.iter().map(|port| port.to_host).sum(),
            dropped: dropped.filter(|&(_, count)| count > 0).collect(),
            icmp_errors: ports.iter().map(|port| port.icmp_errors).sum(),
            cache_hits: workers.iter().map(|worker| worker.cache.hits.get()).sum(),
            cache_misses: workers.iter().map(|worker| worker.cache.misses.get()).sum(),
            ports,
            tenants,
            vpns: vpns.collect(),
            cleartext: cleartext.collect(),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let row = |name: &str, counts: &[u64]| {
            [name.to_string()].into_iter().chain(counts.iter().map(u64::to_string)).collect::<Vec<_>>()
        };
        let mut ports = Table::new([
            "Port",
            "Received",
            "Bytes",
            "Forwarded",
            "Bytes",
            "Dropped",
            "To host",
            "From host",
            "ICMP errors",
        ]);
        for port in &self.ports {
            let PortRow {
                received,
                received_bytes,
                forwarded,
                forwarded_bytes,
                dropped,
                to_host,
                from_host,
                icmp_errors,
                ..
            } = *port;
            ports.row(row(
                &port.name,
                &[received, received_bytes, forwarded, forwarded_bytes, dropped, to_host, from_host, icmp_errors],
            ));
        }
        write!(f, "{ports}")?;

        let tenants = (!self.tenants.is_empty() || self.vpns.is_empty()).then_some(("Tenant", &self.tenants));
        for (heading, rows) in tenants.into_iter().chain((!self.vpns.is_empty()).then_some(("VPN", &self.vpns))) {
            let mut table = Table::new([heading, "Forwarded", "Bytes", "Dropped"]);
            for it in rows {
                table.row(row(&it.name, &[it.forwarded, it.forwarded_bytes, it.dropped]));
            }
            write!(f, "\n{table}")?;
        }

        if !self.cleartext.is_empty() {
            let mut cleartext = Table::new(["VPN", "Sent in clear", "Received in clear"]);
            for ClearRow { vpn, sent, received } in &self.cleartext {
                cleartext.row(row(vpn, &[*sent, *received]));
            }
            write!(f, "\n{cleartext}")?;
        }

        let mut drops = Table::new(["Dropped", "Packets", "Cause"]);
        for (reason, count) in
            DropReason::ALL.iter().filter_map(|reason| Some((reason, self.dropped.get(reason.name())?)))
        {
            drops.row([reason.name(), &count.to_string(), reason.cause()]);
        }
        if self.dropped.is_empty() { writeln!(f, "\nNothing was dropped.") } else { write!(f, "\n{drops}") }
    }
}
