//! Which ports share a device. `run` opens the devices themselves, and `replay` a stand-in for each.

use stitch_shared::config::{self, Config};
use stitch_shared::id::MacAddr;

use crate::tables::underlay::Attachment;

/// The config's devices, in the order of their first ports.
pub fn distinct(config: &Config) -> Vec<&config::Device> {
    let mut devices = Vec::new();
    for port in &config.ports {
        if !devices.contains(&&port.device) {
            devices.push(&port.device);
        }
    }
    devices
}

/// The index in [`distinct`] of each port's device.
pub fn indices(config: &Config) -> Vec<usize> {
    let devices = distinct(config);
    config.ports.iter().filter_map(|port| devices.iter().position(|&device| *device == port.device)).collect()
}

/// What stands for a neighbour's Ethernet address where there is no link to ask on.
pub const ASSUMED_NEIGHBOR: MacAddr = MacAddr([2, 0, 0, 0, 0xff, 0xff]);

/// The ports as they are with no device and no kernel behind them.
pub fn detached(config: &Config, assume_neighbors: bool) -> Vec<Attachment> {
    let attachment = |(port, device): (&config::Port, usize)| Attachment {
        device,
        mac: port.mac.unwrap_or(MacAddr([2, 0, 0, 0, 0, device as u8 + 1])),
        assumed_neighbor: assume_neighbors.then_some(ASSUMED_NEIGHBOR),
        ..Attachment::default()
    };
    config.ports.iter().zip(indices(config)).map(attachment).collect()
}
