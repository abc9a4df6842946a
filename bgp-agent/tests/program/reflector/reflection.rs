//! What passes through, and in what form.

use stitch_bgp::wire::tunnel::TunnelEncapsulation;

use super::*;

#[tokio::test]
async fn routes_reach_those_that_are_granted_them_and_nobody_else() {
    let agent = Agent::start(REFLECTOR).await;
    let (mut two, mut three) = (Client::plain(&agent, 2).await, Client::plain(&agent, 3).await);
    let routes = [vpn(1), nlri(2).into(), Nlri::Unicast("192.0.2.0/24".parse().unwrap())];
    two.announce(from(2, 8), [vpn(2)]).await;
    two.announce(from(3, 7), [vpn(3)]).await;
    two.announce(from(2, 7), [nlri(3).into()]).await;
    two.announce(from(2, 9), [vpn(4)]).await;
    two.announce(from(2, 7), routes).await;
    three.until_holding(&routes).await;

    let (originator_id, cluster_list) = (Some([10, 9, 9, 2].into()), vec![[10, 255, 0, 100].into()]);
    let reflected = Attributes { originator_id, cluster_list, ..from(2, 7) };
    routes.iter().for_each(|route| assert_eq!(three.routes[&route.key()], (*route, reflected.clone())));
    assert!(Client::plain(&agent, 4).await.routes.is_empty());
    assert_eq!(agent.show("rejected").as_array().unwrap().len(), 3);
    assert_eq!(agent.metric(r#"stitch_bgp_rejected_routes_total{peer="127.0.0.2",reason="foreign_node"}"#), 2);
    assert!(agent.log().contains("ignoring 20.0.0.2/32 rd 65000:1: the peer may not send Route Target 65000:8"));

    drop(two);
    three.until_holding(&[]).await;
}

/// `update`, which must have no IPv4 routes, with more attributes before and after its own.
fn between(before: &[u8], update: Announcement, after: &[u8]) -> Vec<u8> {
    let plain = Message::Update(update.into()).to_vec(Dialect::default()).unwrap();
    let attributes = [before, &plain[23..], after].concat();
    let len = attributes.len() as u16;
    [&plain[..16], &(23 + len).to_be_bytes(), &[2, 0, 0], &len.to_be_bytes(), &attributes].concat()
}

/// An SD-WAN tunnel with unknown sub-TLVs of both length widths around a known one, and a tunnel of an unknown type.
const TUNNELS: [u8; 34] = [
    0, 25, 0, 23, 99, 2, 0xbe, 0xef, 200, 0, 3, 1, 2, 3, 126, 7, 200, 0, 1, 10, 255, 0, 1, 201, 0, 1, 9, //
    0, 99, 0, 3, 5, 1, 7,
];

#[tokio::test]
async fn a_tunnel_cut_anywhere_withdraws_its_route_and_nothing_else() {
    let agent = Agent::start(REFLECTOR).await;
    let (mut two, mut three) = (Client::plain(&agent, 2).await, Client::plain(&agent, 3).await);
    let (bystander, victim) = (SdWanNlri::new(node(2), 0, 100).into(), nlri(2).into());
    let with = |tail: &[u8]| between(&[], Announcement { attributes: from(2, 7), nlri: vec![victim] }, tail);
    let attribute = |len: usize| [&[0xc0, 23, len as u8], &TUNNELS[..len]].concat();
    let whole = attribute(TUNNELS.len());
    two.announce(from(2, 7), [bystander]).await;

    // With its length put right, it is whole again where the first tunnel ends.
    let shortened = (0..TUNNELS.len()).filter(|&len| len != 27).map(attribute);
    for cut in shortened.chain((1..whole.len()).map(|len| whole[..len].to_vec())) {
        two.peer.send_octets(&with(&whole)).await;
        three.until_holding(&[bystander, victim]).await;
        two.peer.send_octets(&with(&cut)).await;
        three.until_holding(&[bystander]).await;
    }
    assert_eq!(agent.show("peers")[0]["counters"]["established"], 1);
}

#[tokio::test]
async fn what_is_unknown_passes_on_and_can_be_shown() {
    let agent = Agent::start(REFLECTOR).await;
    let (mut two, mut three) = (Client::plain(&agent, 2).await, Client::plain(&agent, 3).await);
    let attributes = Attributes { tunnel: TunnelEncapsulation::decode(&TUNNELS), ..from(2, 7) };
    let long = [&[0xd0, 250, 1, 44][..], &[7; 300]].concat();
    let unknown: [&[u8]; 4] = [&[0xc0, 12, 2, 0xbe, 0xef], &[0xd0, 99, 0, 1, 0xaa], &[0xe0, 200, 0], &long];
    for split in 0..=unknown.len() {
        let route = Announcement { attributes: attributes.clone(), nlri: vec![vpn(split as u32)] };
        two.peer.send_octets(&between(&unknown[split..].concat(), route, &unknown[..split].concat())).await;
        let sent = three.next().await;
        // All that changes is the Partial flag, which RFC 4271 §5 requires.
        let passed = unknown.map(|attribute| [&[attribute[0] | 0x20], &attribute[1..]].concat());
        for octets in passed.iter().map(Vec::as_slice).chain([&TUNNELS[..]]) {
            assert!(sent.windows(octets.len()).any(|window| window == octets), "{octets:02x?} in {sent:02x?}");
        }
    }
    assert_eq!(agent.show("routes")[4]["attributes"]["unknown"][0]["value"], "beef");
    assert!(agent.text(&["show", "routes"]).contains("opaque code=200 length=3 value=010203"));
}

#[tokio::test]
async fn a_route_goes_only_to_sessions_that_can_carry_it() {
    let config = REFLECTOR.replace("65000:8", "65000:7").replace("[\"10.0.0.2\"]", "'any'");
    let agent = Agent::start(&config).await;
    let able = [Capability::ExtendedMessage, Capability::ExtendedNextHop(vec![Family::IPV4_VPN])];
    let mut two = Client::connect(&agent, 2, open(2, PLAIN, &able)).await;
    let (mut three, mut four) =
        (Client::connect(&agent, 3, open(3, PLAIN, &able)).await, Client::plain(&agent, 4).await);
    two.announce(from(2, 7), [vpn(1), vpn(2)]).await;
    four.until_holding(&[vpn(1), vpn(2)]).await;

    let ipv6_hop = Attributes { next_hop: "fd00::2".parse().unwrap(), ..from(2, 7) };
    two.announce(Attributes { communities: vec![1; 2000], ..from(2, 7) }, [vpn(1)]).await;
    two.announce(ipv6_hop.clone(), [vpn(2)]).await;
    four.until_holding(&[]).await;
    three.until(|it| it.routes.get(&vpn(2).key()).is_some_and(|route| route.1.next_hop == ipv6_hop.next_hop)).await;
    three.until(|it| it.routes[&vpn(1).key()].1.communities.len() == 2000).await;
    assert_eq!(agent.metric(r#"stitch_bgp_errors_total{peer="127.0.0.4",kind="unsendable"}"#), 2);
}
