//! The metrics that only a gateway has.

use std::sync::atomic::Ordering::Relaxed;

use stitch_shared::config::Config;
use stitch_shared::metrics::Page;

use super::Gateway;
use crate::agent::metrics::tally;
use crate::resolve::Reason;

impl Gateway {
    pub fn metrics(&self, config: &Config, page: &mut Page) {
        let (counters, resolver) = (&self.counters, &self.resolver);
        let row = |(label, count): (&str, u64)| ([label.to_owned()], count);

        let tenants = config.tenants.iter();
        let edges = tenants.map(|tenant| ([tenant.name.clone()], resolver.edges_of(tenant.vni) as f64));
        page.gauge("stitch_bgp_edges", "Edges learned.", &["tenant"], edges);
        page.gauge("stitch_bgp_gateways", "Gateways learned.", &[], [([], resolver.gateways() as f64)]);

        let refused = tally(&Reason::LABELS, &counters.refused_claims).chain([("table_full", counters.overflows)]);
        page.counter(
            "stitch_bgp_refused_claims_total",
            "Addresses, or whole nodes, refused.",
            &["reason"],
            refused.map(row),
        );
        self.ring_metrics(page);
    }

    fn ring_metrics(&self, page: &mut Page) {
        let (load, totals) = (self.feed.load(), self.feed.totals());
        for (name, help, level) in [
            ("stitch_ring_forwarders", "Forwarders and replays on the ring.", load.clients),
            ("stitch_ring_depth_bytes", "Octets that forwarders have yet to read.", load.depth),
            ("stitch_ring_backlog_changes", "Changes that wait for room on the ring.", load.backlog),
        ] {
            page.gauge(name, help, &[], [([], level as f64)]);
        }
        for (name, help, count) in [
            ("stitch_ring_connections_total", "Rings opened.", totals.connections.load(Relaxed)),
            ("stitch_ring_sent_batches_total", "Batches sent.", totals.batches.load(Relaxed)),
            ("stitch_ring_sent_changes_total", "Changes sent.", totals.changes.load(Relaxed)),
            ("stitch_ring_refused_total", "Entries that a forwarder would not use in full.", self.counters.objections),
        ] {
            page.counter(name, help, &[], [([], count)]);
        }
    }
}
