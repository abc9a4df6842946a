//! A stand-in for the agent that misuses the ring. The forwarder must go on, and later take a real agent.

use std::fs::{self, File};
use std::io::{IoSlice, Write};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use stitch_shared::ring;
use stitch_shared::state::{Batch, Change, Delivery, Edge, EdgeKey, Locator};
use stitch_tests::{ip, wait_for, wait_until};

use crate::lab::{Lab, isolated};
use crate::node::{CONFIG, lists, packet_to};
use crate::wire::lossless;

/// Two queues, each behind a page of control words.
const RING_MEMORY: usize = 2 * (4096 + ring::CAPACITY);

fn edge(id: &str, address: &str) -> Change {
    let key = EdgeKey { tenant: 7.try_into().unwrap(), id: ip(id) };
    let locators = vec![Locator { address: ip(address), port: 0, deliver: Delivery::Esp }];
    Change::Edge(Edge::new(key, locators))
}

fn greet(stream: &UnixStream, version: u32, memory: &File) {
    let (fds, mut space) = ([memory.as_fd()], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&fds));
    let greeting = [*b"STCH", version.to_be_bytes()].concat();
    sendmsg(stream, &[IoSlice::new(&greeting)], &mut control, SendFlags::NOSIGNAL).unwrap();
}

/// Memory that is full of one octet.
fn memory(len: usize, octet: u8, seals: SealFlags) -> File {
    let mut file = File::from(memfd_create("ring", MemfdFlags::ALLOW_SEALING | MemfdFlags::CLOEXEC).unwrap());
    file.write_all(&vec![octet; len]).unwrap();
    fcntl_add_seals(&file, seals).unwrap();
    file
}

fn takes_a_real_agent(lab: &Lab) {
    let (_agent, mut peer) = lab.agent();
    peer.announce(7, ip("10.0.0.9"), "203.0.113.9:0".parse().unwrap());
    wait_until("the real agent's edge", || lists(&lab.forwarder, "edges", "id", "10.0.0.9"));
}

#[test]
fn a_batch_applies_whole_or_not_at_all_and_cannot_take_what_is_configured() {
    isolated(|| {
        let lab = Lab::start(CONFIG);
        let stream = lossless(lab.far.wire("far0", 0), packet_to("10.0.0.2"));
        let count = |name| lab.forwarder.metrics().sum(name);
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let listener = ring::listen(lab.node.path("run")).unwrap();
            let (mut batches, _events) = listener.accept().await.unwrap().split();
            batches.try_send(&Batch(vec![edge("10.0.0.2", "203.0.113.2"), edge("10.0.0.5", "203.0.113.5")])).unwrap();
            lab.has_learned(2);
            assert!(!lab.forwarder.show("edges").to_string().contains("203.0.113.2"));

            batches.try_send(&Batch(vec![edge("10.0.0.6", "203.0.113.6"), edge("10.0.0.7", "224.0.0.1")])).unwrap();
            wait_until("the fault", || count("stitch_ring_faults_total") == 1);
            lab.has_learned(2);
        });
        takes_a_real_agent(&lab);
        stream.end();
    });
}

#[test]
fn bad_greetings_and_bad_memory_are_refused_with_a_reason() {
    isolated(|| {
        let lab = Lab::start(CONFIG);
        let stream = lossless(lab.far.wire("far0", 0), packet_to("10.0.0.2"));
        let (path, sealed) = (lab.node.path("run/ring.sock"), SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL);
        let listener = UnixListener::bind(&path).unwrap();
        listener.set_nonblocking(true).unwrap();
        let cases = [
            (ring::VERSION + 1, memory(RING_MEMORY, 0, sealed), "same release"),
            (ring::VERSION, memory(4096, 0, sealed), "cannot open the ring: the ring is corrupt"),
            (ring::VERSION, memory(RING_MEMORY, 0, SealFlags::empty()), "cannot open the ring: the ring is corrupt"),
            (ring::VERSION, memory(RING_MEMORY, 0xa5, sealed), "the ring is given up"),
        ];
        for (version, memory, reason) in &cases {
            let (connection, _) = wait_for("the forwarder to connect", || listener.accept().ok());
            greet(&connection, *version, memory);
            wait_until(reason, || lab.forwarder.log().contains(reason));
            stream.goes_on();
        }
        drop(listener);
        fs::remove_file(path).unwrap();
        takes_a_real_agent(&lab);
        stream.end();
    });
}
