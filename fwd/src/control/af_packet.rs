//! What DPDK's af_packet driver needs: rings that fit `ulimit -l`, since it locks them in memory, and a way for an idle
//! worker to wait for its frames.

use std::collections::BTreeSet;
use std::fs;
use std::os::fd::{OwnedFd, RawFd};

use rustix::net::{AddressFamily, sockopt};
use rustix::process::{
    PidfdFlags, PidfdGetfdFlags, Resource, Rlimit, getpid, getrlimit, pidfd_getfd, pidfd_open, setrlimit,
};
use rustix::thread::{CapabilitySet, capabilities};
use tracing::warn;

use crate::dpdk::DeviceOptions;

/// Frames are whole kibibytes, so this many make whole pages.
const PER_BLOCK: u64 = 4;
const FEWEST: u64 = 32;

/// The driver's arguments for the device number `index`, which is one of `interfaces` that share the limit.
pub fn devargs(index: usize, interface: &str, options: &DeviceOptions, interfaces: usize) -> String {
    let (queues, frame) = (options.queues, u64::from(options.frame()));
    let frames = frames(lockable().map(|octets| octets / interfaces as u64), queues, frame);
    if frames < DeviceOptions::PER_QUEUE.into() {
        warn!("{interface}: its queues hold only {frames} frames (raise `ulimit -l`, or grant CAP_IPC_LOCK)");
    }
    let ring = format!("framesz={frame},blocksz={},framecnt={frames}", PER_BLOCK * frame);
    format!("net_af_packet_port{index},iface={interface},qpairs={queues},{ring}")
}

/// Each queue has a ring for each direction.
fn frames(octets: Option<u64>, queues: u16, frame: u64) -> u64 {
    let fitting = octets.unwrap_or(u64::MAX) / (2 * u64::from(queues) * frame);
    (fitting / PER_BLOCK * PER_BLOCK).clamp(FEWEST, DeviceOptions::PER_QUEUE.into())
}

/// How many octets this process may lock once it has raised its limit, if there is one.
fn lockable() -> Option<u64> {
    // The capability counts only in the first user namespace, which maps all IDs.
    let is_first = fs::read_to_string("/proc/self/uid_map").map_or(true, |map| map.contains(&u32::MAX.to_string()));
    if is_first && capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::IPC_LOCK)) {
        return None;
    }
    let maximum = getrlimit(Resource::Memlock).maximum;
    let _ = setrlimit(Resource::Memlock, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Memlock).current
}

/// The descriptors that are open, so as to find those that the driver adds. It has no call that tells them.
pub struct Descriptors(BTreeSet<RawFd>);

impl Descriptors {
    /// Of packet sockets alone.
    pub fn now() -> Self {
        let names = fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
        let numbers = names.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        Self(numbers.filter(|&number| packet_socket(number).is_some()).collect())
    }

    /// Copies of the packet sockets that have been opened since. The driver opens one for each queue, in their order.
    pub fn added(&self) -> Vec<OwnedFd> {
        Self::now().0.difference(&self.0).filter_map(|&number| packet_socket(number)).collect()
    }
}

fn packet_socket(number: RawFd) -> Option<OwnedFd> {
    let copy = pidfd_getfd(pidfd_open(getpid(), PidfdFlags::empty()).ok()?, number, PidfdGetfdFlags::empty()).ok()?;
    (sockopt::socket_domain(&copy) == Ok(AddressFamily::PACKET)).then_some(copy)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rings_shrink_to_fit_the_limit() {
        assert_eq!(frames(None, 64, 9216), 1024);
        assert_eq!(frames(Some(8 << 20), 2, 2048), 1024);
        assert_eq!(frames(Some(8 << 20), 3, 2048), 680);
        assert_eq!(frames(Some(8 << 20), 1, 9216), 452);
        assert_eq!(frames(Some(0), 1, 2048), FEWEST);
    }
}
