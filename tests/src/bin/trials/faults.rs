//! Breaks the lab in one way after another under a steady stream, and holds the loss against a limit.
//!
//! Each fault gets a new lab, since a path that has failed before is damped. The waits here are how long a fault lasts
//! or is watched, and so part of the measurement.

use std::net::UdpSocket;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use serde_json::Value;
use stitch_tests::edit::Edit;
use stitch_tests::lab::{STATE, ask, forwarded, lab, node};
use stitch_tests::wait_until;

use crate::stream::Stream;
use crate::{EDGES, GATEWAYS, falls, forwarders, in_a_new_lab, reconfigure, settle};

/// How long a killed program stays away: longer than BFD takes to notice.
const AWAY: Duration = Duration::from_secs(2);
/// How long the stream goes on past the limit, so that loss which has not ended fails.
const WATCH: Duration = Duration::from_secs(3);

/// What is held against the limit.
enum Measure {
    /// All that is lost.
    Loss,
    /// For how long after this moment anything is lost.
    Since(Instant),
}

struct Fault {
    name: String,
    limit: Duration,
    /// Runs before the stream starts.
    prepare: fn(),
    cause: Box<dyn Fn() -> Measure>,
}

fn faults() -> Vec<Fault> {
    let mut faults = Vec::new();
    let mut add = |name: &str, millis, prepare: fn(), cause: Box<dyn Fn() -> Measure>| {
        faults.push(Fault { name: name.into(), limit: Duration::from_millis(millis), prepare, cause });
    };
    let (as_it_is, script): (fn(), _) = (|| (), |words: &'static str| lossy(move || _ = lab(words)));
    for (timers, limit, prepare) in [("the lab's timers", 1000, as_it_is), ("50 ms timers", 300, quick_timers)] {
        add(&format!("kill gw2's forwarder, {timers}"), limit, prepare, script("kill gw2 fwd"));
        add(&format!("cut the link from gw2 to gw3, {timers}"), limit, prepare, script("gw2 ip link set gw3 down"));
    }
    for name in ["rr"].into_iter().chain(forwarders()) {
        add(&format!("kill and restart {name}'s agent"), 0, as_it_is, lossy(move || restart_agent(name)));
    }
    add("reload every node", 0, as_it_is, lossy(reload));
    add("change every certificate", 0, as_it_is, lossy(change_certificates));
    add("rotate derived HMAC keys", 0, as_it_is, lossy(|| rekey(&GATEWAYS)));
    add("rotate a configured HMAC key", 0, configure_hmac_key, lossy(rotate_hmac_key));
    add("rekey both edges", 0, as_it_is, lossy(|| rekey(&EDGES)));
    add("drain, stop and restart gw2", 0, as_it_is, lossy(drain));
    for name in ["edge1", "edge2", "gw1", "gw3"] {
        add(&format!("kill and restart {name}'s forwarder"), 3000, as_it_is, Box::new(move || restart_forwarder(name)));
    }
    add("change the NAT's mapping", 3000, as_it_is, Box::new(change_mapping));
    add("lose 10% on the preferred path", 5000, prefer_a_direct_path, Box::new(lose_a_tenth));
    faults
}

fn lossy(cause: impl Fn() + 'static) -> Box<dyn Fn() -> Measure> {
    Box::new(move || {
        cause();
        Measure::Loss
    })
}

/// Runs the faults whose names have all of `words`.
pub fn run(words: &[&str]) -> Result<(), String> {
    let is_wanted = |name: &str| words.iter().all(|word| name.contains(word));
    let mut verdicts = Vec::new();
    println!("{:<50}{:>10}{:>14}{:>10}", "Fault", "Lost", "Loss ends", "Limit");
    for fault in faults().iter().filter(|fault| is_wanted(&fault.name)) {
        verdicts.push(in_a_new_lab(|| measure(fault)));
    }
    if is_wanted("flood") {
        verdicts.push(in_a_new_lab(flood));
    }
    match verdicts.iter().filter(|&&passed| !passed).count() {
        _ if verdicts.is_empty() => Err(format!("no fault's name has {words:?}")),
        0 => Ok(()),
        failed => Err(format!("{failed} of {} failed", verdicts.len())),
    }
}

fn measure(fault: &Fault) -> bool {
    (fault.prepare)();
    settle();
    let stream = Stream::start();
    sleep(Duration::from_secs(1));
    let measure = (fault.cause)();
    sleep(fault.limit + WATCH);
    let losses = stream.finish();

    let ms = |time: Duration| format!("{} ms", time.as_millis());
    let (figure, ends) = match measure {
        Measure::Loss => (losses.total(), "-".into()),
        Measure::Since(moment) => (losses.until(moment), ms(losses.until(moment))),
    };
    let passed = figure <= fault.limit;
    println!("{:<50}{:>10}{ends:>14}{:>10}  {}", fault.name, ms(losses.total()), ms(fault.limit), verdict(passed));
    passed
}

fn verdict(passed: bool) -> &'static str {
    if passed { "ok" } else { "FAILED" }
}

