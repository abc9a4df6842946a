//! Who gets in over TLS, and for how long.

use stitch_bgp::wire::{Capability, ErrorCode, GracefulRestart};

use super::*;

#[tokio::test]
async fn a_peer_is_known_by_its_certificate_beside_peers_known_by_address() {
    let pki = Pki::new();
    let hub = Agent::start(&pki.hub()).await;
    let (_plain, mut forwarder) = (Peer::establish(&hub, 2).await, Forwarder::connect(&hub).await);
    let mut edge = establish(&pki.client_of("edge1"), &hub, 77).await;
    edge.send(announce(7, 1, "198.51.100.1:0")).await;
    forwarder.until_at(key(7, 1), &["198.51.100.1 esp"]).await;
    assert_eq!(hub.show("routes")[0]["peer"], "edge1");
    assert!(hub.text(&["show", "peers"]).contains("tls 127.0.0.77"));
    assert_eq!(hub.metric(r#"stitch_bgp_session_up{peer="edge1"}"#), 1);

    let spoke = pki.spoke("edge2", &hub, "HUB").await;
    until_up(&spoke, "hub").await;
    until_up(&hub, "edge2").await;

    let (page, manual) = (hub.scrape(), include_str!("../../../../docs/security.md"));
    let names: Vec<_> =
        page.lines().filter_map(|line| line.strip_prefix("# TYPE stitch_bgp_tls_")?.split(' ').next()).collect();
    assert_eq!(names.len(), manual.lines().filter(|line| line.starts_with("| `stitch_")).count());
    let reasons = page.lines().filter_map(|line| line.strip_prefix("stitch_bgp_tls_failures_total{reason=\""));
    assert!(
        reasons.filter_map(|rest| rest.split('"').next()).all(|reason| manual.contains(&format!("| `{reason}` |")))
    );
    assert!(names.iter().all(|name| manual.contains(&format!("| `stitch_bgp_tls_{name}` |"))), "{names:?}");
}

#[tokio::test]
async fn nothing_but_the_right_certificate_and_its_key_gets_in() {
    let (pki, foreign) = (Pki::new(), Pki::new());
    pki.issue("old", "edge1", -60);
    pki.issue("wild", "*.example.net", 3600);
    pki.cert("issue stranger");
    let located = peer("name = 'edge.example.net'\naddress = '127.0.0.9'\npassive = true");
    let hub = Agent::start(&(pki.hub() + &located)).await;

    for (key, reason) in [
        (None, "no_certificate"),
        (Some(foreign.key("edge1", "edge1")), "untrusted"),
        (Some(pki.key("old", "old")), "expired"),
        (Some(pki.key("stranger", "stranger")), "wrong_name"),
        (Some(pki.key("wild", "wild")), "wrong_name"),
        (Some(pki.key("edge2", "edge1")), "protocol"),
    ] {
        let before = failures(&hub, reason);
        assert_eq!(dial(&pki.client(key), &hub, 77).await.receive().await, None, "{reason}");
        eventually(reason, || failures(&hub, reason) == before + 1).await;
    }
    until_error(&hub, "edge1", "from 127.0.0.77: the peer's certificate expired at").await;
    assert!(hub.log().contains("is for stranger, and no [[bgp.peer]] has that name"));

    // Its own address is no way in.
    let mut plain = Peer::dial(&hub, 9).await;
    plain.send(Message::Open(open())).await;
    assert_eq!(plain.receive_octets().await, None);
    until_error(&hub, "edge.example.net", "does not speak TLS").await;
    assert!(hub.show("peers").as_array().unwrap().iter().all(|peer| peer["counters"]["sent"]["open"] == 0));
}

#[tokio::test]
async fn both_ends_say_why_the_dialling_side_refuses() {
    let pki = Pki::new();
    let hub = Agent::start(&pki.hub()).await;
    let spoke = pki.spoke("edge1", &hub, "other").await;
    until_error(&spoke, "other", "TLS: the peer's certificate is for hub, not other").await;
    eventually("the hub to hear", || hub.log().contains("refuses our certificate: it expects another name")).await;
    assert!(failures(&spoke, "wrong_name") > 0 && failures(&hub, "refused_by_peer") > 0);

    until_error(&Pki::new().spoke("edge1", &hub, "hub").await, "hub", "is not signed by a trusted CA").await;
    assert_eq!(hub.show("status")["established"], 0);
}

#[tokio::test]
async fn a_peer_that_moves_replaces_its_old_connection_and_an_impostor_does_not() {
    let (pki, foreign) = (Pki::new(), Pki::new());
    let hub = Agent::start(&pki.hub()).await;
    let mut old = establish(&pki.client_of("edge1"), &hub, 77).await;

    dial(&pki.client(Some(foreign.key("edge1", "edge1"))), &hub, 79).await.receive().await;
    eventually("the refusal", || failures(&hub, "untrusted") == 1).await;
    assert_untouched(&hub, "edge1");
    assert_eq!(shown(&hub, "edge1")["last_error"], Value::Null);

    // With a hold time of 0, the old connection would never time out.
    let _new = establish(&pki.client_of("edge1"), &hub, 78).await;
    assert_eq!(old.receive().await, None);
    assert_eq!(shown(&hub, "edge1")["address"], "127.0.0.78");
}

#[tokio::test]
async fn a_handshake_that_began_before_the_session_came_up_is_a_collision() {
    let pki = Pki::new();
    let (hub, client) = (Agent::start(&pki.hub()).await, pki.client_of("edge1"));
    let early = tcp([127, 0, 0, 77], hub.address("listen")).await.unwrap();
    let _session = establish(&client, &hub, 77).await;
    let mut late = client.connect("hub".try_into().unwrap(), early).await.unwrap();
    let mut answer = Vec::new();
    patiently("the end", tokio::io::AsyncReadExt::read_to_end(&mut late, &mut answer)).await.unwrap();
    assert_eq!(answer, Message::Notification(ErrorCode::COLLISION.into()).to_vec(Default::default()).unwrap());
    assert_untouched(&hub, "edge1");
}

#[tokio::test]
async fn revoking_closes_that_session_alone_and_nothing_resumes_it() {
    let pki = Pki::new();
    let (hub, client) = (Agent::start(&pki.hub()).await, pki.client_of("edge1"));
    let (mut edge, mut forwarder) = (establish(&client, &hub, 77).await, Forwarder::connect(&hub).await);
    let spoke = pki.spoke("edge2", &hub, "hub").await;
    edge.send(announce(7, 1, "198.51.100.1:0")).await;
    forwarder.until_at(key(7, 1), &["198.51.100.1 esp"]).await;
    until_up(&hub, "edge2").await;

    pki.cert("revoke edge1");
    hub.text(&["reload"]);
    assert_eq!(edge.notification().await, ErrorCode::CONNECTION_REJECTED);
    forwarder.until(|forwarder| forwarder.table.is_empty()).await;
    until_error(&hub, "edge1", "the peer's certificate is revoked").await;
    assert_eq!(dial(&client, &hub, 77).await.receive().await, None);
    eventually("the refusal", || failures(&hub, "revoked") == 1).await;
    assert_untouched(&hub, "edge2");

    // The revoked node is told why, and is back once it has a new certificate.
    pki.cert("revoke edge2");
    hub.text(&["reload"]);
    until_error(&spoke, "hub", "the peer refuses our certificate: it is revoked").await;
    pki.cert("issue edge2 --replace");
    spoke.text(&["reload"]);
    until_up(&hub, "edge2").await;

    // The side that dialled holds the other to the CRL too.
    pki.cert("revoke hub");
    spoke.text(&["reload"]);
    until_error(&spoke, "hub", "the peer's certificate is revoked").await;
}

#[tokio::test]
async fn graceful_restart_keeps_no_routes_for_a_revoked_peer() {
    let pki = Pki::new();
    let hub = Agent::start(&pki.hub().replace("name = 'edge1'", "name = 'edge1'\ngraceful-restart = true")).await;
    let (mut edge, mut open) = (dial(&pki.client_of("edge1"), &hub, 77).await, open());
    let restart = GracefulRestart { restarting: false, time: 4000, families: vec![(Family::IPV4_SDWAN, true)] };
    open.capabilities.push(Capability::GracefulRestart(restart));
    edge.handshake(open).await;
    edge.send(announce(7, 1, "198.51.100.1:0")).await;
    eventually("the route", || hub.show("status")["routes"] == 1).await;
    drop(edge);
    eventually("the loss", || hub.log().contains("keeping 1 routes")).await;

    pki.cert("revoke edge2");
    hub.text(&["reload"]);
    assert_eq!(hub.show("status")["routes"], 1);
    pki.cert("revoke edge1");
    hub.text(&["reload"]);
    eventually("the withdrawal", || hub.show("status")["routes"] == 0).await;
}

#[tokio::test]
async fn a_revoked_peer_leaves_no_routes_behind_even_as_the_last() {
    let pki = Pki::new();
    let hub = Agent::start(&pki.hub().replacen("asn = ", "headless-time = '1h'\nasn = ", 1)).await;
    for (name, is_connected) in [("edge1", true), ("edge2", false)] {
        let mut edge = establish(&pki.client_of(name), &hub, 77).await;
        edge.send(announce(7, 1, "198.51.100.1:0")).await;
        eventually("the route", || hub.show("status")["routes"] == 1).await;
        let connection = is_connected.then_some(edge);
        let is_headless = || !hub.show("status")["headless_seconds_left"].is_null();
        eventually("the loss, if any", || is_headless() == connection.is_none()).await;

        pki.cert(&format!("revoke {name}"));
        hub.text(&["reload"]);
        eventually("the withdrawal", || hub.show("status")["routes"] == 0).await;
    }
}

#[tokio::test]
async fn a_new_certificate_and_a_new_ca_reset_nothing_until_the_old_ca_goes() {
    let (old, new) = (Pki::new(), Pki::new());
    let hub = Agent::start(&old.hub()).await;
    let mut first = establish(&old.client_of("edge1"), &hub, 77).await;

    let lists = |file| (format!("'{}'", new.path(file).display()), format!("{:?}", [old.path(file), new.path(file)]));
    let ((ca, cas), (crl, crls)) = (lists("ca.crt"), lists("ca.crl"));
    hub.reload(&new.hub().replace(&ca, &cas).replace(&crl, &crls));
    let _second = establish(&new.client_of("edge2"), &hub, 78).await;
    assert_untouched(&hub, "edge1");

    hub.reload(&new.hub());
    assert_eq!(first.notification().await, ErrorCode::CONNECTION_REJECTED);
    until_error(&hub, "edge1", "is not signed by a trusted CA").await;
    assert_untouched(&hub, "edge2");
}

#[tokio::test]
async fn a_session_ends_when_the_peers_certificate_does() {
    let pki = Pki::new();
    let hub = Agent::start(&pki.hub()).await;
    let _lasting = establish(&pki.client_of("edge2"), &hub, 78).await;
    let expiry =
        |kind, name| hub.metric(&format!(r#"stitch_bgp_tls_expiry_timestamp_seconds{{kind="{kind}",name="{name}"}}"#));
    let days_left = |time| (time as i64 - OffsetDateTime::now_utc().unix_timestamp() + 3600) / 86_400;
    assert_eq!([expiry("peer", "edge2"), expiry("node", "hub")].map(days_left), [365; 2]);

    pki.issue("brief", "edge1", 10);
    let mut edge = establish(&pki.client_of("brief"), &hub, 77).await;
    let expires = expiry("peer", "edge1");
    assert_eq!(edge.receive().await, None);
    assert!(OffsetDateTime::now_utc().unix_timestamp() > expires as i64);
    until_error(&hub, "edge1", "the peer's certificate expired at").await;
    assert_untouched(&hub, "edge2");
}

#[tokio::test]
async fn a_plain_session_does_not_outlive_its_peer_being_given_a_name() {
    let pki = Pki::new();
    let hub = Agent::start(&pki.hub()).await;
    let mut plain = Peer::establish(&hub, 2).await;
    hub.reload(&pki.hub().replace("address = \"127.0.0.2\"", "name = 'edge3'\naddress = '127.0.0.2'"));
    assert_eq!(plain.notification().await, ErrorCode::DECONFIGURED);
    pki.cert("issue edge3");
    establish(&pki.client_of("edge3"), &hub, 2).await;
}
