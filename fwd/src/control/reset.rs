//! Resets a device whose driver asks for that, whose interface has been made anew, or that the operator names.
//!
//! The other devices forward meanwhile, and this one's ports count as down. A driver may take seconds, so it gets a
//! thread of its own, one device at a time. What fails is tried again for ever.

use std::time::{Duration, Instant};

use anyhow::Context;
use tokio::task::JoinSet;
use tracing::{info, warn};

use super::ports::Ports;
use super::{Forwarder, af_packet};
use crate::dpdk;
use crate::host;

const RETRY: Duration = Duration::from_secs(2);

/// What is known of one device.
#[derive(Default)]
struct Record {
    /// The index of the interface that it was opened on.
    interface: Option<u32>,
    /// When a reset last failed, and why.
    failure: Option<(Instant, String)>,
    /// How many have succeeded.
    resets: u64,
}

pub struct Resets {
    /// By device.
    records: Vec<Record>,
    job: JoinSet<(usize, Result<(), dpdk::Error>)>,
}

impl Resets {
    pub fn new(ports: &Ports) -> Self {
        let record = |device| Record { interface: ports.interface_index(device), ..Record::default() };
        Self { records: (0..ports.devices.len()).map(record).collect(), job: JoinSet::new() }
    }

    /// How often a device has been reset.
    pub fn count(&self, device: usize) -> u64 {
        self.records[device].resets
    }
}

impl Ports {
    fn on(&self, device: usize) -> impl Iterator<Item = usize> {
        (0..self.attachments.len()).filter(move |&port| self.attachments[port].device == device)
    }

    fn interface_index(&self, device: usize) -> Option<u32> {
        host::interface_index(self.interfaces[self.on(device).next()?].as_ref()?).ok()?
    }
}

impl Forwarder {
    /// The names of a device's ports.
    fn names(&self, device: usize) -> String {
        let ports = self.writer.tables().underlay.ports();
        Vec::from_iter(self.ports.on(device).map(|port| ports[port].name.as_str())).join(", ")
    }

    /// Begins a reset.
    pub(super) fn reset(&self, device: usize, why: &str) {
        warn!("port {}: resetting it, because {why}", self.names(device));
        self.ports.devices[device].recall();
        self.crew.wake();
    }

    /// Looks for devices that need a reset, and takes the next step of any that has begun.
    pub(super) async fn mend_devices(&mut self) {
        if let Some(Ok((device, outcome))) = self.resets.job.try_join_next() {
            self.conclude(device, outcome.map_err(Into::into));
        }
        for device in 0..self.ports.devices.len() {
            let (own, record) = (&self.ports.devices[device], &self.resets.records[device]);
            if own.is_recalled() {
                let is_due = record.failure.as_ref().is_none_or(|(at, _)| at.elapsed() >= RETRY);
                if is_due
                    && own.is_at_rest()
                    && self.resets.job.is_empty()
                    && let Err(error) = self.reopen(device).await
                {
                    self.conclude(device, Err(error));
                }
            } else if own.is_broken() {
                self.reset(device, "its driver asks for that");
            } else if self.ports.interface_index(device).is_some_and(|index| record.interface != Some(index)) {
                self.reset(device, "its interface has been made anew");
            }
        }
    }

    async fn reopen(&mut self, device: usize) -> anyhow::Result<()> {
        self.resets.records[device].interface = self.ports.interface_index(device);
        for port in Vec::from_iter(self.ports.on(device)) {
            if let Some(name) = &self.ports.interfaces[port] {
                host::prepare_interface(name, self.writer.tables().underlay.ports()[port].mtu).await?;
                self.host.reattach(port)?;
            }
        }
        let (own, eal, workers) = (self.ports.devices[device].clone(), self.ports.eal, self.cpus.len());
        let is_linux = self.resets.records[device].interface.is_some();
        self.resets.job.spawn_blocking(move || {
            let outcome = own.close().and_then(|()| {
                let before = af_packet::Descriptors::now();
                own.reopen(eal, || {
                    Some(before.added()).filter(|it| is_linux && it.len() == workers).unwrap_or_default()
                })
            });
            (device, outcome)
        });
        Ok(())
    }

    fn conclude(&mut self, device: usize, outcome: anyhow::Result<()>) {
        let outcome =
            outcome.and_then(|()| self.listen_again(device).inspect_err(|_| self.ports.devices[device].recall()));
        let (names, record) = (self.names(device), &mut self.resets.records[device]);
        match outcome.map_err(|error| format!("{error:#}")) {
            Ok(()) => {
                info!("port {names}: it has been reset");
                (record.failure, record.resets) = (None, record.resets + 1);
            }
            Err(error) => {
                if record.failure.as_ref().is_none_or(|(_, last)| *last != error) {
                    warn!("port {names}: {error}; its reset will be tried again");
                }
                record.failure = Some((Instant::now(), error));
            }
        }
        self.crew.wake();
    }

    /// The sockets for long frames must be newer than the driver's.
    fn listen_again(&self, device: usize) -> anyhow::Result<()> {
        for port in self.ports.on(device).filter(|&port| self.ports.attachments[port].has_twin) {
            let segments = self.ports.segments(port).context("cannot listen for long frames")?;
            self.pump.iter().zip(segments).for_each(|(pump, segments)| pump.replace(port, segments));
        }
        Ok(())
    }
}
