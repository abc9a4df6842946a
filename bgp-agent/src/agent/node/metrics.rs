//! The metrics that a reflector does not have.

use std::sync::atomic::Ordering::Relaxed;

use stitch_shared::config::Config;
use stitch_shared::metrics::Page;

use super::{Node, View};
use crate::agent::metrics::tally;
use crate::originate::Audience;
use crate::resolve::Reason;

impl Node {
    pub fn metrics(&self, config: &Config, page: &mut Page) {
        let (counters, [edges, _, gateways]) = (&self.counters, self.view.census());
        let row = |(label, count): (&str, u64)| ([label.to_owned()], count);
        match &self.view {
            View::Gateway(resolver) => {
                let tenants = config.tenants.iter();
                let edges = tenants.map(|tenant| ([tenant.name.clone()], resolver.edges_of(tenant.vni) as f64));
                page.gauge("stitch_bgp_edges", "Edges learned.", &["tenant"], edges);
            }
            View::Edge(_) => {
                let tenant = config.site.iter().filter_map(|site| site.route_target);
                let rows = tenant.map(|target| ([target.to_string()], edges as f64));
                page.gauge("stitch_bgp_edges", "Edges learned.", &["tenant"], rows);
            }
        }
        if self.sites().next().is_some() {
            let vpns = self.sites().flat_map(|(overlay, site)| site.vpns.iter().map(move |vpn| (overlay, vpn)));
            let rows = vpns.flat_map(|(overlay, vpn)| {
                let counts = ["resolved", "unresolved"].into_iter().zip(overlay.prefixes_of(vpn.id));
                counts.map(|(state, count)| ([vpn.name.clone(), state.into()], count as f64))
            });
            page.gauge("stitch_bgp_vpn_prefixes", "Prefixes that a VPN has learned.", &["vpn", "state"], rows);
        }
        page.gauge("stitch_bgp_gateways", "Gateways learned.", &[], [([], gateways as f64)]);
        let own = [([], self.originators().flat_map(|it| it.routes(Audience::Overlay)).count() as f64)];
        page.gauge("stitch_bgp_originated_routes", "SD-WAN and VPN routes that this node advertises.", &[], own);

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
            ("stitch_ring_invalid_total", "Descriptions of this node that were ignored.", self.counters.invalid_locals),
        ] {
            page.counter(name, help, &[], [([], count)]);
        }
    }
}
