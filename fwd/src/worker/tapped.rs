//! What a worker does besides its work while a trace or a capture is running.

use std::sync::Arc;

use super::{Observer, Worker};
use crate::Nanos;
use crate::datapath::Fate;
use crate::dpdk::{Burst, Mbuf};
use crate::drop::DropReason;
use crate::tables::Tables;
use crate::tap::{Recorder, Taps};

impl Worker {
    /// The same worker, which offers its packets to `taps`.
    pub fn tapped_by(self, taps: Arc<Taps>) -> Self {
        Self { recorder: Recorder::new(taps, self.index), ..self }
    }

    /// [`Worker::handle`], with a record of each frame.
    #[cold]
    #[inline(never)]
    pub(super) fn handle_tapped<O: Observer>(
        &mut self,
        burst: &mut Burst,
        device: usize,
        tables: &Tables,
        [since, now]: [Nanos; 2],
        observer: &mut O,
    ) {
        let len = burst.len();
        self.recorder.arriving(burst, now - since);
        self.pipeline.process_before(&mut self.recorder, tables, device, burst, |mbuf| O::arrival(mbuf, now));
        for (place, mbuf) in burst.iter().enumerate() {
            self.recorder.decided(place, self.pipeline.origin(place).0, mbuf, self.pipeline.fate(place));
        }
        self.carry_out(burst, device, tables, [since, now], observer);
        for place in 0..len {
            let (_, tally) = self.pipeline.origin(place);
            self.recorder.settled(place, self.pipeline.fate(place), tally.and_then(|tally| tally.answered));
        }
        self.recorder.offer(tables);
    }

    /// Sends a frame that is in no burst.
    pub(super) fn send_by(&mut self, port: usize, mbuf: Mbuf, tables: &Tables) -> bool {
        self.recorder.leaving(port, &mbuf);
        self.send_recorded(port, mbuf, tables)
    }

    /// The same for a fragment of `whole`.
    pub(super) fn send_piece(&mut self, port: usize, piece: Mbuf, whole: &Mbuf, tables: &Tables) -> bool {
        self.recorder.leaving(port, &piece);
        self.recorder.is_piece_of(whole);
        self.send_recorded(port, piece, tables)
    }

    fn send_recorded(&mut self, port: usize, mbuf: Mbuf, tables: &Tables) -> bool {
        let is_sent = self.send(tables.underlay.ports()[port].attachment.device, mbuf);
        let fate = if is_sent { Fate::Forward { port: port as u16 } } else { Fate::Drop(DropReason::TxFull) };
        self.recorder.ended(fate, tables);
        is_sent
    }
}
