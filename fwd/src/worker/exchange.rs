//! The bounded queues between the workers and the thread that serves the kernel twins.

use std::io;
use std::net::IpAddr;

use crossbeam_queue::ArrayQueue;

use super::Bell;
use crate::Nanos;
use crate::datapath::Frame;
use crate::dpdk::Mbuf;
use crate::tables::limiter::Limiter;
use crate::wire::outer::Link;

const QUEUE: usize = 1024;
/// Frames a second and at once that a twin is passed. ARP and ND have their own, so that a flood of anything else
/// does not cost the port its neighbours.
const DISCOVERY: (u64, u64) = (1000, 256);
const OTHER: (u64, u64) = (10_000, 512);
/// Requests for neighbours a second and at once.
const REQUESTS: (u64, u64) = (10_000, 512);

struct Allowance {
    discovery: Limiter,
    other: Limiter,
}

/// The queues. Each item comes with the index of its port.
pub struct Exchange {
    /// Frames for the twins.
    pub to_host: ArrayQueue<(usize, Mbuf)>,
    /// Frames from the twins.
    pub from_host: ArrayQueue<(usize, Mbuf)>,
    /// Neighbours that packets wait for.
    pub wanted: ArrayQueue<(usize, IpAddr)>,
    /// By port. None where there is no TAP.
    allowances: Vec<Option<Allowance>>,
    requests: Limiter,
    /// That of the thread that serves the twins.
    pub bell: Bell,
}

impl Exchange {
    /// The most mbufs that it holds.
    pub const MOST_MBUFS: u32 = 2 * QUEUE as u32;

    /// `taps` says of each port whether it has a TAP.
    pub fn new(taps: impl IntoIterator<Item = bool>) -> io::Result<Self> {
        let allowance = || Allowance { discovery: Limiter::packets(DISCOVERY), other: Limiter::packets(OTHER) };
        Ok(Self {
            to_host: ArrayQueue::new(QUEUE),
            from_host: ArrayQueue::new(QUEUE),
            wanted: ArrayQueue::new(QUEUE),
            allowances: taps.into_iter().map(|tap| tap.then(allowance)).collect(),
            requests: Limiter::packets(REQUESTS),
            bell: Bell::new()?,
        })
    }

    pub(super) fn pass_to_host(&self, port: usize, mbuf: Mbuf, now: Nanos) -> Result<(), Mbuf> {
        // An interface that is its own twin has had the frame already.
        let Some(allowance) = &self.allowances[port] else { return Ok(()) };
        let discovery = Link::parse(mbuf.bytes()).is_ok_and(|link| link.is_discovery(mbuf.bytes()));
        if !(if discovery { &allowance.discovery } else { &allowance.other }).admit(now, 1) {
            return Err(mbuf);
        }
        self.to_host.push((port, mbuf)).map_err(|(_, mbuf)| mbuf)
    }

    /// If the request is lost, a later packet asks again.
    pub(super) fn ask_for(&self, neighbor: (usize, IpAddr), now: Nanos) {
        if self.requests.admit(now, 1) {
            let _ = self.wanted.push(neighbor);
        }
    }

    /// Whether the workers have left anything.
    pub fn has_work(&self) -> bool {
        !(self.to_host.is_empty() && self.wanted.is_empty())
    }

    /// Ends a worker's burst. It makes a system call only if it has left work for a sleeping thread.
    #[inline]
    pub(super) fn wake_if_needed(&self) {
        if self.has_work() {
            self.bell.ring();
        }
    }
}
