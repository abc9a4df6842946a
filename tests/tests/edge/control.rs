//! Edges without their reflector, and what the metrics say.

use std::fs;

use serde_json::json;
use stitch_tests::daemon::{Daemon, Signal};
use stitch_tests::metrics::Metrics;
use stitch_tests::namespace::{isolated, sh};
use stitch_tests::traffic::Traffic;
use stitch_tests::wait_until;

use crate::capture::Capture;
use crate::net::{IPSEC, Net};
use crate::node::{AGENT, FORWARDER, Node};

fn with_metrics(node: &mut Node) {
    node.add("[forwarder]\nmetrics = '127.0.0.1:0'");
    node.set("[bgp]", "metrics = '127.0.0.1:0'");
}

fn scrape(node: &Node, program: &str) -> Metrics {
    node.space.enter(|| Daemon::metrics(node.daemon(program)))
}

#[test]
fn without_a_reflector_an_sa_outlives_its_lifetime_until_overtime_ends() {
    isolated(|| {
        let mut net = Net::new();
        let [mut one, two] = net.pair(|site| {
            with_metrics(site);
            site.set(IPSEC, "lifetime = 2");
        });
        let streams = [one.flow_to(&two).lossless(), two.flow_to(&one).lossless()];
        net.reflector.kill(AGENT);
        for site in [&one, &two] {
            wait_until("the SA to be overdue", || scrape(site, FORWARDER).sum("stitch_overdue_tunnels") == 1);
            assert_eq!(scrape(site, AGENT).sum("stitch_bgp_headless"), 1);
        }
        wait_until("another lifetime to pass", || one.rows("tunnels")[0]["seconds_left"].as_i64() < Some(-2));
        streams.into_iter().for_each(Traffic::end);

        // What is left is keys that the other edge has not heard of.
        let old = one.rows("tunnels")[0]["spi_out"].clone();
        one.set(IPSEC, "overtime = 1");
        one.reload();
        one.forgets("tunnels", old.as_str().unwrap());
        let capture = Capture::on(&net.here, "net1");
        one.flow_to(&two).is_dropped(|| one.dropped("no_sa") + two.dropped("unknown_spi"));
        capture.saw_no_cleartext();

        // It would wait for the nodes that this test does not start.
        net.reflector.set("[bgp]", "restart-time = 1");
        net.reflector.run(AGENT);
        one.meets(&two);
        wait_until("all to be well", || {
            scrape(&two, FORWARDER).sum("stitch_overdue_tunnels") + scrape(&two, AGENT).sum("stitch_bgp_headless") == 0
        });
    });
}

#[test]
fn without_a_reflector_routes_last_for_the_headless_time() {
    isolated(|| {
        let mut net = Net::new();
        let [one, two] = net.pair(|site| {
            if site.number == 1 {
                site.set("[bgp]", "headless-time = 1");
            }
        });
        one.meets(&two);
        // With a Cease, graceful restart keeps nothing.
        net.reflector.stop(AGENT, Signal::TERM);
        one.forgets("vpn-routes", "10.2.1.0/24");
        one.flow_to(&two).is_dropped(|| one.dropped("no_vpn_route"));
        two.shows("vpn-routes", json!({ "prefix": "10.1.1.0/24" }));

        net.reflector.run(AGENT);
        one.meets(&two);
    });
}

#[test]
fn the_metrics_of_an_edge_and_a_gateway_pass_promtool() {
    isolated(|| {
        let net = Net::new();
        let mut gateways = [net.gateway(1, &[(2, 10)]), net.gateway(2, &[(1, 10)])];
        for gateway in &mut gateways {
            with_metrics(gateway);
            gateway.start();
        }
        let [one, two] = net.pair(|site| {
            with_metrics(site);
            site.only_through(site.number);
        });
        one.meets(&two);
        wait_until("the links to be measured", || {
            [&one, &gateways[0]].iter().all(|node| scrape(node, FORWARDER).0.contains("stitch_link_delay_seconds{"))
                && scrape(&one, FORWARDER).sum_where("stitch_paths", &[("kind", "backbone"), ("state", "up")]) == 1
        });
        let (edge, gateway) = (scrape(&one, FORWARDER), scrape(&gateways[0], FORWARDER));
        assert_eq!(edge.sum_where("stitch_tunnels", &[("state", "up")]), 1);
        assert_eq!(edge.sum("stitch_vpn_routes"), 2);
        assert!(edge.sum_where("stitch_vpn_forwarded_packets_total", &[("vpn", "corp")]) >= 4);
        assert_eq!(gateway.sum_where("stitch_link_up", &[("gateway", "10.255.0.2")]), 1);

        let file = net.directory().join("scrape");
        for metrics in [edge, gateway, scrape(&one, AGENT), scrape(&gateways[0], AGENT)] {
            fs::write(&file, metrics.0).unwrap();
            sh(&format!("promtool check metrics < {}", file.display()));
        }
    });
}
