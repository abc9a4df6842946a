//! The forwarder's end of the ring. What was learned stays in force for as long as the agent is away.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::time::Duration;

use anyhow::{Context, bail};
use stitch_shared::id::Vni;
use stitch_shared::ring::{self, Channel, Receiver, Sender};
use stitch_shared::state::{Batch, Change, Event, Local};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::{info, warn};

use crate::tables::Writer;

/// How often to look for an agent, and how long to wait after one that sent nonsense.
const RETRY: Duration = Duration::from_millis(100);
const RETRY_AFTER_FAULT: Duration = Duration::from_secs(1);
/// Under churn, changes are published at most this often, so that workers seldom have to check their flows again.
const PACE: Duration = Duration::from_millis(4);
/// How long a flood of changes may keep the control thread from its other work.
const SLICE: Duration = Duration::from_millis(20);
/// How long a one-off reader waits for the agent's next word.
const PATIENCE: Duration = Duration::from_secs(10);

type Connecting = Pin<Box<dyn Future<Output = Channel<Event, Batch>>>>;

enum Link {
    Connecting(Connecting),
    Open(Sender<Event>, Receiver<Batch>),
}

/// What has come over the ring.
#[derive(Clone, Copy, Debug, Default)]
pub struct RingStats {
    pub connects: u64,
    pub changes: u64,
    pub refused: u64,
    pub faults: u64,
}

pub struct Agent {
    run_dir: PathBuf,
    link: Link,
    not_before: Instant,
    pub stats: RingStats,
    /// Whether the present agent has sent all that it knew when the ring opened.
    pub caught_up: bool,
    /// Whether any agent has.
    pub has_taught: bool,
    /// What the present agent was last told of this node, and of its cloud in each tenant.
    told: BTreeMap<Option<Vni>, Local>,
}

impl Agent {
    pub fn new(run_dir: &Path) -> Self {
        let link = Link::Connecting(connect(run_dir.into(), Duration::ZERO));
        Self {
            run_dir: run_dir.into(),
            link,
            not_before: Instant::now(),
            stats: RingStats::default(),
            caught_up: false,
            has_taught: false,
            told: BTreeMap::new(),
        }
    }

    /// The octets that wait in the ring, if there is one.
    pub fn depth(&self) -> Option<usize> {
        match &self.link {
            Link::Connecting(_) => None,
            Link::Open(_, batches) => Some(batches.depth()),
        }
    }

    /// Tells the agent what this node is like, if that has changed. If the ring is full, the next call tries again.
    pub fn tell(&mut self, writer: &Writer) {
        let Link::Open(events, _) = &mut self.link else { return };
        // The node comes last, since the agent sends End-of-RIB once it has that.
        let clouds = writer.cloud_locals().map(|(tenant, local)| (Some(tenant), local));
        for (tenant, local) in clouds.chain([(None, writer.local())]) {
            if self.told.get(&tenant) != Some(&local) {
                let event = match tenant {
                    Some(tenant) => Event::CloudLocal(tenant, local.clone().into()),
                    None => Event::Local(local.clone().into()),
                };
                if events.try_send(&event).is_err() {
                    return;
                }
                self.told.insert(tenant, local);
            }
        }
    }

    /// Waits for a new agent, or for changes and gives them to `writer`. The caller is then to publish. Cancel-safe.
    pub async fn follow(&mut self, writer: &mut Writer) {
        match &mut self.link {
            Link::Connecting(connecting) => {
                let (events, batches) = connecting.await.split();
                info!("the agent is connected");
                (self.link, self.told) = (Link::Open(events, batches), BTreeMap::new());
                self.stats.connects += 1;
                writer.begin_resync();
            }
            Link::Open(_, batches) => {
                if self.not_before > Instant::now() {
                    sleep_until(self.not_before).await;
                }
                let first = batches.recv().await;
                if let Err(error) = self.drain(first, writer) {
                    self.close(&error);
                }
                self.not_before = Instant::now() + PACE;
            }
        }
    }

    fn drain(&mut self, first: Result<Batch, ring::Error>, writer: &mut Writer) -> anyhow::Result<()> {
        let Link::Open(events, batches) = &mut self.link else { return Ok(()) };
        let (mut next, until) = (Some(first?), Instant::now() + SLICE);
        while let Some(batch) = next {
            let (changes, caught_up) = (batch.0.len() as u64, batch.0.contains(&Change::CaughtUp));
            for event in writer.apply(batch)? {
                self.stats.refused += 1;
                // The agent only reports these, so one that does not fit is not worth waiting for.
                let _ = events.try_send(&event);
            }
            self.stats.changes += changes;
            self.caught_up |= caught_up;
            self.has_taught |= caught_up;
            next = if Instant::now() < until { batches.try_recv()? } else { None };
        }
        Ok(())
    }

    fn close(&mut self, error: &anyhow::Error) {
        let pause = if matches!(error.downcast_ref(), Some(ring::Error::Closed)) {
            warn!("the agent has gone; forwarding goes on with what it taught");
            RETRY
        } else {
            warn!("the ring is given up, and will be opened anew: {error}");
            self.stats.faults += 1;
            RETRY_AFTER_FAULT
        };
        self.caught_up = false;
        self.link = Link::Connecting(connect(self.run_dir.clone(), pause));
    }
}

fn connect(run_dir: PathBuf, pause: Duration) -> Connecting {
    Box::pin(async move {
        sleep(pause).await;
        let mut last_complaint = String::new();
        loop {
            match ring::connect(&run_dir).await {
                Ok(channel) => return channel,
                // A forwarder may run alone, so no agent is no news.
                Err(error) if is_absent(&error) || error.to_string() == last_complaint => {}
                Err(error) => {
                    last_complaint = error.to_string();
                    warn!("cannot open the ring: {last_complaint}");
                }
            }
            sleep(RETRY).await;
        }
    })
}

fn is_absent(error: &ring::Error) -> bool {
    use std::io::ErrorKind::{ConnectionRefused, NotFound};
    matches!(error, ring::Error::Io(error) if matches!(error.kind(), NotFound | ConnectionRefused))
}

/// Gives `writer` all that the running agent knows now, for a command that does not go on following it.
pub fn take_state(run_dir: &Path, writer: &mut Writer) -> anyhow::Result<()> {
    let take = async {
        let (_events, mut batches) = match ring::connect(run_dir).await {
            Err(error) if is_absent(&error) => bail!("nothing is listening (is stitch-bgp running with this config?)"),
            channel => channel?.split(),
        };
        loop {
            let batch = timeout(PATIENCE, batches.recv()).await.context("it stopped answering")??;
            let last = batch.0.contains(&Change::CaughtUp);
            for event in writer.apply(batch)? {
                if let Event::Refused { key, reason } = event {
                    warn!("{key}: {reason}");
                }
            }
            if last {
                return Ok(());
            }
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(take).with_context(|| format!("cannot take the agent's state from {}", run_dir.display()))
}
