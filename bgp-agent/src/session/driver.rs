//! Runs a [`Session`] over TCP or TLS, in a task of its own.
//!
//! The task reads only once the owner has taken the earlier events, so a fast peer is held back by TCP. It goes on
//! writing meanwhile, so keepalives never wait for the owner. Nor does the owner wait for the task: it works on the
//! session under a lock that is not held across an await.

use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{Sleep, sleep, timeout};

use super::{Action, Direction, Error, Event, Session, Settings, State, Status};
use crate::transport::x509::Time;
use crate::transport::{Chain, Refusal, Security, Stream, dial};
use crate::wire::{Dialect, Message, Notification};

/// How long a closing connection has to deliver its NOTIFICATION, and how many of one peer's may be at it.
const LINGER: Duration = Duration::from_secs(1);
const MAX_LINGERING: usize = 4;
const READ_SIZE: usize = 16 * 1024;

/// The owner's end of a running session.
pub struct Handle {
    shared: Arc<Mutex<Shared>>,
    task: JoinHandle<()>,
}

struct Shared {
    session: Session,
    /// A connection from the peer that the task has not seen yet.
    accepted: Option<Stream>,
    /// Addresses that the node has lost, and whose connections the task has not closed yet.
    lost: Vec<IpAddr>,
    /// The far end of the established connection, or else of the last one.
    remote: Option<SocketAddr>,
    /// The certificates that it showed.
    chain: Option<Arc<Chain>>,
    /// When the certificate behind the open connection expires.
    expires: Option<Time>,
    waker: Waker,
}

impl Handle {
    /// Starts a session, whose events go to `events` under the name `tag`.
    pub(crate) fn spawn<T: Copy + Send + 'static>(
        settings: Settings,
        security: Security,
        tag: T,
        events: mpsc::Sender<(T, Event)>,
    ) -> Self {
        let session = Session::new(settings, fastrand::u64(..), Instant::now());
        let shared = Arc::new(Mutex::new(Shared {
            session,
            accepted: None,
            lost: Vec::new(),
            remote: None,
            chain: None,
            expires: None,
            waker: Waker::noop().clone(),
        }));
        Self { task: tokio::spawn(run(Arc::clone(&shared), security, tag, events)), shared }
    }

    /// Works on the session, and has its task carry out what follows.
    pub fn with<R>(&self, work: impl FnOnce(&mut Session) -> R) -> R {
        let mut shared = lock(&self.shared);
        shared.waker.wake_by_ref();
        work(&mut shared.session)
    }

    /// The session as it is now.
    pub fn status(&self) -> Status {
        lock(&self.shared).session.status()
    }

    /// Where the peer is, or was when the session was last established.
    pub fn remote(&self) -> Option<SocketAddr> {
        lock(&self.shared).remote
    }

    /// The certificates with which the session was last established.
    pub(crate) fn chain(&self) -> Option<Arc<Chain>> {
        lock(&self.shared).chain.clone()
    }

    /// When the peer's certificate expires, while it is connected.
    pub(crate) fn expires(&self) -> Option<Time> {
        lock(&self.shared).expires
    }

    /// Hands over a connection that the peer opened.
    pub(crate) fn accept(&self, stream: Stream) {
        let mut shared = lock(&self.shared);
        shared.accepted = Some(stream);
        shared.waker.wake_by_ref();
    }

    /// Gives up any connection from one of these addresses. TCP would go on trying until the hold timer expired.
    pub(crate) fn abandon(&self, addresses: &[IpAddr]) {
        let mut shared = lock(&self.shared);
        shared.lost.extend(addresses);
        shared.waker.wake_by_ref();
    }

    /// Ends the session. The task finishes when the peer has been told, or has had its chance.
    pub fn stop(self, why: impl Into<Notification>) -> JoinHandle<()> {
        self.with(|session| session.stop(why, Instant::now()));
        self.task
    }
}

fn lock(shared: &Mutex<Shared>) -> MutexGuard<'_, Shared> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

