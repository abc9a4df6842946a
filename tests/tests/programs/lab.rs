//! A network namespace for each test, with a Linux router in another at the far end of a veth.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::fd::AsFd;
use std::process::{Child, Command, Stdio};
use std::{env, panic, thread};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use stitch_tests::bgp::Peer;
use stitch_tests::daemon::{Daemon, stdout};
use stitch_tests::packet::Packet;
use stitch_tests::{ip, wait_until};

use crate::node::{Node, dropped, lists};
use crate::wire::Wire;

/// Holds the namespace that the tests were started in, which none may run in.
const OUTSIDE: &str = "STITCH_TEST_OUTSIDE";

/// Runs the calling test again in a new namespace, and there runs its body.
pub fn isolated(body: impl FnOnce()) {
    let namespace = fs::read_link("/proc/self/ns/net").unwrap();
    if let Some(outside) = env::var_os(OUTSIDE) {
        assert_ne!(outside, namespace);
        sh("ip link set lo up");
        return body();
    }
    let mut unshare = Command::new("unshare");
    unshare.args(["--map-root-user", "--net"]).arg(env::current_exe().unwrap());
    let output = unshare.args(["--exact", thread::current().name().unwrap()]).env(OUTSIDE, namespace).output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains("ok. 1 passed"), "{report}{}", String::from_utf8_lossy(&output.stderr));
}

/// Runs a script that must succeed, and returns what it printed.
#[track_caller]
pub fn sh(script: &str) -> String {
    stdout(Command::new("sh").args(["-exc", script]).output().unwrap())
}

/// Another namespace, held by a process that ends with this one.
pub struct Far(Child);

impl Far {
    /// A router at 192.0.2.254 and 2001:db8::fe on `far0`, whose other end is `wan0`. Offloads stay as Linux sets them.
    pub fn router() -> Self {
        let mut unshare = Command::new("unshare");
        unshare.args(["--net", "sh", "-c", "echo; exec cat"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut far = Self(unshare.spawn().unwrap());
        BufReader::new(far.0.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
        far.cable("wan0", "far0");
        far.add_address("192.0.2.254/24");
        far.add_address("2001:db8::fe/64");
        far
    }

    pub fn cable(&self, near: &str, far: &str) {
        sh(&format!("ip link add {near} type veth peer {far} address 02:00:00:00:00:fe netns {}", self.0.id()));
        self.sh(&format!("echo 0 > /proc/sys/net/ipv6/conf/{far}/accept_dad; ip link set {far} up"));
    }

    pub fn add_address(&self, address: &str) {
        self.sh(&format!("ip address add {address} dev far0 {}", if address.contains(':') { "nodad" } else { "" }));
    }

    /// Runs `work` in the namespace. The sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let namespace = File::open(format!("/proc/{}/ns/net", self.0.id())).unwrap();
        let inside = || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join()).unwrap_or_else(|cause| panic::resume_unwind(cause))
    }

    pub fn sh(&self, script: &str) -> String {
        self.enter(|| sh(script))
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

impl Drop for Far {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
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
