//! One life of a device in DPDK, from its probe to its close.

use std::ffi::CStr;

use stitch_shared::id::MacAddr;

use super::device::{DESCRIPTORS, ETHERNET_MTU, FRAME_OVERHEAD};
use super::{DeviceOptions, Eal, Error, NO_DRIVER, NicStats, Pool, c_string, check, sys};

/// The only owner of a port's ID. Dropping it closes the port, so its queues must be out of use by then.
#[derive(Debug)]
pub(super) struct Port(pub(super) u16);

/// What a port has been given.
pub(super) struct Started {
    pub driver: String,
    pub mac: MacAddr,
    pub checks_sums: bool,
    pub sums_udp: bool,
    pub has_rss: bool,
}

impl Port {
    /// The port that `devargs` describes, which is made if EAL has not found it already.
    pub fn probe(_: Eal, devargs: &str) -> Result<Self, Error> {
        let (name, whole) = (c_string(devargs.split(',').next().unwrap_or(devargs))?, c_string(devargs)?);
        let mut id = 0;
        // SAFETY: EAL has started, and all arguments outlive the calls.
        let found = unsafe {
            sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut id) == 0
                || sys::rte_dev_probe(whole.as_ptr()) == 0
                    && sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut id) == 0
        };
        if found { Ok(Self(id)) } else { Err(Error::new("open it", NO_DRIVER)) }
    }

    pub fn id(&self) -> u16 {
        self.0
    }

    /// Negative if it is not known.
    pub fn numa_node(&self) -> i32 {
        // SAFETY: it only reads the device's description.
        unsafe { sys::rte_eth_dev_socket_id(self.0) }
    }

    fn info(&self) -> Result<sys::rte_eth_dev_info, Error> {
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: `info` outlives the call.
        check("query it", unsafe { sys::rte_eth_dev_info_get(self.0, &mut info) }).map(|()| info)
    }

    /// Sets it up to receive into `pool`, and starts it.
    pub fn start(&mut self, options: &DeviceOptions, pool: Pool) -> Result<Started, Error> {
        let (port, info) = (self.0, self.info()?);
        let most = info.max_rx_queues.min(info.max_tx_queues);
        if options.queues > most {
            let cause = format!("it has {most} (list fewer CPUs in `workers`)");
            return Err(Error::new(format!("give each of {} workers a queue", options.queues), cause));
        }
        let (mut settings, node) = (settings(&info, options), self.numa_node().cast_unsigned());
        let (mut rx, mut tx, defaults) = (DESCRIPTORS, DESCRIPTORS, std::ptr::null::<()>());
        // SAFETY: no queue is in use yet, and the pool lasts for ever.
        unsafe {
            check("watch it", sys::stitch_watch(port, &info, &mut settings))?;
            check("configure it", sys::rte_eth_dev_configure(port, options.queues, options.queues, &settings))?;
            check("size its queues", sys::rte_eth_dev_adjust_nb_rx_tx_desc(port, &mut rx, &mut tx))?;
            for queue in 0..options.queues {
                check(
                    "set up a receive queue",
                    sys::rte_eth_rx_queue_setup(port, queue, rx, node, defaults.cast(), pool.raw()),
                )?;
                check("set up a transmit queue", sys::rte_eth_tx_queue_setup(port, queue, tx, node, defaults.cast()))?;
            }
            check("start it", sys::rte_eth_dev_start(port))?;
        }
        Ok(Started {
            // SAFETY: the name is static.
            driver: unsafe { CStr::from_ptr(info.driver_name) }.to_string_lossy().into_owned(),
            mac: self.listen(options)?,
            checks_sums: settings.rxmode.offloads != 0,
            sums_udp: settings.txmode.offloads != 0,
            has_rss: settings.rxmode.mq_mode == sys::RTE_ETH_MQ_RX_RSS,
        })
    }

    /// Has it receive what is sent to its Ethernet address and to groups, and returns that address.
    fn listen(&self, options: &DeviceOptions) -> Result<MacAddr, Error> {
        let mut own = sys::rte_ether_addr::default();
        // SAFETY: the addresses outlive the calls. A driver that cannot filter lets everything in anyway.
        unsafe {
            check("read its Ethernet address", sys::rte_eth_macaddr_get(self.0, &mut own))?;
            let mac = options.mac.unwrap_or(MacAddr(own.addr_bytes));
            let mut wanted = sys::rte_ether_addr { addr_bytes: mac.0 };
            let unfiltered = options.promiscuous
                || mac.0 != own.addr_bytes && sys::rte_eth_dev_default_mac_addr_set(self.0, &mut wanted) != 0;
            if unfiltered || sys::rte_eth_allmulticast_enable(self.0) != 0 {
                sys::rte_eth_promiscuous_enable(self.0);
            }
            Ok(mac)
        }
    }

    fn condition(&self) -> sys::stitch_condition {
        // SAFETY: it reads an atomic, of which every port has one.
        unsafe { sys::stitch_condition_of(self.0) }
    }

    pub fn is_broken(&self) -> bool {
        self.condition() == sys::STITCH_BROKEN
    }

    /// DPDK allows no question while a driver recovers its device, nor after it has failed to.
    pub fn link(&self) -> Option<(bool, Option<u32>)> {
        // SAFETY: the port is open.
        let link = (self.condition() == sys::STITCH_SOUND).then(|| unsafe { sys::stitch_link(self.0) })?;
        Some((link.up, Some(link.mbit_per_second).filter(|&speed| speed > 0)))
    }

    pub fn stats(&self) -> Option<NicStats> {
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: the port is open. A driver with no counters leaves the zeros.
        (self.condition() == sys::STITCH_SOUND).then(|| unsafe { sys::rte_eth_stats_get(self.0, &mut stats) })?;
        Some(NicStats {
            missed: stats.imissed,
            no_mbuf: stats.rx_nombuf,
            rx_errors: stats.ierrors,
            tx_errors: stats.oerrors,
        })
    }

    /// Closes it, and has its bus forget the device, so that it can be probed again.
    pub fn remove(self) -> Result<(), Error> {
        let device = self.info()?.device;
        drop(self);
        // SAFETY: a device outlives its ports.
        check("remove it", unsafe { sys::rte_dev_remove(device) })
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

impl Drop for Port {
    fn drop(&mut self) {
        // SAFETY: a device drops its port only when it is dropped itself, which every queue prevents, or is at rest.
        unsafe {
            sys::rte_eth_promiscuous_disable(self.0);
            sys::rte_eth_dev_stop(self.0);
            sys::rte_eth_dev_close(self.0);
        }
    }
}
