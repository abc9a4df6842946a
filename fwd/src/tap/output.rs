//! An open tap, from its reader's side: turns what the workers have queued into text, JSON or pcapng.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::pcapng::{Encoder, frames};
use super::trace::Story;
use super::{Format, Order, Tap, Taps};
use crate::tables::Tables;

/// About how many octets are made at a time.
const CHUNK: usize = 64 << 10;

/// Dropping it closes the tap.
pub struct Output {
    taps: Arc<Taps>,
    tap: Arc<Tap>,
    encoder: Option<Encoder>,
    count: u64,
    /// How many packets it has shown.
    pub shown: u64,
}

impl Output {
    /// Opens a tap. Each burst that a worker receives from now on is offered to it.
    pub fn open(taps: &Arc<Taps>, order: &Order, tables: &Tables) -> anyhow::Result<Self> {
        let tap = Arc::new(Tap::new(order, tables).map_err(anyhow::Error::msg)?);
        let encoder =
            if let Format::Pcapng { snap, .. } = order.format { Some(Encoder::new(snap, tables)?) } else { None };
        taps.add(tap.clone()).map_err(anyhow::Error::msg)?;
        Ok(Self { taps: taps.clone(), tap, encoder, count: order.count.unwrap_or(u64::MAX), shown: 0 })
    }

    /// Whether it has shown all that it was to.
    pub fn is_complete(&self) -> bool {
        self.shown >= self.count
    }

    /// Has the workers offer it no more. What they have queued can still be taken.
    pub fn close(&self) {
        self.taps.remove(&self.tap);
    }

    /// How many packets have matched, and found the queue full.
    pub fn lost(&self) -> u64 {
        self.tap.lost.iter().map(|lost| lost.load(Relaxed)).sum()
    }

    /// Some whole packets of the output. None only if the queue is empty.
    pub fn take(&mut self, tables: &Tables) -> anyhow::Result<Vec<u8>> {
        let mut out = self.encoder.as_mut().map(|encoder| encoder.blocks().split_off(0)).unwrap_or_default();
        while out.len() < CHUNK
            && !self.is_complete()
            && let Some(record) = self.tap.full.pop()
        {
            if let Some(encoder) = &mut self.encoder {
                for frame in frames(&self.tap, &record).take((self.count - self.shown) as usize) {
                    encoder.packet(Duration::from_nanos(record.time), frame)?;
                    self.shown += 1;
                }
                out.append(encoder.blocks());
            } else {
                self.shown += 1;
                let story = Story::new(self.shown, &record, tables);
                out.extend(if self.tap.format == Format::Json { story.json()? } else { story.text() }.bytes());
            }
            let _ = self.tap.free.push(record);
        }
        Ok(out)
    }

    /// What ends the output.
    pub fn trailer(&mut self) -> anyhow::Result<Vec<u8>> {
        let Some(encoder) = &mut self.encoder else { return Ok(Vec::new()) };
        for (port, lost) in self.tap.lost.iter().enumerate() {
            encoder.lost(SystemTime::now().duration_since(UNIX_EPOCH)?, port, lost.load(Relaxed))?;
        }
        Ok(encoder.blocks().split_off(0))
    }
}

impl Drop for Output {
    /// Workers hold on to the tap until another opens, so its buffers are freed here.
    fn drop(&mut self) {
        self.close();
        while self.tap.free.pop().or_else(|| self.tap.full.pop()).is_some() {}
    }
}
