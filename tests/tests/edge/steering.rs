//! How an edge with two WAN ports picks between them.

use std::net::TcpListener;

use serde_json::json;
use stitch_tests::namespace::{isolated, sh};
use stitch_tests::wait_until;

use crate::capture::Capture;
use crate::flow::Flow;
use crate::net::{Net, QUICK, Site, WAN, lan};

/// Site 2's links to the router.
const BY_WAN: &str = "net2";
const BY_MPLS: &str = "mpls2";

fn two_paths(net: &Net, mut edit: impl FnMut(&mut Site)) -> [Site; 2] {
    let sites = net.pair(|site| {
        net.second_port(site);
        edit(site);
    });
    for port in ["wan", "mpls"] {
        sites[0].shows("paths", json!({ "port": port, "state": "up" }));
    }
    sites
}

/// The links by which a flow's datagrams arrive.
fn links(net: &Net, flow: &mut Flow) -> Vec<&'static str> {
    flow.opens();
    let captures = [BY_WAN, BY_MPLS].map(|link| (link, Capture::on(&net.here, link)));
    flow.opens();
    captures.iter().filter(|(_, capture)| !capture.data().is_empty()).map(|&(link, _)| link).collect()
}

#[track_caller]
fn comes_to_arrive(net: &Net, flow: &mut Flow, link: &str) {
    wait_until(&format!("traffic by {link}"), || links(net, flow) == [link]);
}

#[test]
fn the_first_policy_that_matches_steers() {
    isolated(|| {
        let (net, mut guests) = (Net::new(), Vec::new());
        let [one, two] = two_paths(&net, |site| {
            let number = site.number;
            site.add("[[vpn]]\nname = 'guest'\nid = 2\nroute-targets = '65000:200'");
            guests.push(lan(site, number, "guest"));
            site.add("[[policy]]\nname = 'first'\nport = 5061\nout = 'wan'");
            for (name, selector) in [
                ("vpn", "vpn = 'guest'"),
                ("destination", "destination = ['10.2.1.3/32', 'fd00:2::3/128']"),
                ("source", "source = 'fd00:1::/64'\nport = 6000"),
                ("dscp", "dscp = 'ef'"),
                ("udp", "protocol = 'udp'\nport = '5060-5062'"),
                ("tcp", "protocol = 'tcp'\nport = 7000"),
            ] {
                site.add(&format!("[[policy]]\nname = '{name}'\n{selector}\nout = 'mpls'"));
            }
            site.add("[[policy]]\nname = 'rest'\nout = 'wan'");
        });
        two.host.sh("ip address add 10.2.1.3/24 dev eth0; ip address add fd00:2::3/64 dev eth0 nodad");
        for (address, dscp, link) in [
            ("10.2.1.2:5000", 0, BY_WAN),
            ("10.2.1.3:5000", 0, BY_MPLS),
            ("[fd00:2::2]:5000", 0, BY_WAN),
            ("[fd00:2::3]:5000", 0, BY_MPLS),
            ("[fd00:2::2]:6000", 0, BY_MPLS),
            ("10.2.1.2:6000", 0, BY_WAN),
            ("10.2.1.2:5000", 46, BY_MPLS),
            ("[fd00:2::2]:5000", 46, BY_MPLS),
            ("10.2.1.2:5000", 34, BY_WAN),
            ("10.2.1.2:5060", 0, BY_MPLS),
            ("10.2.1.2:5061", 0, BY_WAN),
            ("10.2.1.2:5062", 0, BY_MPLS),
            ("10.2.1.2:5063", 0, BY_WAN),
            ("10.2.1.2:7000", 0, BY_WAN),
        ] {
            let mut flow = Flow::new(&one.host, &two.host, address).marked(dscp);
            assert_eq!(links(&net, &mut flow), [link], "{address} with DSCP {dscp}");
        }
        assert_eq!(links(&net, &mut Flow::new(&guests[0], &guests[1], "10.2.1.2:5000")), [BY_MPLS]);

        // Only the other port is left to carry TCP, there and back.
        net.spoil("ip daddr { 198.18.1.2, 198.18.2.2 } drop");
        let listener = two.host.enter(|| TcpListener::bind("10.2.1.2:7000").unwrap());
        one.host.enter(|| std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap());
    });
}

#[test]
fn flows_are_shared_by_weight_and_each_keeps_its_path() {
    isolated(|| {
        let net = Net::new();
        let [one, two] = two_paths(&net, |site| {
            site.set(WAN, "weight = 3");
            // Any path is good enough, however slow the machine.
            site.add("[[policy]]\nname = 'spread'\nshare = true\nclass = { loss = '100%' }");
        });
        one.meets(&two);
        let mut captures = [BY_WAN, BY_MPLS].map(|link| Capture::on(&net.here, link));
        let by_mpls = (0..200).filter(|_| {
            one.flow_to(&two).carries();
            let used = captures.each_mut().map(|capture| !capture.take_data().is_empty());
            assert_ne!(used[0], used[1]);
            used[1]
        });
        // A quarter, give or take five standard deviations.
        let by_mpls = by_mpls.count();
        assert!((20..=80).contains(&by_mpls), "{by_mpls} of 200");
    });
}

#[test]
fn traffic_leaves_a_path_that_fails_its_class_for_the_least_bad() {
    isolated(|| {
        let net = Net::new();
        let policy = "[[policy]]\nname = 'voice'\nout = ['mpls', 'wan']\nclass = { loss = '2%' }";
        let [one, two] = two_paths(&net, |site| site.add(policy));
        let mut flow = one.flow_to(&two);
        comes_to_arrive(&net, &mut flow, BY_MPLS);

        net.spoil("ip daddr 198.19.2.2 numgen inc mod 10 0 drop");
        comes_to_arrive(&net, &mut flow, BY_WAN);
        assert!(one.shows("paths", json!({ "port": "mpls", "state": "up" }))["loss_percent"].as_f64() > Some(0.0));

        net.spoil("ip daddr 198.18.2.2 numgen random mod 10 < 6 drop");
        comes_to_arrive(&net, &mut flow, BY_MPLS);
    });
}

#[test]
fn traffic_leaves_a_path_that_falls_silent_and_comes_back() {
    isolated(|| {
        let net = Net::new();
        let [one, two] = two_paths(&net, |site| {
            site.swap(QUICK.0, QUICK.1);
            site.add("[[policy]]\nname = 'private'\nout = ['mpls', 'wan']\nclass = { loss = '100%' }");
        });
        let mut flow = one.flow_to(&two);
        comes_to_arrive(&net, &mut flow, BY_MPLS);

        net.spoil("ip daddr 198.19.0.0/16 drop");
        one.shows("paths", json!({ "port": "mpls", "state": "down" }));
        comes_to_arrive(&net, &mut flow, BY_WAN);
        one.meets(&two);

        net.mend();
        comes_to_arrive(&net, &mut flow, BY_MPLS);
    });
}

#[test]
fn a_port_that_loses_its_link_forwards_again() {
    isolated(|| {
        let net = Net::new();
        let [one, two] = net.pair(|_| ());
        one.meets(&two);
        sh("ip link set net2 down");
        two.forgets("sockets", "198.18.2.2");
        sh("ip link set net2 up");
        one.meets(&two);

        // The LAN's subnet is withdrawn meanwhile. This time it is the edge's own end that is reset.
        two.space.sh("ip link set corp down");
        one.forgets("vpn-routes", "10.2.1.0/24");
        two.space.sh("ip link set corp up");
        one.meets(&two);
    });
}
