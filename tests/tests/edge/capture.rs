//! What passes an interface, in both directions.

use std::io::Read;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use stitch_tests::delivered::Delivered;
use stitch_tests::namespace::{Namespace, hear_every_frame};

use crate::flow::{CLEARTEXT, PAYLOAD};

pub struct Capture(Arc<Tap>);

struct Tap {
    socket: Socket,
    frames: Mutex<Vec<Vec<u8>>>,
}

impl Tap {
    fn collect(&self) {
        let (mut frames, mut frame) = (self.frames.lock().unwrap(), [0; 1 << 14]);
        while let Ok(length) = (&self.socket).read(&mut frame) {
            frames.push(frame[..length].into());
        }
    }
}

impl Capture {
    pub fn on(space: &Namespace, interface: &str) -> Self {
        let socket = space.enter(|| Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None).unwrap());
        socket.set_recv_buffer_size(4 << 20).unwrap();
        hear_every_frame(&socket, interface);
        let tap = Arc::new(Tap { socket, frames: Mutex::default() });
        let weak = Arc::downgrade(&tap);
        thread::spawn(move || {
            while weak.upgrade().map(|tap| tap.collect()).is_some() {
                thread::sleep(Duration::from_millis(5));
            }
        });
        Self(tap)
    }

    /// All so far, but for those from [`Capture::send`].
    pub fn frames(&self) -> Vec<Vec<u8>> {
        self.0.collect();
        self.0.frames.lock().unwrap().clone()
    }

    /// The tunnel packets so far.
    pub fn packets(&self) -> Vec<Delivered> {
        self.frames().iter().filter_map(|frame| Delivered::parse(frame)).collect()
    }

    /// Those that hold a flow's datagram.
    pub fn data(&self) -> Vec<Delivered> {
        self.packets().into_iter().filter(is_data).collect()
    }

    /// The same, and forgets all so far.
    pub fn take_data(&mut self) -> Vec<Delivered> {
        let data = self.data();
        self.0.frames.lock().unwrap().clear();
        data
    }

    /// Sends a frame out of the interface.
    pub fn send(&self, frame: &[u8]) {
        self.0.socket.send(frame).unwrap();
    }

    #[track_caller]
    pub fn saw_no_cleartext(&self) {
        let frames = self.frames();
        assert!(!frames.is_empty(), "nothing was captured");
        assert_eq!(frames.iter().find(|frame| is_cleartext(frame)), None);
    }
}

pub fn is_data(packet: &Delivered) -> bool {
    (PAYLOAD + 50..PAYLOAD + 200).contains(&packet.esp.len())
}

pub fn is_cleartext(frame: &[u8]) -> bool {
    frame.windows(CLEARTEXT.len()).any(|window| window == CLEARTEXT)
}
