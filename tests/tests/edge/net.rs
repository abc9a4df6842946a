//! Builds topologies. The test's own namespace is a router that plays the Internet, and has the reflector.
//!
//! | What | ID | Router's interface | WAN address | LAN |
//! |---|---|---|---|---|
//! | edge N | 10.0.0.N | `netN` | 198.18.N.2 or 2001:db8:N::2 | 10.N.1.0/24 and fd00:N::/64; the host has 2 |
//! | gateway N | 10.255.0.N | `net10N` | 198.18.10N.2 or 2001:db8:10N::2 | |

use std::ops::{Deref, DerefMut};
use std::path::Path;

use stitch_tests::daemon::program;
use stitch_tests::namespace::{Namespace, sh};
use tempfile::TempDir;

use crate::flow::Flow;
use crate::node::{AGENT, Node};

/// Anchors for [`Node::set`].
pub const WAN: &str = "name = 'wan'";
pub const CORP: &str = "name = 'corp'";
pub const IPSEC: &str = "[ipsec]";

/// Quick to come up, and 30 s to go down, so that a loaded machine takes no path away.
const PROBES: &str = "[probes]\ninterval = '200 ms'\nmultiplier = 150";
/// What to swap for a test that waits for a path to go down, and can bear one that does so unasked.
pub const QUICK: (&str, &str) = ("multiplier = 150", "multiplier = 8");
const NAMES: [&str; 6] = ["edge1", "edge2", "edge3", "gw1", "gw2", "gw3"];

/// The underlay's IP version.
#[derive(Clone, Copy, PartialEq)]
pub enum Outside {
    V4,
    V6,
}

pub struct Net {
    pub reflector: Node,
    pub here: Namespace,
    outside: Outside,
    directory: TempDir,
}

/// An edge, and a host in its VPN `corp`.
pub struct Site {
    pub number: u8,
    pub edge: Node,
    pub host: Namespace,
}

impl Net {
    pub fn new() -> Self {
        Self::over(Outside::V4)
    }

