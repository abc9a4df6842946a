//! What a policy asks of the backbone, and what becomes of that when the backbone changes.
//!
//! Policies match on the UDP port, so that one config has several side by side.

use serde_json::json;
use stitch_tests::daemon::stdout;
use stitch_tests::namespace::isolated;
use stitch_tests::traffic::Traffic;
use stitch_tests::wait_until;

use crate::capture::Capture;
use crate::flow::Flow;
use crate::net::{Net, QUICK, Site};
use crate::node::{AGENT, FORWARDER, Node};

/// A last policy by which a stall of the machine moves no traffic.
const PATIENT: &str = "[[policy]]\nname = 'patient'\nclass = { loss = '100%' }";

/// Three gateways in a triangle. Site 1 is at gateway 1, and site 2 at gateway 3.
struct Triangle {
    sites: [Site; 2],
    gateways: [Node; 3],
    net: Net,
}

impl Triangle {
    /// Gateways 1 and 3 have a link of this cost; the way round costs 20. Policy N of site 1 is for port 5000 + N.
    fn new(cost: u32, policies: &[&str]) -> Self {
        let net = Net::new();
        let neighbors = [(1, [(2, 10), (3, cost)]), (2, [(1, 10), (3, 10)]), (3, [(2, 10), (1, cost)])];
        let mut gateways = neighbors.map(|(number, neighbors)| net.gateway(number, &neighbors));
        gateways.iter_mut().for_each(Node::start);
        let sites = net.pair(|site| {
            site.only_through(2 * site.number - 1);
            for (port, keys) in (5001..).zip(if site.number == 1 { policies } else { &[] }) {
                site.add(&format!("[[policy]]\nname = 'port {port}'\nport = {port}\n{keys}"));
            }
        });
        Self { sites, gateways, net }
    }

    fn flow(&self, policy: u16) -> Flow {
        Flow::new(&self.sites[0].host, &self.sites[1].host, &format!("10.2.1.2:{}", 5000 + policy))
    }

    /// The gateways that a policy's packets pass.
    fn route(&self, policy: u16) -> Vec<u8> {
        let mut flow = self.flow(policy);
        flow.opens();
        let captures = [1, 2, 3].map(|number| (number, Capture::on(&self.net.here, &format!("net10{number}"))));
        flow.opens();
        captures.iter().filter(|(_, capture)| !capture.data().is_empty()).map(|&(number, _)| number).collect()
    }

    /// Attaches site 1 to gateway 2 as well, as its second choice.
    fn add_a_spare_gateway(&mut self) {
        self.sites[0].add("[[gateway]]\nid = '10.255.0.2'\npriority = 1");
        self.sites[0].reload();
        wait_until("both paths", || {
            self.sites[0].rows("paths").iter().filter(|path| path["state"] == "up").count() == 2
        });
    }

    fn notice_faults_quickly(&mut self) {
        for node in self.gateways.iter_mut().chain(self.sites.iter_mut().map(|site| &mut site.edge)) {
            node.swap(QUICK.0, QUICK.1);
            node.reload();
        }
    }

    /// Waits until a gateway forwards no more of what `streams` send.
    fn falls_quiet(&self, gateway: u8, streams: &[Traffic]) {
        wait_until("a gateway to fall quiet", || {
            let capture = Capture::on(&self.net.here, &format!("net10{gateway}"));
            streams.iter().for_each(Traffic::goes_on);
            capture.data().is_empty()
        });
    }

    fn streams(&self) -> [Traffic; 2] {
        let [one, two] = &self.sites;
        [one.flow_to(two).lossless(), two.flow_to(one).lossless()]
    }

    /// Waits for the route, since links come up one by one.
    #[track_caller]
    fn takes(&self, policy: u16, route: &[u8]) {
        wait_until(&format!("policy {policy} to take {route:?}"), || self.route(policy) == route);
    }
}

#[test]
fn exclude_takes_the_dear_link_and_ttl_counts_gateways() {
    isolated(|| {
        let policies = ["exclude = '10.255.0.2'", "exclude = 2", "avoid = 2", "avoid = 3", "ttl = 3", "ttl = 2"];
        let triangle = Triangle::new(50, &policies);
        triangle.takes(0, &[1, 2, 3]);
        (1..=3).for_each(|policy| triangle.takes(policy, &[1, 3]));
        (4..=5).for_each(|policy| triangle.takes(policy, &[1, 2, 3]));
        triangle.flow(6).is_dropped(|| triangle.gateways[1].dropped("ttl_expired"));
    });
}

#[test]
fn include_and_egress_leave_the_cheapest_path() {
    isolated(|| {
        let policies = ["include = 2", "prefer = '10.255.0.2'", "prefer = 99", "include = 99", "egress = '10.255.0.2'"];
        let mut triangle = Triangle::new(10, &policies);
        triangle.takes(0, &[1, 3]);
        (1..=2).for_each(|policy| triangle.takes(policy, &[1, 2, 3]));
        triangle.takes(3, &[1, 3]);
        triangle.flow(4).is_dropped(|| triangle.gateways[0].dropped("transit_policy"));

        triangle.sites[1].add("[[gateway]]\nid = '10.255.0.2'\npriority = 1");
        triangle.sites[1].reload();
        triangle.takes(5, &[1, 2]);
        triangle.takes(0, &[1, 3]);
    });
}

