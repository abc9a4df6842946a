//! The running agent. One task owns the RIB and the forwarding state, and everything else reaches it as a message.
//!
//! That task never waits for a peer, a forwarder or a client.

mod configure;
mod connections;
mod convergence;
mod metrics;
mod originate;
pub mod report;
mod routes;
mod show;
mod throttle;

use std::collections::{BTreeMap, HashMap};
use std::future::pending;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
pub use configure::Setup;
use configure::Sockets;
use convergence::Convergence;
use report::Request;
use stitch_shared::config::Identity;
use stitch_shared::control::{self, Call, Program};
use stitch_shared::state::{Edge, Key};
use throttle::Throttle;
use tokio::net::TcpStream;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::{sleep_until, timeout};
use tracing::{error, info, warn};

use crate::feed::Feed;
use crate::resolve::{Policy, Resolver};
use crate::rib::{PeerId, Rib};
use crate::session::{self, Event};
use crate::transport::Listener;
use crate::wire::ErrorCode;

/// Events that may wait for the main task. Beyond that, sessions stop reading.
const EVENT_QUEUE: usize = 256;
/// How long a running forwarder has to say what it has learned.
const INHERIT_TIMEOUT: Duration = Duration::from_secs(10);

struct Agent {
    path: PathBuf,
    setup: Arc<Setup>,
    sockets: Sockets,
    started: Instant,

    peers: BTreeMap<PeerId, Peer>,
    peer_ids: HashMap<Identity, PeerId>,
    next_peer_id: u32,
    events: mpsc::Sender<(PeerId, Event)>,

    rib: Rib,
    resolver: Resolver,
    feed: Feed,
    /// Gone once the sweep has been sent.
    convergence: Option<Convergence>,
    /// What a forwarder has said of the present state of a key.
    objections: HashMap<Key, String>,

    counters: Counters,
    session_log: Throttle,
    route_log: Throttle,
    stranger_log: Throttle,
}

struct Peer {
    identity: Identity,
    session: session::Handle,
    /// By the label of the reason.
    rejected: BTreeMap<&'static str, u64>,
    /// So that the same failure is not logged on every retry.
    last_warning: Option<session::Error>,
}

#[derive(Default)]
struct Counters {
    unknown_connections: u64,
    /// By the label of the reason.
    refused_claims: BTreeMap<&'static str, u64>,
    overflows: u64,
    objections: u64,
    reloads: u64,
    failed_reloads: u64,
}

/// Runs the agent on the config at `path` until SIGTERM or SIGINT.
pub async fn run(path: &Path) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;

    let setup = Setup::load(path)?;
    let (_control, mut calls) = control::listen(&setup.config.node.run_dir, Program::Agent)?.spawn();
    let (sender, mut events) = mpsc::channel(EVENT_QUEUE);
    let mut agent = Agent::start(path, setup, sender).await?;

    loop {
        let sweep_at = agent.sweep_at();
        tokio::select! {
            Some((peer, event)) = events.recv() => agent.handle_event(peer, event),
            accepted = accept(agent.sockets.listener.as_mut()) => agent.handle_connection(accepted),
            arrival = agent.feed.next() => agent.handle_arrival(arrival),
            () = until(sweep_at) => agent.sweep(),
            Some(call) = calls.recv() => agent.handle_call(call).await,
            Some(scrape) = recv(agent.sockets.metrics.as_mut().map(|(_, scrapes)| scrapes)) => {
                // A scraper that has left needs no answer.
                let _ = scrape.send(agent.metrics());
            }
            _ = hangup.recv() => drop(agent.reload().await),
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }

    // Nobody hears the sessions go down, so the forwarder keeps all that it has.
    drop(events);
    info!("stopping; the forwarder keeps what it has learned");
    let peers = std::mem::take(&mut agent.peers).into_values();
    for task in peers.map(|peer| peer.session.stop(ErrorCode::SHUTDOWN)).collect::<Vec<_>>() {
        task.await?;
    }
    Ok(())
}

impl Agent {
    async fn start(path: &Path, setup: Setup, events: mpsc::Sender<(PeerId, Event)>) -> Result<Self> {
        let run_dir = &setup.config.node.run_dir;
        let mut sockets = Sockets::default();
        sockets.bind(&setup.bgp)?;
        let inherited = inherit(run_dir).await;
        let started = Instant::now();
        let mut agent = Self {
            path: path.into(),
            sockets,
            started,
            peers: BTreeMap::new(),
            peer_ids: HashMap::new(),
            next_peer_id: 0,
            events,
            rib: Rib::default(),
            resolver: Resolver::new(Policy::new(&setup.config, []), inherited),
            feed: Feed::listen(run_dir)?,
            convergence: Some(Convergence::new(started)),
            objections: HashMap::new(),
            counters: Counters::default(),
            session_log: Throttle::default(),
            route_log: Throttle::default(),
            stranger_log: Throttle::default(),
            setup: Arc::new(setup),
        };
        agent.apply(Arc::clone(&agent.setup));
        info!("running as {} in AS {}", agent.setup.config.node.id, agent.setup.bgp.asn);
        Ok(agent)
    }

    async fn handle_call(&mut self, Call { request, reply }: Call<Request>) {
        match request {
            Request::Status => reply.send(Ok(self.show_status())),
            Request::Peers => reply.send(Ok(self.show_peers())),
            Request::Edges => reply.send(Ok(self.show_edges())),
            Request::Gateways => reply.send(Ok(self.show_gateways())),
            Request::Routes => reply.send(Ok(self.show_routes())),
            Request::Reload => reply.send(self.reload().await),
        }
    }

    /// Returns the new config's warnings, or why it was rejected.
    async fn reload(&mut self) -> Result<Vec<String>, String> {
        match self.try_reload().await {
            Ok(()) => {
                self.counters.reloads += 1;
                info!("reloaded {}", self.path.display());
                Ok(self.setup.warnings.clone())
            }
            Err(error) => {
                self.counters.failed_reloads += 1;
                error!("the running config stays: {error:#}");
                Err(format!("{error:#}"))
            }
        }
    }

    fn sweep_at(&self) -> Option<Instant> {
        Some(self.convergence.as_ref()?.complete_at(self.peers.keys().copied(), self.setup.bgp.restart_time))
    }
}

/// The edges that a running forwarder has learned.
async fn inherit(run_dir: &Path) -> Vec<Edge> {
    let run_dir = run_dir.to_owned();
    let call = spawn_blocking(|| control::call::<_, Vec<Edge>>(run_dir, Program::Forwarder, "learned"));
    let cause = match timeout(INHERIT_TIMEOUT, call).await {
        Ok(Ok(Ok(edges))) => {
            info!("the forwarder has {} learned edges, which keep their addresses until the sweep", edges.len());
            return edges;
        }
        Ok(Ok(Err(control::Error::NotRunning { .. }))) => return Vec::new(),
        Ok(Ok(Err(error))) => error.to_string(),
        Ok(Err(_)) | Err(_) => "it did not answer".into(),
    };
    warn!("cannot ask the forwarder for its edges, so addresses go to whoever claims them first: {cause}");
    Vec::new()
}

async fn accept(listener: Option<&mut Listener>) -> io::Result<(TcpStream, SocketAddr)> {
    let Some(listener) = listener else { return pending().await };
    listener.accept().await
}

async fn recv<T>(receiver: Option<&mut mpsc::Receiver<T>>) -> Option<T> {
    receiver?.recv().await
}

async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => sleep_until(deadline.into()).await,
        None => pending().await,
    }
}
