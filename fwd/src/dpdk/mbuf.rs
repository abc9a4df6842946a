//! Packet buffers and the pools that they come from.

use std::ops::Range;
use std::ptr::NonNull;

use arrayvec::ArrayVec;

use super::{Eal, Error, c_string, sys};
use crate::Nanos;
use crate::datapath::{BURST, Frame};
use crate::wire::outer::Checked;

/// Each mbuf has this much behind its header for [`Mbuf::times`]. A whole line, so that the data stays aligned.
const PRIVATE: u16 = 64;
const PER_LCORE_CACHE: u32 = 256;

/// The packets of one call to a driver.
pub type Burst = ArrayVec<Mbuf, BURST>;

/// A pool of mbufs. It is never freed.
#[derive(Clone, Copy, Debug)]
pub struct Pool {
    raw: NonNull<sys::rte_mempool>,
    size: u32,
}

// SAFETY: a mempool with the default handler may be used from any number of threads.
unsafe impl Send for Pool {}
// SAFETY: as above.
unsafe impl Sync for Pool {}

impl Pool {
    /// How many mbufs an lcore's cache may hold back.
    pub const HELD_PER_LCORE: u32 = 2 * PER_LCORE_CACHE;

    /// A pool of `size` mbufs for frames of up to `frame` octets, on a NUMA node. `dma` says that a NIC will see them.
    pub(super) fn new(_: Eal, name: &str, size: u32, frame: u16, node: i32, dma: bool) -> Result<Self, Error> {
        let (name, room) = (c_string(name)?, frame + sys::STITCH_HEADROOM);
        // In a small pool, the caches could hold it all.
        let cache = if size < Self::HELD_PER_LCORE { 0 } else { PER_LCORE_CACHE };
        // SAFETY: EAL has started, and the name outlives the call.
        let raw = unsafe { sys::stitch_pool_create(name.as_ptr(), size, cache, PRIVATE, room, node, dma) };
        let failed = || Error::last(format!("make a pool of {size} mbufs on NUMA node {node}"));
        Ok(Self { raw: NonNull::new(raw).ok_or_else(failed)?, size })
    }

    /// About how many octets such a pool takes.
    pub fn memory(size: u32, frame: u16) -> usize {
        size as usize * (sys::STITCH_MBUF_SIZE + usize::from(PRIVATE + sys::STITCH_HEADROOM + frame) + 256)
    }

    pub(super) fn raw(self) -> *mut sys::rte_mempool {
        self.raw.as_ptr()
    }

    /// How many mbufs it has.
    pub fn size(self) -> u32 {
        self.size
    }

    /// How many of them are in queues or being worked on.
    pub fn in_use(self) -> u32 {
        // SAFETY: the pool is valid for ever.
        self.size.saturating_sub(unsafe { sys::rte_mempool_avail_count(self.raw()) })
    }

    /// An mbuf that holds `frame`. `None` if the pool is empty or the frame too long.
    pub fn copy(self, frame: &[u8]) -> Option<Mbuf> {
        // SAFETY: the pool is valid for ever, and what it gives is ours.
        let mut mbuf = Mbuf(NonNull::new(unsafe { sys::stitch_alloc(self.raw()) })?);
        mbuf.set(frame).then_some(mbuf)
    }
}

/// A packet that this thread owns. Dropping it gives it back to its pool.
#[derive(Debug)]
#[repr(transparent)]
pub struct Mbuf(NonNull<sys::rte_mbuf>);

// SAFETY: nothing else refers to the mbuf, and any thread may free it.
unsafe impl Send for Mbuf {}

impl Mbuf {
    /// # Safety
    /// `raw` is an mbuf of a [`Pool`], or null, and the caller gives it up.
    pub(super) unsafe fn from_raw(raw: *mut sys::rte_mbuf) -> Option<Self> {
        NonNull::new(raw).map(Self)
    }

    pub(super) fn raw(&self) -> *mut sys::rte_mbuf {
        self.0.as_ptr()
    }

    /// Every caller names the offset and the type of one field.
    #[inline(always)]
    fn get<T: Copy>(&self, offset: usize) -> T {
        // SAFETY: the field lies within the mbuf or its private area, which we own.
        unsafe { self.0.byte_add(offset).cast().read() }
    }

    #[inline(always)]
    fn put<T: Copy>(&mut self, offset: usize, value: T) {
        // SAFETY: as in `get`.
        unsafe { self.0.byte_add(offset).cast().write(value) }
    }

    #[inline(always)]
    fn data_offset(&self) -> usize {
        self.get::<u16>(sys::STITCH_MBUF_DATA_OFF).into()
    }

    #[inline(always)]
    fn data(&self) -> *mut [u8] {
        let start = self.get::<*mut u8>(sys::STITCH_MBUF_BUF_ADDR).wrapping_add(self.data_offset());
        std::ptr::slice_from_raw_parts_mut(start, self.get::<u16>(sys::STITCH_MBUF_DATA_LEN).into())
    }

