//! An edge's packets a second on one core, with AES-256-GCM: beside testpmd for small packets, and beside the bare
//! cipher for large ones.

pub mod decrypter;
mod site;

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{ChildStdout, Command, Stdio};

use stitch_shared::table::Table;
use stitch_tests::daemon::{Daemon, program, stdout};
use stitch_tests::metrics::Metrics;
use stitch_tests::{pcap, wait_until};
use tempfile::TempDir;

use self::site::{SINK, Site, Tunnel};
use crate::race::{Contender, Race};
use crate::testpmd::{Memory, Testpmd};
use crate::workload::looping;
use crate::{Process, WORKER_CPU};

const SIZES: [usize; 2] = [64, 1400];
/// Packets in a capture: as in the gateway's parts, and so few that large ones stay in the core's own cache.
const PACKETS: u32 = 3072;
const FEW_PACKETS: u32 = 128;

/// `stitch-fwd run`.
struct Encrypter(Daemon, SocketAddr);

impl Contender for Encrypter {
    fn process(&self) -> u32 {
        self.0.id()
    }

    fn count(&mut self) -> u64 {
        let metrics = Metrics::scrape(self.1);
        assert_eq!(metrics.sum("stitch_dropped_packets_total"), 0, "{}", self.0.show("counters"));
        metrics.sum("stitch_forwarded_packets_total")
    }
}

/// A program that answers each line with its count.
struct Counting(Process, BufReader<ChildStdout>);

impl Counting {
    fn start(command: &mut Command) -> Self {
        let mut process = Process::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        let output = BufReader::new(process.0.stdout.take().unwrap());
        let mut counting = Self(process, output);
        wait_until("a contender to start", || counting.count() > 0);
        counting
    }
}

impl Contender for Counting {
    fn process(&self) -> u32 {
        self.0.0.id()
    }

    fn count(&mut self) -> u64 {
        writeln!(self.0.0.stdin.as_ref().unwrap()).unwrap();
        (&mut self.1).lines().next().expect("a contender has exited").unwrap().parse().unwrap()
    }
}

/// Enters the edge twice: encrypting, and decrypting.
fn enter(race: &mut Race, site: &Site, directory: &Path) {
    std::fs::create_dir(directory).unwrap();
    let [clear, esp, encrypting, decrypting] =
        ["clear.pcap", "esp.pcap", "a.toml", "b.toml"].map(|name| directory.join(name));
    pcap::write(&clear, site.frames(false));
    std::fs::write(&encrypting, site.config(directory, [&looping(&clear), SINK], false)).unwrap();
    let daemon = Daemon::start(&program("stitch-fwd"), &encrypting);
    let metrics = daemon.address("metrics");
    race.enter(Encrypter(daemon, metrics));

    site.write_esp(directory, &esp);
    std::fs::write(&decrypting, site.config(directory, [SINK, &looping(&esp)], false)).unwrap();
    let mut decrypter = Command::new(std::env::current_exe().unwrap());
    race.enter(Counting::start(decrypter.arg("--decrypt").arg(decrypting).arg(site.packets().to_string())));
}

fn compare(sas: u32, routes: u32, tunnels: &[Tunnel], rounds: usize) {
    let (directory, mut race) = (TempDir::new().unwrap(), Race::default());
    let [capture, source, cipher] = ["small.pcap", "cipher.c", "cipher"].map(|name| directory.path().join(name));
    let base = Site { sas, routes, tunnel: Tunnel::Esp, size: SIZES[0], least: PACKETS };
    pcap::write(&capture, base.frames(false));
    [Memory::Paged, Memory::Packed].into_iter().for_each(|it| race.enter(Testpmd::start(base.packets(), &capture, it)));

    std::fs::write(&source, include_str!("cipher.c")).unwrap();
    stdout(
        Command::new("cc").args(["-O2", "-pthread", "-o"]).args([&cipher, &source]).arg("-lIPSec_MB").output().unwrap(),
    );
    for direction in ["encrypt", "decrypt"] {
        race.enter(Counting::start(Command::new(&cipher).args([
            direction,
            &SIZES[1].to_string(),
            &WORKER_CPU.to_string(),
        ])));
    }
    let sites = tunnels.iter().flat_map(|&tunnel| SIZES.map(|size| Site { tunnel, size, ..base }));
    let sites: Vec<_> =
        sites.chain((sas == 1).then_some(Site { size: SIZES[1], least: FEW_PACKETS, ..base })).collect();
    sites
        .iter()
        .enumerate()
        .for_each(|(index, site)| enter(&mut race, site, &directory.path().join(index.to_string())));

    let rates = race.run(rounds);
    let ([[stock, tuned], ciphers, edges @ ..], _) = rates.as_chunks() else { unreachable!("those entered first") };
    println!(
        "\nAn edge with {sas} SAs and {routes} routes: testpmd forwards {:.2} Mpps, and {:.2} tuned. At 1,400 octets \
         intel-ipsec-mb encrypts {:.2} Mpps, and decrypts {:.2}",
        stock.mpps(),
        tuned.mpps(),
        ciphers[0].mpps(),
        ciphers[1].mpps()
    );
    let mut table = Table::new([
        "Path",
        "Packets",
        "Octets",
        "Direction",
        "Mpps",
        "Gbit/s",
        "Of testpmd",
        "Of it tuned",
        "Of the cipher",
    ]);
    for (site, both) in sites.iter().zip(edges) {
        for ((direction, rates), cipher) in ["send", "receive"].into_iter().zip(both).zip(ciphers) {
            let is_small = site.size == SIZES[0];
            let ratios = [(stock, is_small), (tuned, is_small), (cipher, !is_small)];
            let ratios =
                ratios.map(|(other, applies)| if applies { format!("{:.3}", rates.of(other)) } else { "-".into() });
            let figures = [rates.mpps(), rates.mpps() * site.size as f64 * 0.008].map(|figure| format!("{figure:.2}"));
            table.row(
                [site.tunnel.name().into(), site.packets().to_string(), site.size.to_string(), direction.into()]
                    .into_iter()
                    .chain(figures)
                    .chain(ratios),
            );
        }
    }
    print!("{table}");
}

pub fn one_sa(rounds: usize) {
    compare(1, 1, &[Tunnel::Esp, Tunnel::Geneve, Tunnel::Ah, Tunnel::Gre, Tunnel::Cloud], rounds);
}

pub fn many_sas(rounds: usize) {
    compare(10_000, 10_000, &[Tunnel::Esp], rounds);
}

pub fn many_routes(rounds: usize) {
    compare(10_000, 100_000, &[Tunnel::Esp], rounds);
}