async fn run<T: Copy>(shared: Arc<Mutex<Shared>>, security: Security, tag: T, events: mpsc::Sender<(T, Event)>) {
    let timer = Box::pin(sleep(Duration::ZERO));
    let mut transport = Transport { security, streams: [None, None], dial: None, timer, lingering: JoinSet::new() };
    while let Some(event) = poll_fn(|cx| transport.poll(&mut lock(&shared), cx)).await {
        tokio::select! {
            biased;
            // An owner that is shutting down no longer listens, but the peer must still be told.
            _ = events.send((tag, event)) => {}
            () = poll_fn(|cx| transport.poll_without_reading(&mut lock(&shared).session, cx)) => {}
        }
    }
    transport.lingering.join_all().await;
}

type Dial = Pin<Box<dyn Future<Output = io::Result<Stream>> + Send>>;

struct Transport {
    security: Security,
    /// Indexed by [`Direction`].
    streams: [Option<Stream>; 2],
    dial: Option<Dial>,
    timer: Pin<Box<Sleep>>,
    lingering: JoinSet<()>,
}

impl Transport {
    /// Moves the session on until it has an event, or has stopped.
    fn poll(&mut self, shared: &mut Shared, cx: &mut Context<'_>) -> Poll<Option<Event>> {
        let Shared { session, accepted, lost, remote, chain, expires, waker } = shared;
        waker.clone_from(cx.waker());
        lost.drain(..).for_each(|address| self.abandon(session, address));
        loop {
            self.perform(session);
            self.review(session);
            *expires = self.streams.iter().flatten().find_map(Stream::expires);
            let mut progress = false;
            for direction in Direction::BOTH {
                progress |= self.write(session, direction, cx);
            }
            if let Some(event) = session.poll_event() {
                // Once a session is established, it has only one connection.
                if let (Event::Up(_), Some(stream)) = (&event, self.streams.iter().flatten().next()) {
                    (*remote, *chain) = (Some(stream.remote()), stream.chain());
                }
                return Poll::Ready(Some(event));
            }
            if session.state() == State::Idle {
                return Poll::Ready(None);
            }

            progress |= self.connect(session, accepted.take(), cx);
            // Reading comes before the timers, so that a stall on our side does not look like a silent peer.
            for direction in Direction::BOTH {
                progress |= self.read(session, direction, cx);
            }
            if !(self.run_timers(session, cx) || progress) {
                return Poll::Pending;
            }
        }
    }

