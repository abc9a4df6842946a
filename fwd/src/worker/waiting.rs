//! Packets that wait while the kernel looks for their next hop. There are few, and none waits long, so a dead next
//! hop neither drains the pool nor takes the places of other next hops.

use std::collections::VecDeque;
use std::net::IpAddr;

use super::Exchange;
use crate::dpdk::Mbuf;
use crate::edge::Tally;
use crate::tables::Tables;
use crate::{Nanos, SECOND};

pub const CAPACITY: usize = 128;
const PER_NEIGHBOR: usize = 16;
const PATIENCE: Nanos = SECOND;

/// A packet as it was received, or on an edge as it is to leave.
pub struct Waiter {
    pub mbuf: Mbuf,
    pub device: usize,
    pub since: Nanos,
    /// The port and address of the neighbour, if a kernel can look for it.
    pub awaited: Option<(usize, IpAddr)>,
    /// Present on an edge, whose packets have been encrypted or decrypted and cannot go through the stages again.
    pub tally: Option<Tally>,
}

pub struct Waiting {
    /// The oldest first.
    queue: VecDeque<Waiter>,
    tried_in: u64,
}

impl Default for Waiting {
    fn default() -> Self {
        Self { queue: VecDeque::with_capacity(CAPACITY), tried_in: 0 }
    }
}

impl Waiting {
    /// Keeps `packet` and asks for its neighbour, or gives it back.
    pub fn push(&mut self, packet: Waiter, exchange: &Exchange, now: Nanos) -> Result<(), Mbuf> {
        let Some(awaited) = packet.awaited.filter(|_| now - packet.since < PATIENCE) else { return Err(packet.mbuf) };
        let others = self.queue.iter().filter(|other| other.awaited == Some(awaited)).take(PER_NEIGHBOR).count();
        if others < PER_NEIGHBOR {
            exchange.ask_for(awaited, now);
        }
        if others == PER_NEIGHBOR || self.queue.len() == CAPACITY {
            return Err(packet.mbuf);
        }
        self.queue.push_back(packet);
        Ok(())
    }

    /// How many packets, from the oldest on, should be tried again.
    #[inline(always)]
    pub fn due(&mut self, tables: &Tables, now: Nanos) -> usize {
        if std::mem::replace(&mut self.tried_in, tables.underlay_changed_in) != tables.underlay_changed_in {
            return self.queue.len();
        }
        self.queue.iter().take_while(|packet| now - packet.since >= PATIENCE).count()
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn pop(&mut self) -> Option<Waiter> {
        self.queue.pop_front()
    }
}
