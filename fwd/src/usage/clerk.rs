//! The thread that collects the workers' counts, keeps the totals and sends IPFIX. Nobody waits for it.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use stitch_shared::config::Config;
use stitch_shared::metrics::Page;
use tracing::warn;

use super::ipfix::{self, Exporter, Record};
use super::sheet::Sheet;
use super::totals::{self, Statement, Totals};
use super::{Desk, store};
use crate::stats::WorkerStats;

/// The most records of one export.
const EXPORT_ROOM: usize = 1 << 20;
/// So many are sent at once, and then there is a pause, since a collector's socket holds only about a hundred messages.
const VOLLEY: usize = 192;
const PAUSE: Duration = Duration::from_millis(4);
/// A worker that has not answered by then is not running. It will hand its counts in when it is.
const PATIENCE: Duration = Duration::from_secs(20);

struct Settings {
    interval: Duration,
    /// Where the totals are kept, if anywhere.
    path: Option<PathBuf>,
    titles: Vec<(Arc<str>, u32)>,
    ipfix: ipfix::Settings,
}

impl Settings {
    fn of(config: &Config) -> Self {
        let usage = &config.monitoring.usage;
        let path = usage.keep.then(|| store::path(&config.node));
        Self { interval: usage.interval, path, titles: totals::titles(config), ipfix: ipfix::Settings::of(config) }
    }
}

enum Order {
    Configure(Settings),
    State(mpsc::Sender<Statement>),
    Stop,
}

/// The name and the help of each count that the thread publishes.
const METRICS: [(&str, &str); 4] = [
    ("stitch_usage_folded_packets_total", "Packets that were counted with less detail, because a table was full."),
    ("stitch_usage_save_failures_total", "Times that the totals could not be read or saved."),
    ("stitch_ipfix_records_total", "IPFIX records made."),
    ("stitch_ipfix_failures_total", "IPFIX messages that could not be sent, or were refused."),
];

/// The running thread. Dropping this, which must come after the workers have stopped, saves and sends what is left.
pub struct Clerk {
    orders: mpsc::Sender<Order>,
    counts: Arc<[AtomicU64; METRICS.len()]>,
    thread: Option<JoinHandle<()>>,
}

impl Clerk {
    /// Serves the `workers`, whom `wake` rouses if they are idle.
    pub fn start(
        config: &Config,
        workers: Vec<Arc<WorkerStats>>,
        wake: impl Fn() + Send + 'static,
    ) -> io::Result<Self> {
        let ((orders, taken), counts, settings) =
            (mpsc::channel(), Arc::<[AtomicU64; _]>::default(), Settings::of(config));
        let books = Books {
            workers,
            is_of_edge: config.site.is_some(),
            interval: settings.interval,
            totals: Totals::default(),
            file: File::default(),
            exporter: Exporter::new(settings.ipfix.clone()),
            unsent: Sheet::new(EXPORT_ROOM),
            outbox: Vec::new().into_iter(),
            closed_at: (Instant::now(), since_1970()),
            folded: 0,
            counts: counts.clone(),
        };
        let _ = orders.send(Order::Configure(settings));
        let thread = thread::Builder::new().name("usage".into()).spawn(move || books.run(&taken, wake))?;
        Ok(Self { orders, counts, thread: Some(thread) })
    }

    fn order(&self, order: Order) {
        let _ = self.orders.send(order);
        self.thread.iter().for_each(|thread| thread.thread().unpark());
    }

    /// Puts `[usage]` in force. It must come before the workers see the config's tenants.
    pub fn configure(&self, config: &Config) {
        self.order(Order::Configure(Settings::of(config)));
    }

    /// Asks for the totals, with every packet that has been counted by now.
    pub fn statement(&self) -> mpsc::Receiver<Statement> {
        let (reply, statement) = mpsc::channel();
        self.order(Order::State(reply));
        statement
    }

    /// Adds its counters.
    pub fn metrics(&self, page: &mut Page) {
        for ((name, help), count) in METRICS.into_iter().zip(&*self.counts) {
            page.counter(name, help, &[], [([], count.load(Relaxed))]);
        }
    }
}

impl Drop for Clerk {
    fn drop(&mut self) {
        self.order(Order::Stop);
        self.thread.take().map(JoinHandle::join);
    }
}

fn since_1970() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// One asking of all workers, and what is to be done with the answers.
struct Round {
    begun_at: Instant,
    readers: Vec<mpsc::Sender<Statement>>,
    ends_interval: bool,
}

struct Books {
    workers: Vec<Arc<WorkerStats>>,
    is_of_edge: bool,
    interval: Duration,
    totals: Totals,
    file: File,
    exporter: Exporter,
    /// What the next export will have, and what is left of the last.
    unsent: Sheet,
    outbox: std::vec::IntoIter<Record>,
    /// When the last interval ended.
    closed_at: (Instant, Duration),
    folded: u64,
    counts: Arc<[AtomicU64; METRICS.len()]>,
}

impl Books {
    fn desks(&self) -> impl Iterator<Item = &Desk> {
        self.workers.iter().map(|worker| &*worker.desk)
    }

