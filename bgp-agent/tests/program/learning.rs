//! From UPDATEs to the ring.

use serde_json::json;
use stitch_bgp::wire::tunnel::{AssociatedGateway, SubTlv};
use stitch_bgp::wire::*;
use stitch_shared::state::{Change, Event, Key};

use crate::rig::*;

#[tokio::test]
async fn an_edge_is_learned_moved_and_withdrawn() {
    let agent = Agent::start(CONFIG).await;
    let (mut peer, mut forwarder) = (Peer::establish(&agent, 2).await, Forwarder::connect(&agent).await);
    peer.send(announce(7, 1, "198.51.100.1:6081")).await;
    forwarder.until_at(key(7, 1), &["198.51.100.1:6081 geneve"]).await;
    let typed = Dialect { nlri: NlriForm::Typed, ..Dialect::default() };
    peer.send_octets(&announce(7, 1, "[2001:db8::1]:4500").to_vec(typed).unwrap()).await;
    forwarder.until_at(key(7, 1), &["[2001:db8::1]:4500 esp-udp"]).await;
    peer.send(withdraw(1)).await;
    assert_eq!(forwarder.next().await, [Change::Remove(key(7, 1))]);
}

#[tokio::test]
async fn the_changes_of_one_update_are_one_batch() {
    let agent = Agent::start(CONFIG).await;
    let (mut peer, mut forwarder) = (Peer::establish(&agent, 2).await, Forwarder::connect(&agent).await);
    let ipv6 = |n: u16| SdWanNlri::new([0xfd00, 0, 0, 0, 0, 0, 0, n].into(), 0, 1).into();
    peer.send(Message::Update(
        Announcement { nlri: (1..=100).map(ipv6).collect(), ..port(7, 1, "198.51.100.1:0") }.into(),
    ))
    .await;
    assert_eq!(forwarder.next().await.len(), 100);
}

#[tokio::test]
async fn a_lost_session_falls_back_to_the_other_and_then_withdraws() {
    let agent = Agent::start(CONFIG).await;
    let (mut first, mut second) = (Peer::establish(&agent, 2).await, Peer::establish(&agent, 3).await);
    let mut forwarder = Forwarder::connect(&agent).await;
    second.send(announce(7, 1, "198.51.100.3:0")).await;
    forwarder.until_at(key(7, 1), &["198.51.100.3 esp"]).await;
    first.send(announce(7, 1, "198.51.100.2:0")).await;
    forwarder.until_at(key(7, 1), &["198.51.100.2 esp"]).await;
    let routes = agent.show("routes");
    assert_eq!([&routes[0]["status"], &routes[1]["status"]], ["best", "standby"]);

    let backup = std::net::Ipv4Addr::new(198, 51, 100, 3);
    drop(first);
    assert!(matches!(&forwarder.next().await[..], [Change::Edge(edge)] if edge.locators[0].address == backup));
    second.send(Message::Notification(ErrorCode::SHUTDOWN.into())).await;
    assert_eq!(forwarder.next().await, [Change::Remove(key(7, 1))]);
}

