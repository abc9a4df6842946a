//! Whole channels over a real socket and a real memfd.

use std::io::ErrorKind;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::pin::pin;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Waker};
use std::time::Duration;

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, ftruncate, memfd_create};
use tokio::io::AsyncWriteExt;
use tokio::net::{UnixListener, UnixStream};

use super::{edge, edges};
use crate::ring::handshake::greet;
use crate::ring::memory::{Direction, Memory, SIZE};
use crate::ring::{CAPACITY, Channel, Error, SendError, Sender, VERSION, connect, listen};
use crate::state::{Batch, Change, Edge, Event, Key};

/// Turns a hang into a failure.
async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(120), future).await.unwrap()
}

/// Starts `future`, sees it wait, and drops it.
fn cancel(future: impl Future) {
    assert!(pin!(future).poll(&mut Context::from_waker(Waker::noop())).is_pending());
}

async fn pair() -> (Channel<Batch, Event>, Channel<Event, Batch>) {
    let directory = tempfile::tempdir().unwrap();
    let listener = listen(&directory).unwrap();
    soon(async { tokio::try_join!(listener.accept(), connect(&directory)) }).await.unwrap()
}

/// Connects to a mock agent that greets with `version` and `memory`.
async fn greeted(version: u32, memory: &OwnedFd) -> (UnixStream, Result<Channel<Event, Batch>, Error>) {
    let directory = tempfile::tempdir().unwrap();
    let listener = UnixListener::bind(directory.path().join("ring.sock")).unwrap();
    let agent = async {
        let (stream, _) = listener.accept().await.unwrap();
        greet(&stream, version, memory.as_fd()).unwrap();
        stream
    };
    soon(async { tokio::join!(agent, connect(&directory)) }).await
}

fn event(number: u32) -> Event {
    Event::Refused { key: Key::Edge(edge(number).key), reason: "x".repeat(100_000) }
}

/// Sends `event(0)`, `event(1)` and so on while there is room, and returns how many went.
fn fill(sender: &mut Sender<Event>) -> u32 {
    (0..).find(|&number| sender.try_send(&event(number)).is_err()).unwrap()
}

#[test]
fn both_directions_stay_in_order_between_two_threads() {
    const COUNT: u32 = 300;
    let directory = tempfile::tempdir().unwrap();
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let agent = runtime();
    let listener = agent.block_on(async { listen(&directory) }).unwrap();

    std::thread::scope(|scope| {
        scope.spawn(|| {
            runtime().block_on(soon(async {
                let (mut events, mut batches) = connect(&directory).await.unwrap().split();
                // Each half has a task of its own, and either may take the other's doorbell octet.
                let writer = tokio::spawn(async move {
                    for number in 0..COUNT {
                        events.send(&event(number)).await.unwrap();
                    }
                });
                for number in 0..COUNT {
                    assert_eq!(batches.recv().await.unwrap().0, edges(number..2 * number));
                }
                writer.await.unwrap();
            }));
        });
        agent.block_on(soon(async {
            let (mut batches, mut events) = listener.accept().await.unwrap().split();
            for number in 0..COUNT {
                batches.send(&Batch(edges(number..2 * number))).await.unwrap();
                assert_eq!(events.recv().await.unwrap(), event(number));
            }
            assert!(matches!(events.recv().await, Err(Error::Closed)));
        }));
    });
}

#[tokio::test]
async fn a_full_ring_refuses_or_waits_and_a_cancelled_call_loses_nothing() {
    let (agent, forwarder) = pair().await;
    let ((_batches, mut receiver), (mut sender, _)) = (agent.split(), forwarder.split());
    cancel(receiver.recv());
    let sent = fill(&mut sender);
    assert!(matches!(sender.try_send(&event(sent)), Err(SendError::Full)));
    assert!((CAPACITY - 100_100..=CAPACITY).contains(&sender.depth()));
    assert_eq!(sender.depth(), receiver.depth());
    cancel(sender.send(&event(9999)));

    let waiting = tokio::spawn(async move { sender.send(&event(sent)).await });
    tokio::task::yield_now().await;
    for number in 0..=sent {
        assert_eq!(soon(receiver.recv()).await.unwrap(), event(number));
    }
    waiting.await.unwrap().unwrap();
    assert_eq!(receiver.depth(), 0);
}

