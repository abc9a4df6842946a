//! Events, as rsyslog and a webhook's receiver get them, and the log as JSON.

use std::fs;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use stitch_tests::bgp::Peer;
use stitch_tests::daemon::{Daemon, Signal, complaint, program, stdout};
use stitch_tests::packet::{Auth, Packet, SubTlv};
use stitch_tests::server::Server;
use stitch_tests::{ip, wait_for, wait_until};

use crate::forwarding::BACKBONE;
use crate::lab::{Lab, isolated, sh};
use crate::node::{CONFIG, Edit, Node, assert_says, packet, packet_to};

/// A tenant's name, which tries to end a string, a parameter and an element.
const NAME: &str = r#"a"] [x@1 y="\ é"#;
const SECRETS: [&str; 3] = ["a0a0a0a0", "path-secret", "token-secret"];

/// It has no input but its two ports, and writes each message's fields as it has parsed them.
const RSYSLOG: &str = r#"
global(processInternalMessages="on")
module(load="imudp")
module(load="imtcp")
module(load="mmpstrucdata")
input(type="imudp" address="127.0.0.1" port="514" ruleset="events")
input(type="imtcp" address="127.0.0.1" port="601" ruleset="events")
template(name="fields" type="string" string="%$!%\n")
ruleset(name="events") {
    action(type="mmpstrucdata")
    set $!head = $protocol-version & " " & $syslogfacility-text & "." & $syslogseverity-text & " " & $hostname
        & " " & $app-name & " " & $procid & " " & $msgid & " " & $inputname;
    action(type="omfile" file="DIRECTORY/syslog.json" template="fields")
}
action(type="omfile" file="DIRECTORY/rsyslog.log")
"#;

fn listens(port: u16) {
    wait_until(&format!("port {port} to open"), || !sh(&format!("ss -Hnltu sport = {port}")).is_empty());
}

fn receiver(directory: &Path, port: u16, tls: &str) -> Server {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/programs/receiver.py");
    fs::copy(script, directory.join("receiver.py")).unwrap();
    let server = Server::start(directory, &format!("python3 receiver.py {port} {tls}"));
    listens(port);
    server
}

/// Every whole line, which must be JSON.
fn entries(text: &str) -> Vec<Value> {
    let whole = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    whole.map(|line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}"))).collect()
}

fn written(file: &Path) -> Vec<Value> {
    entries(&String::from_utf8_lossy(&fs::read(file).unwrap_or_default()))
}

fn posted(file: &Path) -> Vec<Value> {
    written(file).iter().flat_map(|request| request["body"]["events"].as_array().unwrap().clone()).collect()
}

/// Waits for an entry that has all the fields of `wanted`.
#[track_caller]
fn finds(all: impl Fn() -> Vec<Value>, wanted: &Value) -> Value {
    let fits = |entry: &Value| wanted.as_object().unwrap().iter().all(|(key, value)| entry[key] == *value);
    wait_for(&wanted.to_string(), || all().into_iter().find(fits))
}

fn forged(number: u32) -> Packet {
    Packet { auth: Auth::Packet(vec![0x66; 16], 8), ..packet_to("10.0.0.2").numbered(number) }
}

fn deliveries(daemon: &Daemon, receiver: &str, result: &str) -> u64 {
    daemon.metrics().sum_where("stitch_event_deliveries_total", &[("receiver", receiver), ("result", result)])
}

#[track_caller]
fn keeps_secrets(text: &str) {
    SECRETS.iter().for_each(|secret| assert!(!text.contains(secret), "{secret} is in:\n{text}"));
}

