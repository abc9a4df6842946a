//! Raw frames on an interface, and traffic that runs while a test does something else.

use std::io::{ErrorKind, Read};
use std::thread;
use std::time::{Duration, Instant};

use socket2::{Domain, SockFilter, Socket, Type};
use stitch_tests::daemon::Daemon;
use stitch_tests::delivered::Delivered;
use stitch_tests::namespace::hear_every_frame;
use stitch_tests::packet::{Packet, ROUTER_MAC};
use stitch_tests::traffic::Traffic;
use stitch_tests::{PATIENCE, wait_until};

use crate::node::counter;

/// How many packets may be on their way at once: far fewer than any queue holds, so that none is lost to a slow reader.
pub const WINDOW: u32 = 16;

pub struct Wire(Socket);

impl Wire {
    /// Hears one VLAN, or with 0 untagged frames. Linux takes the tag off first, so only a filter can see it.
    pub fn open(interface: &str, vlan: u16) -> Self {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None).unwrap();
        let op = |code: u32, skip_unless, operand| SockFilter::new(code as u16, 0, skip_unless, operand);
        let filter = [
            op(libc::BPF_LD | libc::BPF_ABS, 0, (libc::SKF_AD_OFF + libc::SKF_AD_VLAN_TAG) as u32),
            op(libc::BPF_JMP | libc::BPF_JEQ, 1, vlan.into()),
            op(libc::BPF_RET, 0, u32::MAX),
            op(libc::BPF_RET, 0, 0),
        ];
        socket.attach_filter(&filter).unwrap();
        socket.set_recv_buffer_size(4 << 20).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        hear_every_frame(&socket, interface);
        Self(socket)
    }

    pub fn send(&self, frame: &[u8]) {
        self.0.send(frame).unwrap();
    }

    /// The next frame from the gateway that `pick` makes something of.
    #[track_caller]
    pub fn expect<T>(&self, what: &str, mut pick: impl FnMut(&[u8]) -> Option<T>) -> T {
        let (mut frame, deadline) = ([0; 1 << 14], Instant::now() + PATIENCE);
        while Instant::now() < deadline {
            match (&self.0).read(&mut frame) {
                Ok(len) if frame[6..12] != ROUTER_MAC => {
                    let Some(picked) = pick(&frame[..len]) else { continue };
                    return picked;
                }
                Ok(_) => {}
                Err(error) => {
                    assert!(matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted), "{error}")
                }
            }
        }
        panic!("gave up waiting for {what}");
    }

    /// The next packet of tunnel traffic.
    #[track_caller]
    pub fn receive(&self) -> Delivered {
        let delivered = self.expect("a forwarded packet", Delivered::parse);
        assert!(delivered.checksums_hold, "{delivered:?}");
        delivered
    }

    /// Sends a packet whose ESP must be the next to come back, unchanged.
    #[track_caller]
    pub fn forwards(&self, packet: &Packet) -> Delivered {
        self.send(&packet.frame());
        let delivered = self.receive();
        assert_eq!(delivered.esp, packet.esp());
        delivered
    }

    /// Sends packets of any fate, no faster than the forwarder counts them. It must not be getting other tunnel traffic.
    pub fn pour(&self, forwarder: &Daemon, packets: impl IntoIterator<Item = Packet>) {
        let ended = || {
            let counters = forwarder.show("counters");
            let drops = counters["dropped"].as_object().unwrap().iter().filter(|(reason, _)| *reason != "not_tunnel");
            drops
                .map(|(_, count)| count)
                .chain([&counters["forwarded"]])
                .map(|count| count.as_u64().unwrap())
                .sum::<u64>()
        };
        for chunk in Vec::from_iter(packets).chunks(256) {
            let expected = ended() + chunk.len() as u64;
            chunk.iter().for_each(|packet| self.send(&packet.frame()));
            wait_until("the packets to be counted", || ended() >= expected);
        }
    }

    /// The same, and returns how many were forwarded.
    pub fn passes(&self, forwarder: &Daemon, packets: impl IntoIterator<Item = Packet>) -> u64 {
        let before = counter(forwarder, "forwarded");
        self.pour(forwarder, packets);
        counter(forwarder, "forwarded") - before
    }
}

/// Numbered packets, each of which must come back once and in order.
pub fn lossless(wire: Wire, packet: Packet) -> Traffic {
    Traffic::repeat(move |round| {
        let numbers = round * WINDOW + 1..=(round + 1) * WINDOW;
        numbers.clone().for_each(|number| wire.send(&packet.numbered(number).frame()));
        let own = |frame: &[u8]| Delivered::parse(frame).filter(|delivered| delivered.spi() == packet.spi);
        numbers.for_each(|number| assert_eq!(wire.expect("the stream's next packet", own).sequence(), number));
    })
}

/// Numbered packets that nobody waits for.
pub fn blind(wire: Wire, packet: Packet) -> Traffic {
    Traffic::repeat(move |round| {
        wire.send(&packet.numbered(round + 1).frame());
        thread::sleep(Duration::from_millis(2));
    })
}
