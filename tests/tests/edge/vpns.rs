//! VPNs, and where their routes come from.

use std::fs;

use stitch_tests::namespace::{Namespace, isolated};
use stitch_tests::wait_until;

use crate::capture::{Capture, is_cleartext};
use crate::flow::Flow;
use crate::net::{Net, lan};
use crate::node::Server;

#[test]
fn vpns_with_the_same_addresses_stay_apart() {
    isolated(|| {
        let net = Net::new();
        let [(one, guest1), (two, guest2)] = [1, 2].map(|number| {
            let mut site = net.site(number);
            site.add(&format!("[[vpn]]\nname = 'guest'\nid = {}\nroute-targets = '65000:200'", 10 + number));
            let guest = lan(&mut site, number, "guest");
            site.start();
            (site, guest)
        });
        let only_reaches = |from: &Namespace, to: &Namespace, bystanders: [&Namespace; 2], addresses: [&str; 2]| {
            let captures = [to, bystanders[0], bystanders[1]].map(|host| Capture::on(host, "eth0"));
            for address in addresses {
                let mut flow = Flow::new(from, to, address);
                flow.opens();
                flow.carries();
            }
            let heard = captures.map(|capture| capture.frames().iter().any(|frame| is_cleartext(frame)));
            assert_eq!(heard, [true, false, false]);
        };
        let (east, west) = (["10.2.1.2:0", "[fd00:2::2]:0"], ["10.1.1.2:0", "[fd00:1::2]:0"]);
        only_reaches(&one.host, &two.host, [&guest1, &guest2], east);
        only_reaches(&guest1, &guest2, [&one.host, &two.host], east);
        only_reaches(&two.host, &one.host, [&guest1, &guest2], west);
        only_reaches(&guest2, &guest1, [&one.host, &two.host], west);
    });
}

#[test]
fn a_site_reaches_only_those_whose_targets_it_imports() {
    isolated(|| {
        let net = Net::new();
        let targets = |import, export| format!("import-targets = '65000:{import}'\nexport-targets = '65000:{export}'");
        let [hub, two, three] = [1, 2, 3].map(|number| {
            let mut site = net.site(number);
            site.swap("route-targets = '65000:100'", &if number == 1 { targets(200, 100) } else { targets(100, 200) });
            site.start();
            site
        });
        hub.meets(&two);
        hub.meets(&three);
        two.flow_to(&three).is_dropped(|| two.dropped("no_vpn_route"));
    });
}

#[test]
fn a_configured_route_is_advertised() {
    isolated(|| {
        let net = Net::new();
        let [one, mut two] = net.pair(|_| ());
        two.host.sh("ip address add 10.20.0.1/32 dev lo");
        let without = two.config.clone();
        two.add("[[route]]\nvpn = 'corp'\nprefix = '10.20.0.0/16'\nvia = '10.2.1.2'");
        two.reload();
        let mut flow = Flow::new(&one.host, &two.host, "10.20.0.1:0");
        flow.opens();

        two.config = without;
        two.reload();
        one.forgets("vpn-routes", "10.20.0.0/16");
        flow.is_dropped(|| one.dropped("no_vpn_route"));
    });
}

const BIRD: &str = "
    log stderr all;
    router id 10.2.1.2;
    protocol device {}
    protocol kernel { ipv4 { export where source = RTS_BGP; }; }
    protocol kernel { ipv6 { export where source = RTS_BGP; }; }
    protocol static own4 { ipv4; route 10.20.0.0/16 blackhole; }
    protocol static own6 { ipv6; route fd00:20::/48 blackhole; }
    protocol bgp { local as 65010; neighbor 10.2.1.1 as 65000; passive; ipv4 { import all; export all; }; }
    protocol bgp { local as 65010; neighbor fd00:2::1 as 65000; passive; ipv6 { import all; export all; }; }
";

#[test]
fn a_sites_router_exchanges_routes_by_bgp() {
    isolated(|| {
        let net = Net::new();
        let [one, two] = net.pair(|site| {
            for address in ["10.2.1.2", "fd00:2::2"].into_iter().take(if site.number == 2 { 2 } else { 0 }) {
                site.add(&format!("[[bgp.peer]]\naddress = '{address}'\nasn = 65010\nvpn = 'corp'"));
            }
        });
        two.host.sh("ip route delete default; ip -6 route delete default
            ip address add 10.20.0.1/32 dev lo; ip address add fd00:20::1/128 dev lo");
        fs::write(net.directory().join("bird.conf"), BIRD).unwrap();
        let _bird = two.host.enter(|| Server::start(net.directory(), "bird -f -c bird.conf -s bird.sock"));

        wait_until("the router to learn the other site", || {
            let routes = two.host.sh("ip route; ip -6 route");
            routes.contains("10.1.1.0/24 via 10.2.1.1") && routes.contains("fd00:1::/64 via")
        });
        one.meets(&two);
        let mut flows = ["10.20.0.1:0", "[fd00:20::1]:0"].map(|address| Flow::new(&one.host, &two.host, address));
        flows.iter_mut().for_each(Flow::opens);

        two.host.sh(&format!("birdc -s {}/bird.sock disable own4", net.directory().display()));
        one.forgets("vpn-routes", "10.20.0.0/16");
        flows[0].is_dropped(|| one.dropped("no_vpn_route"));
        flows[1].carries();
    });
}