#[test]
fn each_kind_reaches_the_log_rsyslog_and_the_webhook_with_its_sender() {
    isolated(|| {
        let directory = tempfile::tempdir().unwrap();
        let path = |name: &str| directory.path().join(name);
        fs::write(path("rsyslog.conf"), RSYSLOG.replace("DIRECTORY", directory.path().to_str().unwrap())).unwrap();
        let _rsyslog =
            Server::start(directory.path(), &format!("rsyslogd -n -iNONE -f {}", path("rsyslog.conf").display()));
        let _receiver = receiver(directory.path(), 8080, "");
        [514, 601].into_iter().for_each(listens);

        let config = CONFIG.and(BACKBONE).replace("\"acme\"", &format!("'{NAME}'")).and(
            "[log]\nformat = 'json'\n[events]\ninterval = '100 ms'\nsyslog = '127.0.0.1'\n\
             webhook = 'http://127.0.0.1:8080/path-secret?a=b'\nwebhook-token = 'token-secret'",
        );
        let lab = Lab::start(&config.after("passive = true", "route-targets = ['65000:8']"));
        let (agent, mut peer) = lab.agent();
        lab.wire.forwards(&packet_to("10.0.0.2"));
        let unmet = Packet { sub_tlvs: vec![SubTlv::Exclude(2)], ..packet_to("10.0.0.20") };
        let expiring = Packet { ttl: 1, ..packet_to("10.0.0.20") };
        let packets = [forged(2), packet_to("10.0.0.2"), unmet, packet("203.0.113.77", "10.0.0.1")];
        lab.wire.pour(&lab.forwarder, packets.into_iter().chain((1..=3).map(|number| expiring.numbered(number))));
        peer.announce(7, ip("10.0.0.5"), "203.0.113.5:0".parse().unwrap());
        TcpStream::connect(agent.address("listen")).unwrap();

        let of_edge = |kind| json!({ "kind": kind, "sender": "10.0.0.1", "address": "198.51.100.1", "tenant": NAME });
        let of_stranger = |kind, address| json!({ "kind": kind, "sender": null, "address": address, "tenant": null });
        let of_peer = json!({ "kind": "route_refused", "sender": "127.0.0.2", "tenant": NAME });
        let cases = [
            (&lab.forwarder, of_edge("auth_failed"), 1),
            (&lab.forwarder, of_edge("replayed"), 1),
            (&lab.forwarder, of_edge("transit_policy"), 1),
            (&lab.forwarder, of_edge("ttl_expired"), 3),
            (&lab.forwarder, of_stranger("unknown_source", "203.0.113.77"), 1),
            (&agent, of_peer, 1),
            (&agent, of_stranger("connection_refused", "127.0.0.1"), 1),
        ];
        let parsed = || {
            let messages = written(&path("syslog.json")).into_iter();
            Vec::from_iter(messages.map(|message| {
                assert_eq!(message["rfc5424-sd"].as_object().unwrap().len(), 1, "{message}");
                let mut fields = message["rfc5424-sd"]["stitch@32473"].clone();
                fields["head"] = message["head"].clone();
                fields
            }))
        };
        for (daemon, wanted, count) in cases {
            let (event, message) = (finds(|| posted(&path("8080.json")), &wanted), finds(parsed, &wanted));
            let logged = finds(|| entries(&daemon.log()), &wanted);
            assert_eq!([&event["count"], &logged[event["unit"].as_str().unwrap()]], [count; 2]);
            assert_eq!((&message["count"], &message["detail"]), (&json!(count.to_string()), &event["detail"]));
            let (name, kind) =
                (if daemon.id() == agent.id() { "bgp" } else { "fwd" }, wanted["kind"].as_str().unwrap());
            assert_eq!(
                message["head"],
                format!("1 daemon.warning 10.255.0.1 stitch-{name} {} {kind} imudp", daemon.id())
            );
        }
        let detail = "VNI 7, Endpoint 10.0.0.2, SPI 0x00001000";
        assert_eq!(finds(parsed, &of_edge("auth_failed"))["detail"], detail);
        let request = written(&path("8080.json")).remove(0);
        assert_eq!(
            [&request["path"], &request["headers"]["Authorization"]],
            ["/path-secret?a=b", "Bearer token-secret"]
        );

        lab.reload(&config.swap("syslog = '127.0.0.1'", "syslog = 'tcp://127.0.0.1:601'\nsyslog-facility = 'local3'"));
        lab.drops(&forged(3), "auth_failed");
        let head = format!("1 local3.warning 10.255.0.1 stitch-fwd {} auth_failed imtcp", lab.forwarder.id());
        finds(parsed, &json!({ "head": head, "tenant": NAME }));

        let pages = [&lab.forwarder, &agent].map(|daemon| daemon.metrics().0);
        for page in &pages {
            assert_says(page, &[r#"{tenant="a\"] [x@1 y=\"\\ é"}"#]);
            fs::write(path("page"), page).unwrap();
            sh(&format!("promtool check metrics < {}", path("page").display()));
        }
        let usage = stdout(lab.forwarder.command(&["show", "usage", "--csv"]));
        let reports = json!([written(&path("syslog.json")), posted(&path("8080.json"))]).to_string();
        keeps_secrets(&[lab.forwarder.log(), agent.log(), pages.concat(), usage, reports].concat());
    });
}

#[test]
fn a_flood_from_many_sources_makes_few_events_that_add_up() {
    isolated(|| {
        let mut lab = Lab::start(&CONFIG.and("[log]\nformat = 'json'\n[events]\ninterval = '1 h'"));
        let stranger = |number: u32| packet(&Ipv4Addr::from(0x6440_0000 + number).to_string(), "10.0.0.1");
        lab.wire.pour(&lab.forwarder, (1..=1500).flat_map(|number| [stranger(number), forged(number)]));
        assert!(lab.forwarder.stop(Signal::TERM).success());

        // A first report, and one as it stops.
        for (kind, most) in [("unknown_source", 18), ("auth_failed", 2)] {
            let events =
                Vec::from_iter(entries(&lab.forwarder.log()).into_iter().filter(|entry| entry["kind"] == kind));
            assert!(events.len() <= most, "{events:?}");
            assert_eq!(events.iter().map(|event| event["packets"].as_u64().unwrap()).sum::<u64>(), 1500);
        }
    });
}

#[test]
fn receivers_that_are_deaf_dead_or_false_stall_nothing_and_their_losses_are_counted() {
    isolated(|| {
        let directory = tempfile::tempdir().unwrap();
        for arguments in ["ca --dir own", "ca --dir other", "issue --dir own localhost"] {
            let mut cert = Command::new(program("stitch-bgp"));
            stdout(cert.current_dir(&directory).arg("cert").args(arguments.split(' ')).output().unwrap());
        }
        let _receiver = receiver(directory.path(), 8443, "own/localhost.crt own/localhost.key");
        let deaf = TcpListener::bind("127.0.0.1:8444").unwrap();
        let config = |port: u16, ca: &str| {
            let ca = directory.path().join(ca).join("ca.crt");
            let webhook = format!("webhook = 'https://localhost:{port}/path-secret'\nwebhook-ca = {ca:?}");
            CONFIG.and(&format!("[events]\ninterval = '100 ms'\nsyslog = '127.0.0.1'\n{webhook}"))
        };
        let lab = Lab::start(&config(8444, "own"));
        lab.drops(&forged(1), "auth_failed");
        let call = deaf.accept().unwrap();
        lab.wire.forwards(&packet_to("10.0.0.2"));
        lab.drops(&packet_to("10.0.0.2"), "replayed");
        wait_until("the log to go on", || lab.forwarder.log().contains("alert: replayed"));

        // What waits goes to the new receiver, whose certificate is from another authority.
        lab.reload(&config(8443, "other"));
        drop((call, deaf));
        wait_until("the losses", || ["syslog", "webhook"].map(|it| deliveries(&lab.forwarder, it, "lost")) == [2; 2]);
        let losses = ["syslog: events are being lost: 127.0.0.1:514", "lost: localhost:8443: invalid peer certificate"];
        assert_says(&lab.forwarder.log(), &losses);

        lab.reload(&config(8443, "own"));
        lab.drops(&forged(2), "auth_failed");
        wait_until("a delivery", || deliveries(&lab.forwarder, "webhook", "delivered") == 1);
        let requests = written(&directory.path().join("8443.json"));
        assert_eq!(
            Vec::from_iter(requests.iter().map(|it| &it["body"]["text"])),
            ["stitch-fwd on 10.255.0.1: auth_failed (1)"]
        );
        keeps_secrets(&lab.forwarder.log());
    });
}

#[test]
fn a_reflector_reports_refused_routes_and_its_log_follows_a_reload() {
    isolated(|| {
        let config = "[node]\nrole = 'reflector'\nid = '10.255.0.100'\nrun-dir = 'run'\n";
        let config = config.and(&CONFIG[CONFIG.find("[bgp]").unwrap()..]);
        let node = Node::new(&config);
        let agent = node.agent();
        node.configure(&config.and("[log]\nformat = 'json'"));
        let before = agent.log();
        stdout(agent.command(&["reload"]));

        let mut peer = Peer::connect(ip("127.0.0.2"), agent.address("listen"));
        peer.announce(7, ip("10.0.0.5"), "203.0.113.5:0".parse().unwrap());
        let wanted = json!({ "level": "warn", "kind": "route_refused", "sender": "127.0.0.2", "routes": 1 });
        let event = finds(|| entries(&agent.log()[agent.log().find('{').unwrap()..]), &wanted);
        assert_says(event["detail"].as_str().unwrap(), &["node 10.0.0.5 port 1", "may not originate"]);
        assert_says(&before, &[" INFO listening on"]);
    });
}

#[test]
fn what_dpdk_says_and_the_last_error_are_json_too() {
    isolated(|| {
        let log = complaint(Node::new(&CONFIG.swap("wan0", "net_nonesuch0").and("[log]\nformat = 'json'")).run("run"));
        let log = entries(&log);
        assert!(log.iter().any(|entry| entry["source"] == "dpdk"), "{log:?}");
        assert_eq!(log.last().unwrap()["level"], "error");

        let unread = Node::new("[node").command("run").env("STITCH_LOG_FORMAT", "json").output().unwrap();
        assert_says(entries(&complaint(unread))[0]["message"].as_str().unwrap(), &["not valid TOML"]);
    });
}
