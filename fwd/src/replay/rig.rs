//! A worker whose devices are rings, and both ends of those rings.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use etherparse::{LaxNetSlice, LaxSlicedPacket};
use stitch_shared::config::Config;

use crate::capture::{self, DropWriter};
use crate::datapath::{BURST, Frame};
use crate::dpdk::{DeviceOptions, Eal, EalOptions, Mbuf, Pool, RingDevice};
use crate::drop::DropReason;
use crate::report::Report;
use crate::stats::WorkerStats;
use crate::tables::Tables;
use crate::tables::windows::Windows;
use crate::tap::{Order, Output, Taps};
use crate::wire::outer::Link;
use crate::worker::{Observer, Worker};
use crate::{Nanos, SECOND, devices};

/// Buffers as large as DPDK allows, since a capture may hold frames that no wire would carry.
const OPTIONS: DeviceOptions = DeviceOptions {
    queues: 1,
    mtu: 64_000,
    growth: 0,
    mac: None,
    promiscuous: true,
    sends_ipv6: false,
    dma: false,
    mbufs: Pool::HELD_PER_LCORE,
};
/// A longer gap in a capture counts as this, after which every bucket is full and every window idle.
const LONGEST_GAP: Nanos = 24 * 3600 * SECOND;

/// Writes dropped packets, and keeps the first error for later.
struct Drops(Result<Option<DropWriter>, capture::Error>);

impl Observer for Drops {
    fn arrival(mbuf: &Mbuf, _: Nanos) -> Nanos {
        mbuf.times().0
    }

    fn dropped(&mut self, mbuf: &Mbuf, reason: DropReason) {
        if let Ok(Some(writer)) = &mut self.0
            && let Err(error) = writer.write(captured_at(mbuf), mbuf.bytes(), reason.name())
        {
            self.0 = Err(error);
        }
    }
}

fn captured_at(mbuf: &Mbuf) -> Duration {
    Duration::from_nanos(mbuf.times().1)
}

pub struct Rig {
    worker: Worker,
    devices: Vec<(RingDevice, Pool)>,
    tables: Tables,
    stats: [Arc<WorkerStats>; 1],
    out: Option<capture::Writer>,
    drops: Drops,
    taps: Arc<Taps>,
    trace: Option<Output>,
    /// The device that has frames waiting, and how many.
    waiting: (usize, usize),
    /// The worker's clock. It follows the capture's, but never goes back.
    clock: Nanos,
    latest: Option<Nanos>,
    swept_at: Nanos,
}

impl Rig {
    pub fn new(
        config: &Config,
        tables: Tables,
        eal: &[String],
        out: Option<capture::Writer>,
        drops: Option<DropWriter>,
    ) -> anyhow::Result<Self> {
        let count = devices::distinct(config).len();
        let eal = Eal::start(&EalOptions { memory: count * OPTIONS.memory(), pci: Vec::new(), extra: eal })?;
        let (mut devices, mut queues) = (Vec::new(), Vec::new());
        for index in 0..count {
            let (ring, device, queue) = RingDevice::open(eal, &format!("replay{index}"), OPTIONS)?;
            devices.push((ring, device.pool));
            queues.extend(queue);
        }
        let stats = Arc::new(WorkerStats::new(config.ports.len()));
        let worker = Worker::new(0, queues, Worker::flows(config), stats.clone(), None, Arc::default());
        let taps = Arc::new(Taps::for_replay());
        Ok(Self {
            worker: worker.tapped_by(taps.clone()),
            taps,
            trace: None,
            devices,
            tables,
            stats: [stats],
            out,
            drops: Drops(Ok(drops)),
            waiting: (0, 0),
            clock: 0,
            latest: None,
            swept_at: 0,
        })
    }

    /// Has each flush print the traces that `order` asks for.
    pub fn trace(&mut self, order: &Order) -> anyhow::Result<()> {
        self.trace = Some(Output::open(&self.taps, order, &self.tables)?);
        Ok(())
    }

