//! An Ethernet device, with one receive and one transmit queue for each worker.

use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use stitch_shared::id::MacAddr;

use super::port::Port;
use super::queue::Loan;
use super::{Eal, Error, Pool, Queue};

/// The length that is asked for each queue.
pub(super) const DESCRIPTORS: u16 = 1024;
pub(super) const ETHERNET_MTU: u16 = 1500;
/// The header, a VLAN tag and the CRC, and af_packet's own header.
pub(super) const FRAME_OVERHEAD: u16 = 128;
/// A device has a second pool, for packets that are longer than any frame of its own: how many, and how long.
const LONG_MBUFS: u32 = 127;
const LONG_FRAME: u16 = 10_240;

/// How to set a device up.
#[derive(Clone, Copy, Debug)]
pub struct DeviceOptions {
    /// How many workers there are.
    pub queues: u16,
    /// The largest IP packet.
    pub mtu: u16,
    /// How much a frame may grow beyond that, when a client's packet is put into a tunnel.
    pub growth: u16,
    /// Its Ethernet address, unless it keeps its own.
    pub mac: Option<MacAddr>,
    /// Whether to receive frames for all addresses.
    pub promiscuous: bool,
    /// Whether it will send UDP over IPv6. Any transmit offload takes some NICs off their fastest path.
    pub sends_ipv6: bool,
    /// Whether this or another device reads mbufs by DMA.
    pub dma: bool,
    /// How many mbufs its pool has.
    pub mbufs: u32,
}

impl DeviceOptions {
    /// The most mbufs that a queue holds.
    pub const PER_QUEUE: u32 = DESCRIPTORS as u32;

    /// The longest frame that an mbuf holds. Many NICs take buffers in whole kibibytes.
    pub fn frame(&self) -> u16 {
        (self.mtu + self.growth + FRAME_OVERHEAD).next_multiple_of(1024).max(2048)
    }

    /// The largest MTU that it will carry.
    pub fn largest_mtu(&self) -> u16 {
        self.mtu.max(ETHERNET_MTU)
    }

    /// About how many octets its pools take.
    pub fn memory(&self) -> usize {
        Pool::memory(self.mbufs, self.frame()) + Pool::memory(LONG_MBUFS, LONG_FRAME)
    }
}

/// What the device itself counts.
#[derive(Clone, Copy, Debug, Default)]
pub struct NicStats {
    /// Packets lost because a receive queue was full.
    pub missed: u64,
    /// Times that it found the pool empty.
    pub no_mbuf: u64,
    /// Damaged packets.
    pub rx_errors: u64,
    /// Packets that it failed to send.
    pub tx_errors: u64,
}

/// A device that has started. It stops when it and all its queues have been dropped.
#[derive(Debug)]
pub struct Device {
    /// `None` while it is closed. Locked for every call but the queues'.
    port: Mutex<Option<Port>>,
    /// What it can be made from again.
    devargs: Option<String>,
    options: DeviceOptions,
    pub(super) loan: Loan,
    /// How many packets its driver would not prepare for sending.
    pub(super) invalid: AtomicU64,
    /// The name of its driver.
    pub driver: String,
    /// The address that it sends from.
    pub mac: MacAddr,
    /// Where its received packets live.
    pub pool: Pool,
    pub(super) long_pool: Pool,
    /// Its NUMA node, if that is known.
    pub numa_node: Option<u32>,
    /// Whether it verifies the checksums of what it receives.
    pub checks_sums: bool,
    /// Whether it finishes UDP checksums.
    pub sums_udp: bool,
    /// Whether it was asked to spread flows over its queues by RSS.
    pub has_rss: bool,
}

impl Device {
    /// Starts the device that `devargs` describes, after making it if EAL has not found it already.
    pub fn open(eal: Eal, devargs: &str, options: DeviceOptions) -> Result<(Arc<Self>, Vec<Queue>), Error> {
        Self::start(eal, Port::probe(eal, devargs)?, Some(devargs.into()), options)
    }

