//! An Ethernet device, with one receive and one transmit queue for each worker.

use std::ffi::CStr;
use std::sync::Arc;

use stitch_shared::id::MacAddr;

use super::{Burst, Eal, Error, NO_DRIVER, Pool, c_string, check, sys};
use crate::datapath::BURST;

/// The length that is asked for each queue.
const DESCRIPTORS: u16 = 1024;
const ETHERNET_MTU: u16 = 1500;
/// The header, a VLAN tag and the CRC, and af_packet's own header.
const FRAME_OVERHEAD: u16 = 128;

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

    /// About how many octets its pool takes.
    pub fn memory(&self) -> usize {
        Pool::memory(self.mbufs, self.frame())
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
    port: u16,
    /// The name of its driver.
    pub driver: String,
    /// The address that it sends from.
    pub mac: MacAddr,
    /// Where its received packets live.
    pub pool: Pool,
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
        let (name, whole) = (c_string(devargs.split(',').next().unwrap_or(devargs))?, c_string(devargs)?);
        let mut port = 0;
        // SAFETY: EAL has started, and all arguments outlive the calls.
        let found = unsafe {
            sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut port) == 0
                || sys::rte_dev_probe(whole.as_ptr()) == 0
                    && sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut port) == 0
        };
        if !found {
            return Err(Error::new("open it", NO_DRIVER));
        }
        Self::start(eal, port, options)
    }

    pub(super) fn start(eal: Eal, port: u16, options: DeviceOptions) -> Result<(Arc<Self>, Vec<Queue>), Error> {
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: `info` outlives the call, and then names a static string.
        let driver = unsafe {
            check("query it", sys::rte_eth_dev_info_get(port, &mut info))?;
            CStr::from_ptr(info.driver_name).to_string_lossy().into_owned()
        };
        let most = info.max_rx_queues.min(info.max_tx_queues);
        if options.queues > most {
            let cause = format!("it has {most} (list fewer CPUs in `workers`)");
            return Err(Error::new(format!("give each of {} workers a queue", options.queues), cause));
        }
        let settings = settings(&info, &options);

        // SAFETY: it only reads the device's description.
        let node = unsafe { sys::rte_eth_dev_socket_id(port) };
        let pool = Pool::new(eal, &format!("port{port}"), options.mbufs, options.frame(), node, options.dma)?;
        let mut device = Self {
            port,
            driver,
            mac: MacAddr::default(),
            pool,
            numa_node: node.try_into().ok(),
            checks_sums: settings.rxmode.offloads != 0,
            sums_udp: settings.txmode.offloads != 0,
            has_rss: settings.rxmode.mq_mode == sys::RTE_ETH_MQ_RX_RSS,
        };
        let (mut rx, mut tx) = (DESCRIPTORS, DESCRIPTORS);
        // SAFETY: no queue has been handed out yet, and the pool lasts for ever.
        unsafe {
            check("configure it", sys::rte_eth_dev_configure(port, options.queues, options.queues, &settings))?;
            check("size its queues", sys::rte_eth_dev_adjust_nb_rx_tx_desc(port, &mut rx, &mut tx))?;
            for queue in 0..options.queues {
                let (node, defaults) = (node.cast_unsigned(), std::ptr::null::<()>());
                check(
                    "set up a receive queue",
                    sys::rte_eth_rx_queue_setup(port, queue, rx, node, defaults.cast(), pool.raw()),
                )?;
                check("set up a transmit queue", sys::rte_eth_tx_queue_setup(port, queue, tx, node, defaults.cast()))?;
            }
            check("start it", sys::rte_eth_dev_start(port))?;
        }
        device.mac = device.listen(&options)?;

        let device = Arc::new(device);
        let queues = (0..options.queues)
            .map(|index| Queue { port, index, prepare: device.sums_udp, device: device.clone() })
            .collect();
        Ok((device, queues))
    }

    /// Has it receive what is sent to its Ethernet address and to groups, and returns that address.
    fn listen(&self, options: &DeviceOptions) -> Result<MacAddr, Error> {
        let mut own = sys::rte_ether_addr::default();
        // SAFETY: the addresses outlive the calls. A driver that cannot filter lets everything in anyway.
        unsafe {
            check("read its Ethernet address", sys::rte_eth_macaddr_get(self.port, &mut own))?;
            let mac = options.mac.unwrap_or(MacAddr(own.addr_bytes));
            let mut wanted = sys::rte_ether_addr { addr_bytes: mac.0 };
            let unfiltered = options.promiscuous
                || mac.0 != own.addr_bytes && sys::rte_eth_dev_default_mac_addr_set(self.port, &mut wanted) != 0;
            if unfiltered || sys::rte_eth_allmulticast_enable(self.port) != 0 {
                sys::rte_eth_promiscuous_enable(self.port);
            }
            Ok(mac)
        }
    }

    /// Whether its link is up, and its speed in Mbit/s if that is known.
    pub fn link(&self) -> (bool, Option<u32>) {
        // SAFETY: the device is open.
        let link = unsafe { sys::stitch_link(self.port) };
        (link.up, Some(link.mbit_per_second).filter(|&speed| speed > 0))
    }

    /// Its own counters.
    pub fn stats(&self) -> NicStats {
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: the device is open. A driver with no counters leaves the zeros.
        unsafe { sys::rte_eth_stats_get(self.port, &mut stats) };
        NicStats { missed: stats.imissed, no_mbuf: stats.rx_nombuf, rx_errors: stats.ierrors, tx_errors: stats.oerrors }
    }
}

