//! A worker's pair of queues on a device, and how they are taken back for a reset without making the worker wait.

use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{Burst, Device, Mbuf, Pool, sys};
use crate::datapath::BURST;

/// The terms on which a device's queues are out.
#[derive(Debug)]
pub(super) struct Loan {
    /// It only rises, and is odd while they are wanted back.
    order: AtomicU32,
    /// By queue, the last order that it has followed.
    followed: Box<[AtomicU32]>,
    /// The port that they go on with, and any socket that each has yet to take.
    terms: Mutex<(u16, Vec<Option<OwnedFd>>)>,
}

impl Loan {
    pub fn new(queues: u16) -> Self {
        Self { order: 0.into(), followed: (0..queues).map(|_| 0.into()).collect(), terms: Mutex::default() }
    }

    fn terms(&self) -> MutexGuard<'_, (u16, Vec<Option<OwnedFd>>)> {
        self.terms.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn recall(&self) {
        let mut terms = self.terms();
        terms.1.clear();
        self.order.fetch_or(1, Release);
    }

    pub fn is_recalled(&self) -> bool {
        self.order.load(Acquire) % 2 == 1
    }

    pub fn is_returned(&self) -> bool {
        let order = self.order.load(Acquire);
        order % 2 == 1 && self.followed.iter().all(|followed| followed.load(Acquire) == order)
    }

    /// They must have been returned.
    pub fn lend(&self, port: u16, sockets: Vec<OwnedFd>) {
        let mut terms = self.terms();
        *terms = (port, sockets.into_iter().map(Some).collect());
        self.order.fetch_add(1, Release);
    }
}

/// One worker's pair of queues on a device.
#[derive(Debug)]
pub struct Queue {
    /// `None` during a reset.
    port: Option<u16>,
    index: u16,
    prepare: bool,
    followed: u32,
    /// A copy of the driver's socket, which turns readable when a frame arrives. It goes in a reset, or Linux would go
    /// on giving it a share of the frames.
    pub socket: Option<OwnedFd>,
    device: Arc<Device>,
}

impl Queue {
    pub(super) fn new(device: Arc<Device>, port: u16, index: u16) -> Self {
        Self { port: Some(port), index, prepare: device.sums_udp, followed: 0, socket: None, device }
    }

    /// The pool that it receives into.
    pub fn pool(&self) -> Pool {
        self.device.pool
    }

    /// An mbuf that holds `frame`, and has as much room to grow as one that it receives. Few can be that long.
    pub fn copy_of_any_length(&self, frame: &[u8]) -> Option<Mbuf> {
        let is_usual = frame.len() <= self.device.longest_frame();
        if is_usual { self.device.pool } else { self.device.long_pool }.copy(frame)
    }

    /// Whether it has stopped for a reset. It then receives nothing, and takes nothing.
    pub fn is_at_rest(&self) -> bool {
        self.port.is_none()
    }

    #[cold]
    fn follow(&mut self, order: u32) {
        let (loan, index) = (&self.device.loan, usize::from(self.index));
        (self.port, self.socket) = (None, None);
        if order.is_multiple_of(2) {
            let (port, sockets) = &mut *loan.terms();
            (self.port, self.socket) = (Some(*port), sockets.get_mut(index).and_then(Option::take));
        }
        self.followed = order;
        loan.followed[index].store(order, Release);
    }

    /// Fills `burst` with what has arrived. What it held is freed.
    #[inline]
    pub fn receive(&mut self, burst: &mut Burst) {
        burst.clear();
        let order = self.device.loan.order.load(Acquire);
        if order != self.followed {
            self.follow(order);
        }
        let Some(port) = self.port else { return };
        // SAFETY: only this value uses the queue, and the port stays open until this has let go of it. An `Mbuf` is a
        // pointer, and the driver gives up those that it writes.
        unsafe {
            let count = sys::stitch_rx_burst(port, self.index, burst.as_mut_ptr().cast(), BURST as u16);
            burst.set_len(count.into());
        }
    }

    /// Sends from the front of `burst`, and leaves in it what the driver did not take.
    #[inline]
    pub fn transmit(&mut self, burst: &mut Burst) {
        let Some(port) = self.port else { return };
        let (queue, len, mbufs) = (self.index, burst.len(), burst.as_mut_ptr());
        // SAFETY: as in `receive`, and the ranges lie within the burst. Each mbuf that is gone from the front has been
        // taken by the driver or freed, so they are removed without being dropped.
        unsafe {
            let send = |part: Range<usize>| {
                sys::stitch_tx_burst(port, queue, mbufs.add(part.start).cast(), part.len() as u16).into()
            };
            let gone = if self.prepare {
                let prepare = |part: Range<usize>| {
                    sys::stitch_tx_prepare(port, queue, mbufs.add(part.start).cast(), part.len() as u16).into()
                };
                send_valid(len, prepare, send, |invalid| {
                    mbufs.add(invalid).drop_in_place();
                    self.device.invalid.fetch_add(1, Relaxed);
                })
            } else {
                send(0..len)
            };
            mbufs.copy_from(mbufs.add(gone), len - gone);
            burst.set_len(len - gone);
        }
    }
}

// Vector drivers receive nothing unless asked for a multiple of 8.
const _: () = assert!(BURST.is_multiple_of(8));

/// A driver stops preparing at the first packet that it finds invalid, which must not cost the rest their turn. Returns
/// how many of the `len` have been sent or rejected.
fn send_valid(
    len: usize,
    prepare: impl Fn(Range<usize>) -> usize,
    mut send: impl FnMut(Range<usize>) -> usize,
    mut reject: impl FnMut(usize),
) -> usize {
    let mut gone = 0;
    while gone < len {
        let ready = gone + prepare(gone..len);
        gone += send(gone..ready);
        if gone < ready || gone == len {
            break;
        }
        reject(gone);
        gone += 1;
    }
    gone
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_invalid_packet_costs_only_itself() {
        let run = |invalid: &[usize], room: usize| {
            let (mut sent, mut rejected) = (Vec::new(), Vec::new());
            let prepare = |part: Range<usize>| part.take_while(|index| !invalid.contains(index)).count();
            let send = |part: Range<usize>| {
                let taken = part.take(room - sent.len());
                sent.extend(taken.clone());
                taken.len()
            };
            (send_valid(5, prepare, send, |index| rejected.push(index)), sent, rejected)
        };
        assert_eq!(run(&[], 9), (5, vec![0, 1, 2, 3, 4], vec![]));
        assert_eq!(run(&[0, 1, 4], 9), (5, vec![2, 3], vec![0, 1, 4]));
        assert_eq!(run(&[1, 4], 2), (3, vec![0, 2], vec![1]));
    }
}
