//! The three parties of a test: the agent, a peer and a forwarder.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Output};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use stitch_bgp::wire::tunnel::{ExtendedPort, SubTlv};
use stitch_bgp::wire::*;
use stitch_shared::ring;
use stitch_shared::state::{Batch, Change, EdgeKey, Event, Key};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

/// Two tenants and two passive peers. `[bgp]` comes last, so a test can append peers or any other section.
pub const CONFIG: &str = r#"
[node]
role = "gateway"
id = "10.255.0.1"
run-dir = "RUN_DIR"

[[tenant]]
name = "acme"
vni = 7
route-target = "65000:7"
auth = { mode = "none" }

[[tenant]]
name = "globex"
vni = 8
route-target = "65000:8"
auth = { mode = "none" }

[bgp]
asn = 65000
listen = "127.0.0.1:0"
metrics = "127.0.0.1:0"
restart-time = "3600s"

[[bgp.peer]]
address = "127.0.0.2"
asn = 65000
passive = true

[[bgp.peer]]
address = "127.0.0.3"
asn = 65000
passive = true
"#;

/// Fails a test that would otherwise hang.
pub async fn patiently<T>(what: &str, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(120), future).await.unwrap_or_else(|_| panic!("still waiting for {what}"))
}

pub async fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    patiently(what, async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}

pub fn stitch_bgp() -> Command {
    Command::new(env!("CARGO_BIN_EXE_stitch-bgp"))
}

pub struct Agent {
    pub dir: TempDir,
    child: Option<Child>,
}

impl Agent {
    pub fn configured(config: &str) -> Self {
        let agent = Self { dir: tempfile::tempdir().unwrap(), child: None };
        agent.write_config(config);
        agent
    }

    pub async fn start(config: &str) -> Self {
        let mut agent = Self::configured(config);
        agent.run().await;
        agent
    }

    pub async fn run(&mut self) {
        let log = File::create(self.dir.path().join("log")).unwrap();
        self.child = Some(stitch_bgp().args(["run", "--config"]).arg(self.config()).stderr(log).spawn().unwrap());
        eventually("the agent to start", || {
            assert_eq!(self.child.as_mut().unwrap().try_wait().unwrap(), None);
            self.command(&["show", "status"]).status.success()
        })
        .await;
    }

    pub fn config(&self) -> PathBuf {
        self.dir.path().join("node.toml")
    }

    pub fn write_config(&self, config: &str) {
        fs::write(self.config(), config.replace("RUN_DIR", self.dir.path().to_str().unwrap())).unwrap();
    }

    pub fn reload(&self, config: &str) {
        self.write_config(config);
        self.text(&["reload"]);
    }

    pub fn command(&self, arguments: &[&str]) -> Output {
        stitch_bgp().args(arguments).arg("--config").arg(self.config()).output().unwrap()
    }

    pub fn text(&self, arguments: &[&str]) -> String {
        let output = self.command(arguments);
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn error(&self, arguments: &[&str]) -> String {
        let output = self.command(arguments);
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    }

    pub fn show(&self, what: &str) -> Value {
        serde_json::from_str(&self.text(&["show", what, "--json"])).unwrap()
    }

    /// The bound address of `listen` or `metrics`.
    pub fn address(&self, key: &str) -> SocketAddr {
        self.show("status")[key].as_str().unwrap().parse().unwrap()
    }

    pub fn scrape(&self) -> String {
        let mut stream = std::net::TcpStream::connect(self.address("metrics")).unwrap();
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        response.split_once("\r\n\r\n").unwrap().1.into()
    }

    pub fn metric(&self, series: &str) -> u64 {
        let page = self.scrape();
        page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')).expect(&page).parse().unwrap()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.dir.path().join("log")).unwrap_or_default()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.child.as_ref().unwrap()), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.child.take().unwrap().wait().unwrap()
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        if let Some(child) = &mut self.child {
            let _ = child.kill().and_then(|()| child.wait());
        }
        if std::thread::panicking() {
            eprintln!("{}", self.log());
        }
    }
}

pub struct Peer(pub TcpStream);

impl Peer {
    /// Connects from 127.0.0.`host`.
    pub async fn dial(agent: &Agent, host: u8) -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, host], 0).into()).unwrap();
        Self(socket.connect(agent.address("listen")).await.unwrap())
    }

    /// An established session, with the agent's routes read.
    pub async fn establish(agent: &Agent, host: u8) -> Self {
        let mut peer = Self::dial(agent, host).await;
        peer.handshake(Open::new(65000, [10, 9, 9, host].into(), 0, &Family::SDWAN)).await;
        while peer.receive().await != Some(Message::EndOfRib(Family::IPV6_SDWAN)) {}
        peer
    }

    pub async fn handshake(&mut self, open: Open) {
        self.send(Message::Open(open)).await;
        self.send(Message::Keepalive).await;
        assert!(matches!(self.receive().await, Some(Message::Open(_))));
        assert_eq!(self.receive().await, Some(Message::Keepalive));
    }

    pub async fn send(&mut self, message: Message) {
        self.send_octets(&message.to_vec(Dialect::default()).unwrap()).await;
    }

    pub async fn send_octets(&mut self, octets: &[u8]) {
        patiently("the agent to read", self.0.write_all(octets)).await.unwrap();
    }

    pub async fn end_of_rib(&mut self) {
        for family in Family::SDWAN {
            self.send(Message::EndOfRib(family)).await;
        }
    }

    /// `None` once the agent has closed the connection.
    pub async fn receive_octets(&mut self) -> Option<Vec<u8>> {
        let mut message = vec![0; HEADER_LEN];
        patiently("a message", self.0.read_exact(&mut message)).await.ok()?;
        message.resize(u16::from_be_bytes([message[16], message[17]]).into(), 0);
        self.0.read_exact(&mut message[HEADER_LEN..]).await.unwrap();
        Some(message)
    }

    pub async fn receive(&mut self) -> Option<Message> {
        Some(Message::decode(&self.receive_octets().await?, Dialect::default()).unwrap())
    }

    /// The code with which the agent ends the connection.
    pub async fn notification(&mut self) -> ErrorCode {
        loop {
            if let Message::Notification(notification) = self.receive().await.expect("a NOTIFICATION") {
                return notification.code;
            }
        }
    }
}

