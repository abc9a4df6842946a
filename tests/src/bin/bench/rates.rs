//! Packets a second on one core.

use std::path::PathBuf;

use stitch_shared::table::Table;
use stitch_tests::pcap;
use tempfile::TempDir;

use crate::gateway::{CHANGES_PER_SECOND, Gateway, Stitch};
use crate::ovs::Ovs;
use crate::race::{Race, Rates};
use crate::testpmd::{Memory, Testpmd};
use crate::workload::{IMIX, Way, Workload};

const WINDOW: u32 = 1024;
const WAYS: [(Way, &str); 3] = [
    (Way::Header, "header MAC, deliver ESP"),
    (Way::Packet, "packet MAC, deliver ESP"),
    (Way::Transit, "packet MAC, signed again"),
];

/// A race in which testpmd runs first, on the workload's `header` frames: as it comes, and with its mempool tuned.
struct Course {
    race: Race,
    hugepages: bool,
    directory: TempDir,
    captures: usize,
}

impl Course {
    fn new(workload: &Workload) -> Self {
        let mut course =
            Self { race: Race::default(), hugepages: false, directory: TempDir::new().unwrap(), captures: 0 };
        let capture = course.capture(workload);
        // The others get hugepages if Stitch finds enough.
        let probe = Gateway::start(|run_dir| workload.config(run_dir, &crate::workload::looping(&capture), 0, ""));
        course.hugepages = probe.scrape().sum("stitch_hugepages") == 1;
        drop(probe);
        for memory in if course.hugepages { [Memory::Hugepages; 2] } else { [Memory::Paged, Memory::Packed] } {
            course.race.enter(Testpmd::start(workload.packets(), &capture, memory));
        }
        course
    }

    fn capture(&mut self, workload: &Workload) -> PathBuf {
        self.captures += 1;
        let path = self.directory.path().join(format!("{}.pcap", self.captures));
        pcap::write(&path, workload.frames());
        path
    }

    fn enter(&mut self, workload: &Workload, replay_window: u32, churns: bool) {
        let capture = self.capture(workload);
        self.race.enter(Stitch::start(workload, &capture, replay_window, churns));
    }

    /// Returns testpmd's two rates, and the others'.
    fn run(self, title: &str, rounds: usize) -> ([Rates; 2], Vec<Rates>) {
        let mut rates = self.race.run(rounds);
        let testpmd = [rates.remove(0), rates.remove(0)];
        let (pages, [stock, tuned]) = (if self.hugepages { "hugepages" } else { "no hugepages" }, &testpmd);
        println!("\n{title}, {pages}: testpmd forwards {:.2} Mpps, and {:.2} tuned", stock.mpps(), tuned.mpps());
        (testpmd, rates)
    }
}

fn cost(with: &Rates, without: &Rates) -> String {
    format!("{:.1}%", 100.0 * (1.0 - with.of(without)))
}

fn cells(name: &str, rates: &Rates, [stock, tuned]: &[Rates; 2]) -> [String; 4] {
    [name.into(), format!("{:.2}", rates.mpps()), format!("{:.3}", rates.of(stock)), format!("{:.3}", rates.of(tuned))]
}

/// Each way with the replay check off and on, and Open vSwitch if `with_ovs`.
fn compare(title: &str, base: Workload, with_ovs: bool, rounds: usize) {
    let mut course = Course::new(&base);
    for (way, _) in WAYS {
        [0, WINDOW].into_iter().for_each(|window| course.enter(&Workload { way, ..base }, window, false));
    }
    if with_ovs {
        course.race.enter(Ovs::start(&base, course.hugepages));
    }
    let (testpmd, rates) = course.run(title, rounds);

    let mut table =
        Table::new(["Path", "Mpps", "Of testpmd", "Of it tuned", "Mpps with the replay check", "The check costs"]);
    let (ways, ovs) = rates.as_chunks();
    for ((_, name), [off, on]) in WAYS.iter().zip(ways) {
        table.row(cells(name, off, &testpmd).into_iter().chain([format!("{:.2}", on.mpps()), cost(on, off)]));
    }
    for ovs in ovs {
        table.row(cells("Open vSwitch, no MAC", ovs, &testpmd).into_iter().chain(["-"; 2].map(String::from)));
    }
    print!("{table}");
}

pub fn small(rounds: usize) {
    compare("128 octets, 1,024 flows", Workload::BASE, true, rounds);
}

pub fn imix(rounds: usize) {
    compare("IMIX, 1,024 flows", Workload { sizes: IMIX, ..Workload::BASE }, false, rounds);
}

pub fn many_edges(rounds: usize) {
    compare("128 octets, 100,000 edges and flows", Workload { edges: 100_000, ..Workload::BASE }, false, rounds);
}

pub fn checksums(rounds: usize) {
    compare("128 octets, 1,024 flows, UDP checksums", Workload { udp_checksum: true, ..Workload::BASE }, false, rounds);
}

pub fn churn(rounds: usize) {
    let mut course = Course::new(&Workload::BASE);
    [false, true].into_iter().for_each(|churns| course.enter(&Workload::BASE, 0, churns));
    let (testpmd, rates) = course.run("Route changes, header MAC", rounds);
    let mut table = Table::new(["Changes a second", "Mpps", "Of testpmd", "Of it tuned"]);
    table.row(cells("0", &rates[0], &testpmd)).row(cells(&CHANGES_PER_SECOND.to_string(), &rates[1], &testpmd));
    println!("{table}The changes cost {}.", cost(&rates[1], &rates[0]));
}

/// No flow is ever cached, so each packet costs a full parse, a search of the tables and a MAC.
pub fn flood(rounds: usize) {
    let mut course = Course::new(&Workload::BASE);
    [Way::Header, Way::Packet]
        .into_iter()
        .for_each(|way| course.enter(&Workload { way, forged: true, ..Workload::BASE }, WINDOW, false));
    let (testpmd, rates) = course.run("A flood of wrong MACs", rounds);
    let mut table = Table::new(["Mode", "Mpps dropped", "Of testpmd", "Of it tuned"]);
    print!("{}", table.row(cells("header", &rates[0], &testpmd)).row(cells("packet", &rates[1], &testpmd)));
}
