//! Security events, and unmet transit rules. A program only notes them, and never waits for what becomes of them.
//!
//! ```text
//! Reporter::note -> digest --a thread--> the log
//!                                    |-> outlet --a thread--> syslog
//!                                    `-> outlet --a thread--> webhook
//! ```
//!
//! However much is noted, and from however many senders, each kind makes at most nine events in an interval.

mod connection;
mod digest;
mod outlet;
mod syslog;
mod webhook;

use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant, SystemTime};
use std::{fmt, io};

use serde_json::{Value, json};

use self::digest::Digest;
use self::outlet::{Outlet, Receiver};
use crate::config::Config;
use crate::control::Program;
use crate::id::NodeId;
use crate::metrics::Page;
use crate::text::timestamp;

/// How long a program that stops waits for its receivers.
const LAST_CALL: Duration = Duration::from_secs(2);

/// A kind of event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind {
    /// The name that operators see.
    pub name: &'static str,
    /// What leads to it.
    pub cause: &'static str,
    /// What is counted.
    pub unit: Unit,
    /// Fewer than this in a minute are not reported.
    pub least: u64,
}

/// What an event counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs)]
pub enum Unit {
    Packets,
    Routes,
    Connections,
}

/// Who caused an event, as far as that is known. The default stands for all who are not named.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sender {
    /// An edge's or a gateway's ID, or a peer's name.
    pub name: Option<String>,
    /// The source address.
    pub address: Option<IpAddr>,
    /// The tenant's name.
    pub tenant: Option<String>,
}

/// All of one kind that one sender has caused since the last report.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Event {
    time: SystemTime,
    kind: Kind,
    sender: Sender,
    count: u64,
    /// What more is known of the first of them.
    detail: Option<String>,
}

impl Event {
    /// The fields that are known, in the form that syslog and the webhook share.
    fn fields(&self) -> impl Iterator<Item = (&'static str, Value)> {
        let (Self { kind, count, detail, .. }, Sender { name, address, tenant }) = (self, &self.sender);
        let names = ["kind", "count", "unit", "sender", "address", "tenant", "detail"];
        let values = [
            json!(kind.name),
            json!(count),
            json!(kind.unit),
            json!(name),
            json!(address),
            json!(tenant),
            json!(detail),
        ];
        names.into_iter().zip(values).filter(|(_, value)| !value.is_null())
    }

    fn json(&self) -> Value {
        let own = [("time", json!(timestamp(self.time))), ("cause", json!(self.kind.cause))];
        self.fields().chain(own).collect()
    }

    fn log(&self) {
        let count = |unit| (self.kind.unit == unit).then_some(self.count);
        tracing::warn!(
            packets = count(Unit::Packets),
            routes = count(Unit::Routes),
            connections = count(Unit::Connections),
            sender = self.sender.name.as_deref(),
            address = self.sender.address.map(tracing::field::display),
            tenant = self.sender.tenant.as_deref(),
            detail = self.detail.as_deref(),
            kind = crate::log::is_json().then_some(self.kind.name),
            "{self}"
        );
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "alert: {}: {}", self.kind.name, self.kind.cause)
    }
}

/// Who reports.
#[derive(Clone, Copy, Debug)]
struct Origin {
    node: NodeId,
    program: Program,
}

/// The thread that reports holds no lock while it does.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Where events are noted. Clones lead to the same place.
#[derive(Clone, Debug)]
pub struct Reporter {
    digest: Arc<Mutex<Digest>>,
    thread: Thread,
}

impl Reporter {
    /// Notes `count` more of a kind that [`Events::start`] was given. `detail` is asked only of a sender's first.
    pub fn note(&self, kind: Kind, sender: Sender, count: u64, detail: impl FnOnce() -> Option<String>) {
        if lock(&self.digest).note(kind, sender, count, detail, Instant::now()) {
            self.thread.unpark();
        }
    }
}

/// A program's events. Dropping this reports what is left.
#[derive(Debug)]
pub struct Events {
    program: Program,
    reporter: Reporter,
    /// For syslog, and for the webhook.
    outlets: [Outlet; 2],
    thread: Option<JoinHandle<()>>,
}

impl Events {
    /// Starts the threads, for events of these `kinds`.
    pub fn start(program: Program, kinds: impl IntoIterator<Item = Kind>, config: &Config) -> io::Result<Self> {
        let digest = Arc::new(Mutex::new(Digest::new(kinds)));
        let outlets = [Outlet::start("syslog")?, Outlet::start("webhook")?];
        let own = (digest.clone(), outlets.clone());
        let thread = thread::Builder::new().name("events".into()).spawn(move || report(&own.0, &own.1))?;
        let reporter = Reporter { digest, thread: thread.thread().clone() };
        let events = Self { program, reporter, outlets, thread: Some(thread) };
        events.configure(config);
        Ok(events)
    }

    /// Puts `[events]` and `[log]` in force. Events that wait for a receiver go to the new one.
    pub fn configure(&self, config: &Config) {
        let (settings, origin) = (&config.monitoring.events, Origin { node: config.node.id, program: self.program });
        crate::log::configure(config);
        self.outlets[0].direct(settings.syslog.clone().map(|it| (origin, Arc::new(it) as Arc<dyn Receiver>)));
        self.outlets[1].direct(settings.webhook.clone().map(|it| (origin, Arc::new(it) as Arc<dyn Receiver>)));
        lock(&self.reporter.digest).interval = settings.interval;
        self.reporter.thread.unpark();
    }

    /// Where to note events.
    pub fn reporter(&self) -> &Reporter {
        &self.reporter
    }

    /// Adds the counts of events, and of what became of them.
    pub fn metrics(&self, page: &mut Page) {
        let reported: Vec<_> = lock(&self.reporter.digest).reported().map(|(kind, it)| ([kind.into()], it)).collect();
        page.counter("stitch_events_total", "Events reported, each of which may stand for many.", &["kind"], reported);
        let rows = self.outlets.iter().flat_map(|outlet| {
            let results = ["delivered", "lost"].into_iter().zip(outlet.results());
            results.map(|(result, count)| ([outlet.name.into(), result.into()], count))
        });
        page.counter("stitch_event_deliveries_total", "Events for a receiver.", &["receiver", "result"], rows);
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        lock(&self.reporter.digest).is_closed = true;
        self.reporter.thread.unpark();
        self.thread.take().map(JoinHandle::join);
        let deadline = Instant::now() + LAST_CALL;
        self.outlets.iter().for_each(|outlet| outlet.close(deadline));
    }
}

fn report(digest: &Mutex<Digest>, outlets: &[Outlet]) {
    loop {
        let (events, next, is_closed) = {
            let mut digest = lock(digest);
            (digest.take_due(Instant::now(), SystemTime::now()), digest.next_due(), digest.is_closed)
        };
        outlets.iter().for_each(|outlet| outlet.offer(&events));
        events.iter().for_each(Event::log);
        match next {
            _ if is_closed => return,
            Some(next) => thread::park_timeout(next.saturating_duration_since(Instant::now())),
            None => thread::park(),
        }
    }
}
