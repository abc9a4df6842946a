//! A device of DPDK's ring driver, whose wire is the program itself.

use std::ptr::NonNull;
use std::sync::Arc;

use super::port::Port;
use super::{Device, DeviceOptions, Eal, Error, Mbuf, Queue, c_string, sys};

const SLOTS: u32 = 256;
const ANY_NUMA_NODE: i32 = -1;

/// The far end of a ring device's one pair of queues. The rings are never freed.
#[derive(Debug)]
pub struct RingDevice {
    arriving: NonNull<sys::rte_ring>,
    leaving: NonNull<sys::rte_ring>,
}

impl RingDevice {
    /// Makes and starts a device. `name` must be new.
    pub fn open(eal: Eal, name: &str, options: DeviceOptions) -> Result<(Self, Arc<Device>, Vec<Queue>), Error> {
        let ring = |side: &str| {
            let name = c_string(&format!("{name}.{side}"))?;
            // SAFETY: EAL has started, and the name outlives the call.
            NonNull::new(unsafe { sys::rte_ring_create(name.as_ptr(), SLOTS, ANY_NUMA_NODE, 0) })
                .ok_or_else(|| Error::last("make a ring"))
        };
        let (arriving, leaving, name) = (ring("rx")?, ring("tx")?, c_string(name)?);
        // SAFETY: each array holds one valid ring, and is copied.
        let port = unsafe { sys::rte_eth_from_rings(name.as_ptr(), &arriving.as_ptr(), 1, &leaving.as_ptr(), 1, 0) };
        let port = port.try_into().map_err(|_| Error::last("make a ring device"))?;
        let (device, queues) = Device::start(eal, Port(port), None, options)?;
        Ok((Self { arriving, leaving }, device, queues))
    }

    /// Has `mbuf` arrive at the device, unless its queue is full.
    pub fn inject(&self, mbuf: Mbuf) -> Result<(), Mbuf> {
        // SAFETY: the ring is valid for ever, and owns the mbuf if it takes it.
        if unsafe { sys::stitch_ring_put(self.arriving.as_ptr(), mbuf.raw()) } {
            std::mem::forget(mbuf);
            Ok(())
        } else {
            Err(mbuf)
        }
    }

    /// The next packet that the device has sent.
    pub fn collect(&self) -> Option<Mbuf> {
        // SAFETY: the ring is valid for ever, and holds only mbufs that their senders gave up.
        unsafe { Mbuf::from_raw(sys::stitch_ring_get(self.leaving.as_ptr())) }
    }
}
