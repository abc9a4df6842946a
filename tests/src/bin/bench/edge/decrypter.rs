//! The forwarder's worker, tables and devices in a process of the benchmark's own.
//!
//! A capture that is played in a loop is a replay, which `stitch-fwd run` rightly drops. So here, as in
//! `stitch-fwd replay --loop`, the SAs get fresh windows each time round. Everything else is as in `run`.

use std::io::BufRead;
use std::path::Path;
use std::sync::Arc;

use stitch_fwd::devices;
use stitch_fwd::dpdk::{Device, DeviceOptions, Eal, EalOptions};
use stitch_fwd::keys::Established;
use stitch_fwd::report::Report;
use stitch_fwd::stats::WorkerStats;
use stitch_fwd::tables::Writer;
use stitch_fwd::worker::Worker;
use stitch_shared::config::Config;

/// Works through a capture of so many `packets` for ever. For each line that it reads, it prints how many it has forwarded.
pub fn run(config: &Path, packets: u32) -> ! {
    let config = Config::load(config).unwrap();
    let options = |mbufs| DeviceOptions {
        queues: 1,
        mtu: 1600,
        growth: 0,
        mac: None,
        promiscuous: true,
        sends_ipv6: false,
        dma: false,
        mbufs,
    };
    let options = [options(4096), options(packets + 8192)];
    let eal = Eal::start(&EalOptions {
        memory: options.iter().map(DeviceOptions::memory).sum(),
        pci: Vec::new(),
        extra: &[],
    })
    .unwrap();
    let open = |(port, options): (&stitch_shared::config::Port, _)| {
        Device::open(eal, port.device.as_str(), options).unwrap().1
    };
    let queues = config.ports.iter().zip(options).flat_map(open).collect();

    let (mut writer, published) = Writer::new(&config, devices::detached(&config, false), 1);
    writer.establish(Established::default().open(&config).unwrap());
    let published = published.handle();
    writer.publish(&published);
    let stats = Arc::new(WorkerStats::new(config.ports.len()));
    let (tables, counted) = (writer.tables().clone(), [stats.clone()]);
    std::thread::spawn(move || {
        for _ in std::io::stdin().lock().lines() {
            let report = Report::new(&tables, &counted);
            assert!(report.dropped.is_empty(), "{report}");
            println!("{}", report.forwarded);
        }
        std::process::exit(0);
    });

    eal.adopt_thread(crate::WORKER_CPU).unwrap();
    let mut worker = Worker::new(0, queues, Worker::flows(&config), stats, None, Arc::default());
    let started = std::time::Instant::now();
    loop {
        for _ in 0..packets / 32 {
            published.read_latest(|latest| {
                worker.poll_latest(|| latest.get(), started.elapsed().as_nanos() as u64, &mut ())
            });
        }
        writer.tables().rewind();
    }
}
