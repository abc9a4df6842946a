//! A new config, applied as a difference.

use rustix::process::Signal;
use stitch_bgp::wire::*;
use stitch_shared::state::Change;

use crate::rig::*;

#[tokio::test]
async fn tenants_and_grants_change_without_a_reset() {
    let agent = Agent::start(CONFIG).await;
    let (mut peer, mut forwarder) = (Peer::establish(&agent, 3).await, Forwarder::connect(&agent).await);
    peer.send(announce(9, 2, "198.51.100.2:0")).await;
    peer.send(announce(7, 1, "198.51.100.1:0")).await;
    forwarder.until_at(key(7, 1), &["198.51.100.1 esp"]).await;

    let config = CONFIG.replace("65000:8", "65000:9");
    agent.write_config(&config);
    agent.signal(Signal::HUP);
    assert!(matches!(&forwarder.next().await[..], [Change::Edge(edge)] if edge.key.id == node(2)));

    agent.reload(&format!("{config}route-targets = ['65000:9']"));
    assert_eq!(forwarder.next().await, [Change::Remove(key(7, 1))]);
    assert!(agent.text(&["show", "routes"]).contains("the peer may not send Route Target 65000:7"));
    assert_eq!(agent.show("peers")[1]["counters"]["sent"]["notification"], 0);
}

#[tokio::test]
async fn only_the_sessions_that_must_are_ended() {
    let agent = Agent::start(CONFIG).await;
    let (mut first, mut second) = (Peer::establish(&agent, 2).await, Peer::establish(&agent, 3).await);
    let mut forwarder = Forwarder::connect(&agent).await;
    first.send(announce(7, 1, "198.51.100.1:0")).await;
    forwarder.next().await;

    agent.reload(&format!("{CONFIG}hold-time = 30"));
    assert_eq!(second.notification().await, ErrorCode::CONFIGURATION_CHANGE);
    assert_eq!(agent.show("peers")[0]["state"], "established");

    agent.reload(&CONFIG.replace("127.0.0.2", "127.0.0.4"));
    assert_eq!(first.notification().await, ErrorCode::DECONFIGURED);
    assert_eq!(forwarder.next().await, [Change::Remove(key(7, 1))]);
    assert!(!agent.scrape().contains("127.0.0.2"));
    Peer::establish(&agent, 4).await;
}

#[tokio::test]
async fn the_gateway_is_advertised_in_each_peers_form() {
    let config = CONFIG.replace("[bgp]", "[bgp]\nbackbone-route-target = '65000:1'");
    let agent = Agent::start(CONFIG).await;
    let mut peer = Peer::establish(&agent, 3).await;
    let assert_holds_nlri = |message: Vec<u8>, start: &[u8]| {
        let nlri = [start, &[0, 0, 0, 0, 0, 0, 0, 0, 10, 255, 0, 1]].concat();
        assert!(message.windows(nlri.len()).any(|window| window == nlri), "{message:02x?}");
    };
    agent.reload(&config);
    assert_holds_nlri(peer.receive_octets().await.unwrap(), &[112, 0, 1]);
    agent.reload(&format!("{config}nlri = 'typed'"));
    assert_holds_nlri(peer.receive_octets().await.unwrap(), &[0, 1, 0, 12]);
    agent.reload(CONFIG);
    assert_eq!(
        peer.receive().await,
        Some(Message::Update(Update::withdraw([SdWanNlri::new([10, 255, 0, 1].into(), 0, 0)])))
    );
}

#[tokio::test]
async fn a_rejected_config_changes_nothing() {
    let agent = Agent::start(CONFIG).await;
    let _peer = Peer::establish(&agent, 2).await;
    let listen = agent.address("listen");
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let without_peer = CONFIG.replace("127.0.0.2", "127.0.0.4").replace("listen = \"127.0.0.1", "listen = \"127.0.0.6");
    for (from, to, error) in [
        ("vni = 8", "vin = 8".into(), "node.toml:15:"),
        ("metrics = \"127.0.0.1:0", format!("metrics = \"{}", taken.local_addr().unwrap()), "cannot serve metrics"),
        ("RUN_DIR", "RUN_DIR/elsewhere".into(), "run-dir cannot change"),
    ] {
        agent.write_config(&without_peer.replace(from, &to));
        let output = stitch_bgp().args(["reload", "--run-dir"]).arg(agent.dir.path()).output().unwrap();
        assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains(error), "{output:?}");
        agent.write_config(CONFIG);
        assert_eq!((agent.address("listen"), &agent.show("peers")[0]["state"]), (listen, &"established".into()));
    }
    assert_eq!(agent.metric(r#"stitch_bgp_reloads_total{result="rejected"}"#), 3);

    agent.reload(&without_peer);
    assert_eq!(agent.address("listen").ip().to_string(), "127.0.0.6");
    Peer::establish(&agent, 4).await;
}
