//! Sessions over real TCP.

use stitch_bgp::wire::*;
use stitch_shared::state::Change;
use tokio::net::TcpListener;

use crate::rig::*;

fn open(asn: u32, hold_time: u16) -> Open {
    Open::new(asn, [10, 9, 9, 9].into(), hold_time, &Family::SDWAN)
}

#[tokio::test]
async fn an_active_peer_is_dialled_until_it_answers() {
    let listener = TcpListener::bind("127.0.0.4:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    let peer = format!("address = '127.0.0.4'\nasn = 65000\nport = {port}\nlocal-address = '127.0.0.5'");
    let agent = Agent::start(&format!("{CONFIG}[[bgp.peer]]\n{peer}\nconnect-retry = '20ms'")).await;

    drop(patiently("a connection", listener.accept()).await);
    let (stream, from) = patiently("another", listener.accept()).await.unwrap();
    assert_eq!(from.ip().to_string(), "127.0.0.5");
    let mut peer = Peer(stream);
    peer.handshake(open(65000, 0)).await;
    assert_eq!(peer.receive().await, Some(Message::EndOfRib(Family::IPV4_SDWAN)));
    assert_eq!(agent.show("peers")[2]["state"], "established");
}

#[tokio::test]
async fn strangers_and_second_connections_are_turned_away() {
    let agent = Agent::start(CONFIG).await;
    assert_eq!(Peer::dial(&agent, 9).await.receive().await, None);
    assert_eq!(agent.metric("stitch_bgp_unknown_connections_total"), 1);

    let _first = Peer::establish(&agent, 2).await;
    assert_eq!(Peer::dial(&agent, 2).await.notification().await, ErrorCode::COLLISION);
    assert_eq!(agent.metric(r#"stitch_bgp_session_up{peer="127.0.0.2"}"#), 1);
}

#[tokio::test]
async fn the_last_error_says_what_to_fix() {
    let agent = Agent::start(CONFIG).await;
    let mut peer = Peer::dial(&agent, 2).await;
    peer.send(Message::Open(open(65001, 90))).await;
    assert_eq!(peer.notification().await, ErrorCode::BAD_PEER_AS);
    let _recovered = Peer::establish(&agent, 2).await;
    assert!(agent.text(&["show", "peers"]).contains("sent bad peer AS (2/2): the peer is in AS 65001, not 65000"));
}

#[tokio::test]
async fn a_silent_peer_gets_keepalives_and_then_loses_its_routes() {
    let agent = Agent::start(CONFIG).await;
    let (mut peer, mut forwarder) = (Peer::dial(&agent, 2).await, Forwarder::connect(&agent).await);
    peer.handshake(open(65000, 3)).await;
    peer.send(announce(7, 1, "198.51.100.1:0")).await;
    forwarder.until_at(key(7, 1), &["198.51.100.1 esp"]).await;
    assert_eq!(peer.notification().await, ErrorCode::HOLD_TIMER_EXPIRED);
    assert_eq!(forwarder.next().await, [Change::Remove(key(7, 1))]);
    assert!(agent.metric(r#"stitch_bgp_sent_messages_total{peer="127.0.0.2",type="keepalive"}"#) > 1);
}

#[tokio::test]
async fn a_broken_tunnel_costs_one_route_and_a_broken_header_the_session() {
    let agent = Agent::start(CONFIG).await;
    let (mut peer, mut forwarder) = (Peer::establish(&agent, 2).await, Forwarder::connect(&agent).await);
    peer.send(announce(7, 1, "198.51.100.1:0")).await;
    peer.send(announce(7, 2, "198.51.100.2:0")).await;
    forwarder.until(|forwarder| forwarder.table.len() == 2).await;

    // The Extended Port ends the message, and its length stands before its 22 octets.
    let mut broken = announce(7, 1, "198.51.100.1:0").to_vec(Dialect::default()).unwrap();
    *broken.iter_mut().nth_back(22).unwrap() += 1;
    peer.send_octets(&broken).await;
    assert_eq!(forwarder.next().await, [Change::Remove(key(7, 1))]);
    assert_eq!(agent.metric(r#"stitch_bgp_errors_total{peer="127.0.0.2",kind="treat_as_withdraw"}"#), 1);
    assert!(agent.log().contains("node 10.0.0.1 port 1 color 100: attribute 23 has broken framing"));

    peer.send_octets(&[0; 100_000]).await;
    assert_eq!(peer.notification().await, ErrorCode::NOT_SYNCHRONIZED);
    assert_eq!(forwarder.next().await, [Change::Remove(key(7, 2))]);
}
