//! BIRD 2: VPN and unicast over TCP MD5, route refresh, and graceful restart of either side.

use rustix::process::Signal;
use stitch_bgp::wire::{Family, Nlri};

use crate::lab::{NEAR, OTHER, PASSWORD, Part, Process, STITCH, isolated};
use crate::rig::eventually;
use crate::scenarios::*;
use crate::site::{FAMILIES, Seen, Site, route};

const RUN: &str = "/usr/sbin/bird -f -c config -s control";

struct Bird(Process);

/// Its own routes are in protocols that start disabled.
fn config(part: Part) -> String {
    let (reflector, channel) = (if part == Part::Reflector { "on" } else { "off" }, "import all; export filter own;");
    format!(
        r#"
        log stderr all;
        router id 10.0.0.2;
        vpn4 table vpntable4;
        vpn6 table vpntable6;
        protocol device {{}}
        protocol direct {{ ipv4; ipv6; }}
        protocol static own_vpn4 {{ disabled; vpn4; route 65000:2 20.2.0.0/24 via 10.0.0.22 mpls 200; }}
        protocol static own_vpn6 {{ disabled; vpn6; route 65000:2 2001:db8:2::/48 via fd00::22 mpls 200; }}
        protocol static own_ipv4 {{ disabled; ipv4; route 20.2.0.0/24 via 10.0.0.22; }}
        protocol static own_ipv6 {{ disabled; ipv6; route 2001:db8:2::/48 via fd00::22; }}
        filter own {{
            if source = RTS_DEVICE then reject;
            if source = RTS_STATIC then bgp_ext_community.add((rt, 65000, 7));
            accept;
        }}
        template bgp common_keys {{
            local 10.0.0.2 as 65000;
            strict bind;
            passive {reflector};
            rr client {reflector};
            graceful restart on;
            connect delay time 1;
            connect retry time 1;
            vpn4 mpls {{ {channel} }};
            vpn6 mpls {{ {channel} }};
            ipv4 {{ {channel} }};
            ipv6 {{ {channel} }};
        }}
        protocol bgp stitch from common_keys {{ neighbor 10.0.0.100 as 65000; password "{PASSWORD}"; }}
        protocol bgp far from common_keys {{ neighbor 10.0.0.4 as 65000; passive; }}
        "#
    )
}

impl Bird {
    fn ask(&self, command: &str) -> String {
        self.0.run("/usr/sbin/birdc -s control", &[command])
    }

    fn reconfigure(&self, config: &str) {
        self.0.write_config(config);
        assert!(self.ask("configure").contains("Reconfigured"));
    }
}

impl Daemon for Bird {
    const FAMILIES: &[Family] = &FAMILIES;
    const MD5: bool = true;

    fn start(part: Part) -> Self {
        Self(Process::start(RUN, &config(part)))
    }

    fn announce(&self) {
        self.ask("enable \"own_*\"");
    }

    fn withdraw(&self) {
        self.ask("disable \"own_*\"");
    }

    fn seen(&self, route: Nlri) -> Option<Seen> {
        let (table, net) = match route {
            Nlri::Vpn(vpn) => ("vpntable", format!("{} {}", vpn.rd, vpn.prefix)),
            _ => ("master", route.to_string()),
        };
        let version = if route.family().afi == 1 { 4 } else { 6 };
        let text = self.ask(&format!("show route all table {table}{version} where net = {net}"));
        Seen::parse(&text, ["BGP.mpls_label_stack:", "BGP.next_hop:", "BGP.originator_id:", "BGP.cluster_list:"])
    }
}

#[test]
fn as_our_client() {
    isolated(async { as_client(pair::<Bird>(Part::Client).await).await });
}

#[test]
fn as_our_reflector() {
    isolated(async { as_reflector(pair::<Bird>(Part::Reflector).await).await });
}

#[test]
fn either_side_can_ask_for_the_routes_again() {
    isolated(async {
        let (agent, bird) = pair::<Bird>(Part::Client).await;
        let mut near = Site::connect(NEAR, STITCH).await;
        near.announce(&FAMILIES, 7).await;
        near.end_of_rib(&FAMILIES).await;
        gains(&bird, NEAR, &FAMILIES, &[STITCH]).await;

        // It keeps no copy of what it filters, so only a refresh can take the routes away, or bring them back.
        bird.reconfigure(&config(Part::Client).replace("import all", "import where false"));
        loses(&bird, NEAR, &FAMILIES).await;
        bird.reconfigure(&config(Part::Client));
        gains(&bird, NEAR, &FAMILIES, &[STITCH]).await;

        bird.announce();
        near.gains(OTHER, &FAMILIES, &[STITCH]).await;
        let updates = || session(&agent)["counters"]["received"]["update"].as_u64().unwrap();
        let before = updates();
        agent.text(&["clear", "peer", "10.0.0.2", "--soft"]);
        eventually("BIRD to send its routes again", || updates() >= before + FAMILIES.len() as u64).await;
        assert_untroubled(&agent);
    });
}

#[test]
fn keeps_our_routes_while_we_restart() {
    isolated(async {
        let (mut agent, bird) = pair::<Bird>(Part::Client).await;
        let mut near = Site::connect(NEAR, STITCH).await;
        near.announce(&FAMILIES, 7).await;
        gains(&bird, NEAR, &FAMILIES, &[STITCH]).await;

        agent.signal(Signal::KILL);
        agent.wait();
        eventually("BIRD to notice", || bird.ask("show protocols all stitch").contains("restart active")).await;
        agent.run().await;
        established(&agent).await;
        assert!(FAMILIES.iter().all(|&family| bird.seen(route(NEAR, family)).is_some()));

        let (kept, dropped) = FAMILIES.split_at(1);
        let mut near = Site::connect(NEAR, STITCH).await;
        near.announce(kept, 7).await;
        near.end_of_rib(&FAMILIES).await;
        loses(&bird, NEAR, dropped).await;
        gains(&bird, NEAR, kept, &[STITCH]).await;
    });
}

#[test]
fn has_its_routes_kept_while_it_restarts() {
    isolated(async {
        let (agent, bird) = pair::<Bird>(Part::Client).await;
        let mut near = Site::connect(NEAR, STITCH).await;
        near.end_of_rib(&FAMILIES).await;
        bird.announce();
        near.gains(OTHER, &FAMILIES, &[STITCH]).await;

        let routes = || agent.show("routes").as_array().unwrap().clone();
        let stale = || routes().iter().filter(|route| route["stale"] == true).count();
        drop(bird);
        eventually("its routes to be stale", || stale() == FAMILIES.len()).await;

        // It comes back with the first family's route alone, and with no peer but Stitch to wait for.
        let config = config(Part::Client).replacen("disabled;", "", 1).replace("protocol bgp far", "#");
        let _bird = Process::start(&format!("{RUN} -R"), &config);
        near.loses(OTHER, &FAMILIES[1..]).await;
        eventually("no route to be stale", || stale() == 0).await;
        assert!(near.has(OTHER, FAMILIES[0]) && routes().len() == 1);
    });
}