fn quick_timers() {
    forwarders().for_each(|name| reconfigure(name, |config| config.swap("\"150 ms\"", "\"50 ms\"")));
    wait_until("the new timers", || {
        GATEWAYS.iter().all(|name| {
            ask(&format!("{name} show bfd")).as_array().unwrap().iter().all(|row| row["detection_ms"] == 150)
        })
    });
}

fn restart_agent(name: &str) {
    lab(&format!("kill {name} bgp"));
    sleep(AWAY);
    lab(&format!("start {name} bgp"));
    // A sweep of what has not come back is the last thing that could lose packets.
    wait_until("the agent to converge", || ask(&format!("{name} bgp show status"))["converged"] == true);
    settle();
}

/// The moment is that of the command, so the time that the forwarder takes to start counts too.
fn restart_forwarder(name: &str) -> Measure {
    lab(&format!("kill {name} fwd"));
    sleep(AWAY);
    let back = Instant::now();
    lab(&format!("start {name} fwd"));
    Measure::Since(back)
}

/// Each file changes in a way that the stream has nothing to do with.
fn reload() {
    EDGES.iter().for_each(|name| reconfigure(name, |config| config.and("[[policy]]\nname = 'voice'\ndscp = 'ef'")));
    let tenant = "[[tenant]]\nname = 'globex'\nvni = 8\nroute-target = '65000:8'";
    GATEWAYS.iter().for_each(|name| reconfigure(name, |config| config.and(tenant)));
    reconfigure("rr", |config| config.and("[[bgp.peer]]\nname = 'edge3'\ngroup = 'acme'\nnodes = '10.0.0.3'"));
}

/// Sessions outlast that, so the reflector is then restarted to put the new ones to use.
fn change_certificates() {
    let names = Vec::from_iter(forwarders());
    lab(&format!("rr {STATE}/bin/stitch-bgp cert issue --dir {STATE}/pki --replace rr {}", names.join(" ")));
    names.iter().chain(&["rr"]).for_each(|name| reconfigure(name, str::to_owned));
    restart_agent("rr");
}

fn rekey(names: &[&str]) {
    for _ in 0..3 {
        names.iter().for_each(|name| _ = lab(&format!("{name} fwd rekey")));
        sleep(AWAY);
    }
}

/// Sets the `auth` of the link between gw1 and gw2 at both ends, to these keys.
fn set_hmac_keys(key: &str, accepted: &str) {
    let (key, accepted) = (key.repeat(32), accepted.repeat(32));
    let auth = format!("auth = {{ mode = 'packet', key = '{key}', accept-key = '{accepted}' }}\nbfd = true");
    for (name, neighbor) in [("gw1", "\"203.0.113.2\""), ("gw2", "\"203.0.113.1\"")] {
        reconfigure(name, |config| {
            let kept = config.lines().filter(|line| !line.starts_with("auth =") && !line.starts_with("bfd ="));
            Vec::from_iter(kept).join("\n").after(neighbor, &auth)
        });
    }
}

