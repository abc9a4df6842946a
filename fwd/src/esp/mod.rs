//! ESP (RFC 4303). An SA owns its key, its counter and its replay window, and any number of workers use it at once.
//!
//! Those three are made together and end together. So as long as no key is ever given to two SAs, which [`crate::keys`]
//! sees to, no key and IV pair repeats and no window starts afresh.

mod cipher;
mod gcm;
pub mod ledger;
mod null;
mod wiped;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use stitch_shared::config::{Config, Forwarder};
use stitch_shared::ipsec::Suite;

use self::cipher::Keyed;
pub use self::cipher::Sizes;
pub use self::gcm::{has_fast_gcm, has_long_gcm};
use self::ledger::Record;
use crate::drop::DropReason;
use crate::keys::Heard;
use crate::tables::window::Window;
use crate::wire::ESP_HEADER;

/// The Pad Length and the Next Header.
const TRAILER: usize = 2;
/// RFC 4303 §2.4.
const PADDING: [u8; 15] = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15];

impl Sizes {
    /// How many octets follow a payload of `len`.
    #[inline(always)]
    pub fn tail(self, len: usize) -> usize {
        let mask = usize::from(self.block) - 1;
        ((len + TRAILER + mask) & !mask) - len + usize::from(self.icv)
    }

    /// The longest payload that makes a packet of at most `room`.
    pub fn most_payload(self, room: usize) -> usize {
        let text = room.saturating_sub(usize::from(self.head) + usize::from(self.icv));
        (text & !(usize::from(self.block) - 1)).saturating_sub(TRAILER)
    }
}

/// An SA that this node sends on.
pub struct Outbound {
    /// Its SPI.
    pub spi: u32,
    /// What it adds to a payload.
    pub sizes: Sizes,
    esn: bool,
    cipher: Keyed,
    /// The last sequence number given out, and the last that may be used.
    sent: AtomicU64,
    ceiling: AtomicU64,
    /// The IV is the sequence number plus this.
    iv_offset: u64,
    /// The packet with this number raises the flag.
    wear: (u64, Arc<AtomicBool>),
}

impl Outbound {
    /// An SA that has sent nothing. It raises `wear.1` when it has sent `wear.0` packets, or half of all that it can.
    pub fn new(spi: u32, suite: Suite, key: &[u8], wear: (u64, Arc<AtomicBool>)) -> Self {
        Self::with(spi, Keyed::new(suite.algorithm, key), suite.esn, wear)
    }

    fn with(spi: u32, (cipher, sizes): (Keyed, Sizes), esn: bool, wear: (u64, Arc<AtomicBool>)) -> Self {
        let last = last_number(esn);
        let (sent, ceiling, wear) = (AtomicU64::new(0), AtomicU64::new(last), (wear.0.min(last / 2), wear.1));
        Self { spi, sizes, esn, cipher, sent, ceiling, iv_offset: 0, wear }
    }

    /// The same SA, going on after `sent` packets with IVs from `iv_offset` up. It sends nothing until it is allowed.
    pub fn resuming(self, sent: u64, iv_offset: u64) -> Self {
        Self { sent: sent.into(), ceiling: 0.into(), iv_offset, ..self }
    }

    /// Lets it send up to this sequence number.
    pub fn allow(&self, ceiling: u64) {
        self.ceiling.fetch_max(ceiling.min(last_number(self.esn)), Release);
    }

    /// The last sequence number that it has used.
    pub fn sent(&self) -> u64 {
        self.sent.load(Relaxed)
    }

    /// Starts loading what [`Outbound::prefetch_for`] reads.
    #[inline(always)]
    pub fn prefetch(&self) {
        self.cipher.prefetch();
    }

    /// Starts loading what [`Outbound::seal`] will need for a packet of `len`.
    #[inline(always)]
    pub fn prefetch_for(&self, len: usize) {
        crate::prefetch(&self.sent);
        self.cipher.prefetch_for(len);
    }

    #[inline(always)]
    fn next_number(&self) -> Result<u64, DropReason> {
        // Two workers may both pass the first test. Without it, refused packets would use up numbers.
        let ceiling = self.ceiling.load(Acquire);
        let number = if self.sent() < ceiling { self.sent.fetch_add(1, Relaxed) + 1 } else { u64::MAX };
        if number > ceiling {
            return Err(DropReason::SaExhausted);
        }
        if number == self.wear.0 {
            self.wear.1.store(true, Relaxed);
        }
        Ok(number)
    }

    /// Makes `packet` ESP. It holds a payload of `len` octets, with [`Sizes::head`] before and [`Sizes::tail`] after.
    #[inline(always)]
    pub fn seal(&self, packet: &mut [u8], len: usize, next_header: u8) -> Result<(), DropReason> {
        let number = self.next_number()?;
        let (icv, header) = (self.sizes.icv.into(), u64::from(self.spi) << 32 | u64::from(number as u32));
        packet[..ESP_HEADER].copy_from_slice(&header.to_be_bytes());
        let (padding, trailer) = (usize::from(self.sizes.head) + len, packet.len() - icv - TRAILER);
        // Whatever of this is not padding is overwritten below.
        packet[padding..][..PADDING.len()].copy_from_slice(&PADDING);
        packet[trailer..][..TRAILER].copy_from_slice(&[(trailer - padding) as u8, next_header]);
        let high = self.esn.then_some((number >> 32) as u32);
        self.cipher.seal(packet, icv, number.wrapping_add(self.iv_offset), high).ok_or(DropReason::BadEsp)
    }
}