#[test]
fn the_backbone_is_preferred_unless_a_policy_says_direct() {
    isolated(|| {
        let net = Net::new();
        let mut gateway = net.gateway(1, &[]);
        gateway.start();
        let [one, two] = net.pair(|site| {
            site.add("[[gateway]]\nid = '10.255.0.1'\n[[policy]]\nname = 'near'\nport = 5001\npath = 'direct'");
            site.add(PATIENT);
        });
        for kind in ["direct", "backbone"] {
            one.shows("paths", json!({ "kind": kind, "state": "up" }));
        }
        for (port, through_gateway) in [(5000, true), (5001, false)] {
            let mut flow = Flow::new(&one.host, &two.host, &format!("10.2.1.2:{port}"));
            wait_until(&format!("port {port} to take its path"), || {
                flow.opens();
                let capture = Capture::on(&net.here, "net101");
                flow.carries();
                capture.data().is_empty() != through_gateway
            });
        }
    });
}

#[test]
fn rules_hold_when_a_link_fails() {
    isolated(|| {
        let mut triangle = Triangle::new(10, &["exclude = 2", "avoid = 2", "include = 2"]);
        triangle.notice_faults_quickly();
        (0..=2).for_each(|policy| triangle.takes(policy, &[1, 3]));
        triangle.takes(3, &[1, 2, 3]);

        triangle.net.spoil("iifname net101 oifname net103 drop");
        [0, 2, 3].into_iter().for_each(|policy| triangle.takes(policy, &[1, 2, 3]));
        triangle.flow(1).is_dropped(|| triangle.gateways[0].dropped("transit_policy"));
        wait_until("the alert", || triangle.gateways[0].forwarder().log().contains("alert: transit_policy"));

        triangle.net.mend();
        triangle.takes(1, &[1, 3]);
        triangle.gateways[1].kill(FORWARDER);
        for gateway in [&triangle.gateways[0], &triangle.gateways[2]] {
            gateway.shows("bfd", json!({ "neighbor": "10.255.0.2", "verdict": "down" }));
        }
        triangle.flow(3).is_dropped(|| triangle.gateways[0].dropped("transit_policy"));
        triangle.takes(0, &[1, 3]);
    });
}

#[test]
fn an_edge_moves_to_its_other_gateway() {
    isolated(|| {
        let mut triangle = Triangle::new(10, &[]);
        triangle.notice_faults_quickly();
        triangle.add_a_spare_gateway();
        triangle.takes(0, &[1, 3]);

        // Only its link to the edge fails, so the backbone still has it.
        triangle.net.spoil("iifname { net1, net101 } oifname { net1, net101 } drop");
        triangle.takes(0, &[2, 3]);
        triangle.sites[0].meets(&triangle.sites[1]);
        triangle.net.mend();
        triangle.takes(0, &[1, 3]);

        [FORWARDER, AGENT].into_iter().for_each(|program| triangle.gateways[0].kill(program));
        triangle.takes(0, &[2, 3]);
        triangle.sites[0].meets(&triangle.sites[1]);
    });
}

#[test]
fn an_edge_does_without_a_gateway_that_it_has_never_reached() {
    isolated(|| {
        let net = Net::new();
        net.spoil("iifname { net1, net101 } oifname { net1, net101 } drop");
        let mut gateways = [net.gateway(1, &[(2, 10)]), net.gateway(2, &[(1, 10)])];
        gateways.iter_mut().for_each(Node::start);
        let [one, two] = net.pair(|site| {
            site.only_through(1);
            site.add("[[gateway]]\nid = '10.255.0.2'\npriority = 1");
        });
        one.meets(&two);
    });
}

fn drain(gateway: &Node, arguments: &[&str]) {
    stdout(gateway.forwarder().command(&[&["drain"], arguments].concat()));
}

#[test]
fn a_transit_gateway_is_drained_with_no_loss() {
    isolated(|| {
        let triangle = Triangle::new(50, &[]);
        triangle.takes(0, &[1, 2, 3]);
        let streams = triangle.streams();
        drain(&triangle.gateways[1], &[]);
        triangle.falls_quiet(2, &streams);
        drain(&triangle.gateways[1], &["--cancel"]);
        triangle.takes(0, &[1, 2, 3]);
        streams.into_iter().for_each(Traffic::end);
    });
}

#[test]
fn an_edges_gateway_is_drained_and_ended_with_no_loss() {
    isolated(|| {
        let mut triangle = Triangle::new(10, &[]);
        triangle.sites[0].add(PATIENT);
        triangle.add_a_spare_gateway();
        triangle.takes(0, &[1, 3]);
        let streams = triangle.streams();
        drain(&triangle.gateways[0], &[]);
        triangle.falls_quiet(1, &streams);
        triangle.gateways[0].kill(FORWARDER);
        triangle.takes(0, &[2, 3]);
        streams.into_iter().for_each(Traffic::end);
    });
}
