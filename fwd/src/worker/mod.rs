//! The worker loop: receive a burst, run the pipeline, and carry out what it decided.
//!
//! There is only this one loop. A NIC, a Linux interface and a capture differ in the driver behind the queues.

mod exchange;
mod stages;
mod thread;
mod waiting;

use std::collections::VecDeque;
use std::sync::Arc;

use arrayvec::ArrayVec;
use stitch_shared::config::Config;

pub use self::exchange::Exchange;
use self::stages::Stages;
pub use self::thread::{Crew, Signals};
use self::waiting::{Waiter, Waiting};
use crate::Nanos;
use crate::datapath::{BURST, Fate, Frame};
use crate::dpdk::{Burst, Mbuf, Queue};
use crate::drop::DropReason;
use crate::edge::Tally;
use crate::probe::Mailbox;
use crate::stats::WorkerStats;
use crate::tables::Tables;
use crate::wire::{fragment, icmp};

/// The most fragments that wait for their turn. They take it before the next burst.
const FRAGMENTS: usize = 256;

/// What `replay` needs to know and to say that live traffic does not. Live, it compiles to nothing.
pub trait Observer {
    /// When `mbuf` arrived, if not `now`.
    #[inline(always)]
    fn arrival(_mbuf: &Mbuf, now: Nanos) -> Nanos {
        now
    }

    /// `mbuf` is being dropped.
    #[inline(always)]
    fn dropped(&mut self, _mbuf: &Mbuf, _reason: DropReason) {}
}

impl Observer for () {}

/// A device as one worker sees it.
struct Lane {
    queue: Queue,
    /// What is to be sent, and where each packet stood in its burst.
    leaving: Burst,
    places: ArrayVec<usize, BURST>,
}

/// One worker. It holds no mbuf between polls, but for those that wait for a neighbour.
pub struct Worker {
    index: usize,
    pipeline: Stages,
    lanes: Vec<Lane>,
    waiting: Waiting,
    /// Each with the device that it is to seem to come from.
    fragments: VecDeque<(usize, Mbuf)>,
    exchange: Option<Arc<Exchange>>,
    mailbox: Arc<Mailbox>,
    stats: Arc<WorkerStats>,
}

impl Worker {
    /// The most mbufs that a worker has in hand.
    pub const MOST_MBUFS: u32 = (BURST + waiting::CAPACITY + FRAGMENTS) as u32;

    /// How many flows a worker of this node caches. An edge's has no flow cache.
    pub fn flows(config: &Config) -> Option<usize> {
        config.site.is_none().then_some(config.forwarder.flow_cache as usize)
    }

    /// Worker number `index`, with a queue for each device. `exchange` leads to the twins, if any port has one.
    pub fn new(
        index: usize,
        queues: Vec<Queue>,
        flows: Option<usize>,
        stats: Arc<WorkerStats>,
        exchange: Option<Arc<Exchange>>,
        mailbox: Arc<Mailbox>,
    ) -> Self {
        let lanes =
            queues.into_iter().map(|queue| Lane { queue, leaving: Burst::new(), places: ArrayVec::new() }).collect();
        Self {
            index,
            pipeline: Stages::new(index, flows, stats.clone(), mailbox.clone()),
            lanes,
            waiting: Waiting::default(),
            fragments: VecDeque::with_capacity(FRAGMENTS),
            exchange,
            mailbox,
            stats,
        }
    }

