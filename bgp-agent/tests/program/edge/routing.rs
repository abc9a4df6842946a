//! What one edge says, as the other's forwarder hears it.

use stitch_shared::ipsec::Mode;

use super::*;
use crate::rig::eventually;

#[tokio::test]
async fn overlapping_vpns_resolve_to_the_node_or_to_a_port() {
    let (_reflector, first, _second) = pair(|config| config).await;
    let port = |(port, domain): (&LocalPort, u8)| PeerPort {
        id: port.id,
        domain,
        inner: Inner::Gre,
        sockets: port.sockets.clone(),
        security: Security::default(),
    };
    let ports = local(2).ports.iter().zip([0, 2]).map(port).collect();
    let security = Security { offer: Some(offer(2, 1)), sas: Vec::new() };
    assert_eq!(*first.peer(2), Peer { id: node(2), security, gateways: vec![node(9)], ports });

    let agent = &first.agent;
    let blue = agent.text(&["show", "vpns", "--vpn", "blue"]);
    assert!(blue.contains("10.0.0.2:20") && blue.contains("edge 10.0.0.2, VPN 20, port 2") && !blue.contains("red"));
    assert!(agent.text(&["show", "edges"]).contains("2: domain 2, encapsulation gre, 203.0.113.2:6081"));
    assert_eq!(agent.show("edges")[0]["security"]["offer"]["counter"], 1);
    assert_eq!((agent.show("routes").as_array().unwrap().len(), agent.show("rejected")), (6, Value::Array(Vec::new())));
    assert_eq!((&agent.show("status")["role"], &agent.show("status")["client_routes"]), (&"edge".into(), &3.into()));
    assert_eq!(agent.metric("stitch_bgp_vpn_prefixes{vpn=\"red\",state=\"resolved\"}"), 2);
    assert_eq!(agent.metric("stitch_bgp_originated_routes"), 6);

    assert!(agent.error(&["show", "tunnels"]).contains("is stitch-fwd running?"));
    let _forwarder = first.remember();
    assert_eq!(agent.show("tunnels")[0]["asked"], r#"{"show":"tunnels"}"#);
}

#[tokio::test]
async fn an_edge_follows_its_forwarder() {
    let (_reflector, mut first, mut second) = pair(|config| config).await;
    let mut now = Local { offer: offer(2, 2), ..local(2) };
    second.say(now.clone()).await;
    let [Change::Peer(peer)] = &first.forwarder.next().await[..] else { panic!("a rekey changes the peer alone") };
    assert_eq!(peer.security.offer, Some(offer(2, 2)));

    let public = Some("192.0.2.7:40001".parse().unwrap());
    now.ports[0].sockets = vec![Socket { local: "192.168.0.2:6081".parse().unwrap(), nat: Nat::Symmetric, public }];
    second.say(now.clone()).await;
    first.until_peer(2, |peer| peer.ports[0].sockets == now.ports[0].sockets).await;

    now.ports.remove(1);
    second.say(now.clone()).await;
    first.until_routes(&OF_SECOND[..2]).await;
    assert_eq!(first.peer(2).ports.len(), 1);
    for what in ["vpns", "rejected"] {
        assert!(first.agent.text(&["show", what]).contains("neither edge 10.0.0.2 nor any of its ports has color 200"));
    }

    // What cannot be is ignored, and what was said before stands.
    second.say(Local { offer: Offer { nonce: vec![1], ..offer(2, 3) }, ..local(2) }).await;
    eventually("it to be counted", || second.agent.metric("stitch_ring_invalid_total") == 1).await;
    now.ports.retain(|port| port.name != "red");
    second.say(now).await;
    first.until_routes(&[]).await;
    assert_eq!(first.peer(2).security.offer, Some(offer(2, 2)));

    second.say(local(2)).await;
    first.until_routes(&OF_SECOND).await;
}

#[tokio::test]
async fn the_simplified_form_and_sa_ids_arrive() {
    let (reflector, mut first, second) = pair(|config| config).await;
    let sa = |(id, edge): (u32, u8)| {
        let key =
            |way: u32| format!("{{ spi = {}, key = '{}' }}", 4096 + id, format!("{:08x}", 2 * id + way).repeat(9));
        format!(
            "[[sa]]\nid = {id}\nedge = '10.0.0.{edge}'\ntransform = 'aes256-gcm'\nsend = {}\nreceive = {}\n",
            key(0),
            key(1)
        )
    };
    first.agent.reload(&(config(1, &reflector) + &sa((100, 2))));
    let sas: String = (1..=100).map(|id| (id, if id == 100 { 1 } else { 3 })).map(sa).collect();
    let ipsec = "[ipsec]\nform = 'simplified'\nmode = 'transport'\nencapsulation = 'vxlan'\n";
    second.agent.reload(&(config(2, &reflector) + ipsec + &sas));

    first.until_peer(2, |peer| !peer.security.sas.is_empty()).await;
    let Security { offer: heard, sas } = &first.peer(2).security;
    assert_eq!(*heard, Some(Offer { mode: Some(Mode::Transport), ..offer(2, 1) }));
    assert_eq!((sas[0], sas.len()), ((100, Inner::Vxlan), MAX_ALTERNATIVES));
}

#[tokio::test]
async fn spokes_reach_each_other_only_through_the_hub() {
    let reflector = reflector(&[1, 2, 3]).await;
    let start = async |n: u8, import: u8, export: u8, more: &str| {
        let targets = format!("import-targets = ['65000:{import}'], export-targets = ['65000:{export}']");
        let config = config(n, &reflector).replace("route-targets = ['65000:11']", &targets);
        Site::start(&(config.replace("route-targets = ['65000:12'], ", "") + more), local(n)).await
    };
    let mut hub = start(1, 12, 11, "[[route]]\nvpn = 'red'\nprefix = '10.0.0.0/8'\ndiscard = true").await;
    let (mut spoke, _other) = (start(2, 11, 12, "").await, start(3, 11, 12, "").await);

    let of = |n: u8, prefix: &str| format!("1 {prefix} > 10.0.0.{n}/1[]");
    let all = [of(2, "10.2.1.0/24"), of(3, "10.3.1.0/24"), of(2, "fd00:2::/64"), of(3, "fd00:3::/64")];
    hub.until_routes(&all.each_ref().map(String::as_str)).await;
    spoke.forwarder.until(Forwarder::swept).await;
    assert_eq!(
        routes(&spoke.forwarder.table),
        ["10.0.0.0/8", "10.1.1.0/24", "fd00:1::/64"].map(|prefix| of(1, prefix))
    );
}

#[tokio::test]
async fn an_ipv6_id_serves_routes_of_both_versions() {
    let reflector = reflector(&[1, 2]).await;
    let mut first = Site::start(&config(1, &reflector), local(1)).await;
    let config =
        config(2, &reflector).replace("'10.0.0.2'", "'fd00::2'").replace("[bgp]", "[bgp]\nrouter-id = '10.0.0.2'");
    let _second = Site::start(&config, local(2)).await;
    let expected = OF_SECOND.map(|route| route.replace("10.0.0.2/", "fd00::2/"));
    first.until_routes(&expected.each_ref().map(String::as_str)).await;
}
