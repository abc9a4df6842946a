//! A network namespace for each test, with a Linux router in another at the far end of a veth.

use std::ops::Deref;

use stitch_tests::bgp::Peer;
use stitch_tests::daemon::{Daemon, stdout};
use stitch_tests::namespace::Namespace;
pub use stitch_tests::namespace::{isolated, sh};
use stitch_tests::packet::Packet;
use stitch_tests::{ip, wait_until};

use crate::node::{Node, dropped, lists};
use crate::wire::Wire;

/// The router's namespace.
pub struct Far(Namespace);

impl Deref for Far {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.0
    }
}

impl Far {
    /// A router at 192.0.2.254 and 2001:db8::fe on `far0`, whose other end is `wan0`. Offloads stay as Linux sets them.
    pub fn router() -> Self {
        let far = Self(Namespace::new());
        far.cable("wan0", "far0");
        far.add_address("192.0.2.254/24");
        far.add_address("2001:db8::fe/64");
        far
    }

    pub fn cable(&self, near: &str, far: &str) {
        sh(&format!("ip link add {near} type veth peer {far} address 02:00:00:00:00:fe netns {}", self.path()));
        self.sh(&format!("echo 0 > /proc/sys/net/ipv6/conf/{far}/accept_dad; ip link set {far} up"));
    }

    pub fn add_address(&self, address: &str) {
        self.sh(&format!("ip address add {address} dev far0 {}", if address.contains(':') { "nodad" } else { "" }));
    }

    pub fn wire(&self, interface: &str, vlan: u16) -> Wire {
        self.enter(|| Wire::open(interface, vlan))
    }

    /// Pings until three replies have come, none of them twice.
    #[track_caller]
    pub fn ping(&self, arguments: &str) {
        let report = self.sh(&format!("ping -n -c 3 -i 0.2 -w 90 {arguments}"));
        assert!(!report.contains("DUP!"), "{report}");
    }
}

/// A running forwarder that has found its router.
pub struct Lab {
    pub forwarder: Daemon,
    pub wire: Wire,
    pub far: Far,
    pub node: Node,
}

impl Lab {
    pub fn start(config: &str) -> Self {
        Self::behind(Far::router(), config)
    }

    pub fn behind(far: Far, config: &str) -> Self {
        let node = Node::new(config);
        let lab = Self { forwarder: node.forwarder(), wire: far.wire("far0", 0), far, node };
        lab.finds("192.0.2.254");
        lab.finds("2001:db8::fe");
        lab
    }

    #[track_caller]
    pub fn finds(&self, neighbor: &str) {
        wait_until(neighbor, || lists(&self.forwarder, "neighbors", "address", neighbor));
    }

    /// Starts the agent, and a session with it on loopback.
    pub fn agent(&self) -> (Daemon, Peer) {
        let agent = self.node.agent();
        let peer = Peer::connect(ip("127.0.0.2"), agent.address("listen"));
        (agent, peer)
    }

    #[track_caller]
    pub fn has_learned(&self, edges: u32) {
        wait_until(&format!("{edges} learned edges"), || self.forwarder.show("status")["learned_edges"] == edges);
    }

    /// Sends a packet that must be dropped for this reason.
    #[track_caller]
    pub fn drops(&self, packet: &Packet, reason: &str) {
        let before = dropped(&self.forwarder, reason);
        self.wire.send(&packet.frame());
        wait_until(reason, || dropped(&self.forwarder, reason) == before + 1);
    }

    #[track_caller]
    pub fn reload(&self, config: &str) {
        self.node.configure(config);
        stdout(self.forwarder.command(&["reload"]));
    }
}
