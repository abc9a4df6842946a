//! The memory of a channel: a memfd whose size is sealed, so that the other process cannot make an access fault.
//!
//! It holds two queues, each a page of control words and then [`CAPACITY`] octets of data. It is only ever seen as
//! atomic words.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicU64;
use std::{io, slice};

use memmap2::{MmapOptions, MmapRaw};
use rustix::fs::{self, MemfdFlags, SealFlags};

use super::queue::{Queue, Side};
use super::{CAPACITY, Error};

const CONTROL_WORDS: usize = 512;
/// Control words lie this far apart, so that no two share a pair of cache lines.
const STRIDE: usize = 16;
const QUEUE_WORDS: usize = CONTROL_WORDS + CAPACITY / size_of::<u64>();
pub const SIZE: usize = 2 * QUEUE_WORDS * size_of::<u64>();

const _: () = assert!(CAPACITY.is_power_of_two());

/// One of the two queues.
#[derive(Clone, Copy, Debug)]
pub enum Direction {
    ToForwarder = 0,
    ToAgent = 1,
}

#[derive(Debug)]
pub struct Memory(MmapRaw);

impl Memory {
    /// Makes two empty queues, and the descriptor that shares them.
    pub fn create() -> Result<(Self, OwnedFd), Error> {
        let create = || {
            let fd = fs::memfd_create("stitch-ring", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
            fs::ftruncate(&fd, SIZE as u64)?;
            fs::fcntl_add_seals(&fd, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
            io::Result::Ok(fd)
        };
        let fd = create()?;
        Ok((Self::map(fd.as_fd())?, fd))
    }

    /// Maps `fd`, if it is and will stay the right size.
    pub fn map(fd: BorrowedFd) -> Result<Self, Error> {
        // The seals come first: a size that is read before them could still change.
        if !fs::fcntl_get_seals(fd).is_ok_and(|seals| seals.contains(SealFlags::SHRINK | SealFlags::GROW)) {
            return Err(Error::Corrupt("its memory is not sealed".into()));
        }
        if usize::try_from(fs::fstat(fd).map_err(io::Error::from)?.st_size) != Ok(SIZE) {
            return Err(Error::Corrupt("its memory has the wrong size".into()));
        }
        Ok(Self(MmapOptions::new().len(SIZE).map_raw(&fd)?))
    }

    pub fn queue(&self, direction: Direction) -> Queue<'_, AtomicU64> {
        let (control, data) = self.words()[direction as usize * QUEUE_WORDS..][..QUEUE_WORDS].split_at(CONTROL_WORDS);
        let side = |first: usize| Side { index: &control[first * STRIDE], asleep: &control[(first + 1) * STRIDE] };
        Queue { producer: side(0), consumer: side(2), data }
    }

    #[allow(unsafe_code)]
    fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned, writable and `SIZE` octets long, it lives as long as `self`, and the
        // seals keep all of it backed. Any bits are a valid `AtomicU64`, and atomics may change under a shared
        // reference. This process reaches the mapping in no other way.
        unsafe { slice::from_raw_parts(self.0.as_mut_ptr().cast(), SIZE / size_of::<u64>()) }
    }
}
