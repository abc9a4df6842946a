//! The route reflector beside BIRD and FRR. `docs/reflector.md` has the method and the figures.

mod clients;
mod daemons;
mod plan;

use std::fs::File;
use std::io::Read;
use std::os::fd::AsFd;
use std::process::{Command, Stdio};
use std::time::Duration;

use clients::Clients;
use daemons::{Kind, Reflector};
use plan::Plan;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use stitch_shared::table::Table;

use crate::race::median;
use crate::{Process, resident};

/// The rivals take seconds over a round, and far longer if no routes share attributes.
const MAX_ROUNDS: usize = 3;
/// The shortest that RFC 4271 allows.
const SHORT_HOLD_TIME: u16 = 3;

/// 50 clients with 2,000 routes each, reflected to all.
pub fn reflect(rounds: usize) {
    let mut table = Table::new(["50 x 2,000 routes", "Reflector", "Seconds", "Of BIRD's", "UPDATEs", "Clients busy"]);
    for (per_set, rounds) in [(2000, rounds.min(MAX_ROUNDS)), (1, 1)] {
        let plan = Plan { clients: 50, tenants: 1, routes: 2000, per_set, hold_time: 240 };
        let rounds: Vec<_> = (0..rounds).map(|_| Kind::ALL.map(|kind| run(kind, plan, Duration::ZERO))).collect();
        let typical = |kind: Kind, figure: fn(&Outcome) -> f64| {
            median(rounds.iter().map(|round| figure(&round[kind as usize])).collect())
        };
        for kind in Kind::ALL {
            let seconds = typical(kind, |outcome| outcome.seconds);
            table.row([
                plan.sharing(),
                kind.name().into(),
                format!("{seconds:.3}"),
                format!("{:.3}", seconds / typical(Kind::Bird, |outcome| outcome.seconds)),
                format!("{:.0}", typical(kind, |outcome| outcome.updates as f64)),
                format!("{:.0}%", 100.0 * typical(kind, |outcome| outcome.clients_busy)),
            ]);
        }
    }
    print!("\n{table}");
}

/// Resident memory, once a million routes have been reflected.
pub fn million(_: usize) {
    let headings = ["A million routes".into()].into_iter().chain(Kind::ALL.map(|kind| format!("{}, MiB", kind.name())));
    let mut table = Table::new(headings);
    for per_set in [250_000, 1] {
        let plan = Plan { clients: 4, tenants: 1, routes: 250_000, per_set, hold_time: 240 };
        let mebibytes = Kind::ALL.map(|kind| (run(kind, plan, Duration::ZERO).resident >> 20).to_string());
        table.row([plan.sharing()].into_iter().chain(mebibytes));
    }
    print!("\n{table}");
}

/// Many sessions in many tenants. It fails if a hold timer expires on either side.
pub fn sessions(_: usize) {
    let mut table = Table::new(["Sessions", "Tenants", "Routes", "Delivered", "Seconds", "ns a delivery", "MiB"]);
    for (clients, tenants, routes) in [(1250, 125, 200), (2500, 250, 200), (5000, 500, 200), (5000, 500, 400)] {
        let plan = Plan { clients, tenants, routes, per_set: routes, hold_time: SHORT_HOLD_TIME };
        let Outcome { seconds, resident, .. } = run(Kind::Stitch, plan, 2 * Duration::from_secs(plan.hold_time.into()));
        let delivered = clients * plan.neighbors() * routes;
        let counts = [clients, tenants, clients * routes, delivered].map(|count| count.to_string());
        let each = seconds * 1e9 / f64::from(delivered);
        table.row(counts.into_iter().chain([
            format!("{seconds:.2}"),
            format!("{each:.0}"),
            (resident >> 20).to_string(),
        ]));
    }
    println!("\n{table}No hold timer of {SHORT_HOLD_TIME} s expired.");
}

struct Outcome {
    /// From the first UPDATE until every client has every route that it is due.
    seconds: f64,
    /// The messages that brought them.
    updates: u64,
    /// The share of that time for which the clients had the CPU. Near 1, they are what is measured.
    clients_busy: f64,
    resident: u64,
}

/// Puts a new reflector through `plan`, and then keeps the sessions up for `linger`.
fn run(kind: Kind, plan: Plan, linger: Duration) -> Outcome {
    in_namespace(|| {
        let reflector = Reflector::start(kind, plan);
        let mut clients = Clients::connect(plan);
        // One route each first, so that no daemon is timed while it is still settling its new sessions.
        clients.exchange(plan.routes..plan.routes + 1);
        let (elapsed, busy, updates) = clients.exchange(0..plan.routes);
        let resident = resident(reflector.id());
        clients.idle(linger);
        Outcome { seconds: elapsed.as_secs_f64(), updates, clients_busy: busy.div_duration_f64(elapsed), resident }
    })
}

/// Runs `work` in a new network namespace, in which all of 10/8 is local.
fn in_namespace<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let script = "ip link set lo up && ip route add local 10.0.0.0/8 dev lo && echo && exec cat";
    let mut command = Command::new("unshare");
    let mut holder =
        Process::start(command.args(["--net", "sh", "-c", script]).stdin(Stdio::piped()).stdout(Stdio::piped()));
    holder.0.stdout.take().unwrap().read_exact(&mut [0]).expect("a network namespace, which needs root");
    let namespace = File::open(format!("/proc/{}/ns/net", holder.0.id())).unwrap();
    std::thread::scope(|scope| {
        let thread = scope.spawn(|| {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            work()
        });
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
