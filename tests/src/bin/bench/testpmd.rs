//! `dpdk-testpmd --forward-mode=macswap`: what the driver costs with next to no work done.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{ChildStdout, Command, Stdio};

use crate::race::Contender;
use crate::workload::looping;
use crate::{Process, WORKER_CPU};

/// Where its mbufs are.
#[derive(Clone, Copy)]
pub enum Memory {
    Hugepages,
    /// One after the other in small pages, as Stitch has them without hugepages.
    Packed,
    /// Each at the start of a small page. That is its default without hugepages, and is slower.
    Paged,
}

pub struct Testpmd {
    process: Process,
    output: BufReader<ChildStdout>,
}

impl Testpmd {
    pub fn start(packets: u32, capture: &Path, memory: Memory) -> Self {
        let mbufs = packets + 8192;
        let mut command = Command::new("stdbuf");
        command.args(["-oL", "dpdk-testpmd", "-l", &format!("0,{WORKER_CPU}"), "--no-pci", "--no-telemetry"]);
        command.args(["--iova-mode=va", "--vdev", &looping(capture)]);
        match memory {
            Memory::Hugepages => command.args(["--in-memory", "--"]),
            Memory::Packed => {
                command.args(["--no-shconf", "--no-huge", "-m", "256", "--", "--mp-alloc=anon", "--no-iova-contig"])
            }
            Memory::Paged => command.args(["--no-shconf", "--no-huge", "-m", &(256 + mbufs / 200).to_string(), "--"]),
        };
        command.args(["-i", "-a", "--forward-mode=macswap", "--no-flush-rx", "--no-mlockall"]);
        command.arg(format!("--total-num-mbufs={mbufs}"));
        let mut process = Process::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()));
        let mut testpmd = Self { output: BufReader::new(process.0.stdout.take().unwrap()), process };
        testpmd.count();
        testpmd
    }
}

impl Contender for Testpmd {
    fn process(&self) -> u32 {
        self.process.0.id()
    }

    fn count(&mut self) -> u64 {
        writeln!(self.process.0.stdin.as_ref().unwrap(), "show port stats 0").unwrap();
        let mut lines = (&mut self.output).lines().map_while(Result::ok);
        let count = lines.find_map(|line| line.split_once("TX-packets:")?.1.split_whitespace().next()?.parse().ok());
        count.expect("dpdk-testpmd has exited")
    }
}