    /// Takes one burst from each device. Returns whether there was anything to do.
    #[inline]
    pub fn poll(&mut self, tables: &Tables, now: Nanos, observer: &mut impl Observer) -> bool {
        let mut burst = Burst::new();
        // Before new packets, so that a flow stays in order.
        for _ in 0..self.waiting.due(tables, now) {
            match self.waiting.pop() {
                Some(waiter @ Waiter { tally: Some(tally), .. }) => self.resume(waiter, tally, tables, now, observer),
                Some(Waiter { mbuf, device, since, .. }) => {
                    burst.push(mbuf);
                    self.handle(&mut burst, device, tables, [since, now], observer);
                }
                None => break,
            }
        }

        let mut busy = false;
        for device in 0..self.lanes.len() {
            self.lanes[device].queue.receive(&mut burst);
            if !burst.is_empty() {
                busy = true;
                self.handle(&mut burst, device, tables, [now, now], observer);
            }
            while let Some(&(device, _)) = self.fragments.front() {
                let run = std::iter::from_fn(|| self.fragments.pop_front_if(|(own, _)| *own == device));
                burst.extend(run.take(BURST).map(|(_, mbuf)| mbuf));
                self.handle(&mut burst, device, tables, [now, now], observer);
            }
        }
        busy | (self.index == 0 && self.send_for_host(tables))
    }

    /// Empties `burst`, which came from `device` at the time `since`.
    fn handle<O: Observer>(
        &mut self,
        burst: &mut Burst,
        device: usize,
        tables: &Tables,
        [since, now]: [Nanos; 2],
        observer: &mut O,
    ) {
        self.pipeline.process(tables, device, burst, |mbuf| O::arrival(mbuf, now));
        let ports = tables.underlay.ports();
        if let Some(port) = self.pipeline.common_port() {
            let places = 0..burst.len();
            transmit(&mut self.lanes[ports[port].attachment.device].queue, burst, places, &mut self.pipeline, observer);
        } else {
            for (place, mbuf) in burst.drain(..).enumerate() {
                if let Fate::Forward { port } = self.pipeline.fate(place) {
                    let lane = &mut self.lanes[ports[usize::from(port)].attachment.device];
                    lane.leaving.push(mbuf);
                    lane.places.push(place);
                } else {
                    self.divert(
                        place,
                        Waiter { mbuf, device, since, awaited: None, tally: None },
                        tables,
                        now,
                        observer,
                    );
                }
            }
            for Lane { queue, leaving, places } in self.lanes.iter_mut().filter(|lane| !lane.leaving.is_empty()) {
                transmit(queue, leaving, places.drain(..), &mut self.pipeline, observer);
            }
        }
        self.pipeline.count(tables);
        if let Some(exchange) = &self.exchange {
            exchange.wake_if_needed();
        }
    }

    /// Deals with a packet that is not forwarded.
    #[inline(never)]
    fn divert(&mut self, place: usize, mut packet: Waiter, tables: &Tables, now: Nanos, observer: &mut impl Observer) {
        let ((came_by, tally), ports) = (self.pipeline.origin(place), tables.underlay.ports());
        let (mbuf, reason) = match (self.pipeline.fate(place), &self.exchange) {
            (Fate::Forward { .. }, _) => unreachable!("the caller sends those"),
            (Fate::Drop(reason), _) => (packet.mbuf, reason),
            (Fate::TooBig { fits }, _) => {
                observer.dropped(&packet.mbuf, DropReason::TooBig);
                let error = icmp::too_big(packet.mbuf.bytes(), ports[came_by].attachment.mac, fits);
                if error.is_some_and(|error| packet.mbuf.set(&error)) && self.send(packet.device, packet.mbuf) {
                    self.stats.ports[came_by].icmp_errors.add(1);
                }
                return;
            }
            (Fate::Taken, _) => return,
            (Fate::Split { port, fits }, _) => {
                match self.split(&packet.mbuf, ports[usize::from(port)].attachment.device, fits) {
                    Some(()) => return,
                    None => (packet.mbuf, DropReason::TooBig),
                }
            }
            (Fate::Host, None) => (packet.mbuf, DropReason::NotTunnel),
            (Fate::Host, Some(exchange)) => match exchange.pass_to_host(came_by, packet.mbuf, now) {
                Ok(()) => return,
                Err(mbuf) => (mbuf, DropReason::HostBusy),
            },
            (Fate::Unresolved | Fate::Parked { .. }, None) => (packet.mbuf, DropReason::NoNeighbor),
            (Fate::Unresolved | Fate::Parked { .. }, Some(exchange)) => {
                packet.tally = tally;
                packet.awaited = self.pipeline.awaited(place).filter(|&(port, _)| ports[port].attachment.has_twin);
                match self.waiting.push(packet, exchange, now) {
                    Ok(()) => return,
                    Err(mbuf) => (mbuf, DropReason::NoNeighbor),
                }
            }
        };
        self.pipeline.overrule(place, reason);
        observer.dropped(&mbuf, reason);
    }