    /// The caller has checked that the range lies within the buffer.
    #[inline(always)]
    fn place(&mut self, offset: usize, len: usize) {
        self.put(sys::STITCH_MBUF_DATA_OFF, offset as u16);
        self.put(sys::STITCH_MBUF_DATA_LEN, len as u16);
        self.put(sys::STITCH_MBUF_PKT_LEN, len as u32);
    }

    /// Replaces the frame, if the new one fits.
    pub fn set(&mut self, frame: &[u8]) -> bool {
        let offset = sys::STITCH_HEADROOM.into();
        let fits = offset + frame.len() <= self.get::<u16>(sys::STITCH_MBUF_BUF_LEN).into();
        if fits {
            self.place(offset, frame.len());
            self.bytes_mut().copy_from_slice(frame);
        }
        fits
    }

    /// In a replay, when the packet came: by the worker's clock, and by the capture's.
    pub fn times(&self) -> (Nanos, Nanos) {
        self.get(sys::STITCH_MBUF_SIZE)
    }

    /// Notes when the packet came.
    pub fn set_times(&mut self, times: (Nanos, Nanos)) {
        self.put(sys::STITCH_MBUF_SIZE, times);
    }
}

#[cfg(test)]
impl Mbuf {
    /// Makes it look as if a NIC had taken this tag off.
    pub(crate) fn set_stripped(&mut self, vlan: u16) {
        self.put(sys::STITCH_MBUF_OL_FLAGS, sys::STITCH_RX_VLAN_STRIPPED);
        self.put(sys::STITCH_MBUF_VLAN_TCI, vlan);
    }

    /// Makes it the first of two segments.
    pub(crate) fn chain(&mut self, rest: Self) {
        self.put(sys::STITCH_MBUF_PKT_LEN, (self.bytes().len() + rest.bytes().len()) as u32);
        self.put(sys::STITCH_MBUF_NB_SEGS, 2u16);
        self.put(sys::STITCH_MBUF_NEXT, std::mem::ManuallyDrop::new(rest).raw());
    }
}

impl Frame for Mbuf {
    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        // SAFETY: drivers and `place` keep the data within the buffer, which is ours and was zeroed or written.
        unsafe { &*self.data() }
    }

    #[inline(always)]
    fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`.
        unsafe { &mut *self.data() }
    }

    #[inline(always)]
    fn reframe(&mut self, head: usize, start: usize, end: usize) -> Option<&mut [u8]> {
        let (old, offset) = (self.data(), self.data_offset());
        if start > end || end > old.len() || head > offset + start {
            return None;
        }
        self.place(offset + start - head, head + end - start);
        // SAFETY: the range starts within the buffer, and ends within the old data. The buffer is ours.
        Some(unsafe { std::slice::from_raw_parts_mut(old.cast::<u8>().add(start).sub(head), head + end - start) })
    }

    #[inline(always)]
    fn make_room(&mut self, head: usize, keep: Range<usize>, tail: usize) -> Option<&mut [u8]> {
        let (from, len) = (self.data_offset() + keep.start, self.bytes().get(keep)?.len());
        let last = usize::from(self.get::<u16>(sys::STITCH_MBUF_BUF_LEN))
            .checked_sub(len + tail)
            .filter(|&last| last >= head)?;
        let to = from.clamp(head, last);
        if to != from {
            let buffer = self.get::<*mut u8>(sys::STITCH_MBUF_BUF_ADDR);
            // SAFETY: the source lies within the data, and the destination ends by the end of the buffer, which is ours.
            unsafe { buffer.add(to).copy_from(buffer.add(from), len) };
        }
        self.place(to - head, head + len + tail);
        Some(self.bytes_mut())
    }

    #[inline(always)]
    fn is_whole(&self) -> bool {
        self.get::<u16>(sys::STITCH_MBUF_NB_SEGS) == 1
    }

    #[inline(always)]
    fn checked(&self) -> Checked {
        // Of a packet that a NIC knows to be a tunnel's, these flags describe the inner headers.
        let plain = || self.get::<u32>(sys::STITCH_MBUF_PACKET_TYPE) & sys::STITCH_PTYPE_TUNNEL_MASK == 0;
        let flags = self.get::<u64>(sys::STITCH_MBUF_OL_FLAGS);
        Checked {
            ip: flags & sys::STITCH_RX_IP_CKSUM_MASK == sys::STITCH_RX_IP_CKSUM_GOOD && plain(),
            udp: flags & sys::STITCH_RX_L4_CKSUM_MASK == sys::STITCH_RX_L4_CKSUM_GOOD && plain(),
            maybe_unfinished: false,
        }
    }

    fn offload_udp_checksum(&mut self, ip: u8) {
        // SAFETY: the mbuf is ours.
        unsafe { sys::stitch_offload_udp6(self.raw(), ip) }
    }
}

impl Drop for Mbuf {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the mbuf is ours, with any that are chained to it.
        unsafe { sys::stitch_free(self.raw()) }
    }
}
