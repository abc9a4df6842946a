//! Churns routes and keys under a steady stream. Nothing may be lost, and neither memory nor mbufs in use may grow.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use stitch_tests::edit::Edit;
use stitch_tests::lab::{STATE, ask, lab, node};
use stitch_tests::metrics::Metrics;
use stitch_tests::wait_until;

use crate::stream::Stream;
use crate::{EDGES, forwarders, in_a_new_lab, reconfigure};

/// How many each edge replaces in a round.
const ROUTES: u32 = 1000;
const ROUND: Duration = Duration::from_secs(2);
const METRICS: &str = "127.0.0.1:9641";

/// Something that must stay flat, and how far it may rise by chance.
struct Gauge {
    name: String,
    slack: u64,
    read: Box<dyn Fn() -> u64>,
    samples: Vec<u64>,
}

fn gauges() -> Vec<Gauge> {
    let gauge = |name, slack, read| Gauge { name, slack, read, samples: Vec::new() };
    let programs =
        forwarders().flat_map(|name| [format!("{name}.fwd"), format!("{name}.bgp")]).chain(["rr.bgp".into()]);
    let memory = programs.map(|it| gauge(format!("{it} resident kB"), 1024, Box::new(move || resident(&it))));
    let mbufs =
        |name| move || node(name).enter(|| Metrics::scrape(METRICS.parse().unwrap())).sum("stitch_mempool_used_mbufs");
    let mbufs = forwarders().map(|name| Gauge {
        name: format!("{name}.fwd mbufs in use"),
        slack: 32,
        read: Box::new(mbufs(name)),
        samples: Vec::new(),
    });
    memory.chain(mbufs).collect()
}

/// Without what is shared, since the ring has a fixed size but becomes resident only as it is first written.
fn resident(program: &str) -> u64 {
    let noted = fs::read_to_string(format!("{STATE}/{program}.pid")).unwrap();
    let status = fs::read_to_string(format!("/proc/{}/status", noted.split(' ').next().unwrap())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
    line.unwrap_or_else(|| panic!("{program} has ended")).trim_end_matches("kB").trim().parse().unwrap()
}

/// Gives each edge routes that it has never had in place of the last round's, and waits for the other to have them.
fn churn(round: u32) {
    let prefix = |site: usize, index: u32| {
        format!("fd0{}:{:x}:{:x}:{index:x}::/64", site + 1, 1 + (round >> 15), 1 + round % (1 << 15))
    };
    for (site, name) in EDGES.into_iter().enumerate() {
        let route = |index| format!("[[route]]\nvpn = 'corp'\nprefix = '{}'\ndiscard = true\n", prefix(site, index));
        let routes = String::from_iter((1..=ROUTES).map(route));
        reconfigure(name, |config| format!("{}# churn\n{routes}", config.split("# churn").next().unwrap()));
    }
    for (site, other) in EDGES.into_iter().rev().enumerate() {
        wait_until("the routes to arrive", || {
            let routes = ask(&format!("{other} show vpn-routes"));
            let churned = format!("fd0{}:", site + 1);
            let prefixes = routes.as_array().unwrap().iter().filter_map(|row| row["prefix"].as_str());
            let prefixes = Vec::from_iter(prefixes.filter(|it| it.starts_with(&churned)));
            prefixes.len() == ROUTES as usize && [1, ROUTES].iter().all(|&it| prefixes.contains(&&*prefix(site, it)))
        });
    }
}

fn median(samples: &[u64]) -> u64 {
    let mut sorted = samples.to_vec();
    sorted.sort_unstable();
    sorted[sorted.len() / 2]
}

pub fn run(length: Duration) -> Result<(), String> {
    in_a_new_lab(|| soak(length)).then_some(()).ok_or_else(|| "the soak failed".into())
}

fn soak(length: Duration) -> bool {
    forwarders()
        .for_each(|name| reconfigure(name, |config| config.and(&format!("[forwarder]\nmetrics = '{METRICS}'"))));
    let (mut gauges, stream, start) = (gauges(), Stream::start(), Instant::now());
    let mut rounds = 0;
    while start.elapsed() < length || rounds < 8 {
        let due = Instant::now() + ROUND;
        churn(rounds);
        forwarders().for_each(|name| _ = lab(&format!("{name} fwd rekey")));
        sleep(due.saturating_duration_since(Instant::now()));
        gauges.iter_mut().for_each(|gauge| gauge.samples.push((gauge.read)()));
        rounds += 1;
    }
    let lost = stream.finish().total();

    println!(
        "{rounds} rounds in {:.0?}, each with {ROUTES} new routes at each edge and a rekey of every node",
        start.elapsed()
    );
    println!(
        "The stream lost {} ms\n\n{:<26}{:>16}{:>14}",
        lost.as_millis(),
        "Median",
        "Second quarter",
        "Last quarter"
    );
    let mut faults = Vec::from_iter((!lost.is_zero()).then(|| "packets were lost".to_owned()));
    for Gauge { name, slack, samples, .. } in &gauges {
        // The first quarter is for tables and allocators to reach their sizes.
        let quarter = samples.len() / 4;
        let (early, late) = (median(&samples[quarter..2 * quarter]), median(&samples[samples.len() - quarter..]));
        println!("{name:<26}{early:>16}{late:>14}");
        faults.extend((late > early + slack).then(|| format!("{name} rose by more than {slack}")));
    }
    faults.iter().for_each(|fault| println!("FAILED: {fault}"));
    faults.is_empty()
}
