//! The agent's Prometheus page. Every series is there from the start, so that a first error shows as a rise.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use stitch_shared::metrics::Page;

use super::Agent;
use crate::resolve::{Reason, Rejection};
use crate::session::{Counters, State};

impl Agent {
    pub(super) fn metrics(&self) -> Page {
        let mut page = Page::default();
        self.peer_metrics(&mut page);
        self.state_metrics(&mut page);
        self.ring_metrics(&mut page);
        page
    }

    fn peer_metrics(&self, page: &mut Page) {
        for (&id, peer) in &self.peers {
            let status = peer.session.status();
            let Counters {
                received,
                sent,
                established,
                connection_errors,
                treated_as_withdraw,
                attributes_discarded,
                loops,
            } = status.counters;
            let name = peer.identity.to_string();
            let level = |level: usize| [([name.clone()], level as f64)];
            let row = |(label, count): (&str, u64)| ([name.clone(), label.into()], count);
            let errors = [
                ("connection", connection_errors),
                ("treat_as_withdraw", treated_as_withdraw),
                ("attribute_discard", attributes_discarded),
            ];
            let rejected = tally(Rejection::LABELS, &peer.rejected).into_iter().chain([("loop", loops)]);
            let up = usize::from(status.state == State::Established);

            page.gauge("stitch_bgp_session_up", "1 if the session is established.", &["peer"], level(up));
            page.gauge(
                "stitch_bgp_routes",
                "Routes that the peer has announced.",
                &["peer"],
                level(self.rib.routes_from(id)),
            );
            page.gauge("stitch_bgp_pending_routes", "Routes that wait to be sent.", &["peer"], level(status.pending));
            let rows = [([name.clone()], established)];
            page.counter("stitch_bgp_sessions_established_total", "Times that the session came up.", &["peer"], rows);
            let by_type = &["peer", "type"];
            page.counter(
                "stitch_bgp_received_messages_total",
                "Messages received.",
                by_type,
                received.by_type().map(row),
            );
            page.counter("stitch_bgp_sent_messages_total", "Messages sent.", by_type, sent.by_type().map(row));
            let help = "Failed connections, and malformed UPDATEs by their RFC 7606 handling.";
            page.counter("stitch_bgp_errors_total", help, &["peer", "kind"], errors.map(row));
            let help = "Routes that were not used when they arrived.";
            page.counter("stitch_bgp_rejected_routes_total", help, &["peer", "reason"], rejected.map(row));
        }
        let help = "Connections refused because no peer has their address.";
        page.counter("stitch_bgp_unknown_connections_total", help, &[], [([], self.counters.unknown_connections)]);
    }

    fn state_metrics(&self, page: &mut Page) {
        let (counters, resolver) = (&self.counters, &self.resolver);
        let row = |(label, count): (&str, u64)| ([label.to_owned()], count);

        let tenants = self.setup.config.tenants.iter();
        let edges = tenants.map(|tenant| ([tenant.name.clone()], resolver.edges_of(tenant.vni) as f64));
        page.gauge("stitch_bgp_edges", "Edges learned.", &["tenant"], edges);
        page.gauge("stitch_bgp_gateways", "Gateways learned.", &[], [([], resolver.gateways() as f64)]);
        let converged = f64::from(self.convergence.is_none());
        page.gauge(
            "stitch_bgp_converged",
            "1 once the view is complete and the sweep is sent.",
            &[],
            [([], converged)],
        );

        let refused =
            tally(Reason::LABELS, &counters.refused_claims).into_iter().chain([("table_full", counters.overflows)]);
        page.counter(
            "stitch_bgp_refused_claims_total",
            "Addresses, or whole nodes, refused.",
            &["reason"],
            refused.map(row),
        );
        let reloads = [("applied", counters.reloads), ("rejected", counters.failed_reloads)];
        page.counter("stitch_bgp_reloads_total", "Reloads of the config.", &["result"], reloads.map(row));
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

fn tally<const N: usize>(labels: [&'static str; N], counts: &BTreeMap<&str, u64>) -> [(&'static str, u64); N] {
    labels.map(|label| (label, counts.get(label).copied().unwrap_or(0)))
}
