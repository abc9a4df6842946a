//! The edge that is measured, the packets of its LAN, and the ESP that its peers send it.

use std::fmt::Write;
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Command;

use etherparse::PacketBuilder;
use stitch_tests::daemon::{program, stdout};
use stitch_tests::pcap;

use crate::WORKER_CPU;

const LAN_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
/// A device that receives nothing, and frees what it is given to send.
pub const SINK: &str = "net_null0,no-rx=1";

/// How a site's packets cross the WAN.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tunnel {
    Esp,
    /// Through a gateway, with a `packet` MAC.
    Geneve,
    /// The same in AH, in place of the MAC.
    Ah,
    /// In clear, by a trusted port.
    Gre,
    /// Bare ESP that a gateway ends, in place of the edge.
    Cloud,
}

impl Tunnel {
    pub fn name(self) -> &'static str {
        match self {
            Self::Esp => "bare ESP",
            Self::Geneve => "GENEVE with a MAC",
            Self::Ah => "GENEVE in AH",
            Self::Gre => "MPLS in GRE, in clear",
            Self::Cloud => "bare ESP, on a gateway",
        }
    }
}

/// An edge with pre-established SAs, which take the same path through the worker as derived ones.
#[derive(Clone, Copy)]
pub struct Site {
    pub sas: u32,
    pub routes: u32,
    pub tunnel: Tunnel,
    /// Of each client's IP packet.
    pub size: usize,
    /// The fewest packets in its captures.
    pub least: u32,
}

fn address(first: u32, index: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(first + index)
}

/// A host in the route with this index. The routes are /24s, spread over a quarter of the address space.
fn remote_host(route: u32) -> Ipv4Addr {
    address(0x0b00_0001, (route * 37) << 8)
}

impl Site {
    /// A whole number of bursts, so that the worker can tell when the capture begins again.
    pub fn packets(&self) -> u32 {
        self.routes.max(4 * self.sas).max(self.least).next_multiple_of(32)
    }

    /// Packets from the LAN to each route in turn. The other end's have their addresses the other way round.
    pub fn frames(&self, is_other_end: bool) -> impl Iterator<Item = Vec<u8>> {
        (0..self.packets()).map(move |index| {
            // A prime stride, so that neighbours in the file are not neighbours in any table.
            let route = (u64::from(index) * 7919 % u64::from(self.routes)) as u32;
            let mut hosts = [Ipv4Addr::new(10, 1, 0, 2), remote_host(route)];
            if is_other_end {
                hosts = [hosts[1], address(0x0a01_0002, route % self.sas)];
            }
            let packet = PacketBuilder::ethernet2([2; 6], LAN_MAC).ipv4(hosts[0].octets(), hosts[1].octets(), 64);
            let mut frame = Vec::new();
            packet.udp(1024 + index as u16 % 1024, 9).write(&mut frame, &vec![0; self.size - 28]).unwrap();
            frame
        })
    }

    /// Its config, or that of one edge that stands for all its peers.
    pub fn config(&self, directory: &Path, [lan, wan]: [&str; 2], is_other_end: bool) -> String {
        let [own, other] = if is_other_end { [254, 1] } else { [1, 254] };
        let is_cloud = self.tunnel == Tunnel::Cloud && !is_other_end;
        let (role, tenant) = if is_cloud { ("'gateway'", "tenant = 't'") } else { ("'edge', vni = 7", "") };
        let is_trusted = self.tunnel == Tunnel::Gre;
        let trust = if is_trusted { ", trusted = true" } else { "" };
        let mut config = format!(
            r#"
            node = {{ role = {role}, id = "10.255.0.{own}", run-dir = {directory:?}, state-dir = {directory:?} }}
            forwarder = {{ workers = [{WORKER_CPU}], idle = "spin", metrics = "127.0.0.1:0" }}
            port = [
                {{ name = "lan", device = "{lan}", vpn = "corp", addresses = ["10.9.0.1/24"], mac = "02:00:00:00:00:01" }},
                {{ name = "wan", device = "{wan}", addresses = ["192.0.2.{own}/24"], mtu = 1600{trust} }},
            ]
            neighbor = [{{ address = "192.0.2.{other}", mac = "02:00:00:00:00:fe" }}, {{ address = "10.9.0.2", mac = "02:00:00:00:00:fd" }}]

            [[vpn]]
            name = "corp"
            id = 1
            {tenant}

            # All that it decrypts is for hosts behind one router.
            [[route]]
            vpn = "corp"
            prefix = "10.1.0.0/16"
            via = "10.9.0.2"
            "#
        );
        let address_line = format!("address = '192.0.2.{other}'");
        let mut by_gateway = |auth: String| {
            writeln!(config, "[[gateway]]\nid = '10.255.1.1'\n{address_line}\nauth = {{ {auth} }}").unwrap();
            "gateways = ['10.255.1.1']".into()
        };
        let place = match self.tunnel {
            Tunnel::Esp | Tunnel::Cloud => address_line.clone(),
            Tunnel::Geneve => by_gateway(format!("mode = 'packet', key = '{}', mac-length = 8", "a0".repeat(32))),
            Tunnel::Ah => {
                let [send, receive] = [own, other].map(|end| format!("{{ spi = 256, key = '{end:064x}' }}"));
                by_gateway(format!("mode = 'ah', send = {send}, receive = {receive}"))
            }
            Tunnel::Gre => format!("trusted = {{ {address_line} }}"),
        };
        if is_cloud {
            writeln!(config, "[[tenant]]\nname = 't'\nvni = 7").unwrap();
        }
        let peer = |sa| address(0x0ac8_0001, sa);
        for sa in 0..self.sas {
            writeln!(config, "[[edge]]\nid = '{}'\n{tenant}\n{place}", peer(sa)).unwrap();
            if !is_trusted {
                let [send, receive] =
                    [own, other].map(|end| format!("{{ spi = {}, key = '{end:08x}{sa:08x}{:056}' }}", 4096 + sa, 0));
                writeln!(config, "[[sa]]\nid = {sa}\nedge = '{}'\n{tenant}\nesn = true", peer(sa)).unwrap();
                writeln!(config, "transform = 'aes256-gcm'\nsend = {send}\nreceive = {receive}").unwrap();
            }
        }
        for route in 0..if is_other_end { self.sas } else { self.routes } {
            let prefix = match is_other_end {
                true => format!("{}/32", address(0x0a01_0002, route)),
                false => format!("{}/24", Ipv4Addr::from_bits(remote_host(route).to_bits() - 1)),
            };
            writeln!(config, "[[route]]\nvpn = 'corp'\nprefix = '{prefix}'\nedge = '{}'", peer(route % self.sas))
                .unwrap();
        }
        config
    }

    /// Writes what its peers send it to `out`.
    pub fn write_esp(&self, directory: &Path, out: &Path) {
        let [config, clear] = ["peers.toml", "peers.pcap"].map(|name| directory.join(name));
        std::fs::write(&config, self.config(directory, ["net_null1", SINK], true)).unwrap();
        pcap::write(&clear, self.frames(true));
        let mut replay = Command::new(program("stitch-fwd"));
        replay.arg("replay").arg("--config").arg(config).arg(clear).arg("--out").arg(out).arg("--json");
        let report: serde_json::Value = serde_json::from_str(&stdout(replay.output().unwrap())).unwrap();
        assert_eq!(report["forwarded"], self.packets(), "{report}");
    }
}