    fn run(mut self, orders: &mpsc::Receiver<Order>, wake: impl Fn()) {
        self.desks().for_each(|desk| desk.staff(thread::current()));
        let (mut round, mut readers, mut sent_at) = (None::<Round>, Vec::new(), Instant::now());
        loop {
            let is_over =
                |round: &mut Round| self.desks().all(Desk::has_answered) || round.begun_at.elapsed() > PATIENCE;
            let ended = round.take_if(is_over);
            self.collect();
            // After the counts, so that the name of every holder among them is known.
            for order in orders.try_iter() {
                match order {
                    Order::Configure(settings) => self.configure(settings),
                    Order::State(reader) => readers.push(reader),
                    Order::Stop => return self.stop(),
                }
            }
            ended.into_iter().for_each(|round| self.end(round));
            if sent_at.elapsed() >= PAUSE {
                self.send_volley();
                sent_at = Instant::now();
            }
            self.publish_counts();

            let left = self.interval.saturating_sub(self.closed_at.0.elapsed());
            let ends_interval = left.is_zero() && self.outbox.len() == 0;
            if round.is_none() && (ends_interval || !readers.is_empty()) {
                self.desks().for_each(Desk::ask);
                round = Some(Round { begun_at: Instant::now(), readers: std::mem::take(&mut readers), ends_interval });
            }
            round.iter().for_each(|_| wake());
            let is_busy = round.is_some() || self.outbox.len() > 0 || self.file.saving.is_some();
            thread::park_timeout(if is_busy { PAUSE } else { left });
        }
    }

    fn configure(&mut self, Settings { interval, path, titles, ipfix }: Settings) {
        titles.into_iter().for_each(|title| _ = self.totals.introduce(title));
        (self.interval, self.file.path) = (interval, path);
        self.file.load(&mut self.totals);
        self.exporter.configure(ipfix);
    }

    fn collect(&mut self) {
        let now = since_1970().as_secs() as u32;
        for worker in &self.workers {
            worker.desk.collect(|sheet| {
                self.folded += sheet.folded;
                for (account, counts) in sheet.drain() {
                    self.totals.add(account, counts, now);
                    self.file.is_behind = true;
                    if self.exporter.is_on() {
                        self.unsent.add(account, counts);
                    }
                }
            });
        }
    }

    fn end(&mut self, round: Round) {
        if round.ends_interval {
            self.end_interval();
        }
        for reader in round.readers {
            let _ = reader.send(Statement { totals: self.totals.clone(), is_of_edge: self.is_of_edge });
        }
    }

    fn end_interval(&mut self) {
        self.file.save(&mut self.totals);
        let (sheet, now) = (std::mem::replace(&mut self.unsent, Sheet::new(EXPORT_ROOM)), since_1970());
        // The clock may have been set back.
        let times = [self.closed_at.1.min(now), now];
        self.folded += sheet.folded;
        let record = |(account, counts): (super::Account, _)| Record {
            account,
            number: self.totals.number(account.holder),
            counts,
            times,
        };
        self.outbox = Vec::from_iter(self.outbox.by_ref().chain(sheet.into_iter().map(record))).into_iter();
        self.closed_at = (Instant::now(), now);
    }

    fn send_volley(&mut self) {
        self.exporter.send(self.outbox.by_ref().take(VOLLEY), since_1970());
        if self.outbox.len() == 0 {
            // Its memory goes back.
            self.outbox = Vec::new().into_iter();
        }
    }

    fn publish_counts(&mut self) {
        if self.file.saving.as_ref().is_some_and(JoinHandle::is_finished) {
            self.file.wait();
        }
        let counts =
            [self.folded + self.totals.folded, self.file.failures, self.exporter.records, self.exporter.failures];
        self.counts.iter().zip(counts).for_each(|(shown, count)| shown.store(count, Relaxed));
    }

    fn stop(mut self) {
        self.collect();
        self.file.wait();
        self.end_interval();
        while self.outbox.len() > 0 {
            thread::sleep(PAUSE);
            self.send_volley();
        }
        self.file.wait();
    }
}

/// The totals on the disk. They are written by yet another thread, so that a slow disk keeps no sheet from a worker.
#[derive(Default)]
struct File {
    path: Option<PathBuf>,
    /// Until what an earlier run has saved is among the totals, they must not take its place.
    is_loaded: bool,
    is_behind: bool,
    saving: Option<JoinHandle<io::Result<()>>>,
    failures: u64,
    is_failing: bool,
}

impl File {
    fn load(&mut self, totals: &mut Totals) {
        let Some(path) = self.path.as_ref().filter(|_| !self.is_loaded) else { return };
        let outcome = store::load(path).map(|rows| rows.into_iter().for_each(|row| totals.restore(row)));
        self.is_loaded = outcome.is_ok();
        self.note(outcome);
    }

    fn save(&mut self, totals: &mut Totals) {
        self.load(totals);
        let Some(path) = self.path.clone().filter(|_| self.is_loaded && self.is_behind && self.saving.is_none()) else {
            return;
        };
        let totals = totals.clone();
        match thread::Builder::new().name("usage-save".into()).spawn(move || store::save(&path, &totals)) {
            Ok(thread) => (self.saving, self.is_behind) = (Some(thread), false),
            Err(error) => self.note(Err(error)),
        }
    }

    fn wait(&mut self) {
        if let Some(Ok(outcome)) = self.saving.take().map(JoinHandle::join) {
            self.is_behind |= outcome.is_err();
            self.note(outcome);
        }
    }

    fn note(&mut self, outcome: io::Result<()>) {
        if let (Err(error), Some(path), false) = (&outcome, &self.path, self.is_failing) {
            let fix = "set state-dir in [node] to a directory that this user may write to";
            warn!("usage: {}: {error}, so a restart would lose the totals ({fix})", path.display());
        }
        self.is_failing = outcome.is_err();
        self.failures += u64::from(self.is_failing);
    }
}
