//! Numbered UDP datagrams from one host to another.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;
use std::thread;
use std::time::Duration;

use socket2::SockRef;
use stitch_tests::namespace::Namespace;
use stitch_tests::traffic::Traffic;
use stitch_tests::{PATIENCE, wait_until};

/// What each datagram is filled with, and no WAN may see.
pub const CLEARTEXT: &[u8; 8] = b"secret! ";
/// A length that tells its ESP from that of any probe.
pub const PAYLOAD: usize = 300;
/// How many are on their way at once: far fewer than any queue holds, so that none is lost to a slow reader.
pub const BURST: u32 = 8;

pub struct Flow {
    sender: UdpSocket,
    receiver: UdpSocket,
    next: u32,
}

impl Flow {
    /// `address` is one of `to`'s, with a port or 0.
    pub fn new(from: &Namespace, to: &Namespace, address: &str) -> Self {
        let address: SocketAddr = address.parse().unwrap();
        let any = if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
        let (sender, receiver) = (from.enter(|| UdpSocket::bind(any)), to.enter(|| UdpSocket::bind(address)));
        Self { sender: sender.unwrap(), receiver: receiver.unwrap(), next: 0 }
    }

    /// The same with a DSCP.
    pub fn marked(self, dscp: u32) -> Self {
        let socket = SockRef::from(&self.sender);
        let is_ipv4 = self.sender.local_addr().unwrap().is_ipv4();
        if is_ipv4 { socket.set_tos_v4(dscp << 2) } else { socket.set_tclass_v6(dscp << 2) }.unwrap();
        self
    }

    /// Sends so many, and returns their numbers.
    pub fn send(&mut self, count: u32) -> Range<u32> {
        let numbers = self.next..self.next + count;
        for number in numbers.clone() {
            let sent = self.sender.send_to(&datagram(number), self.receiver.local_addr().unwrap());
            // A host that learns its routes may have none yet.
            assert!(sent.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::NetworkUnreachable), "{sent:?}");
        }
        self.next = numbers.end;
        numbers
    }

    fn receive(&self, timeout: Duration) -> Option<u32> {
        let mut octets = [0; 2 * PAYLOAD];
        self.receiver.set_read_timeout(Some(timeout)).unwrap();
        let length = match self.receiver.recv(&mut octets) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return self.receive(timeout),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
            length => length.unwrap(),
        };
        let number = u32::from_be_bytes(*octets.first_chunk().unwrap());
        assert_eq!(octets[..length], datagram(number));
        Some(number)
    }

    /// Sends until the latest arrives, so that no other is on its way.
    #[track_caller]
    pub fn opens(&mut self) {
        let mut timeout = Duration::from_millis(20);
        wait_until(&format!("a datagram to reach {}", self.receiver.local_addr().unwrap()), || {
            let latest = self.send(1).start;
            timeout = (timeout + timeout / 8).min(Duration::from_secs(1));
            std::iter::from_fn(|| self.receive(timeout)).any(|number| number == latest)
        });
    }

    /// Sends a burst, of which each must arrive once, and nothing else.
    #[track_caller]
    pub fn carries(&mut self) {
        let mut awaited = BTreeSet::from_iter(self.send(BURST));
        while !awaited.is_empty() {
            let Some(number) = self.receive(PATIENCE) else { panic!("datagrams {awaited:?} were lost") };
            assert!(awaited.remove(&number), "datagram {number} came again, or from elsewhere");
        }
    }

    #[track_caller]
    pub fn has_nothing(&self) {
        assert_eq!(self.receive(Duration::from_millis(1)), None, "a datagram was delivered");
    }

    /// Sends a burst, which must be counted by `drops` and not arrive.
    #[track_caller]
    pub fn is_dropped(&mut self, drops: impl Fn() -> u64) {
        let expected = drops() + u64::from(BURST);
        self.send(BURST);
        self.awaits_drops(expected, drops);
    }

    /// Waits for a count, while nothing may arrive.
    #[track_caller]
    pub fn awaits_drops(&self, expected: u64, drops: impl Fn() -> u64) {
        wait_until("the drops to be counted", || {
            let counted = drops() >= expected;
            self.has_nothing();
            counted
        });
    }

    /// Burst after burst, with none lost.
    pub fn lossless(mut self) -> Traffic {
        self.opens();
        Traffic::repeat(move |_| {
            self.carries();
            thread::sleep(Duration::from_millis(2));
        })
    }
}

fn datagram(number: u32) -> Vec<u8> {
    number.to_be_bytes().into_iter().chain(CLEARTEXT.iter().copied().cycle()).take(PAYLOAD).collect()
}
