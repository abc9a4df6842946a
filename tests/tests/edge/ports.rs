//! WAN ports: which of them pair, and what follows when one changes.

use std::collections::BTreeSet;

use serde_json::json;
use stitch_tests::namespace::{isolated, sh};
use stitch_tests::{ip, wait_until};

use crate::capture::Capture;
use crate::flow::{BURST, Flow};
use crate::net::{CORP, Net, Site, WAN};

/// Waits until the site's paths are these, each from a port to an address, and all are up.
#[track_caller]
fn has_paths(site: &Site, expected: &[(&str, &str)]) {
    wait_until(&format!("the paths {expected:?}"), || {
        let rows = site.rows("paths");
        let paths = rows.iter().map(|row| {
            let to = row["to"].as_str().unwrap();
            (row["port"].as_str().unwrap(), to.split([':', ' ']).next().unwrap())
        });
        BTreeSet::from_iter(paths) == expected.iter().copied().collect() && rows.iter().all(|row| row["state"] == "up")
    });
}

const BOTH: [(&str, &str); 2] = [("wan", "198.18.2.2"), ("mpls", "198.19.2.2")];

#[test]
fn ports_pair_only_within_a_routing_domain() {
    isolated(|| {
        let net = Net::new();
        let [one, mut two] = net.pair(|site| net.second_port(site));
        has_paths(&one, &BOTH);

        two.set(WAN, "routing-domain = 2");
        two.reload();
        has_paths(&one, &BOTH[1..]);
        one.meets(&two);

        two.swap("routing-domain = 9", "routing-domain = 8");
        two.reload();
        one.shows("tunnels", json!({ "edge": "10.0.0.2", "state": "no-path" }));
        has_paths(&one, &[]);
        one.flow_to(&two).is_dropped(|| one.drops());
    });
}

#[test]
fn a_routes_colour_picks_the_ports() {
    isolated(|| {
        let net = Net::new();
        let [one, mut two] = net.pair(|site| {
            net.second_port(site);
            site.set(WAN, "color = 10");
            site.set("name = 'mpls'", "color = 20");
            site.set(CORP, "color = 20 # of the VPN");
        });
        has_paths(&one, &BOTH[1..]);
        // Flows differ in their ports, so any sharing would show.
        let arrivals = || {
            let mut flows: [Flow; 4] = std::array::from_fn(|_| Flow::new(&one.host, &two.host, "10.2.1.2:0"));
            flows.iter_mut().for_each(Flow::opens);
            let captures = ["net2", "mpls2"].map(|interface| Capture::on(&net.here, interface));
            flows.iter_mut().for_each(Flow::carries);
            captures.map(|capture| capture.data().len() as u32)
        };
        assert_eq!(arrivals(), [0, 4 * BURST]);

        two.edge.swap("20 # of the VPN", "10");
        two.edge.reload();
        wait_until("the traffic to move", || arrivals() == [4 * BURST, 0]);
    });
}

#[test]
fn a_port_that_goes_down_is_withdrawn_until_it_returns() {
    isolated(|| {
        let net = Net::new();
        let [one, two] = net.pair(|site| {
            net.second_port(site);
            site.add("[[policy]]\nname = 'private'\nout = ['mpls', 'wan']");
        });
        let mut flow = one.flow_to(&two);
        let mut arrives_by = |interface| {
            let capture = Capture::on(&net.here, interface);
            wait_until(interface, || {
                flow.opens();
                !capture.data().is_empty()
            });
        };
        has_paths(&one, &BOTH);
        arrives_by("mpls2");

        sh("ip link set mpls2 down");
        has_paths(&one, &BOTH[..1]);
        arrives_by("net2");
        one.meets(&two);

        sh("ip link set mpls2 up");
        has_paths(&one, &BOTH);
        arrives_by("mpls2");
    });
}

#[track_caller]
fn is_found_at(net: &Net, [one, two]: &[Site; 2], address: &str) {
    has_paths(one, &[("wan", address)]);
    one.meets(two);
    let capture = Capture::on(&net.here, "net2");
    one.flow_to(two).carries();
    two.flow_to(one).carries();
    let ends = BTreeSet::from_iter(capture.data().iter().flat_map(|packet| [packet.source, packet.destination]));
    assert_eq!(ends, [ip("198.18.1.2"), ip(address)].into());
}

#[test]
fn an_address_that_a_reload_changes_is_followed() {
    isolated(|| {
        let net = Net::new();
        let mut sites = net.pair(|_| ());
        is_found_at(&net, &sites, "198.18.2.2");
        sites[1].swap("198.18.2.2", "198.18.2.3");
        sites[1].reload();
        is_found_at(&net, &sites, "198.18.2.3");
    });
}

#[test]
fn an_address_that_the_twin_is_given_is_followed() {
    isolated(|| {
        let net = Net::new();
        let sites = net.pair(|site| {
            site.config = site.config.replace(
                "addresses = '198.18.2.2/24'\n[[route]]\nprefix = '0.0.0.0/0'\nvia = '198.18.2.1'",
                "# As a DHCP client would, the test sets the address and the route.",
            );
        });
        assert!(!sites[1].space.sh("ip address").contains("198.18."));
        for address in ["198.18.2.7", "198.18.2.8"] {
            sites[1].space.sh(&format!(
                "ip -4 address flush dev st-wan; ip address add {address}/24 dev st-wan
                ip route add default via 198.18.2.1"
            ));
            is_found_at(&net, &sites, address);
        }
    });
}