fn settings(info: &sys::rte_eth_dev_info, options: &DeviceOptions) -> sys::rte_eth_conf {
    let mut settings = sys::rte_eth_conf::default();
    // Drivers without hardware claim no more than Ethernet's MTU, and carry whatever fits an mbuf.
    let unlimited = info.max_rx_pktlen <= u32::from(ETHERNET_MTU + FRAME_OVERHEAD) && !options.dma;
    settings.rxmode.mtu = if unlimited { ETHERNET_MTU } else { options.largest_mtu() }.into();
    settings.rxmode.offloads = info.rx_offload_capa & sys::STITCH_RX_OFFLOAD_CKSUM;
    if options.sends_ipv6 {
        settings.txmode.offloads = info.tx_offload_capa & sys::STITCH_TX_OFFLOAD_UDP_CKSUM;
    }
    let hashed = info.flow_type_rss_offloads & sys::STITCH_RSS_IP_AND_UDP;
    if options.queues > 1 && hashed != 0 {
        settings.rxmode.mq_mode = sys::RTE_ETH_MQ_RX_RSS;
        settings.rx_adv_conf.rss_conf.rss_hf = hashed;
    }
    settings
}

impl Drop for Device {
    fn drop(&mut self) {
        // SAFETY: every queue holds the device, so none is in use.
        unsafe {
            sys::rte_eth_promiscuous_disable(self.port);
            sys::rte_eth_dev_stop(self.port);
            sys::rte_eth_dev_close(self.port);
        }
    }
}

/// One worker's pair of queues on a device.
#[derive(Debug)]
pub struct Queue {
    port: u16,
    index: u16,
    prepare: bool,
    device: Arc<Device>,
}

impl Queue {
    /// The pool that it receives into.
    pub fn pool(&self) -> Pool {
        self.device.pool
    }

    /// Fills `burst` with what has arrived. What it held is freed.
    #[inline]
    pub fn receive(&mut self, burst: &mut Burst) {
        burst.clear();
        // SAFETY: only this value uses the queue. An `Mbuf` is a pointer, and the driver gives up those that it writes.
        unsafe {
            let count = sys::stitch_rx_burst(self.port, self.index, burst.as_mut_ptr().cast(), BURST as u16);
            burst.set_len(count.into());
        }
    }

    /// Sends from the front of `burst`, and leaves in it what the driver did not take.
    #[inline]
    pub fn transmit(&mut self, burst: &mut Burst) {
        // SAFETY: as in `receive`. The driver owns the mbufs that it took, so they are removed without being dropped.
        unsafe {
            let (len, mbufs) = (burst.len(), burst.as_mut_ptr());
            let sent = usize::from(sys::stitch_tx_burst(self.port, self.index, mbufs.cast(), len as u16, self.prepare));
            mbufs.copy_from(mbufs.add(sent), len - sent);
            burst.set_len(len - sent);
        }
    }
}