#[tokio::test]
async fn what_a_dead_peer_sent_is_still_read() {
    let (agent, forwarder) = pair().await;
    let (mut sender, mut receiver) = forwarder.split();
    assert!(matches!(receiver.try_recv(), Ok(None)));
    agent.split().0.try_send(&Batch(edges(0..2))).unwrap();

    assert_eq!(soon(receiver.recv()).await.unwrap().0, edges(0..2));
    assert!(matches!(soon(receiver.recv()).await, Err(Error::Closed)));
    assert!(matches!(receiver.try_recv(), Err(Error::Closed)));
    let sent = fill(&mut sender);
    assert!(matches!(sender.try_send(&event(sent)), Err(SendError::Closed(Error::Closed))));
}

#[tokio::test]
async fn a_death_wakes_both_halves() {
    let (agent, forwarder) = pair().await;
    let (mut sender, mut receiver) = forwarder.split();
    let sent = fill(&mut sender);
    let sending = tokio::spawn(async move { sender.send(&event(sent)).await });
    let receiving = tokio::spawn(async move { receiver.recv().await });
    tokio::task::yield_now().await;
    drop(agent);
    assert!(matches!(soon(sending).await.unwrap(), Err(Error::Closed)));
    assert!(matches!(soon(receiving).await.unwrap(), Err(Error::Closed)));
}

#[tokio::test]
async fn the_doorbell_rings_once_and_only_for_a_sleeper() {
    let (memory, fd) = Memory::create().unwrap();
    let (agent, forwarder) = greeted(VERSION, &fd).await;
    let (mut sender, _receiver) = forwarder.unwrap().split();
    let rings = || rustix::io::ioctl_fionread(&agent).unwrap();

    sender.try_send(&event(0)).unwrap();
    assert_eq!(rings(), 0);
    memory.queue(Direction::ToAgent).consumer.request_wake();
    sender.try_send(&event(1)).unwrap();
    sender.try_send(&event(2)).unwrap();
    assert_eq!(rings(), 1);
}

#[tokio::test]
async fn oversized_and_invalid_batches_do_not_pass() {
    let (agent, forwarder) = pair().await;
    let ((mut sender, _events), (_, mut receiver)) = (agent.split(), forwarder.split());
    let large = Batch(edges(0..20_000));
    assert!(matches!(sender.try_send(&large), Err(SendError::TooLarge)));
    assert!(matches!(sender.send(&large).await, Err(Error::Io(_))));

    let invalid = Edge { gateways: vec![[10, 255, 0, 2].into(); 17], ..edge(1) };
    sender.try_send(&Batch(vec![Change::Sweep, Change::Edge(invalid)])).unwrap();
    let error = receiver.try_recv().unwrap_err();
    assert_eq!(error.to_string(), "the ring is corrupt: edge 10.0.0.1 in VNI 7: too many addresses or gateways");
}

#[tokio::test]
async fn wild_indexes_are_corruption() {
    let (memory, fd) = Memory::create().unwrap();
    let (mut agent, forwarder) = greeted(VERSION, &fd).await;
    let (mut sender, mut receiver) = forwarder.unwrap().split();
    memory.queue(Direction::ToForwarder).producer.index.store(1 << 40, SeqCst);
    memory.queue(Direction::ToAgent).consumer.index.store(1, SeqCst);
    agent.write_all(b"noise").await.unwrap();
    assert!(matches!(soon(receiver.recv()).await, Err(Error::Corrupt(_))));
    assert!(matches!(sender.try_send(&event(0)), Err(SendError::Closed(Error::Corrupt(_)))));
}

#[tokio::test]
async fn memory_must_be_sealed_at_the_right_size_and_version() {
    let (_, good) = Memory::create().unwrap();
    assert!(ftruncate(&good, 0).is_err());
    let refusal = async |version, fd| greeted(version, fd).await.1.unwrap_err().to_string();
    assert!(refusal(VERSION + 1, &good).await.contains("run both from the same release"));

    let [unsealed, short] = [SIZE, 4096].map(|size| {
        let fd = memfd_create("test", MemfdFlags::ALLOW_SEALING).unwrap();
        ftruncate(&fd, size as u64).unwrap();
        fd
    });
    fcntl_add_seals(&short, SealFlags::SHRINK | SealFlags::GROW).unwrap();
    assert!(refusal(VERSION, &unsealed).await.contains("not sealed"));
    assert!(refusal(VERSION, &short).await.contains("wrong size"));
}

#[tokio::test]
async fn the_socket_is_private_and_has_one_owner() {
    let directory = tempfile::tempdir().unwrap();
    let listener = listen(&directory).unwrap();
    assert_eq!(directory.path().join("ring.sock").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(listen(&directory).unwrap_err().kind(), ErrorKind::AddrInUse);
    drop(listener);
    assert!(matches!(connect(&directory).await, Err(Error::Io(error)) if error.kind() == ErrorKind::NotFound));
}
