//! The control thread of `stitch-fwd run`. It starts everything, is the tables' one writer, and answers the operator.
//! Nothing that it does makes a worker wait.

mod af_packet;
pub(crate) mod agent;
mod cpus;
mod metrics;
mod ports;
mod reload;
pub mod show;
mod twins;

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use stitch_shared::config::{Config, Idle};
use stitch_shared::control::{self, Call, Program};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval};
use tracing::{info, warn};

use self::agent::Agent;
use self::metrics::Endpoint;
use self::ports::Ports;
use self::twins::Pump;
use crate::drop::DropReason;
use crate::host::Host;
use crate::stats::WorkerStats;
use crate::tables::published::Published;
use crate::tables::windows::Windows;
use crate::tables::{Tables, Writer};
use crate::worker::{Crew, Exchange, Worker};
use crate::{Nanos, load_config};

/// How often links and counters are looked at.
const TICK: Duration = Duration::from_secs(1);
/// The least time between two alerts.
const ALERT_GAP: Duration = Duration::from_secs(10);

/// What can be asked on the control socket.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    /// A view, as JSON.
    Show(show::View),
    /// Read the config again.
    Reload,
    /// The edges that agents have taught, for an agent that has restarted.
    Learned,
}

/// A running forwarder. The fields stop in their order: workers first, devices last.
struct Forwarder {
    crew: Crew,
    _pump: Option<Pump>,
    host: Host,
    ports: Ports,
    path: PathBuf,
    /// The parts of the config in force that a reload may not change.
    fixed: reload::Fixed,
    cpus: Vec<usize>,
    stats: Vec<Arc<WorkerStats>>,
    writer: Writer,
    published: Arc<Published<Tables>>,
    agent: Agent,
    metrics: Endpoint,
    /// By port.
    links_up: Vec<Option<bool>>,
    /// How many reloads were applied, and how many rejected.
    reloads: [u64; 2],
    /// When the last alert was raised, and how many packets had been dropped by then.
    alerted: (Option<Instant>, u64),
}

/// Forwards until SIGTERM or SIGINT.
pub fn run(path: &Path, eal_arguments: &[String]) -> anyhow::Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let mut hang_up = signal(SignalKind::hangup())?;
        let config = load_config(path)?;
        let socket = control::listen(&config.node.run_dir, Program::Forwarder)?;
        let (wanted, mut wanted_neighbors) = mpsc::channel(1024);
        let mut forwarder = Forwarder::start(path, config, eal_arguments, wanted).await?;
        crate::release_memory();
        let (_socket, mut calls) = socket.spawn::<Request>();
        let published = forwarder.published.clone();
        let tables = published.handle();
        let [mut tick, mut sweep] = [TICK, Duration::from_nanos(Windows::SWEEP_PERIOD)].map(|period| {
            let mut timer = interval(period);
            timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
            timer
        });
        info!("forwarding on CPUs {:?}", forwarder.cpus);

        loop {
            tokio::select! {
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
                _ = hang_up.recv() => drop(forwarder.reload(&tables).await),
                Some(Call { request, reply }) = calls.recv() => match request {
                    Request::Show(view) => reply.send(Ok(forwarder.show(view))),
                    Request::Reload => reply.send(forwarder.reload(&tables).await),
                    Request::Learned => reply.send(Ok(forwarder.writer.learned().cloned().collect::<Vec<_>>())),
                },
                scrape = forwarder.metrics.next() => drop(scrape.send(forwarder.page())),
                () = forwarder.agent.follow(&mut forwarder.writer) => forwarder.writer.publish(&tables),
                updates = forwarder.host.updates() => {
                    forwarder.writer.mirror(updates);
                    forwarder.writer.publish(&tables);
                }
                Some((port, address)) = wanted_neighbors.recv() => forwarder.host.resolve(port, address),
                _ = tick.tick() => forwarder.tick(),
                _ = sweep.tick() => forwarder.sweep(),
            }
        }
        info!("stopping");
        Ok(())
    })
}

impl Forwarder {
    async fn start(
        path: &Path,
        config: Config,
        eal_arguments: &[String],
        wanted: mpsc::Sender<(usize, IpAddr)>,
    ) -> anyhow::Result<Self> {
        let cpus = cpus::divide(&config.forwarder.workers)?;
        let metrics = Endpoint::open(config.forwarder.metrics)?;
        let (ports, queues) = Ports::open(&config, &cpus, eal_arguments).await?;
        let (host, taps) = Host::start(ports.specs(&config), &config.routes, &config.neighbors).await?;
        let (writer, published) = Writer::new(&config, ports.attachments.clone(), cpus.len());
        let published = Arc::new(published);

        let has_twins = config.ports.iter().any(|port| port.twin.is_some());
        let exchange = has_twins.then(|| Exchange::new(taps.iter().map(Option::is_some)).map(Arc::new)).transpose()?;
        let twins = taps.into_iter().enumerate().filter_map(|(port, tap)| Some(ports.twin(&config, port, tap?)));
        let twins = twins.collect::<Result<_, _>>()?;
        let pump = exchange.clone().map(|exchange| Pump::start(twins, exchange, wanted)).transpose()?;

        let mut crew = Crew::new(ports.eal, published.clone());
        crew.signals.spin.store(config.forwarder.idle == Idle::Spin, Relaxed);
        let stats: Vec<_> = cpus.iter().map(|_| Arc::new(WorkerStats::new(config.ports.len()))).collect();
        for (index, queues) in queues.into_iter().enumerate() {
            let (flows, stats, exchange) =
                (config.forwarder.flow_cache as usize, stats[index].clone(), exchange.clone());
            crew.start(cpus[index], move || Worker::new(index, queues, flows, stats, exchange))?;
        }
        Ok(Self {
            crew,
            _pump: pump,
            host,
            ports,
            path: path.into(),
            fixed: reload::Fixed::of(&config),
            cpus,
            stats,
            writer,
            published,
            agent: Agent::new(&config.node.run_dir),
            metrics,
            links_up: vec![None; config.ports.len()],
            reloads: [0; 2],
            alerted: (None, 0),
        })
    }

    fn tick(&mut self) {
        self.writer.free_retired();
        for (index, port) in self.writer.tables().underlay.ports().iter().enumerate() {
            let (up, _) = self.ports.link(index);
            if self.links_up[index].replace(up) != Some(up) {
                info!("port {}: the link is {}", port.name, if up { "up" } else { "down" });
                self.host.set_carrier(index, up);
            }
        }

        let ports = self.stats.iter().flat_map(|worker| &worker.ports);
        let unmet = ports.map(|port| port.dropped[DropReason::TransitPolicy as usize].packets.get()).sum();
        let (when, before) = self.alerted;
        if unmet > before && when.is_none_or(|when| when.elapsed() >= ALERT_GAP) {
            warn!(packets = unmet - before, "alert: transit_policy: {}", DropReason::TransitPolicy.cause());
            self.alerted = (Some(Instant::now()), unmet);
        }
    }

    /// On a thread of its own, since there may be millions of windows.
    fn sweep(&self) {
        if let Some(windows) = self.writer.tables().windows.clone() {
            let now = self.crew.epoch().elapsed().as_nanos() as Nanos;
            tokio::task::spawn_blocking(move || windows.sweep(now));
        }
    }
}
