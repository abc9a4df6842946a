//! `stitch-fwd replay`: the real worker, on ring devices that are fed from a capture and drained into one.
//!
//! One worker takes the packets in the file's order and by the file's clock, so the result does not depend on the
//! machine.

pub mod generate;
mod progress;
mod rig;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::ensure;
use serde::Serialize;
use signal_hook::consts::{SIGINT, SIGTERM};
use stitch_shared::cli;
use stitch_shared::config::Config;
use tracing::{info, warn};

use self::progress::Progress;
use self::rig::Rig;
use crate::capture::{self, DropWriter, Reader};
use crate::control::agent;
use crate::drop::DropReason;
use crate::keys::Established;
use crate::report::Report;
use crate::tables::{Tables, Writer};
use crate::tap::{Filter, Format, Order};
use crate::{devices, load_config};

/// The arguments of `replay`.
#[derive(Debug, clap::Args)]
pub struct Replay {
    /// The node's config; its devices are not touched
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
    /// A pcap or pcapng file, or - for standard input
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// Write what is sent to this pcap file
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Write what is dropped to this pcapng file, with the reason as each packet's comment
    #[arg(long, value_name = "FILE")]
    drops: Option<PathBuf>,
    /// Print the statistics as JSON
    #[arg(long)]
    json: bool,
    /// Play the capture N times, with fresh replay windows each time; with 0 or no N, until interrupted
    #[arg(long = "loop", value_name = "N", default_value_t = 1, num_args = 0..=1, default_missing_value = "0")]
    passes: u64,
    /// Print the counts and the rate to standard error this often
    #[arg(long, value_name = "SECONDS", value_parser = progress::period)]
    stats_period: Option<Duration>,
    /// Add the edges and gateways that the running stitch-bgp has learned
    #[arg(long)]
    from_agent: bool,
    /// Give next hops that have no [[neighbor]] entry a made-up Ethernet address, rather than drop their packets
    #[arg(long)]
    assume_neighbors: bool,
    /// Print the traces of the first N packets that match the filter, before the statistics; with 0 or no N, of all
    #[arg(long, value_name = "N", num_args = 0..=1, default_missing_value = "0")]
    trace: Option<u64>,
    /// Arguments for DPDK's EAL
    #[arg(last = true, value_name = "EAL ARGUMENTS")]
    eal: Vec<String>,
    #[command(flatten)]
    filter: Box<Filter>,
}

#[derive(Serialize)]
struct Summary {
    #[serde(flatten)]
    report: Report,
    passes: u64,
    seconds: f64,
    warnings: Vec<String>,
}

impl Replay {
    /// Plays the capture and prints the statistics.
    pub fn run(&self) -> anyhow::Result<()> {
        let config = load_config(&self.config)?;
        let mut reader = Reader::open(&self.input)?;
        let can_loop = reader.size().is_some() && self.input != Path::new("-");
        ensure!(self.passes == 1 || can_loop, "--loop cannot read a pipe twice (save the capture to a file)");
        ensure!(self.trace.is_some() || self.filter == Box::default(), "a filter is only for traces (add --trace)");
        let tables = offline_tables(&config, self.from_agent, self.assume_neighbors)?;
        let (out, drops) = self.outputs(reader.has_nanoseconds())?;
        let mut rig = Rig::new(&config, tables, &self.eal, out, drops)?;
        if let Some(count) = self.trace {
            let format = if self.json { Format::Json } else { Format::Text };
            rig.trace(&Order { filter: (*self.filter).clone(), format, count: (count > 0).then_some(count) })?;
        }
        let interrupted = interruption()?;

        let (started, mut passes, mut warnings) = (Instant::now(), 0, Vec::new());
        let mut progress =
            Progress::new(reader.size().and_then(|size| size.checked_mul(self.passes)), self.stats_period);
        loop {
            let (frames, snapped) = play(&mut reader, &mut rig, &mut progress, &interrupted)?;
            passes += 1;
            if passes == 1 {
                let file = self.input.display();
                warnings = reader.take_warnings();
                warnings.extend(
                    (snapped > 0).then(|| format!("{file}: the snap length cut {snapped} packets (capture with -s 0)")),
                );
                progress.suspend(|| warnings.iter().for_each(|warning| warn!("{warning}")));
            }
            if passes == self.passes || frames == 0 || interrupted.load(Relaxed) {
                break;
            }
            progress.next_pass();
            rig.rewind();
            reader = Reader::open(&self.input)?;
        }
        drop(progress);
        self.print(&Summary { report: rig.finish()?, passes, seconds: started.elapsed().as_secs_f64(), warnings })
    }