#[tokio::test]
async fn refusals_are_shown_counted_and_logged_at_a_limited_rate() {
    let agent = Agent::start(CONFIG).await;
    let (mut peer, mut forwarder) = (Peer::establish(&agent, 2).await, Forwarder::connect(&agent).await);
    peer.send(announce(7, 1, "198.51.100.1:0")).await;
    peer.send(announce(8, 2, "198.51.100.1:6081")).await;
    forwarder.until_at(key(8, 2), &[]).await;
    let refusal = "refused 198.51.100.1:6081 geneve: held by edge 10.0.0.1 in VNI 7";
    assert!(agent.text(&["show", "edges"]).contains(refusal) && agent.log().contains(refusal));
    assert_eq!(agent.metric(r#"stitch_bgp_refused_claims_total{reason="held_by_edge"}"#), 1);

    for n in 100..1100 {
        peer.send(announce(9, n, "198.51.100.9:0")).await;
    }
    peer.send(withdraw(1)).await;
    forwarder.until_at(key(8, 2), &["198.51.100.1:6081 geneve"]).await;
    assert_eq!(agent.show("edges")[0]["refused"], json!([]));
    assert_eq!(agent.metric(r#"stitch_bgp_rejected_routes_total{peer="127.0.0.2",reason="no_tenant"}"#), 1000);
    assert!((1..500).contains(&agent.log().matches("no Route Target names a tenant").count()));
}

#[tokio::test]
async fn what_the_forwarder_or_the_config_overrules_is_shown() {
    let agent =
        Agent::start(&format!("{CONFIG}[[edge]]\nid = '10.0.0.1'\ntenant = 'acme'\naddress = '198.51.100.9'")).await;
    let (mut peer, mut forwarder) = (Peer::establish(&agent, 2).await, Forwarder::connect(&agent).await);
    peer.send(announce(7, 1, "198.51.100.1:0")).await;
    forwarder.until_at(key(7, 1), &["198.51.100.1 esp"]).await;
    assert_eq!(agent.show("edges")[0]["located_by_config"], true);

    forwarder.events.send(&Event::Refused { key: key(7, 1), reason: "no key".into() }).await.unwrap();
    eventually("the refusal", || agent.show("edges")[0]["forwarder_refused"] == "no key").await;
    assert_eq!(agent.metric("stitch_ring_refused_total"), 1);
    assert!(agent.log().contains("the forwarder refused it: no key"));
    peer.send(announce(7, 1, "198.51.100.2:0")).await;
    forwarder.next().await;
    assert!(agent.show("edges")[0]["forwarder_refused"].is_null());
}

#[tokio::test]
async fn a_forwarder_that_stops_reading_gets_the_last_word_and_delays_nobody() {
    const EDGES: u32 = 250;
    const ROUNDS: u16 = 200;
    let agent = Agent::start(CONFIG).await;
    let mut peer = Peer::establish(&agent, 2).await;
    let (mut stuck, mut reading) = (Forwarder::connect(&agent).await, Forwarder::connect(&agent).await);

    // Sixteen IPv6 gateways make each change large, so that the rounds are several times what the ring holds.
    let target = "65000:7".parse().unwrap();
    for round in 0..ROUNDS {
        let gateway = |n| {
            SubTlv::AssociatedGateway(AssociatedGateway { priority: 1, gateway: [round, 0, 0, 0, 0, 0, 1, n].into() })
        };
        let route = Announcement::sdwan(nlri(0), target, (0..16).map(gateway).collect()).unwrap();
        peer.send(Message::Update(Announcement { nlri: (0..EDGES).map(|n| nlri(n).into()).collect(), ..route }.into()))
            .await;
        let mut changes = 0;
        while changes < EDGES as usize {
            changes += reading.next().await.len();
        }
    }
    assert!((1..=EDGES.into()).contains(&agent.metric("stitch_ring_backlog_changes")));
    assert!(agent.metric("stitch_ring_depth_bytes") > stitch_shared::ring::CAPACITY as u64 / 2);
    stuck.until(|stuck| stuck.table == reading.table).await;
    eventually("an empty ring", || agent.metric("stitch_ring_depth_bytes") == 0).await;
}

#[tokio::test]
async fn a_late_forwarder_gets_a_large_table_whole() {
    const EDGES: u32 = 20_000;
    let agent = Agent::start(CONFIG).await;
    let mut peer = Peer::establish(&agent, 2).await;
    for n in 1..=EDGES {
        peer.send(announce(7 + n % 2, n, &format!("198.51.100.1:{n}"))).await;
    }
    eventually("every edge", || agent.show("status")["edges"] == EDGES).await;
    let mut forwarder = Forwarder::connect(&agent).await;
    assert_eq!(forwarder.table.len(), EDGES as usize);
    assert_eq!(agent.metric(r#"stitch_bgp_edges{tenant="acme"}"#), u64::from(EDGES / 2));
    drop(peer);
    forwarder.until(|forwarder| forwarder.table.is_empty()).await;
}

#[tokio::test]
async fn two_gateways_learn_each_other() {
    let config = |this: u8, other: u8, asn: u32, peer: &str| {
        format!(
            r#"
            node = {{ role = "gateway", id = "10.255.0.{this}", region = {this}, run-dir = "RUN_DIR" }}
            port = [{{ name = "wan", device = "eth0", addresses = ["203.0.113.{this}/24", "2001:db8::{this}/64"] }}]
            [[gateway]]
            id = "10.255.0.{other}"
            address = "203.0.113.{other}"
            cost = {this}0
            auth = {{ mode = "none" }}
            [bgp]
            asn = {asn}
            listen = "127.0.0.1:0"
            backbone-route-target = "65000:1"
            peer = [{{ address = "127.0.0.1", route-targets = ["65000:1"], {peer} }}]
            "#
        )
    };
    let one = Agent::start(&config(1, 2, 65001, "asn = 4200000002, passive = true")).await;
    let to_one = format!("asn = 65001, nlri = 'typed', port = {}", one.address("listen").port());
    let two = Agent::start(&config(2, 1, 4_200_000_002, &to_one)).await;

    for (agent, this, other) in [(&one, 1, 2), (&two, 2, 1)] {
        let mut forwarder = Forwarder::connect(agent).await;
        forwarder.until(Forwarder::swept).await;
        assert!(forwarder.table.contains_key(&Key::Gateway([10, 255, 0, other].into())));
        let expected = json!([{
            "id": format!("10.255.0.{other}"),
            "region": other,
            "addresses": [format!("203.0.113.{other}"), format!("2001:db8::{other}")],
            "links": [{ "to": format!("10.255.0.{this}"), "cost": other * 10 }],
            "draining": false,
            "rekey_counter": null,
            "refused": [],
            "forwarder_refused": null,
        }]);
        assert_eq!(agent.show("gateways"), expected);
    }

    two.reload(
        &config(2, 1, 4_200_000_002, &to_one).replace("region = 2", "region = 9").replace("cost = 20", "cost = 999"),
    );
    eventually("the new routes", || one.show("gateways")[0]["links"][0]["cost"] == 256).await;
    assert!(
        one.text(&["show", "gateways"]).contains("10.255.0.2       9  203.0.113.2, 2001:db8::2  10.255.0.1 cost 256")
    );
    assert_eq!(one.show("peers")[0]["counters"]["established"], 1);
}
