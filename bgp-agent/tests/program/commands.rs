//! What an operator sees.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::json;
use stitch_bgp::wire::tunnel::*;
use stitch_bgp::wire::*;

use crate::rig::*;

#[tokio::test]
async fn check_and_run_name_what_is_wrong() {
    assert!(Agent::configured(CONFIG).text(&["check"]).ends_with("node.toml: ok\n"));
    let (without_bgp, _) = CONFIG.split_once("[bgp]").unwrap();
    assert!(Agent::configured(without_bgp).error(&["check"]).contains("node.toml: there is no [bgp] section"));

    let running = Agent::start(CONFIG).await;
    assert!(running.error(&["run"]).contains("another stitch-bgp is running"));
    let same_port = CONFIG.replace("listen = \"127.0.0.1:0", &format!("listen = \"{}", running.address("listen")));
    assert!(Agent::configured(&same_port).error(&["run"]).contains("cannot listen for BGP on 127.0.0.1:"));
}

#[test]
fn check_refuses_more_neighbours_than_an_update_holds() {
    let config = |neighbours: u32| {
        let gateway =
            |n| format!("[[gateway]]\nid = 'fd00::{n}'\naddress = '2001:db8::{n}'\nauth = {{ mode = 'none' }}\n");
        CONFIG.replace("[bgp]", "[bgp]\nbackbone-route-target = '65000:1'")
            + &(1..=neighbours).map(gateway).collect::<String>()
    };
    Agent::configured(&config(170)).text(&["check"]);
    assert!(Agent::configured(&config(171)).error(&["check"]).contains("only 170 neighbours"));
}

#[tokio::test]
async fn routes_are_shown_with_every_sub_tlv() {
    let agent = Agent::start(CONFIG).await;
    let underlay = Underlay { connection: ConnectionType::LTE, port: PortType(9), gigabits: 1 };
    let sub_tlvs = vec![
        SubTlv::ExtendedPort(ExtendedPort {
            nat: NatType::FULL_CONE,
            public: Some("198.51.100.1:40001".parse().unwrap()),
            nested: vec![SubTlv::Underlay(underlay)],
            ..ExtendedPort::new("192.168.1.2:6081".parse().unwrap())
        }),
        SubTlv::Nonce(Nonce { initial_contact: true, rekey_counter: 1, sa_id: 5, nonce: vec![0xaa; 4] }),
        SubTlv::AssociatedGateway(AssociatedGateway { priority: 200, gateway: [10, 255, 0, 1].into() }),
        SubTlv::Opaque(OpaqueSubTlv { code: 200, value: vec![0xbe, 0xef] }),
    ];
    let mut peer = Peer::establish(&agent, 2).await;
    peer.send(Message::Update(Announcement::sdwan(nlri(1), "65000:7".parse().unwrap(), sub_tlvs).unwrap().into()))
        .await;
    eventually("the route", || agent.show("status")["routes"] == 1).await;

    let table = agent.text(&["show", "routes"]);
    for line in [
        "node 10.0.0.1 port 1 color 100  127.0.0.2  best    next-hop=10.0.0.1 origin=igp local-pref=100",
        "extended-port nat=full-cone encapsulation=none transport-network=0 routing-domain=0 local=192.168.1.2:6081",
        "public=198.51.100.1:40001 nested=[underlay connection=lte port=9 gigabits=1]",
        "nonce initial-contact rekey-counter=1 sa-id=5 nonce=aaaaaaaa",
        "associated-gateway priority=200 gateway=10.255.0.1",
        "opaque code=200 length=2 value=beef",
    ] {
        assert!(table.contains(line), "{table}");
    }
    let route = &agent.show("routes")[0];
    assert_eq!(route["route_targets"], json!(["65000:7"]));
    assert_eq!(
        route["attributes"]["tunnels"][0]["sub_tlvs"][2],
        json!({"type": "associated-gateway", "priority": 200, "gateway": "10.255.0.1"})
    );
    assert!(agent.text(&["show", "edges"]).contains("acme    10.0.0.1  198.51.100.1:40001 geneve  10.255.0.1"));
}

#[tokio::test]
async fn the_metrics_pass_promtool_and_are_all_documented() {
    let edge = "node = { role = 'edge', id = '10.0.0.1', route-target = '65000:7', run-dir = 'RUN_DIR' }
        vpn = [{ name = 'red', id = 1 }]";
    let (manual, of_edge) = (include_str!("../../../docs/bgp.md"), include_str!("../../../docs/edge-bgp.md"));
    check_metrics(CONFIG, manual).await;
    check_metrics(&format!("{edge}\n{}", &CONFIG[CONFIG.find("[bgp]").unwrap()..]), &[manual, of_edge].concat()).await;
}

async fn check_metrics(config: &str, manual: &str) {
    let agent = Agent::start(config).await;
    let mut peer = Peer::dial(&agent, 2).await;
    peer.handshake(Open::new(65000, [10, 9, 9, 2].into(), 0, &Family::SDWAN)).await;
    eventually("the session to count", || agent.scrape().contains("stitch_bgp_family_routes")).await;
    let page = agent.scrape();
    let mut promtool = Command::new("promtool")
        .args(["check", "metrics"])
        .stdin(Stdio::piped())
        .spawn()
        .expect("promtool, from the package prometheus");
    promtool.stdin.take().unwrap().write_all(page.as_bytes()).unwrap();
    assert!(promtool.wait().unwrap().success());

    let names: Vec<_> = page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    assert_eq!(names.len(), manual.lines().filter(|line| line.starts_with("| `stitch_")).count());
    assert!(names.iter().all(|name| manual.contains(&format!("| `{name}` |"))), "{names:?}");
}
