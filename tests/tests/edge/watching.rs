//! The alert rules and the dashboard against a Prometheus that scrapes the lab, and usage over a whole network.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::{fs, thread};

use serde_json::{Value, json};
use stitch_tests::daemon::stdout;
use stitch_tests::lab::{STATE, ask, lab, node};
use stitch_tests::metrics::Metrics;
use stitch_tests::namespace::{contained, isolated, sh};
use stitch_tests::server::Server;
use stitch_tests::{wait_for, wait_until};

use crate::capture::Capture;
use crate::flow::{BURST, PAYLOAD};
use crate::net::{Net, WAN};
use crate::node::Node;

const MONITORING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/monitoring");
const PROMETHEUS: &str = "127.0.0.1:9090";

fn shipped(name: &str) -> String {
    fs::read_to_string(format!("{MONITORING}/{name}")).unwrap()
}

#[test]
fn each_alert_is_tested_both_firing_and_quiet() {
    stdout(
        Command::new("promtool").args(["test", "rules", "alerts.test.yml"]).current_dir(MONITORING).output().unwrap(),
    );
    let (rules, tests) = (shipped("alerts.yml"), shipped("alerts.test.yml"));
    let alerts = Vec::from_iter(rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")));
    let cases = Vec::from_iter(tests.split("- name: ").skip(1));
    assert_eq!(Vec::from_iter(cases.iter().filter_map(|case| case.lines().next())), alerts);
    for (case, alert) in cases.iter().zip(alerts) {
        assert!(case.contains("instance=\"quiet\"") && case.contains(&format!("alertname=\"{alert}\"")), "{case}");
    }
}

/// The body of Prometheus's answer, once it gives one.
fn api(path: &str, name: &str, value: &str) -> Option<Value> {
    let encoded: String = value.bytes().map(|octet| format!("%{octet:02x}")).collect();
    let (mut stream, mut answer) = (TcpStream::connect(PROMETHEUS).ok()?, String::new());
    write!(stream, "GET /api/v1/{path}?{name}={encoded} HTTP/1.0\r\n\r\n").ok()?;
    stream.read_to_string(&mut answer).ok()?;
    let body: Value = serde_json::from_str(answer.split_once("\r\n\r\n")?.1).ok()?;
    assert_eq!(body["status"], "success", "{value}: {body}");
    Some(body["data"].clone())
}

/// The series that `query` gives, once it gives any.
fn data(query: &str) -> Vec<Value> {
    wait_for(query, || api("query", "query", query)?["result"].as_array().filter(|all| !all.is_empty()).cloned())
}

/// Turns on a program's metrics, and returns an address in this namespace that leads to them.
fn expose(name: &'static str, program: &str) -> SocketAddr {
    let (file, section) = (format!("{STATE}/{name}.toml"), if program == "fwd" { "[forwarder]\n" } else { "[bgp]\n" });
    let address = || ask(&format!("{name} {program} show status"))["metrics"].as_str().map(|it| it.parse().unwrap());
    let inner: SocketAddr = address().unwrap_or_else(|| {
        let config = fs::read_to_string(&file).unwrap();
        let config = if config.contains(section) { config } else { config + section };
        fs::write(&file, config.replace(section, &format!("{section}metrics = '127.0.0.1:0'\n"))).unwrap();
        lab(&format!("{name} {program} reload"));
        address().unwrap()
    });
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let outer = listener.local_addr().unwrap();
    let relay = move |near: TcpStream| {
        let far = TcpStream::connect(inner)?;
        let (mut from, mut to) = (near.try_clone()?, far.try_clone()?);
        thread::spawn(move || io::copy(&mut from, &mut to));
        io::copy(&mut &far, &mut &near).and_then(|_| near.shutdown(std::net::Shutdown::Both))
    };
    thread::spawn(move || node(name).enter(|| listener.incoming().for_each(|near| _ = near.and_then(relay))));
    outer
}

/// Each selector in `text`, such as `stitch_tunnels{state="down"}`.
fn selectors(text: &str) -> impl Iterator<Item = &str> {
    text.match_indices("stitch_").map(|(at, _)| {
        let name = text[at..].find(|c: char| !(c.is_ascii_lowercase() || c == '_')).unwrap_or(text.len() - at);
        let labels = text[at + name..].strip_prefix('{').and_then(|rest| Some(rest.find('}')? + 2));
        &text[at..at + name + labels.unwrap_or(0)]
    })
}

#[test]
fn prometheus_scrapes_the_lab_and_answers_every_rule_and_panel() {
    contained(|| {
        lab("up");
        // On a loaded machine the lab's own timers would take links away.
        sh(&format!("sed -i '/^.probes.$/a multiplier = 20' {STATE}/*.toml"));
        let forwarders = ["edge1", "edge2", "gw1", "gw2", "gw3"].map(|name| expose(name, "fwd"));
        let agents = ["edge1", "edge2", "gw1", "gw2", "gw3", "rr"].map(|name| expose(name, "bgp"));
        let directory = tempfile::tempdir().unwrap();
        let job = |name, targets: &[_]| json!({ "job_name": name, "static_configs": [{ "targets": targets }] });
        let config = json!({
            "global": { "scrape_interval": "1s", "evaluation_interval": "1s" },
            "rule_files": [format!("{MONITORING}/alerts.yml")],
            "scrape_configs": [job("stitch-fwd", &forwarders), job("stitch-bgp", &agents)],
        });
        fs::write(directory.path().join("prometheus.yml"), config.to_string()).unwrap();
        let options =
            format!("--config.file=prometheus.yml --storage.tsdb.path=data --web.listen-address={PROMETHEUS}");
        let _prometheus = Server::start(directory.path(), &format!("prometheus {options}"));

        for &address in forwarders.iter().chain(&agents) {
            let page = directory.path().join("page");
            fs::write(&page, Metrics::scrape(address).0).unwrap();
            sh(&format!("promtool check metrics < {}", page.display()));
        }
        data("sum(up) == 11");
        let rules = shipped("alerts.yml");
        BTreeSet::from_iter(selectors(&rules)).into_iter().for_each(|selector| drop(data(selector)));

        node("host1").sh("ping -c 1 -w 90 10.2.1.2");
        // The panel of drops shows only those that happen.
        let stray = || node("rr").enter(|| std::net::UdpSocket::bind("0.0.0.0:0")?.send_to(b"stray", "192.0.2.1:6081"));
        let dashboard: Value = serde_json::from_str(&shipped("dashboard.json")).unwrap();
        let targets = dashboard["panels"].as_array().unwrap().iter().filter_map(|panel| panel["targets"].as_array());
        for target in targets.flatten() {
            stray().unwrap();
            let query = target["expr"].as_str().unwrap().replace("$instance", ".*").replace("$__rate_interval", "1m");
            let series = data(&query);
            let legend = target["legendFormat"].as_str().unwrap_or_default();
            for label in legend.split("{{").skip(1).map(|rest| rest.split_once("}}").unwrap().0) {
                assert!(series.iter().all(|it| it["metric"][label].is_string()), "{query} has no label {label}");
            }
        }
        assert_eq!(dashboard["templating"]["list"][1]["query"], "label_values(stitch_events_total, instance)");
        assert_eq!(
            api("label/instance/values", "match[]", "stitch_events_total").unwrap().as_array().unwrap().len(),
            11
        );

        // A real fault raises a real alert.
        sh(&format!("echo nonsense >> {STATE}/gw2.toml"));
        assert!(!stitch_tests::lab::command("gw2 fwd reload").output().unwrap().status.success());
        let alert = data(r#"ALERTS{alertname="StitchReloadRejected", alertstate="firing"}"#);
        assert_eq!(Vec::from_iter(alert.iter().map(|it| &it["metric"]["instance"])), [&json!(forwarders[3])]);
    });
}

fn total(node: &Node, field: &str) -> u64 {
    node.rows("usage").iter().map(|row| row[field].as_u64().unwrap()).sum()
}

#[test]
fn over_three_gateways_and_a_rekey_each_packet_is_sent_once_and_received_once() {
    isolated(|| {
        let net = Net::new();
        let mut gateways =
            [net.gateway(1, &[(3, 10)]), net.gateway(3, &[(1, 10), (2, 10)]), net.gateway(2, &[(3, 10)])];
        gateways.iter_mut().for_each(Node::start);
        let mut sites = net.pair(|site| site.only_through(site.number));
        let [one, two] = &sites;
        one.meets(two);
        let mut flow = one.flow_to(two);
        let counts = || [total(one, "sent_bytes"), total(two, "received_bytes"), total(one, "sent_packets")];
        let before = counts();
        let capture = Capture::on(&net.here, "net2");
        flow.carries();
        stdout(one.forwarder().command(&["rekey"]));
        let mut bursts = 1;
        wait_until("another SA to be used", || {
            flow.carries();
            bursts += 1;
            BTreeSet::from_iter(capture.data().iter().map(|packet| packet.spi())).len() > 1
        });

        // An edge counts its clients' IP packets.
        let (packets, size) = (bursts * u64::from(BURST), 20 + 8 + PAYLOAD as u64);
        assert_eq!(counts(), [before[0] + packets * size, before[1] + packets * size, before[2] + packets]);
        one.shows("usage", json!({ "vpn": "corp", "edge": "10.0.0.2" }));

        // Gateways count the edges' probes too, which go on for as long as the edges do.
        sites.iter_mut().for_each(|site| site.kill(crate::node::FORWARDER));
        let sums =
            || ["sent_bytes", "received_bytes", "transit_bytes"].map(|it| gateways.each_ref().map(|g| total(g, it)));
        let [sent, received, transit] =
            wait_for("the last probes to arrive", || Some(sums()).filter(|it| *it == sums()));
        assert!(sent[0] > packets * size, "{sent:?}");
        assert_eq!([sent[1], received[1], transit[0], transit[2]], [0; 4]);
        assert!(
            received[2] > packets * size && received[2] <= sent[0] && received[0] <= sent[2],
            "{sent:?} {received:?}"
        );
        assert!((received[0] + received[2]..=sent[0] + sent[2]).contains(&transit[1]), "{transit:?}");
    });
}

#[test]
fn an_edge_names_the_peer_whose_packets_are_replayed_or_altered() {
    isolated(|| {
        let net = Net::new();
        let [one, two] = net.pair(|site| site.set(WAN, "accept = 'esp'"));
        one.meets(&two);
        let mut flow = one.flow_to(&two);
        let capture = Capture::on(&net.here, "net2");
        flow.carries();
        let frames = capture.frames().into_iter();
        let mut frame = frames.filter(|frame| frame.len() > PAYLOAD).min_by_key(Vec::len).unwrap();
        capture.send(&frame);
        // The sequence number, far ahead.
        frame[14 + 20 + 5] ^= 1;
        capture.send(&frame);
        for kind in ["replayed", "decrypt_failed"] {
            let find = || {
                two.forwarder().log().lines().find(|line| line.contains(&format!("alert: {kind}"))).map(String::from)
            };
            let line = wait_for(kind, find);
            assert!(line.contains(&format!("packets=1 sender=\"10.0.0.1\" address={}", net.address(1, 2))), "{line}");
        }
    });
}