    pub fn over(outside: Outside) -> Self {
        let (directory, here) = (tempfile::tempdir().unwrap(), || Namespace::at("/proc/self/ns/net"));
        let (cert, pki) = (format!("{} cert", program(AGENT).display()), directory.path().display());
        sh(&format!("{cert} ca --dir {pki}; {cert} issue --dir {pki} rr {}", NAMES.join(" ")));
        sh("echo 1 > /proc/sys/net/ipv4/ip_forward; echo 1 > /proc/sys/net/ipv6/conf/all/forwarding
            ip address add 192.0.2.100/32 dev lo; ip address add 2001:db8::100/128 dev lo");

        let mut config = format!(
            "[node]\nrole = 'reflector'\nid = '10.255.0.100'\nrun-dir = 'rr'\n{}\nlisten = '[::]:179'
            [[bgp.group]]\nname = 'edge'\nasn = 65000\nnodes = '10.0.0.0/24'
            route-targets = ['65000:7', '65000:100', '65000:200']\nimport-targets = '65000:1'
            [[bgp.group]]\nname = 'gw'\nasn = 65000\nnodes = '10.255.0.0/24'\nrole = 'gateway'
            route-targets = '65000:1'\nimport-targets = '65000:7'\n",
            bgp("rr")
        );
        for name in NAMES {
            config +=
                &format!("[[bgp.peer]]\nname = '{name}'\ngroup = '{}'\n", name.trim_end_matches(char::is_numeric));
        }
        let mut reflector = Node::new(here(), directory.path().join("rr.toml"), config);
        reflector.run(AGENT);
        Self { reflector, here: here(), outside, directory }
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// The address of host `host` on the router's link `link`.
    pub fn address(&self, link: u8, host: u8) -> String {
        match self.outside {
            Outside::V4 => format!("198.18.{link}.{host}"),
            Outside::V6 => format!("2001:db8:{link}::{host}"),
        }
    }

    /// Joins an interface of `space` to the router, and returns the keys and the route of a port on it.
    pub fn uplink(&self, link: u8, space: &Namespace, interface: &str) -> String {
        let (length, default) = if self.outside == Outside::V4 { (24, "0.0.0.0/0") } else { (64, "::/0") };
        let (router, own) = (self.address(link, 1), self.address(link, 2));
        cable((&self.here, &format!("net{link}")), (space, interface));
        sh(&format!("ip address add {router}/{length} dev net{link}"));
        format!("addresses = '{own}/{length}'\n[[route]]\nprefix = '{default}'\nvia = '{router}'")
    }

    fn node(&self, name: &str, space: Namespace, node: &str, wan: &str) -> Node {
        let reflector = if self.outside == Outside::V4 { "192.0.2.100" } else { "2001:db8::100" };
        let config = format!(
            "[node]\n{node}\nrun-dir = '{name}'\nstate-dir = '{name}'\n{IPSEC}\n{PROBES}
            [[port]]\n{WAN}\ndevice = 'wan'\n{wan}\n{}\nconnect-retry = '100 ms'
            [[bgp.peer]]\nname = 'rr'\naddress = '{reflector}'\nasn = 65000\n",
            bgp(name)
        );
        Node::new(space, self.directory().join(name).with_extension("toml"), config)
    }

    /// A site that has not started.
    pub fn site(&self, number: u8) -> Site {
        let space = Namespace::new();
        let wan = self.uplink(number, &space, "wan");
        self.site_in(number, space, &wan)
    }

    /// The same, where the interface `wan` is there, and `wan` has its port's keys.
    pub fn site_in(&self, number: u8, space: Namespace, wan: &str) -> Site {
        let node = format!("role = 'edge'\nid = '10.0.0.{number}'\nvni = 7\nroute-target = '65000:7'");
        let mut edge = self.node(&format!("edge{number}"), space, &node, wan);
        edge.set("[probes]", "tunnel-interval = '200 ms'");
        edge.add(&format!("[[vpn]]\n{CORP}\nid = 1\nroute-targets = '65000:100'"));
        let host = lan(&mut edge, number, "corp");
        Site { number, edge, host }
    }

    /// Gives a site the port `mpls` at 198.19.N.2, in routing domain 9. The router's end is `mplsN`.
    pub fn second_port(&self, site: &mut Site) {
        let number = site.number;
        cable((&self.here, &format!("mpls{number}")), (&site.space, "mpls"));
        sh(&format!("ip address add 198.19.{number}.1/24 dev mpls{number}"));
        site.add(&format!(
            "[[port]]\nname = 'mpls'\ndevice = 'mpls'\naddresses = '198.19.{number}.2/24'\nrouting-domain = 9
            [[route]]\nprefix = '0.0.0.0/0'\nvia = '198.19.{number}.1'"
        ));
    }

    /// Adds an nftables rule for what the router forwards.
    pub fn spoil(&self, rule: &str) {
        let chain = "add table spoil; add chain spoil forward { type filter hook forward priority 0; }";
        self.here.sh(&format!("nft '{chain}; add rule spoil forward {rule}'"));
    }

    /// Takes all those away.
    pub fn mend(&self) {
        self.here.sh("nft delete table spoil");
    }

    /// Sites 1 and 2, started after `edit`.
    pub fn pair(&self, mut edit: impl FnMut(&mut Site)) -> [Site; 2] {
        [1, 2].map(|number| {
            let mut site = self.site(number);
            edit(&mut site);
            site.start();
            site
        })
    }

    /// A gateway in the region of its number, which has not started. It has these neighbours, each with a cost.
    pub fn gateway(&self, number: u8, neighbors: &[(u8, u32)]) -> Node {
        let space = Namespace::new();
        let wan = self.uplink(100 + number, &space, "wan");
        let node = format!("role = 'gateway'\nid = '10.255.0.{number}'\nregion = {number}");
        let mut gateway = self.node(&format!("gw{number}"), space, &node, &wan);
        gateway.set("name = 'rr'", "route-targets = ['65000:1', '65000:7']");
        gateway.add("[[tenant]]\nname = 'acme'\nvni = 7\nroute-target = '65000:7'");
        for (other, cost) in neighbors {
            let address = self.address(100 + other, 2);
            gateway.add(&format!("[[gateway]]\nid = '10.255.0.{other}'\naddress = '{address}'\ncost = {cost}"));
        }
        gateway
    }
}

fn bgp(name: &str) -> String {
    let tls = format!("tls = {{ ca = 'ca.crt', certificate = '{name}.crt', key = '{name}.key' }}");
    format!("[bgp]\nasn = 65000\nbackbone-route-target = '65000:1'\n{tls}")
}

/// A veth whose frames are whole and have their checksums, as on a wire.
pub fn cable(a: (&Namespace, &str), b: (&Namespace, &str)) {
    a.0.sh(&format!("ip link add name {} type veth peer name {} netns {}", a.1, b.1, b.0.path()));
    for (space, name) in [a, b] {
        space.sh(&format!(
            "echo 0 > /proc/sys/net/ipv6/conf/{name}/accept_dad
            ethtool --offload {name} tx off tso off gso off; ip link set dev {name} up"
        ));
    }
}

/// Gives the edge of site `site` a port in `vpn`, and returns the host on it.
pub fn lan(edge: &mut Node, site: u8, vpn: &str) -> Namespace {
    let host = Namespace::new();
    cable((&edge.space, vpn), (&host, "eth0"));
    host.sh(&format!(
        "ip address add 10.{site}.1.2/24 dev eth0; ip route add default via 10.{site}.1.1
        ip address add fd00:{site}::2/64 dev eth0 nodad; ip route add default via fd00:{site}::1"
    ));
    let addresses = format!("['10.{site}.1.1/24', 'fd00:{site}::1/64']");
    edge.add(&format!("[[port]]\nname = '{vpn}-lan'\ndevice = '{vpn}'\nvpn = '{vpn}'\naddresses = {addresses}"));
    host
}

impl Site {
    /// Attaches it to a gateway, and puts its WAN port in a routing domain that no other site's is in.
    pub fn only_through(&mut self, gateway: u8) {
        self.edge.add(&format!("[[gateway]]\nid = '10.255.0.{gateway}'"));
        self.edge.set(WAN, &format!("routing-domain = {}", self.number));
    }

    /// From its host to the other's, in IPv4.
    pub fn flow_to(&self, other: &Self) -> Flow {
        Flow::new(&self.host, &other.host, &format!("10.{}.1.2:0", other.number))
    }

    /// Waits until the two hosts reach each other, in both IP versions.
    #[track_caller]
    pub fn meets(&self, other: &Self) {
        for (from, to) in [(self, other), (other, self)] {
            from.flow_to(to).opens();
            Flow::new(&from.host, &to.host, &format!("[fd00:{}::2]:0", to.number)).opens();
        }
    }
}

impl Deref for Site {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.edge
    }
}

impl DerefMut for Site {
    fn deref_mut(&mut self) -> &mut Node {
        &mut self.edge
    }
}
