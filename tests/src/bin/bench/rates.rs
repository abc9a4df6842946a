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

/// A race in which testpmd runs first, on the workload's `header` frames.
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
        course.race.enter(Testpmd::start(
            workload,
            &capture,
            if course.hugepages { Memory::Hugepages } else { Memory::Packed },
        ));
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

    fn run(self, title: &str, rounds: usize) -> Vec<Rates> {
        let rates = self.race.run(rounds);
        let pages = if self.hugepages { "hugepages" } else { "no hugepages" };
        println!("\n{title}, {pages}: testpmd forwards {:.2} Mpps", rates[0].mpps());
        rates
    }
}

fn cost(with: &Rates, without: &Rates) -> String {
    format!("{:.1}%", 100.0 * (1.0 - with.of(without)))
}

fn cells(name: &str, rates: &Rates, testpmd: &Rates) -> [String; 3] {
    [name.into(), format!("{:.2}", rates.mpps()), format!("{:.3}", rates.of(testpmd))]
}

/// Each way with the replay check off and on, and the other rivals if `with_rivals`.
fn compare(title: &str, base: Workload, with_rivals: bool, rounds: usize) {
    let mut course = Course::new(&base);
    for (way, _) in WAYS {
        [0, WINDOW].into_iter().for_each(|window| course.enter(&Workload { way, ..base }, window, false));
    }
    let mut rivals = Vec::new();
    if with_rivals {
        course.race.enter(Ovs::start(&base, course.hugepages));
        rivals.push("Open vSwitch, no MAC");
        if !course.hugepages {
            let capture = course.capture(&base);
            course.race.enter(Testpmd::start(&base, &capture, Memory::Paged));
            rivals.push("testpmd, its default mempool");
        }
    }
    let rates = course.run(title, rounds);

    let mut table =
        Table::new(["Path", "Mpps", "Of testpmd", "With the replay check", "Of testpmd", "The check costs"]);
    for ((_, name), [off, on]) in WAYS.iter().zip(rates[1..].as_chunks().0) {
        let [_, mpps, share] = cells(name, on, &rates[0]);
        table.row(cells(name, off, &rates[0]).into_iter().chain([mpps, share, cost(on, off)]));
    }
    for (name, rival) in rivals.iter().zip(&rates[1 + 2 * WAYS.len()..]) {
        table.row(cells(name, rival, &rates[0]).into_iter().chain(["-"; 3].map(String::from)));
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
    let rates = course.run("Route changes, header MAC", rounds);
    let mut table = Table::new(["Changes a second", "Mpps", "Of testpmd"]);
    table.row(cells("0", &rates[1], &rates[0])).row(cells(&CHANGES_PER_SECOND.to_string(), &rates[2], &rates[0]));
    println!("{table}The changes cost {}.", cost(&rates[2], &rates[1]));
}

/// No flow is ever cached, so each packet costs a full parse, a search of the tables and a MAC.
pub fn flood(rounds: usize) {
    let mut course = Course::new(&Workload::BASE);
    [Way::Header, Way::Packet]
        .into_iter()
        .for_each(|way| course.enter(&Workload { way, forged: true, ..Workload::BASE }, WINDOW, false));
    let rates = course.run("A flood of wrong MACs", rounds);
    let mut table = Table::new(["Mode", "Mpps dropped", "Of testpmd"]);
    print!("{}", table.row(cells("header", &rates[1], &rates[0])).row(cells("packet", &rates[2], &rates[0])));
}