    /// Has `frame` arrive. Returns whether that set the worker to work.
    pub fn feed(&mut self, time: Duration, frame: &[u8]) -> anyhow::Result<bool> {
        let device = if self.devices.len() == 1 { 0 } else { self.device_for(frame) };
        let flushed = self.waiting.1 == BURST || self.waiting.0 != device;
        if flushed {
            self.flush()?;
        }

        let time = time.as_nanos() as Nanos;
        // Packets of several queues are stamped a little out of order. A longer step back is another recording.
        let latest = self.latest.filter(|&latest| time + SECOND > latest).unwrap_or(time);
        self.clock = self.clock.saturating_add(time.saturating_sub(latest).min(LONGEST_GAP));
        self.latest = Some(latest.max(time));

        let (ring, pool) = &self.devices[device];
        let mut mbuf = pool.copy(&frame[..frame.len().min(OPTIONS.frame().into())]).context("the mempool is empty")?;
        mbuf.set_times((self.clock, time));
        ring.inject(mbuf).ok().context("the ring device is full")?;
        self.waiting = (device, self.waiting.1 + 1);
        Ok(flushed)
    }

    /// The device of the port on the frame's VLAN that fits it best: the one with its destination address, or else a LAN
    /// port with its destination MAC, or with its source in a subnet.
    fn device_for(&self, frame: &[u8]) -> usize {
        let [source, destination]: [Option<IpAddr>; 2] =
            match LaxSlicedPacket::from_ethernet(frame).ok().and_then(|it| it.net) {
                Some(LaxNetSlice::Ipv4(ip)) => {
                    [ip.header().source_addr(), ip.header().destination_addr()].map(|it| Some(it.into()))
                }
                Some(LaxNetSlice::Ipv6(ip)) => {
                    [ip.header().source_addr(), ip.header().destination_addr()].map(|it| Some(it.into()))
                }
                _ => [None; 2],
            };
        let vlan = Link::parse(frame).map_or(0, |link| link.vlan);
        let on_vlan = self.tables.underlay.ports().iter().filter(|port| port.vlan == vlan);
        let port = on_vlan.min_by_key(|port| {
            let is_its_end = !port.is_lan && port.addresses.iter().any(|own| Some(own.addr()) == destination);
            let is_on_link = source.is_some_and(|source| port.addresses.iter().any(|own| own.contains(&source)));
            let on_lan = port.is_lan.then(|| (frame.starts_with(&port.attachment.mac.0), is_on_link));
            std::cmp::Reverse((is_its_end, on_lan))
        });
        port.map_or(0, |port| port.attachment.device)
    }

    /// Has the worker take what has arrived, and writes what it sent.
    pub fn flush(&mut self) -> anyhow::Result<()> {
        while self.worker.poll(&self.tables, self.clock, &mut self.drops) {}
        self.waiting.1 = 0;
        while let Some(trace) = &mut self.trace
            && let text @ [_, ..] = &trace.take(&self.tables)?[..]
        {
            crate::print(String::from_utf8_lossy(text))?;
        }
        self.trace.take_if(|trace| trace.is_complete());
        let mut sent: Vec<Mbuf> =
            self.devices.iter().flat_map(|(ring, _)| std::iter::from_fn(|| ring.collect())).collect();
        if let Some(out) = &mut self.out {
            sent.sort_by_key(|mbuf| mbuf.times().0);
            sent.iter().try_for_each(|mbuf| out.write(captured_at(mbuf), mbuf.bytes()))?;
        }
        if self.drops.0.is_err() {
            std::mem::replace(&mut self.drops.0, Ok(None))?;
        }
        if self.clock - self.swept_at >= Windows::SWEEP_PERIOD {
            self.tables.sweep(self.clock);
            self.swept_at = self.clock;
        }
        Ok(())
    }

    /// Readies it for the same capture again, a second later.
    pub fn rewind(&mut self) {
        self.tables.rewind();
        (self.clock, self.latest) = (self.clock.saturating_add(SECOND), None);
    }

    pub fn report(&self) -> Report {
        Report::new(&self.tables, &self.stats)
    }

    pub fn finish(self) -> anyhow::Result<Report> {
        let report = self.report();
        self.out.map(capture::Writer::finish).transpose()?;
        self.drops.0?.map(DropWriter::finish).transpose()?;
        Ok(report)
    }
}