/// The highest sequence number of an SA. With 64 bits it leaves room for the window's own arithmetic.
fn last_number(esn: bool) -> u64 {
    if esn { u64::MAX / 2 } else { u32::MAX.into() }
}

/// The replay window of the SAs that end at this node. A gateway may have turned off its check of those that pass
/// through, or have made it smaller than RFC 4303 §3.4.3 allows.
pub fn window(config: &Config) -> u32 {
    Some(config.forwarder.replay_window).filter(|&window| window >= 32).unwrap_or(Forwarder::default().replay_window)
}

/// An SA that this node receives on.
pub struct Inbound {
    /// Its SPI, which another SA may have too.
    pub spi: u32,
    sizes: Sizes,
    esn: bool,
    /// Raised by each packet that passes.
    pub heard: Heard,
    cipher: Keyed,
    window: Window,
    /// Every number up to this counts as seen.
    floor: u64,
    record: Option<Record>,
}

impl Inbound {
    /// An SA with a replay window of `window` packets. With a `record`, it goes on from that and keeps it up to date.
    pub fn new(spi: u32, suite: Suite, key: &[u8], window: u32, record: Option<Record>) -> Self {
        Self::with(spi, Keyed::new(suite.algorithm, key), suite.esn, window, record)
    }

    fn with(spi: u32, (cipher, sizes): (Keyed, Sizes), esn: bool, window: u32, record: Option<Record>) -> Self {
        let floor = record.as_ref().map_or(0, |record| record.counter().load(Relaxed).min(last_number(true)));
        let window = Window::starting_at(window, floor);
        Self { spi, sizes, esn, heard: Heard::default(), cipher, window, floor, record }
    }

    /// The same SA, for which every number up to `floor` counts as seen.
    pub fn resuming(self, floor: u64) -> Self {
        let floor = floor.min(last_number(true));
        self.window.accept_whole(floor);
        Self { floor, ..self }
    }

    /// The highest sequence number that has passed.
    pub fn received(&self) -> u64 {
        self.window.highest()
    }

    /// Forgets all that has been seen. Only a replay of a capture may do that.
    pub(crate) fn rewind(&self) {
        self.window.rewind(0);
    }

    /// Starts loading what the next two read.
    #[inline(always)]
    pub fn prefetch(&self) {
        crate::prefetch(&self.window);
        self.cipher.prefetch();
    }

    /// Starts loading what [`Inbound::open`] will need for a packet of `len`.
    #[inline(always)]
    pub fn prefetch_for(&self, len: usize) {
        crate::prefetch(&self.spi);
        self.cipher.prefetch_for(len);
    }

    /// Starts loading where `sequence` will be recorded. It reads the SA, which should be at hand by now.
    #[inline(always)]
    pub fn prefetch_window(&self, sequence: u32) {
        self.window.prefetch(sequence);
        self.record.iter().for_each(|record| crate::prefetch(record.counter()));
    }

    /// Checks and decrypts `packet` in place. Returns where its payload is, and its Next Header.
    #[inline(always)]
    pub fn open(&self, packet: &mut [u8]) -> Result<(Range<usize>, u8), DropReason> {
        let (head, block, icv) =
            (usize::from(self.sizes.head), usize::from(self.sizes.block), usize::from(self.sizes.icv));
        let text = packet.len().checked_sub(head + icv).filter(|text| *text > 0 && text & (block - 1) == 0);
        let end = head + text.ok_or(DropReason::BadEsp)?;
        let number = self.fresh(u32::from_be_bytes([packet[4], packet[5], packet[6], packet[7]]))?;
        if self.cipher.open(packet, icv, self.esn.then_some((number >> 32) as u32)).is_none() {
            return Err(self.blame(number, DropReason::DecryptFailed));
        }
        self.accept(number)?;
        unpad(&packet[..end], head)
    }

    /// The whole sequence number that ends in `low`, unless it has been seen.
    #[inline(always)]
    fn fresh(&self, low: u32) -> Result<u64, DropReason> {
        let number = if self.esn { self.window.extend(low) } else { low.into() };
        if number <= self.floor || !self.window.is_new(number) { Err(DropReason::Replayed) } else { Ok(number) }
    }

    /// Why an ICV was wrong. A packet from behind the window looks like one from almost a whole lap ahead.
    #[inline(always)]
    fn blame(&self, number: u64, otherwise: DropReason) -> DropReason {
        let is_old = self.esn && number.saturating_sub(self.window.highest()) > 1 << 31;
        if is_old { DropReason::Replayed } else { otherwise }
    }

    /// Records the number of a packet whose ICV is right. Only this counts (RFC 4303 §3.4.3): a copy in the same burst,
    /// or on another worker, has passed the earlier test too.
    #[inline(always)]
    pub fn accept(&self, number: u64) -> Result<(), DropReason> {
        if !self.window.accept_whole(number) {
            return Err(DropReason::Replayed);
        }
        self.heard.raise();
        if let Some(record) = &self.record {
            record.raise(number);
        }
        Ok(())
    }
}

/// Where the payload is in a plain `packet` that lacks its ICV, and its Next Header.
#[inline(always)]
pub(crate) fn unpad(packet: &[u8], head: usize) -> Result<(Range<usize>, u8), DropReason> {
    let (padded, &[padding, next_header]) = packet.split_last_chunk::<TRAILER>().ok_or(DropReason::BadEsp)?;
    let end = padded.len().checked_sub(padding.into()).filter(|&at| at >= head).ok_or(DropReason::BadEsp)?;
    if !padded[end..].iter().copied().eq((0..padding).map(|index| index + 1)) {
        return Err(DropReason::BadEsp);
    }
    Ok((head..end, next_header))
}
