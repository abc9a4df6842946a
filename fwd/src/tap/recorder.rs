//! A worker's side of the taps. It keeps a copy of each frame of a burst until its fate is final, and then offers it.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use super::record::{HEADERS, Origin, Record, Step, Witness};
use super::{Tap, Taps};
use crate::datapath::{Fate, Frame};
use crate::dpdk::Mbuf;
use crate::drop::DropReason;
use crate::tables::Tables;
use crate::{Nanos, nanos};

/// One worker's copies. Their buffers are made as they are first needed, and used again.
#[derive(Default)]
pub struct Recorder {
    taps: Arc<Taps>,
    worker: usize,
    /// The taps that were open in this version of `taps`, and the most that any of them wants of a frame.
    open: Vec<Arc<Tap>>,
    version: u64,
    snap: usize,
    /// The present burst, and then what was sent on account of it. Each has the address of its frame.
    burst: Vec<(usize, Record)>,
    /// An edge's frames that wait for a neighbour.
    parked: Vec<(usize, Record)>,
    spare: Vec<Record>,
    is_in_burst: bool,
    is_leaving: bool,
    next_origin: Origin,
}

fn address(mbuf: &Mbuf) -> usize {
    mbuf.bytes().as_ptr().addr()
}

fn wall_clock() -> Nanos {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, nanos)
}

impl Recorder {
    /// That of worker number `worker`.
    pub fn new(taps: Arc<Taps>, worker: usize) -> Self {
        Self { taps, worker, ..Self::default() }
    }

    /// Whether any tap is open. No burst need be recorded otherwise.
    #[inline(always)]
    pub fn is_on(&self) -> bool {
        self.taps.version() != 0
    }

    fn refresh(&mut self) {
        let Some((version, open)) = self.taps.changed_since(self.version) else { return };
        // While no tap was open, frames came and went unseen.
        if !open.iter().any(|new| self.open.iter().any(|old| Arc::ptr_eq(old, new))) {
            self.spare.extend(self.parked.drain(..).map(|(_, record)| record));
            self.next_origin = Origin::Wire;
        }
        self.snap = open.iter().map(|tap| tap.snap).fold(HEADERS, usize::max);
        (self.version, self.open) = (version, open);
    }

    fn blank(&mut self, origin: Origin, mbuf: &Mbuf, time: Nanos) -> Record {
        let mut record = self.spare.pop().unwrap_or_else(|| Record::new(HEADERS));
        [&mut record.arrived, &mut record.client, &mut record.left].into_iter().for_each(|snap| snap.set(&[], 0));
        record.steps.clear();
        let time = if self.taps.is_replay { mbuf.times().1 } else { time };
        Record { time, worker: self.worker, origin, answered: None, ..record }
    }

    /// Says that the worker has made the next burst itself.
    pub fn expect_made(&mut self) {
        if self.is_on() {
            self.refresh();
            self.next_origin = Origin::Made;
        }
    }

    /// Starts a burst that came `waited` ago, before any stage has changed it.
    pub fn arriving(&mut self, burst: &[Mbuf], waited: Nanos) {
        self.refresh();
        let (origin, time) = (std::mem::take(&mut self.next_origin), wall_clock().saturating_sub(waited));
        for mbuf in burst {
            let mut record = self.blank(origin, mbuf, time);
            record.arrived.set(mbuf.bytes(), self.snap);
            self.burst.push((0, record));
        }
        self.is_in_burst = true;
    }

    /// The stages have given the frame at `place`, which came by `port`, its fate.
    pub fn decided(&mut self, place: usize, port: usize, mbuf: &Mbuf, fate: Fate) {
        let (at, record) = &mut self.burst[place];
        (*at, record.port) = (address(mbuf), port);
        if matches!(fate, Fate::Forward { .. } | Fate::Cut { .. }) {
            record.left.set(mbuf.bytes(), self.snap);
        }
    }

