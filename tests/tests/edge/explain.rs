//! `explain` and the page on every role of the lab, held against whether a ping gets through.

use std::fs;

use serde_json::Value;
use stitch_tests::browser::Browser;
use stitch_tests::daemon::complaint;
use stitch_tests::edit::Edit;
use stitch_tests::http::get;
use stitch_tests::lab::{STATE, ask, command, lab, node};
use stitch_tests::namespace::contained;
use stitch_tests::{wait_for, wait_until};

const HOSTS: &str = "10.1.1.2 10.2.1.2";
const EDGES: &str = "10.0.0.1 10.0.0.2";
const BY_GW2: &str = "10.0.0.1 10.255.0.1 10.255.0.2 10.255.0.3 10.0.0.2";

/// Waits until a node's answer has this exit status and these words.
#[track_caller]
fn says(node: &str, ends: &str, status: i32, words: &str) -> String {
    wait_for(&format!("{node} to say {words:?} of {ends}"), || {
        let output = command(&format!("{node} explain {ends}")).output().unwrap();
        let text = String::from_utf8(output.stdout).unwrap();
        eprintln!("{text}");
        (output.status.code() == Some(status) && text.contains(words)).then_some(text)
    })
}

fn pings() -> bool {
    command("host1 ping -qn -c 1 -W 0.3 10.2.1.2").output().unwrap().status.success()
}

/// A ping must be lost, and counted by `node` under the reason that its explanation gives.
#[track_caller]
fn drops(node: &str, ends: &str, words: &str) {
    says(node, ends, 3, words);
    let json = command(&format!("{node} explain {ends} --json")).output().unwrap().stdout;
    let reason = serde_json::from_slice::<Value>(&json).unwrap()["drop_reason"].as_str().unwrap().to_owned();
    let count = || ask(&format!("{node} show counters"))["dropped"][&reason].as_u64();
    let before = count();
    assert!(!pings());
    wait_until(&reason, || count() > before);
}

/// Changes a node's config while `check` runs.
fn broken(node: &str, programs: &[&str], [old, new]: [&str; 2], check: impl FnOnce()) {
    let file = format!("{STATE}/{node}.toml");
    let load = |config: &str| {
        fs::write(&file, config).unwrap();
        programs.iter().for_each(|program| drop(lab(&format!("{node} {program} reload"))));
    };
    let sound = fs::read_to_string(&file).unwrap();
    load(&sound.swap(old, new));
    check();
    load(&sound);
    wait_until("the hosts to meet again", pings);
}

#[test]
fn every_role_of_the_lab_tells_why_a_ping_arrives_or_does_not() {
    contained(|| {
        lab("up");
        for name in ["edge1", "edge2", "gw1", "gw2", "gw3"] {
            // On a loaded machine the lab's own timers would take links away.
            let file = format!("{STATE}/{name}.toml");
            fs::write(&file, fs::read_to_string(&file).unwrap().after("[probes]", "multiplier = 12")).unwrap();
            lab(&format!("{name} fwd reload"));
        }
        let path = format!("Path:  {}\n", BY_GW2.replace(' ', " > "));
        let by_edge = says("edge1", HOSTS, 0, &path);
        let spi = ask("edge1 show tunnels")[0]["spi_out"].as_str().unwrap().to_owned();
        assert!(by_edge.contains(&format!("SPI {spi} out")), "{by_edge}");
        says("gw1", by_edge.rsplit_once("stitch-fwd explain ").unwrap().1, 0, &path);
        says("gw2", EDGES, 0, &path);
        says("gw3", EDGES, 0, "to edge 10.0.0.2 at 198.51.100.22:");
        says("edge2", HOSTS, 0, &format!("SPI {spi} in"));
        for ends in [HOSTS, EDGES, "edge1 edge2"] {
            says("rr", ends, 0, "edge2 is sent edge 10.0.0.1");
        }
        says("edge1", "lan localhost", 3, "not_routable");
        assert!(complaint(command("gw1 explain edge1 edge2").output().unwrap()).contains("only the reflector knows"));

        broken("gw2", &["fwd"], ["vni = 7", "vni = 7\nenabled = false"], || drops("gw2", EDGES, "acme is suspended"));
        broken("rr", &["bgp"], ["nodes = [\"10.0.0.2\"]", "nodes = [\"10.0.0.9\"]"], || {
            drops("edge1", HOSTS, "on the reflector, stitch-bgp explain 10.1.1.2 10.2.1.2");
            says("rr", HOSTS, 3, "the peer may not originate node 10.0.0.2");
        });
        broken("edge1", &["bgp"], ["route-targets = [\"65000:100\"]", "export-targets = [\"65000:100\"]"], || {
            drops("edge1", HOSTS, "no route to 10.2.1.2");
            says("rr", HOSTS, 3, "it has not asked for Route Target 65000:100");
        });
        broken("edge1", &["bgp"], ["route-target = \"65000:7\"", "route-target = \"65000:8\""], || {
            drops("edge1", HOSTS, "but next hop 10.0.0.2 is neither the ID of a known edge");
        });

        let page = "127.0.0.1:9643".parse().unwrap();
        let state = node("rr").enter(|| get(page, "/api/state").json());
        assert_eq!(state["map"]["edges"][1]["name"], "edge2");
        assert_eq!(state["map"]["gateways"][1]["links"].as_array().map(Vec::len), Some(2));
        node("edge1").enter(|| {
            let browser = Browser::open(page);
            browser.click("#map [data-edge='10.0.0.1'] .body");
            browser.click("#map [data-edge='10.0.0.2'] .body");
            browser.shows(&format!("#map [data-path='{BY_GW2}']"), "");
            browser.shows("#answer li", &spi);
            browser.shows("#tunnels td", &spi);
            browser.shows("#map .link:not(.down)[data-link='10.0.0.1 – 10.255.0.1']", " ms");
            browser.shows("#map .region", "REGION 2");

            lab("gw2 ip link set gw3 down");
            browser.shows("#map .link.down[data-link='10.255.0.2 – 10.255.0.3']", "");
            browser.shows("#map .tag.down", "✕ down");
            browser.shows("#map [data-path='10.0.0.1 10.255.0.1 10.255.0.3 10.0.0.2']", "");
            wait_until("the dear link to carry a ping", pings);
            assert_eq!(browser.complaints(), [Value::Null; 0]);

            lab("kill edge1 fwd");
            browser.shows("#alarm", "the forwarder does not answer");
            browser.shows("#answer .missing", "is stitch-fwd running?");
        });

        lab("kill rr bgp");
        lab("restart edge1 bgp");
        lab("start edge1 fwd");
        drops("edge1", HOSTS, "MISSING  session  the session with rr has");
        lab("kill edge1 bgp");
        says("edge1", HOSTS, 3, "stitch-bgp is not running");
    });
}
