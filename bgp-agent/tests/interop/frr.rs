//! FRR's `bgpd`, without zebra: VPN and unicast over TCP MD5.

use stitch_bgp::wire::{Family, Nlri};

use crate::lab::{OTHER, PASSWORD, Part, Process, isolated};
use crate::scenarios::*;
use crate::site::{FAMILIES, Seen, route};

const RUN: &str = "/usr/lib/frr/bgpd -Z -S -P 0 -l 10.0.0.2 -f ./config -i ./pid --vty_socket . --log stdout";
const SHELL: &str = "vtysh --vty_socket . --config_dir . -d bgpd";

struct Frr(Process);

fn name(family: Family) -> String {
    format!("ipv{} {}", if family.afi == 1 { 4 } else { 6 }, if family.is_unicast() { "unicast" } else { "vpn" })
}

impl Frr {
    /// Adds or removes its own routes.
    fn networks(&self, add: bool) {
        for family in FAMILIES {
            let network = match route(OTHER, family) {
                Nlri::Vpn(vpn) => format!("network {} rd {} label {}", vpn.prefix, vpn.rd, vpn.label),
                unicast => format!("network {unicast}"),
            };
            let line = if add { format!("{network} route-map own") } else { format!("no {network}") };
            let family = format!("address-family {}", name(family));
            self.0.run(SHELL, &["-c", "configure", "-c", "router bgp 65000", "-c", &family, "-c", &line]);
        }
    }
}

impl Daemon for Frr {
    const FAMILIES: &[Family] = &FAMILIES;
    const MD5: bool = true;

    fn start(part: Part) -> Self {
        let (passive, client) = match part {
            Part::Client => ("", ""),
            Part::Reflector => ("neighbor internal passive", "neighbor internal route-reflector-client"),
        };
        let activate =
            |family| format!("address-family {}\nneighbor internal activate\n{client}\nexit\n", name(family));
        let families = FAMILIES.map(activate).concat();
        let config = format!(
            "route-map own permit 1
             set extcommunity rt 65000:7
             set ip next-hop 10.0.0.22
             set ipv4 vpn next-hop 10.0.0.22
             set ipv6 next-hop global fd00::22
             set ipv6 vpn next-hop fd00::22
             exit
             router bgp 65000
             bgp router-id 10.0.0.2
             no bgp default ipv4-unicast
             no bgp network import-check
             neighbor internal peer-group
             neighbor internal remote-as 65000
             neighbor internal update-source 10.0.0.2
             neighbor internal timers connect 1
             {passive}
             neighbor 10.0.0.100 peer-group internal
             neighbor 10.0.0.100 password {PASSWORD}
             neighbor 10.0.0.4 peer-group internal
             {families}"
        );
        Self(Process::start(RUN, &config))
    }

    fn announce(&self) {
        self.networks(true);
    }

    fn withdraw(&self) {
        self.networks(false);
    }

    fn seen(&self, route: Nlri) -> Option<Seen> {
        let text =
            self.0.run(SHELL, &["-c", &format!("show bgp {} {}", name(route.family()), route.prefix().unwrap())]);
        // The next hop opens the line behind the AS_PATH.
        let path = text.split_once("\n  Local").and_then(|(_, rest)| rest.split_once('\n'))?.1;
        Seen::parse(path, ["Remote label:", "", "Originator:", "Cluster list:"])
    }
}

impl Drop for Frr {
    /// It keeps its log buffers here, and removes them only if it is asked to stop.
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(format!("/var/tmp/frr/bgpd.{}", self.0.id()));
    }
}

#[test]
fn as_our_client() {
    isolated(async { as_client(pair::<Frr>(Part::Client).await).await });
}

#[test]
fn as_our_reflector() {
    isolated(async { as_reflector(pair::<Frr>(Part::Reflector).await).await });
}
