//! The agent's end of the ring. Each forwarder that connects is sent the whole state, and then every change.
//!
//! Each has a backlog and a task of its own, so one that stops reading delays nobody. Nothing waits for a timer:
//! changes are batched only because they were already waiting.

mod backlog;

use std::path::Path;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use backlog::Backlog;
use stitch_shared::ring::{self, Channel, Receiver, Sender};
use stitch_shared::state::{Batch, Change, Event, Key};
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinHandle;
use tokio::time::sleep;

use crate::resolve::Delta;

/// One forwarder is usual, and the rest are replays.
const MAX_CLIENTS: usize = 16;
/// How often the depth of a ring that is not empty is read for the metrics.
const DEPTH_PERIOD: Duration = Duration::from_millis(100);
/// A pause after a failed accept, which may be for want of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Feed {
    listener: ring::Listener,
    clients: Vec<Client>,
    events: (mpsc::Sender<Event>, mpsc::Receiver<Event>),
    totals: Arc<Totals>,
    swept: bool,
}

/// What has come from the forwarders' side.
pub enum Arrival {
    Client(Channel<Batch, Event>),
    Event(Event),
    Error(ring::Error),
}

#[derive(Default)]
pub struct Totals {
    pub connections: AtomicU64,
    pub batches: AtomicU64,
    pub changes: AtomicU64,
}

/// The forwarders that are connected now, taken together.
#[derive(Default)]
pub struct Load {
    pub clients: usize,
    /// Octets on their rings.
    pub depth: usize,
    /// Changes that wait for room there.
    pub backlog: usize,
}

struct Client {
    shared: Arc<Shared>,
    task: JoinHandle<()>,
}

#[derive(Default)]
struct Shared {
    backlog: Mutex<Backlog>,
    wake: Notify,
    depth: AtomicUsize,
}

impl Shared {
    fn backlog(&self) -> MutexGuard<'_, Backlog> {
        self.backlog.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Feed {
    pub fn listen(run_dir: &Path) -> std::io::Result<Self> {
        let listener = ring::listen(run_dir)?;
        Ok(Self { listener, clients: Vec::new(), events: mpsc::channel(256), totals: Arc::default(), swept: false })
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> Arrival {
        let accept = async {
            let accepted = self.listener.accept().await;
            if accepted.is_err() {
                sleep(ACCEPT_PAUSE).await;
            }
            accepted.map_or_else(Arrival::Error, Arrival::Client)
        };
        tokio::select! {
            arrival = accept => arrival,
            Some(event) = self.events.1.recv() => Arrival::Event(event),
        }
    }

    /// Starts to feed a forwarder, beginning with `state`. False if there are too many already.
    pub fn attach(&mut self, channel: Channel<Batch, Event>, state: impl Iterator<Item = (Key, Change)>) -> bool {
        self.forget_closed();
        if self.clients.len() >= MAX_CLIENTS {
            return false;
        }
        let shared = Arc::new(Shared::default());
        let mut backlog = shared.backlog();
        backlog.push(state.map(|(key, change)| Delta { key, change, is_new: true }));
        backlog.push_marker(Change::CaughtUp);
        if self.swept {
            backlog.push_marker(Change::Sweep);
        }
        drop(backlog);

        self.totals.connections.fetch_add(1, Relaxed);
        let task = tokio::spawn(serve(channel, Arc::clone(&shared), self.events.0.clone(), Arc::clone(&self.totals)));
        self.clients.push(Client { shared, task });
        true
    }

    /// Sends changes to every forwarder, in one batch if they fit.
    pub fn publish(&mut self, deltas: &[Delta]) {
        if !deltas.is_empty() {
            self.each_backlog(|backlog| backlog.push(deltas.iter().cloned()));
        }
    }

    /// Tells every forwarder, now and from now on, that the state is complete.
    pub fn sweep(&mut self) {
        self.swept = true;
        self.each_backlog(|backlog| backlog.push_marker(Change::Sweep));
    }

    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    pub fn load(&self) -> Load {
        let open = self.clients.iter().filter(|client| !client.task.is_finished());
        open.fold(Load::default(), |load, Client { shared, .. }| Load {
            clients: load.clients + 1,
            depth: load.depth + shared.depth.load(Relaxed),
            backlog: load.backlog + shared.backlog().len(),
        })
    }

    fn each_backlog(&mut self, change: impl Fn(&mut Backlog)) {
        self.forget_closed();
        for Client { shared, .. } in &self.clients {
            change(&mut shared.backlog());
            shared.wake.notify_one();
        }
    }

    fn forget_closed(&mut self) {
        self.clients.retain(|client| !client.task.is_finished());
    }
}

async fn serve(channel: Channel<Batch, Event>, shared: Arc<Shared>, events: mpsc::Sender<Event>, totals: Arc<Totals>) {
    let (sender, receiver) = channel.split();
    let Err(error) = tokio::select! {
        result = send(sender, &shared, &totals) => result,
        result = receive(receiver, events) => result,
    };
    match error {
        ring::Error::Closed => tracing::info!("a forwarder has left the ring"),
        error => tracing::warn!("dropping a forwarder: {error}"),
    }
}

type Never = std::convert::Infallible;

async fn send(mut sender: Sender<Batch>, shared: &Shared, totals: &Totals) -> Result<Never, ring::Error> {
    loop {
        let depth = sender.depth();
        shared.depth.store(depth, Relaxed);
        let next = shared.backlog().pop();
        if let Some(batch) = next {
            sender.send(&batch).await?;
            totals.batches.fetch_add(1, Relaxed);
            totals.changes.fetch_add(batch.0.len() as u64, Relaxed);
        } else if depth == 0 {
            shared.wake.notified().await;
        } else {
            let _ = tokio::time::timeout(DEPTH_PERIOD, shared.wake.notified()).await;
        }
    }
}

async fn receive(mut receiver: Receiver<Event>, events: mpsc::Sender<Event>) -> Result<Never, ring::Error> {
    loop {
        events.send(receiver.recv().await?).await.map_err(|_| ring::Error::Closed)?;
    }
}