    /// Queues all the fragments of `whole`, or none.
    fn split(&mut self, whole: &Mbuf, device: usize, fits: u16) -> Option<()> {
        let (pool, mut pieces) = (self.lanes[device].queue.pool(), Vec::new());
        fragment::split(whole.bytes(), fits.into(), |piece| pieces.push(pool.copy(piece)))?;
        let pieces: Vec<_> = pieces.into_iter().collect::<Option<_>>()?;
        (self.fragments.len() + pieces.len() <= FRAGMENTS).then(|| {
            for mut piece in pieces {
                piece.set_times(whole.times());
                self.fragments.push_back((device, piece));
            }
        })
    }

    /// Sends a parked frame if its neighbour has been found, and else lets it wait on or drops it.
    fn resume(&mut self, mut waiter: Waiter, tally: Tally, tables: &Tables, now: Nanos, observer: &mut impl Observer) {
        let found = waiter.awaited.and_then(|(port, address)| Some((port, tables.underlay.neighbor(port, address)?)));
        let len = waiter.mbuf.bytes().len() as u64;
        let fate = match (found, &self.exchange) {
            (Some((port, mac)), _) => {
                waiter.mbuf.bytes_mut()[..6].copy_from_slice(&mac.0);
                let is_sent = self.send(tables.underlay.ports()[port].attachment.device, waiter.mbuf);
                if is_sent { Fate::Forward { port: port as u16 } } else { Fate::Drop(DropReason::TxFull) }
            }
            (None, Some(exchange)) => {
                let Err(mbuf) = self.waiting.push(waiter, exchange, now) else { return };
                observer.dropped(&mbuf, DropReason::NoNeighbor);
                Fate::Drop(DropReason::NoNeighbor)
            }
            (None, None) => Fate::Drop(DropReason::NoNeighbor),
        };
        tally.count(fate, [1, tally.len.into(), len], tables, &self.stats, self.index);
    }

    /// Sends what the prober and the twins have sent. One worker does it all, so that TCP sees no reordering.
    fn send_for_host(&mut self, tables: &Tables) -> bool {
        for sent in 0..BURST {
            let from_twin = || self.exchange.as_ref().and_then(|exchange| exchange.from_host.pop());
            let Some((port, mbuf)) = self.mailbox.frames.pop().or_else(from_twin) else { return sent > 0 };
            let len = mbuf.bytes().len() as u16;
            if self.send(tables.underlay.ports()[port].attachment.device, mbuf) {
                self.stats.ports[port].from_host.count(len);
            } else {
                self.stats.ports[port].from_host_lost.add(1);
            }
        }
        true
    }

    fn send(&mut self, device: usize, mbuf: Mbuf) -> bool {
        let mut one = Burst::from_iter([mbuf]);
        self.lanes[device].queue.transmit(&mut one);
        one.is_empty()
    }
}

/// Sends `leaving`, whose packets had those `places` in their burst, and drops what the queue does not take.
#[inline(always)]
fn transmit(
    queue: &mut Queue,
    leaving: &mut Burst,
    places: impl DoubleEndedIterator<Item = usize>,
    pipeline: &mut Stages,
    observer: &mut impl Observer,
) {
    queue.transmit(leaving);
    for (mbuf, place) in leaving.drain(..).rev().zip(places.rev()) {
        pipeline.overrule(place, DropReason::TxFull);
        observer.dropped(&mbuf, DropReason::TxFull);
    }
}