    /// Keeps the session alive while the owner has no room for an event. It never finishes.
    fn poll_without_reading(&mut self, session: &mut Session, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            self.perform(session);
            self.review(session);
            let mut progress = false;
            for direction in Direction::BOTH {
                progress |= self.write(session, direction, cx);
            }
            session.handle_not_reading(Instant::now());
            if !(self.run_timers(session, cx) || progress) {
                return Poll::Pending;
            }
        }
    }

    fn perform(&mut self, session: &mut Session) {
        while let Some(action) = session.poll_action() {
            match action {
                Action::Dial => self.dial = Some(Box::pin(dial(session.settings().clone(), self.security.clone()))),
                Action::AbortDial => self.dial = None,
                Action::Close(direction, last) => {
                    if let Some(stream) = self.streams[direction as usize].take() {
                        self.close(stream, last);
                    }
                }
            }
        }
    }

    /// Closes connections whose certificate a reload has made void.
    fn review(&mut self, session: &mut Session) {
        for direction in Direction::BOTH {
            if let Some(Err(refusal)) = self.streams[direction as usize].as_mut().map(Stream::review) {
                session.handle_distrusted(direction, refusal.to_string(), Instant::now());
                self.perform(session);
            }
        }
    }

    fn abandon(&mut self, session: &mut Session, address: IpAddr) {
        for direction in Direction::BOTH {
            if self.streams[direction as usize].as_ref().and_then(Stream::local) == Some(address) {
                session.handle_disconnected(direction, &format!("this node has lost {address}"), Instant::now());
                self.perform(session);
                session.hasten(Instant::now());
            }
        }
    }

    fn connect(&mut self, session: &mut Session, accepted: Option<Stream>, cx: &mut Context<'_>) -> bool {
        let mut progress = accepted.is_some();
        if let Some(stream) = accepted {
            self.attach(session, Direction::Inbound, stream);
        }
        if let Some(Poll::Ready(result)) = self.dial.as_mut().map(|dial| dial.as_mut().poll(cx)) {
            (self.dial, progress) = (None, true);
            match result {
                Ok(stream) => self.attach(session, Direction::Outbound, stream),
                Err(error) => report(session, None, &error),
            }
        }
        progress
    }

    fn attach(&mut self, session: &mut Session, direction: Direction, mut stream: Stream) {
        // A reload may have come during the handshake.
        if let Err(refusal) = stream.review() {
            return match direction {
                Direction::Outbound => session.handle_tls_failed(None, refusal.to_string(), Instant::now()),
                Direction::Inbound => session.handle_refused(Error::Tls(refusal.to_string()), Instant::now()),
            };
        }
        if let (Direction::Inbound, Some(opened)) = (direction, stream.proved_since()) {
            session.handle_authenticated(stream.remote().ip(), opened, Instant::now());
        }
        let verdict = session.handle_connected(direction, Instant::now());
        self.perform(session);
        match verdict {
            Ok(()) => self.streams[direction as usize] = Some(stream),
            Err(code) => {
                self.close(stream, Message::Notification(code.into()).to_vec(Dialect::default()).unwrap_or_default())
            }
        }
    }

    fn write(&mut self, session: &mut Session, direction: Direction, cx: &mut Context<'_>) -> bool {
        let Some(stream) = &mut self.streams[direction as usize] else { return false };
        let written = match session.poll_output(direction) {
            [] => Pin::new(stream).poll_flush(cx).map_ok(|()| 0),
            output => Pin::new(stream).poll_write(cx, output),
        };
        match written {
            Poll::Pending | Poll::Ready(Ok(0)) => {
                session.handle_blocked(direction, Instant::now());
                return false;
            }
            Poll::Ready(Ok(len)) => session.handle_written(direction, len),
            Poll::Ready(Err(error)) => session.handle_disconnected(direction, &error.to_string(), Instant::now()),
        }
        self.perform(session);
        true
    }

    fn read(&mut self, session: &mut Session, direction: Direction, cx: &mut Context<'_>) -> bool {
        let Some(stream) = &mut self.streams[direction as usize] else { return false };
        let mut space = [const { std::mem::MaybeUninit::uninit() }; READ_SIZE];
        let mut buffer = ReadBuf::uninit(&mut space);
        let Poll::Ready(result) = Pin::new(stream).poll_read(cx, &mut buffer) else { return false };
        match (result, buffer.filled()) {
            (Ok(()), []) => session.handle_disconnected(direction, "the peer closed the connection", Instant::now()),
            (Ok(()), octets) => session.handle_input(direction, octets, Instant::now()),
            (Err(error), _) => report(session, Some(direction), &error),
        }
        self.perform(session);
        true
    }

    fn run_timers(&mut self, session: &mut Session, cx: &mut Context<'_>) -> bool {
        let Some(at) = session.poll_timeout() else { return false };
        if self.timer.deadline() != at.into() {
            self.timer.as_mut().reset(at.into());
        }
        let due = self.timer.as_mut().poll(cx).is_ready();
        if due {
            session.handle_timeout(Instant::now());
        }
        due
    }

    /// Closing a socket with unread input resets it, and the peer may then never see `last`. So this reads on.
    fn close(&mut self, mut stream: Stream, last: Vec<u8>) {
        while self.lingering.try_join_next().is_some() {}
        if last.is_empty() || self.lingering.len() >= MAX_LINGERING {
            return;
        }
        let linger = async move {
            stream.write_all(&last).await?;
            stream.shutdown().await?;
            while stream.read(&mut [0; 1024]).await? > 0 {}
            io::Result::Ok(())
        };
        self.lingering.spawn(async { drop(timeout(LINGER, linger).await) });
    }
}

/// Tells the session that a connection has failed, or else the attempt to make one.
fn report(session: &mut Session, direction: Option<Direction>, error: &io::Error) {
    match (Refusal::within(error), direction) {
        (Some(refusal), _) => session.handle_tls_failed(direction, refusal.to_string(), Instant::now()),
        (None, Some(direction)) => session.handle_disconnected(direction, &error.to_string(), Instant::now()),
        (None, None) => session.handle_dial_failed(&error.to_string(), Instant::now()),
    }
}
