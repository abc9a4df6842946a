//! GoBGP: VPN routes under RT constraint.

use stitch_bgp::wire::{Family, Nlri};

use crate::lab::{NEAR, OTHER, Part, Process, STITCH, isolated, next_hop};
use crate::rig::Agent;
use crate::scenarios::*;
use crate::site::{Seen, Site, route};

struct Gobgp(Process);

impl Gobgp {
    fn ask(&self, command: &str) -> String {
        self.0.run(&format!("gobgp --host 127.0.0.1 {command}"), &[])
    }

    /// It asks for the targets that its VRFs import.
    fn import(&self, target: u32) {
        self.ask(&format!("vrf add vrf{target} rd 65000:{target} rt import 65000:{target}"));
    }

    fn change(&self, verb: &str) {
        for &family in Self::FAMILIES {
            let (prefix, next_hop) = (route(OTHER, family).prefix().unwrap(), next_hop(OTHER, family.afi == 2));
            self.ask(&format!("{} {verb} {prefix} label 200 rd 65000:2 rt 65000:7 nexthop {next_hop}", rib(family)));
        }
    }
}

fn rib(family: Family) -> &'static str {
    if family.afi == 1 { "global rib -a vpnv4" } else { "global rib -a vpnv6" }
}

impl Daemon for Gobgp {
    const FAMILIES: &[Family] = &[Family::IPV4_VPN, Family::IPV6_VPN];
    const MD5: bool = false;

    fn start(part: Part) -> Self {
        let neighbor = |address: &str, families: &[&str]| {
            let family = |name| format!("[[neighbors.afi-safis]]\nconfig.afi-safi-name = '{name}'\n");
            format!(
                "[[neighbors]]
                 config = {{ neighbor-address = '{address}', peer-as = 65000 }}
                 transport.config.passive-mode = true
                 route-reflector.config.route-reflector-client = {}
                 {}",
                part == Part::Reflector,
                families.iter().map(family).collect::<String>(),
            )
        };
        let families = ["l3vpn-ipv4-unicast", "l3vpn-ipv6-unicast", "rtc"];
        let global = "[global.config]\nas = 65000\nrouter-id = '10.0.0.2'\nlocal-address-list = ['10.0.0.2']\n";
        let config = [global, &neighbor("10.0.0.100", &families), &neighbor("10.0.0.4", &families[..2])].concat();
        Self(Process::start("gobgpd --config-file config --api-hosts 127.0.0.1:50051 --pprof-disable", &config))
    }

    fn announce(&self) {
        self.change("add");
    }

    fn withdraw(&self) {
        self.change("del");
    }

    fn seen(&self, route: Nlri) -> Option<Seen> {
        let (table, prefix) = (self.ask(rib(route.family())), route.prefix().unwrap().to_string());
        // The prefix is followed by `[label]` and the next hop.
        let line = table.lines().find_map(|line| line.split_once(&prefix))?.1;
        Seen::parse(line, ["[", "]", "Originator:", "ClusterList:"])
    }
}

async fn importing(part: Part) -> (Agent, Gobgp) {
    let (agent, gobgp) = pair::<Gobgp>(part).await;
    assert!(session(&agent)["families"].as_array().unwrap().contains(&"rt-constraint".into()));
    gobgp.import(7);
    (agent, gobgp)
}

#[test]
fn as_our_client() {
    isolated(async { as_client(importing(Part::Client).await).await });
}

#[test]
fn as_our_reflector() {
    isolated(async { as_reflector(importing(Part::Reflector).await).await });
}

#[test]
fn is_sent_only_the_targets_that_it_asks_for() {
    isolated(async {
        let (agent, gobgp) = importing(Part::Client).await;
        let (wanted, unwanted) = Gobgp::FAMILIES.split_at(1);
        let mut near = Site::connect(NEAR, STITCH).await;
        near.announce(unwanted, 8).await;
        near.announce(wanted, 7).await;
        gains(&gobgp, NEAR, wanted, &[STITCH]).await;
        assert_eq!(session(&agent)["routes_by_family"]["ipv6-vpn"]["advertised"], 0);

        gobgp.import(8);
        gains(&gobgp, NEAR, unwanted, &[STITCH]).await;
        gobgp.ask("vrf del vrf7");
        loses(&gobgp, NEAR, wanted).await;
        gains(&gobgp, NEAR, unwanted, &[STITCH]).await;
        assert_untroubled(&agent);
    });
}
