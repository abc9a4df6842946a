//! The frames that the contenders forward, and the gateway that they are meant for.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;

use stitch_tests::ip;
use stitch_tests::packet::{Auth, Packet};

pub const GATEWAY: &str = "192.0.2.1";
pub const ROUTER: &str = "192.0.2.254";
pub const VNI: u32 = 7;
const FAR_EDGE: &str = "10.200.0.1";
const KEY: u8 = 0xa0;

/// A file that is played in a loop repeats its sequence numbers. With three packets a flow, each a third of the number
/// space after the last, every packet is ahead of its window for ever. Each then moves the window to a new slot, which
/// is the check's dearest case.
const LAPS: u32 = 3;
/// Seven small, four medium and one large. No tunnel packet is as small as IMIX's 64 octets.
pub const IMIX: &[usize] = &[128, 594, 128, 128, 594, 128, 1514, 128, 594, 128, 128, 594];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Header,
    Packet,
    /// Signed again for the next gateway.
    Transit,
}

/// One flow from each edge.
#[derive(Clone, Copy)]
pub struct Workload {
    pub way: Way,
    pub edges: u32,
    pub sizes: &'static [usize],
    /// The MACs are made with another key.
    pub forged: bool,
    /// The frames have UDP checksums, which this driver leaves to software.
    pub udp_checksum: bool,
}

pub fn edge_id(index: u32) -> IpAddr {
    Ipv4Addr::from_bits(0x0a00_0000 + index).into()
}

pub fn edge_address(index: u32) -> SocketAddr {
    (Ipv4Addr::from_bits(0x6440_0000 + index), 0).into()
}

impl Workload {
    pub const BASE: Self = Self { way: Way::Header, edges: 1024, sizes: &[128], forged: false, udp_checksum: false };

    pub fn packets(&self) -> u32 {
        LAPS * self.edges
    }

    pub fn frames(&self) -> impl Iterator<Item = Vec<u8>> {
        let key = vec![KEY ^ u8::from(self.forged); 16];
        let auth = if self.way == Way::Header { Auth::Header(key, 4) } else { Auth::Packet(key, 8) };
        (0..self.packets()).map(move |index| {
            // A prime stride, so that neighbours in the file are not neighbours in any table.
            let (lap, edge) = (index / self.edges, (u64::from(index) * 7919 % u64::from(self.edges)) as u32);
            let endpoint = if self.way == Way::Transit { ip(FAR_EDGE) } else { edge_id((edge + 1) % self.edges) };
            let packet = Packet::new(edge_address(edge).ip(), ip(GATEWAY), VNI, endpoint, auth.clone());
            let packet = Packet {
                spi: 0x1000 + edge,
                sequence: lap * (u32::MAX / LAPS) + edge + 1,
                udp_checksum: self.udp_checksum,
                ..packet
            };
            packet.with_ip_len(self.sizes[index as usize % self.sizes.len()] - 14).frame()
        })
    }

    /// The gateway's config. Its edges come by BGP. `tenant` is further text for the tenant's section.
    pub fn config(&self, run_dir: &Path, device: &str, replay_window: u32, tenant: &str) -> String {
        let (mode, mac_length) = if self.way == Way::Header { ("header", 4) } else { ("packet", 8) };
        let (key, cpu) = (format!("{KEY:02x}").repeat(16), crate::WORKER_CPU);
        format!(
            r#"
            node = {{ role = "gateway", id = "10.255.0.1", run-dir = {run_dir:?} }}
            forwarder = {{ workers = [{cpu}], idle = "spin", replay-window = {replay_window}, metrics = "127.0.0.1:0" }}
            port = [{{ name = "wan", device = "{device}", addresses = ["{GATEWAY}/24"] }}]
            route = [{{ prefix = "0.0.0.0/0", via = "{ROUTER}" }}]
            neighbor = [{{ address = "{ROUTER}", mac = "02:00:00:00:00:fe" }}]
            bgp = {{ asn = 65000, listen = "127.0.0.1:0", peer = [{{ address = "127.0.0.2", asn = 65000, passive = true }}] }}

            [[gateway]]
            id = "10.255.0.2"
            address = "203.0.113.2"
            auth = {{ mode = "packet", key = "{key}22", mac-length = 8 }}

            [[edge]]
            id = "{FAR_EDGE}"
            tenant = "acme"
            gateways = ["10.255.0.2"]

            [[tenant]]
            name = "acme"
            vni = {VNI}
            route-target = "65000:{VNI}"
            auth = {{ mode = "{mode}", key = "{key}", mac-length = {mac_length} }}
            {tenant}
            "#
        )
    }
}

/// The device that plays `capture` in a loop from memory, and frees what it is given to send.
pub fn looping(capture: &Path) -> String {
    format!("net_pcap0,rx_pcap={},infinite_rx=1", capture.display())
}