    pub(super) fn start(
        eal: Eal,
        mut port: Port,
        devargs: Option<String>,
        options: DeviceOptions,
    ) -> Result<(Arc<Self>, Vec<Queue>), Error> {
        let (id, node) = (port.id(), port.numa_node());
        let new_pool =
            |size, frame| Pool::new(eal, &format!("port{}", Self::next_number()), size, frame, node, options.dma);
        let (pool, long_pool) = (new_pool(options.mbufs, options.frame())?, new_pool(LONG_MBUFS, LONG_FRAME)?);
        let started = port.start(&options, pool)?;
        let device = Arc::new(Self {
            port: Some(port).into(),
            devargs,
            options: DeviceOptions { mac: Some(started.mac), ..options },
            loan: Loan::new(options.queues),
            invalid: 0.into(),
            driver: started.driver,
            mac: started.mac,
            pool,
            long_pool,
            numa_node: node.try_into().ok(),
            checks_sums: started.checks_sums,
            sums_udp: started.sums_udp,
            has_rss: started.has_rss,
        });
        let queues = (0..options.queues).map(|index| Queue::new(device.clone(), id, index)).collect();
        Ok((device, queues))
    }

    /// The longest that the mbufs of its pool were sized for.
    pub(super) fn longest_frame(&self) -> usize {
        (self.options.frame() - self.options.growth).into()
    }

    /// Pools are never freed and need names of their own, but DPDK uses a port's ID again.
    fn next_number() -> u32 {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        NEXT.fetch_add(1, Relaxed)
    }

    /// What `look` makes of the port, unless that is being reset or is not to be touched.
    fn look<T: Default>(&self, look: impl FnOnce(&Port) -> Option<T>) -> T {
        self.port.try_lock().ok().and_then(|port| look(port.as_ref()?)).unwrap_or_default()
    }

    /// Whether its link is up, and its speed in Mbit/s if that is known.
    pub fn link(&self) -> (bool, Option<u32>) {
        self.look(|port| port.link().filter(|_| !self.is_recalled()))
    }

    /// Its own counters. They start again when it is reset.
    pub fn stats(&self) -> NicStats {
        let stats = self.look(Port::stats);
        NicStats { tx_errors: stats.tx_errors + self.invalid.load(Relaxed), ..stats }
    }

    /// Whether its driver has asked for a reset, or has reported it gone.
    pub fn is_broken(&self) -> bool {
        self.look(|port| Some(port.is_broken()))
    }

    /// Begins a reset, by asking for its queues. Each stops when it is next to receive.
    pub fn recall(&self) {
        self.loan.recall();
    }

    /// Whether a reset has begun, and has yet to end.
    pub fn is_recalled(&self) -> bool {
        self.loan.is_recalled()
    }

    /// Whether all its queues have stopped for a reset.
    pub fn is_at_rest(&self) -> bool {
        self.loan.is_returned()
    }

    /// Closes it once it is at rest, as far as it was open.
    pub fn close(&self) -> Result<(), Error> {
        self.lock_at_rest()?.take().map_or(Ok(()), Port::remove)
    }

    /// Ends a reset: makes it anew, with the same address and pool, and lets its queues go on. They get the `sockets`
    /// that the driver has then. `rte_eth_dev_reset` would do less, and few drivers have it.
    pub fn reopen(&self, eal: Eal, sockets: impl FnOnce() -> Vec<OwnedFd>) -> Result<(), Error> {
        let mut slot = self.lock_at_rest()?;
        let devargs = self.devargs.as_ref().filter(|_| slot.is_none());
        let port = slot.insert(Port::probe(eal, devargs.ok_or_else(|| Error::new("open it", "it is not closed"))?)?);
        if port.start(&self.options, self.pool)?.sums_udp != self.sums_udp {
            return Err(Error::new("use it", "it has other offloads now (restart stitch-fwd)"));
        }
        self.invalid.store(0, Relaxed);
        self.loan.lend(port.id(), sockets());
        Ok(())
    }

    fn lock_at_rest(&self) -> Result<MutexGuard<'_, Option<Port>>, Error> {
        let port = self.port.lock().unwrap_or_else(PoisonError::into_inner);
        if self.is_at_rest() { Ok(port) } else { Err(Error::new("reset it", "its queues are in use")) }
    }
}
