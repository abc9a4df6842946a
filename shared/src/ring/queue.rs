//! A single-producer, single-consumer queue of byte strings in memory that another process can write at any time.
//!
//! A record is a word that holds its length in octets, then its octets in little-endian words. Indexes count words and
//! wrap at 2⁶⁴. Each side keeps its own index privately and only publishes it, and checks the other's before using it,
//! so the worst that any content can cause is [`Corrupt`] or a wrong message of a bounded size.
//!
//! A side that finds nothing to do raises its flag, looks once more, and only then sleeps. The other side publishes
//! and then looks at the flag. With a full fence inside each pair, at least one of them sees the other's write.

use std::sync::atomic::Ordering::{self, Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{self, AtomicU64};

const WORD: usize = size_of::<u64>();

/// An atomic word: the standard library's, or loom's.
pub trait Word {
    fn load(&self, order: Ordering) -> u64;
    fn store(&self, value: u64, order: Ordering);
    fn swap(&self, value: u64, order: Ordering) -> u64;
    fn fence(order: Ordering);
}

impl Word for AtomicU64 {
    fn load(&self, order: Ordering) -> u64 {
        self.load(order)
    }

    fn store(&self, value: u64, order: Ordering) {
        self.store(value, order);
    }

    fn swap(&self, value: u64, order: Ordering) -> u64 {
        self.swap(value, order)
    }

    fn fence(order: Ordering) {
        atomic::fence(order);
    }
}

/// The shared words of one queue. All start as zero.
pub struct Queue<'a, W> {
    pub producer: Side<'a, W>,
    pub consumer: Side<'a, W>,
    /// Its length is a power of two.
    pub data: &'a [W],
}

/// What one side tells the other.
pub struct Side<'a, W> {
    /// How many words it has written, or read.
    pub index: &'a W,
    /// Not zero if it wants the doorbell rung when the other index moves.
    pub asleep: &'a W,
}

impl<W: Word> Side<'_, W> {
    /// Asks to be woken. The caller must try once more before it sleeps.
    pub fn request_wake(&self) {
        self.asleep.swap(1, Relaxed);
        W::fence(SeqCst);
    }

    /// Whether this side must be woken, now that the other has moved. True once for each request.
    pub fn take_wake_request(&self) -> bool {
        W::fence(SeqCst);
        self.asleep.load(Relaxed) != 0 && self.asleep.swap(0, Relaxed) != 0
    }
}

impl<W> Queue<'_, W> {
    fn slot(&self, index: u64) -> &W {
        &self.data[index as usize & (self.data.len() - 1)]
    }

    /// How many words lie between two indexes.
    fn used(&self, written: u64, read: u64) -> Result<usize, Corrupt> {
        usize::try_from(written.wrapping_sub(read))
            .ok()
            .filter(|&used| used <= self.data.len())
            .ok_or(Corrupt("an index is out of range"))
    }
}

/// The other side broke the rules above.
#[derive(Debug, PartialEq, Eq)]
pub struct Corrupt(pub &'static str);

/// The writing side's private state.
#[derive(Debug, Default)]
pub struct Producer {
    pub(super) written: u64,
}

impl Producer {
    /// Appends all of `message`, or returns false if there is no room.
    pub fn push<W: Word>(&mut self, queue: &Queue<W>, message: &[u8]) -> Result<bool, Corrupt> {
        let used = queue.used(self.written, queue.consumer.index.load(Acquire))?;
        if record_words(message.len()) > queue.data.len() - used {
            return Ok(false);
        }
        let body = message.chunks(WORD).map(|chunk| {
            let mut word = [0; WORD];
            word[..chunk.len()].copy_from_slice(chunk);
            u64::from_le_bytes(word)
        });
        for word in [message.len() as u64].into_iter().chain(body) {
            queue.slot(self.written).store(word, Relaxed);
            self.written = self.written.wrapping_add(1);
        }
        queue.producer.index.store(self.written, Release);
        Ok(true)
    }

    /// Octets queued.
    pub fn depth<W: Word>(&self, queue: &Queue<W>) -> usize {
        queue.used(self.written, queue.consumer.index.load(Relaxed)).unwrap_or(0) * WORD
    }
}

/// The reading side's private state.
#[derive(Debug, Default)]
pub struct Consumer {
    pub(super) read: u64,
}

impl Consumer {
    /// Copies the oldest message, of at most `limit` octets, into `message`. Returns false if there is none.
    pub fn pop<W: Word>(&mut self, queue: &Queue<W>, message: &mut Vec<u8>, limit: usize) -> Result<bool, Corrupt> {
        let used = queue.used(queue.producer.index.load(Acquire), self.read)?;
        if used == 0 {
            return Ok(false);
        }
        let length = usize::try_from(queue.slot(self.read).load(Relaxed))
            .ok()
            .filter(|&length| length <= limit && record_words(length) <= used)
            .ok_or(Corrupt("a message's length is out of range"))?;
        let words = record_words(length) as u64;

        message.clear();
        for offset in 1..words {
            message.extend(queue.slot(self.read.wrapping_add(offset)).load(Relaxed).to_le_bytes());
        }
        message.truncate(length);
        self.read = self.read.wrapping_add(words);
        queue.consumer.index.store(self.read, Release);
        Ok(true)
    }

    /// Octets queued.
    pub fn depth<W: Word>(&self, queue: &Queue<W>) -> usize {
        queue.used(queue.producer.index.load(Relaxed), self.read).unwrap_or(0) * WORD
    }
}

fn record_words(octets: usize) -> usize {
    1 + octets.div_ceil(WORD)
}