fn configure_hmac_key() {
    set_hmac_keys("a", "a");
    sleep(AWAY);
}

fn rotate_hmac_key() {
    for (key, accepted) in [("a", "b"), ("b", "a"), ("b", "b")] {
        set_hmac_keys(key, accepted);
    }
}

fn drain() {
    lab("gw2 fwd drain");
    wait_until("gw2 to be quiet", || {
        let before = forwarded("gw2");
        sleep(Duration::from_millis(200));
        forwarded("gw2") == before
    });
    lab("stop gw2 fwd");
    sleep(AWAY);
    lab("start gw2 fwd");
    wait_until("the stream to come back to gw2", || forwarded("gw2") > 1000);
}

fn change_mapping() -> Measure {
    let moment = Instant::now();
    node("nat").sh("nft insert rule router postrouting oifname outside meta l4proto udp masquerade to :20000-29999
        conntrack --delete --proto udp");
    Measure::Since(moment)
}

/// The reflector's host routes between west and east, which gives the edges a direct path.
fn prefer_a_direct_path() {
    node("rr").sh("echo 1 > /proc/sys/net/ipv4/ip_forward");
    lab("nat ip route add 192.0.2.0/24 via 198.51.100.100");
    let policy = "[[policy]]\nname = 'near'\npath = ['direct', 'backbone']";
    reconfigure("edge1", |config| config.and("[[route]]\nprefix = '0.0.0.0/0'\nvia = '192.0.2.100'").and(policy));
    reconfigure("edge2", |config| config.swap("routing-domain = 2", "routing-domain = 1").and(policy));
    wait_until("the direct path to be taken", || {
        EDGES.iter().all(|name| {
            let paths = ask(&format!("{name} show paths"));
            let is_taken = |path: &&Value| path["policies"].to_string().contains("near");
            paths
                .as_array()
                .unwrap()
                .iter()
                .find(is_taken)
                .is_some_and(|it| it["kind"] == "direct" && it["state"] == "up")
        })
    });
}

/// In one direction only, which is the harder to notice.
fn lose_a_tenth() -> Measure {
    let moment = Instant::now();
    node("rr").sh("nft 'add table lossy; add chain lossy forward { type filter hook forward priority 0; }
        add rule lossy forward iifname west numgen random mod 10 0 counter drop'");
    wait_until("a packet to be dropped", || !node("rr").sh("nft list table lossy").contains("packets 0 "));
    Measure::Since(moment)
}

/// Both hosts send all that they can. That must be more than gets through, and no link or path may go down.
fn flood() -> bool {
    let falls = || forwarders().map(falls).sum::<u64>();
    let (before, through, end) = (falls(), forwarded("gw2"), Instant::now() + Duration::from_secs(15));
    let pour = |from: &str, to: &str, sink: &str| {
        let _sink = node(to).enter(|| UdpSocket::bind(sink).unwrap());
        let socket = node(from).enter(|| UdpSocket::bind("0.0.0.0:0").unwrap());
        socket.connect(sink).unwrap();
        (0..).take_while(|_| Instant::now() < end).filter(|_| socket.send(&[0; 1200]).is_ok()).count() as u64
    };
    let sent = thread::scope(|scope| {
        let west = scope.spawn(|| pour("host2", "host1", "10.1.1.2:9"));
        pour("host1", "host2", "10.2.1.2:9") + west.join().unwrap()
    });
    sleep(AWAY);
    let (falls, percent) = (falls() - before, 100 * (forwarded("gw2") - through) / sent);
    let passed = falls == 0 && percent < 90;
    println!(
        "\nA flood of {sent} packets in 15 s, of which {percent}% got as far as gw2: {falls} falls  {}",
        verdict(passed)
    );
    passed
}
