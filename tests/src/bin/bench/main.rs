//! The benchmark that `scripts/bench` runs. `docs/performance.md` has the method and the figures.
#![allow(clippy::unwrap_used)]

mod edge;
mod gateway;
mod latency;
mod memory;
mod ovs;
mod race;
mod rates;
mod reflector;
mod scale;
mod testpmd;
mod workload;

use std::process::{Child, Command, ExitCode};

use rustix::thread::{CpuSet, sched_setaffinity};

/// Whatever polls runs here, and all else on CPU 0.
const WORKER_CPU: usize = 1;
const ROUNDS: usize = 25;

/// A part's name, and what runs it for so many rounds.
type Part = (&'static str, fn(usize));

const PARTS: &[Part] = &[
    ("small", rates::small),
    ("imix", rates::imix),
    ("edges", rates::many_edges),
    ("checksums", rates::checksums),
    ("churn", rates::churn),
    ("flood", rates::flood),
    ("latency", latency::run),
    ("memory", memory::run),
    ("esp", edge::one_sa),
    ("esp-sas", edge::many_sas),
    ("esp-routes", edge::many_routes),
    ("scale", scale::run),
    ("reflect", reflector::reflect),
    ("million", reflector::million),
    ("sessions", reflector::sessions),
];

fn main() -> ExitCode {
    let asked: Vec<String> = std::env::args().skip(1).collect();
    if let [mode, config, packets] = &asked[..]
        && mode == "--decrypt"
    {
        edge::decrypter::run(config.as_ref(), packets.parse().unwrap());
    }
    let names: Vec<_> = PARTS.iter().map(|&(name, _)| name).collect();
    if !asked.iter().all(|name| names.contains(&name.as_str())) {
        eprintln!("usage: scripts/bench [{}]...", names.join("|"));
        return ExitCode::FAILURE;
    }
    let mut first = CpuSet::new();
    first.set(0);
    sched_setaffinity(None, &first).unwrap();

    let cpus = std::fs::read_to_string("/proc/cpuinfo").unwrap();
    println!("CPU:{}", cpus.lines().find_map(|line| line.strip_prefix("model name")?.split(':').nth(1)).unwrap());
    PARTS
        .iter()
        .filter(|(name, _)| asked.is_empty() || asked.iter().any(|asked| asked == name))
        .for_each(|(_, run)| run(ROUNDS));
    ExitCode::SUCCESS
}

/// Another project's program. Dropping this kills it.
struct Process(Child);

impl Process {
    fn start(command: &mut Command) -> Self {
        Self(command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// The octets of a process's own memory that are resident.
fn resident(process: u32) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.split_whitespace().next());
    1024 * kibibytes.unwrap().parse::<u64>().unwrap()
}
