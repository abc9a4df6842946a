//! Numbered datagrams at a steady rate between the lab's hosts, both ways. A lost one stands for one period of outage.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use socket2::SockRef;
use stitch_tests::lab::node;

const PERIOD: Duration = Duration::from_millis(1);
const PAYLOAD: usize = 200;
/// A datagram that has not come after this long is lost.
const LATE: Duration = Duration::from_millis(500);

pub struct Stream {
    ways: [JoinHandle<Vec<Instant>>; 2],
    stop: Arc<AtomicBool>,
}

/// For each direction, when the datagrams that were lost had been sent.
pub struct Losses([Vec<Instant>; 2]);

impl Stream {
    pub fn start() -> Self {
        let stop = Arc::<AtomicBool>::default();
        let ways = [("host1", "host2", "10.2.1.2:0"), ("host2", "host1", "10.1.1.2:0")].map(|(from, to, address)| {
            let sender = node(from).enter(|| UdpSocket::bind("0.0.0.0:0").unwrap());
            let (receiver, stop) = (node(to).enter(|| UdpSocket::bind(address).unwrap()), stop.clone());
            thread::spawn(move || one_way(&sender, &receiver, &stop))
        });
        Self { ways, stop }
    }

    pub fn finish(self) -> Losses {
        self.stop.store(true, Relaxed);
        Losses(self.ways.map(|way| way.join().unwrap()))
    }
}

fn one_way(sender: &UdpSocket, receiver: &UdpSocket, stop: &AtomicBool) -> Vec<Instant> {
    SockRef::from(receiver).set_recv_buffer_size(4 << 20).unwrap();
    receiver.set_nonblocking(true).unwrap();
    // One thread does both, so that it never sends more than its own receiver has room for.
    let collect = |missing: &mut Vec<Option<Instant>>| {
        let mut octets = [0; PAYLOAD];
        while receiver.recv(&mut octets).is_ok() {
            let number = usize::from_be_bytes(*octets.first_chunk().unwrap());
            assert!(missing[number].take().is_some(), "datagram {number} came twice");
        }
    };
    let (mut missing, mut due, mut octets) = (Vec::new(), Instant::now(), [0; PAYLOAD]);
    while !stop.load(Relaxed) {
        *octets.first_chunk_mut().unwrap() = missing.len().to_be_bytes();
        missing.push(Some(Instant::now()));
        // A host that cannot find its edge refuses to send, which is a loss like any other.
        let _ = sender.send_to(&octets, receiver.local_addr().unwrap());
        collect(&mut missing);
        due += PERIOD;
        thread::sleep(due.saturating_duration_since(Instant::now()));
    }
    thread::sleep(LATE);
    collect(&mut missing);
    missing.into_iter().flatten().collect()
}

impl Losses {
    /// The time's worth of datagrams that the worse direction lost.
    pub fn total(&self) -> Duration {
        PERIOD * self.0.iter().map(Vec::len).max().unwrap() as u32
    }

    /// How long after `moment` datagrams were still being lost.
    pub fn until(&self, moment: Instant) -> Duration {
        self.0.iter().flatten().max().map_or(Duration::ZERO, |last| last.saturating_duration_since(moment))
    }
}
