//! A gateway without DPDK: the writer, two workers' pipelines, and a clock that the test moves.

use std::sync::Arc;

use stitch_fwd::datapath::{Fate, Pipeline};
use stitch_fwd::drop::DropReason;
use stitch_fwd::host::Update;
use stitch_fwd::probe::{Mailbox, Prober};
use stitch_fwd::stats::WorkerStats;
use stitch_fwd::tables::published::Published;
use stitch_fwd::tables::underlay::Attachment;
use stitch_fwd::tables::{Tables, Writer};
use stitch_fwd::{Nanos, SECOND, devices};
use stitch_shared::config::Config;
use stitch_shared::state::{Batch, Change, Event};

use crate::network::{self, Site, ip};
use crate::sent::Sent;

const WORKERS: usize = 2;

pub struct Rig {
    pub config: Config,
    pub writer: Writer,
    pub stats: [Arc<WorkerStats>; WORKERS],
    /// Which worker gets the next frames, from which device, and when.
    pub worker: usize,
    pub device: usize,
    pub now: Nanos,
    mailbox: Arc<Mailbox>,
    tables: Published<Tables>,
    pub pipelines: [Pipeline; WORKERS],
}

impl Rig {
    /// The gateway of `gateway.toml`.
    pub fn new() -> Self {
        Self::with(|_| {})
    }

    /// The same, with a changed config.
    pub fn with(change: impl FnOnce(&mut Config)) -> Self {
        let mut config = network::config("");
        change(&mut config);
        Self::of(config)
    }

    pub fn of(config: Config) -> Self {
        Self::attached(config, |_| {})
    }

    /// With `change` made to what each port's device tells of itself.
    pub fn attached(config: Config, change: impl FnMut(&mut Attachment)) -> Self {
        let mut attachments = devices::detached(&config, false);
        attachments.iter_mut().for_each(change);
        let (writer, tables) = Writer::new(&config, attachments, WORKERS);
        let stats = [(); WORKERS].map(|()| Arc::new(WorkerStats::new(config.ports.len())));
        let flows = config.forwarder.flow_cache as usize;
        let mailbox = Arc::<Mailbox>::default();
        let pipelines = std::array::from_fn(|worker| {
            Pipeline::new(worker, flows, stats[worker].clone()).posting_to(mailbox.clone())
        });
        Self { config, writer, stats, worker: 0, device: 0, now: SECOND, mailbox, tables, pipelines }
    }

    pub fn publish(&mut self) {
        self.writer.publish(&self.tables.handle());
    }

    pub fn reload(&mut self, change: impl FnOnce(&mut Config)) {
        change(&mut self.config);
        self.writer.configure(&self.config);
        self.publish();
    }

    /// Takes a batch from the agent.
    pub fn learn(&mut self, changes: impl IntoIterator<Item = Change>) -> Vec<Event> {
        let events = self.writer.apply(Batch(changes.into_iter().collect())).unwrap();
        self.publish();
        events
    }

    /// Lets a second pass, in which what the workers have posted reaches the tables.
    pub fn follow_letters(&mut self) {
        let mut prober = Prober::new(0, 0);
        self.now += SECOND;
        std::iter::from_fn(|| self.mailbox.letters.pop()).for_each(|letter| prober.handle(letter, self.now));
        self.writer.observe(prober.take_reports());
        self.publish();
    }

    /// Takes a change from the kernel.
    pub fn mirror(&mut self, update: Update) {
        self.writer.mirror(vec![update]);
        self.publish();
    }

    /// Lets `seconds` pass, and then sweeps the replay windows. Returns how many are left.
    pub fn sweep_after(&mut self, seconds: u64) -> usize {
        self.now += seconds * SECOND;
        self.writer.tables().windows.as_ref().map_or(0, |windows| {
            windows.sweep(self.now);
            windows.count()
        })
    }

    /// Runs and counts one burst. A frame that is not forwarded must come out as it went in.
    pub fn burst(&mut self, received: &[Vec<u8>]) -> Vec<(Fate, Vec<u8>)> {
        let (pipeline, mut frames) = (&mut self.pipelines[self.worker], received.to_vec());
        self.tables.handle().read(|tables| pipeline.process(tables, self.device, &mut frames, |_| self.now));
        pipeline.count();
        let results: Vec<_> = (0..frames.len()).map(|index| pipeline.fate(index)).zip(frames).collect();
        for ((fate, frame), received) in results.iter().zip(received) {
            assert!(
                matches!(fate, Fate::Forward { .. } | Fate::Cut { .. }) || frame == received,
                "{fate:?} changed {received:02x?}"
            );
        }
        results
    }

    /// The pipeline that ran the last burst.
    pub fn pipeline(&self) -> &Pipeline {
        &self.pipelines[self.worker]
    }

    pub fn fate(&mut self, frame: impl Into<Vec<u8>>) -> Fate {
        self.burst(&[frame.into()])[0].0
    }

    pub fn passes(&mut self, frame: impl Into<Vec<u8>>) -> bool {
        matches!(self.fate(frame), Fate::Forward { .. })
    }

    #[track_caller]
    pub fn forwards(&mut self, frame: impl Into<Vec<u8>>) -> Sent {
        let (fate, frame) = self.burst(&[frame.into()]).remove(0);
        assert!(matches!(fate, Fate::Forward { .. }), "not forwarded: {fate:?}");
        Sent::read(&frame)
    }

    #[track_caller]
    pub fn forwards_to(&mut self, frame: impl Into<Vec<u8>>, next: Site) -> Sent {
        let sent = self.forwards(frame);
        assert_eq!(sent.destination, ip(next.address));
        sent
    }

    /// Sends it twice, since a refusal may be cached too.
    #[track_caller]
    pub fn drops(&mut self, frame: impl Into<Vec<u8>>, reason: DropReason) {
        let frame = frame.into();
        assert_eq!([self.fate(frame.clone()), self.fate(frame)], [Fate::Drop(reason); 2]);
    }

    /// The flow cache's hits and misses so far.
    pub fn cache(&self) -> (u64, u64) {
        let cache = &self.stats[self.worker].cache;
        (cache.hits.get(), cache.misses.get())
    }
}

/// For tests that send one packet many times.
pub fn no_replay_check(config: &mut Config) {
    config.forwarder.replay_window = 0;
}