    /// The worker has dealt with the frame at `place`.
    pub fn settled(&mut self, place: usize, fate: Fate, answered: Option<DropReason>) {
        let (_, record) = &mut self.burst[place];
        (record.fate, record.answered) = (fate, answered);
    }

    /// Ends the burst. Like the counters, it takes a frame that waits only when that is tried for the last time.
    pub fn offer(&mut self, tables: &Tables) {
        self.is_in_burst = false;
        for (at, record) in self.burst.drain(..) {
            if let Fate::Parked { .. } = record.fate {
                self.parked.push((at, record));
                continue;
            }
            if record.fate != Fate::Unresolved {
                self.open.iter().for_each(|tap| tap.offer(&record, tables));
            }
            self.spare.push(record);
        }
    }

    /// `mbuf` is to leave by `port` on its own. [`Recorder::ended`] must follow.
    pub fn leaving(&mut self, port: usize, mbuf: &Mbuf) {
        self.is_leaving = self.is_on();
        if !self.is_leaving {
            return;
        }
        if !self.is_in_burst {
            self.refresh();
        }
        let mut record =
            self.unpark(mbuf).unwrap_or_else(|| Record { port, ..self.blank(Origin::Own, mbuf, wall_clock()) });
        record.left.set(mbuf.bytes(), self.snap);
        self.burst.push((0, record));
    }

    /// The frame that is leaving is a fragment of `whole`, so it passes the filters that this does.
    pub fn is_piece_of(&mut self, whole: &Mbuf) {
        let Some(((_, piece), others)) = self.burst.split_last_mut().filter(|_| self.is_leaving) else { return };
        // An mbuf that has been freed during this burst may be in use again, so the newest counts.
        let found = self.parked.iter().chain(&*others).rfind(|&&(at, _)| at == address(whole));
        let Some((_, whole)) = found else { return };
        piece.arrived.set(&whole.arrived.data, HEADERS);
        piece.client.set(&whole.client.data, HEADERS);
        piece.steps.clone_from(&whole.steps);
        (piece.origin, piece.port, piece.time) = (Origin::Piece, whole.port, whole.time);
    }

    /// What became of the frame that was leaving. [`Fate::Unresolved`] if it will be tried again.
    pub fn ended(&mut self, fate: Fate, tables: &Tables) {
        if self.is_leaving {
            self.end(fate, tables);
        }
    }

    fn end(&mut self, fate: Fate, tables: &Tables) {
        self.burst.last_mut().into_iter().for_each(|(_, record)| record.fate = fate);
        if !self.is_in_burst {
            self.offer(tables);
        }
    }

    /// `mbuf` has waited for its neighbour in vain.
    pub fn abandoned(&mut self, mbuf: &Mbuf, tables: &Tables) {
        if self.is_on() {
            self.refresh();
            let Some(record) = self.unpark(mbuf) else { return };
            self.burst.push((0, record));
            self.end(Fate::Drop(DropReason::NoNeighbor), tables);
        }
    }

    fn unpark(&mut self, mbuf: &Mbuf) -> Option<Record> {
        let index = self.parked.iter().position(|&(at, _)| at == address(mbuf))?;
        Some(self.parked.swap_remove(index).1)
    }

    /// Puts the steps that `of` finds for the frame at `place`, as that arrived, before those that it has.
    pub fn prepend<const N: usize>(&mut self, place: usize, of: impl FnOnce(&[u8]) -> [Option<Step>; N]) {
        let Record { arrived, steps, .. } = &mut self.burst[place].1;
        let all = of(&arrived.data).into_iter().flatten().chain(steps.take());
        *steps = all.take(steps.capacity()).collect();
    }
}

impl Witness for Recorder {
    fn step(&mut self, place: usize, step: Step) {
        let _ = self.burst[place].1.steps.try_push(step);
    }

    fn client(&mut self, place: usize, packet: &[u8]) {
        self.burst[place].1.client.set(packet, HEADERS);
    }

    fn forget(&mut self, place: usize) {
        self.burst[place].1.steps.clear();
    }
}