/// Node `n` is 10.0.0.0 + `n`.
pub fn node(n: u32) -> IpAddr {
    (0x0a00_0000 + n).to_be_bytes().into()
}

pub fn key(vni: u32, n: u32) -> Key {
    Key::Edge(EdgeKey { tenant: vni.try_into().unwrap(), id: node(n) })
}

pub fn nlri(n: u32) -> SdWanNlri {
    SdWanNlri::new(node(n), 1, 100)
}

/// Port 1 of node `n`, under the Route Target 65000:`target`.
pub fn port(target: u32, n: u32, socket: &str) -> Announcement {
    let port = SubTlv::ExtendedPort(ExtendedPort::new(socket.parse().unwrap()));
    Announcement::sdwan(nlri(n), format!("65000:{target}").parse().unwrap(), vec![port]).unwrap()
}

pub fn announce(target: u32, n: u32, socket: &str) -> Message {
    Message::Update(port(target, n, socket).into())
}

pub fn withdraw(n: u32) -> Message {
    Message::Update(Update::withdraw([nlri(n)]))
}

pub struct Forwarder {
    pub events: ring::Sender<Event>,
    pub batches: ring::Receiver<Batch>,
    pub table: BTreeMap<Key, Change>,
    pub markers: Vec<Change>,
}

impl Forwarder {
    /// Connects, and reads as far as `CaughtUp`.
    pub async fn connect(agent: &Agent) -> Self {
        let (events, batches) = ring::connect(&agent.dir).await.unwrap().split();
        let mut forwarder = Self { events, batches, table: BTreeMap::new(), markers: Vec::new() };
        forwarder.until(|forwarder| !forwarder.markers.is_empty()).await;
        assert_eq!(forwarder.markers[0], Change::CaughtUp);
        forwarder
    }

    /// Applies the next batch, and returns it.
    pub async fn next(&mut self) -> Vec<Change> {
        let Batch(changes) = patiently("a batch", self.batches.recv()).await.unwrap();
        for change in changes.iter().cloned() {
            change.validate().unwrap();
            match &change {
                Change::Remove(key) => _ = self.table.remove(key),
                Change::CaughtUp | Change::Sweep => self.markers.push(change),
                _ => _ = self.table.insert(change.key().unwrap(), change),
            }
        }
        changes
    }

    pub async fn until(&mut self, condition: impl Fn(&Self) -> bool) {
        while !condition(self) {
            self.next().await;
        }
    }

    /// Waits until the edge `key` is known, with these locators.
    pub async fn until_at(&mut self, key: Key, locators: &[&str]) {
        self.until(|forwarder| {
            matches!(forwarder.table.get(&key), Some(Change::Edge(edge))
                if edge.locators.iter().map(ToString::to_string).eq(locators.iter().copied()))
        })
        .await;
    }

    pub fn swept(&self) -> bool {
        self.markers.contains(&Change::Sweep)
    }
}