    fn outputs(&self, nanoseconds: bool) -> anyhow::Result<(Option<capture::Writer>, Option<DropWriter>)> {
        let create = if nanoseconds { capture::Writer::create_nanoseconds } else { capture::Writer::create };
        let (mut taken, mut out, mut drops) = (vec![self.input.as_path(), &self.config], None, None);
        if let Some(path) = &self.out {
            out = Some(create(unused(path, &taken)?)?);
            taken.push(path);
        }
        if let Some(path) = &self.drops {
            drops = Some(DropWriter::create(unused(path, &taken)?)?);
        }
        Ok((out, drops))
    }

    fn print(&self, summary: &Summary) -> anyhow::Result<()> {
        let Summary { report, seconds, .. } = summary;
        if report.dropped.contains_key(DropReason::NoNeighbor.name()) {
            info!("a replay cannot ask for neighbours (add [[neighbor]] entries, or pass --assume-neighbors)");
        }
        if self.json {
            return Ok(cli::print_json(summary)?);
        }
        let (received, forwarded, rate) = (report.received, report.forwarded, report.received as f64 / seconds / 1e6);
        crate::print(format_args!(
            "{report}\n{forwarded} of {received} forwarded in {seconds:.3} s ({rate:.2} Mpps).\n"
        ))
    }
}

/// Plays one pass. Returns how many frames there were, and how many of them the snap length had cut.
fn play(
    reader: &mut Reader,
    rig: &mut Rig,
    progress: &mut Progress,
    interrupted: &AtomicBool,
) -> anyhow::Result<(u64, u64)> {
    let (mut frames, mut snapped) = (0, 0);
    while !interrupted.load(Relaxed)
        && let Some(frame) = reader.next_frame()?
    {
        frames += 1;
        snapped += u64::from(frame.snapped);
        if rig.feed(frame.time, frame.data)? {
            progress.update(reader.position(), || rig.report());
        }
    }
    rig.flush()?;
    progress.update(reader.position(), || rig.report());
    Ok((frames, snapped))
}

/// The first SIGINT or SIGTERM sets the flag. A second ends the process, which may be waiting on a pipe.
pub(crate) fn interruption() -> std::io::Result<Arc<AtomicBool>> {
    let interrupted = Arc::<AtomicBool>::default();
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_default(signal, interrupted.clone())?;
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    Ok(interrupted)
}

/// The tables of a forwarder that has one worker and no devices.
fn offline_tables(config: &Config, from_agent: bool, assume_neighbors: bool) -> anyhow::Result<Tables> {
    let (mut writer, _) = Writer::new(config, devices::detached(config, assume_neighbors), 1);
    writer.establish(Established::default().open(config)?);
    if from_agent {
        agent::take_state(&config.node.run_dir, &mut writer)?;
    }
    while writer.has_work() {
        writer.work();
    }
    Ok(writer.tables().clone())
}

/// `path`, unless writing to it would destroy one of `taken`.
pub(crate) fn unused<'a>(path: &'a Path, taken: &[&Path]) -> anyhow::Result<&'a Path> {
    let identity =
        |path: &Path| path.metadata().ok().filter(|file| file.is_file()).map(|file| (file.dev(), file.ino()));
    let clash = identity(path).is_some_and(|own| taken.iter().any(|other| identity(other) == Some(own)));
    ensure!(!clash, "{}: this command also reads or writes that file (choose another name)", path.display());
    Ok(path)
}
