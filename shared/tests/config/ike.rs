//! `[[ike]]`.

use stitch_shared::config::IkePeer;
use stitch_shared::id::Vni;

use crate::refused::refused_in;
use crate::{NODE, parse, read};

const PEERS: &str = "
    [[ike]]\nif-id = 1\ntenant = 'acme'\nedge = '10.0.0.2'
    [[ike]]\nif-id = 2\ntenant = 'acme'\nedge = '10.0.0.3'";

fn gateway() -> String {
    let route = |vpn, site| format!("[[route]]\nvpn = '{vpn}'\nprefix = '10.{site}.0.0/16'\nedge = '10.0.0.{site}'\n");
    let routes = [route("a", 2), route("b", 3), route("a", 4), route("b", 4), route("a", 5)].concat();
    format!(
        "{NODE}[[tenant]]\nname = 'acme'\nvni = 7\n[[tenant]]\nname = 'bare'\nvni = 8
        [[vpn]]\nname = 'a'\nid = 1\ntenant = 'acme'\n[[vpn]]\nname = 'b'\nid = 2\ntenant = 'acme'
        [[edge]]\nid = '10.0.0.5'\ntenant = 'acme'\ngateways = '10.255.0.1'
        [[edge]]\nid = '10.0.0.2'\ntenant = 'acme'\nenabled = false\n{routes}"
    )
}

#[test]
fn a_peer_belongs_to_one_tenant() {
    let peer = |if_id, edge| IkePeer { if_id, tenant: Some(Vni::from_octets([0, 0, 7])), edge: read(edge) };
    assert_eq!(parse(gateway() + PEERS).unwrap().ike, [peer(1, "10.0.0.2"), peer(2, "10.0.0.3")]);
}

#[test]
#[rustfmt::skip]
fn what_is_refused() {
    let second = "tenant = 'acme'\nedge = '10.0.0.3'";
    let edge = |id| format!("tenant = 'acme'\nedge = '{id}'");
    refused_in(&(gateway() + PEERS), &[
        ("if-id = 2", "if-id = 1", "ike 10.0.0.3: if-id 1 is taken"),
        ("if-id = 2", "if-id = 0", "ike 10.0.0.3: if-id 0 is out of range"),
        ("if-id = 2\ntenant = 'acme'", "if-id = 2\ntenant = 'bare'", "ike 10.0.0.3: tenant has no VPN here"),
        (second, &edge("10.0.0.2"), "ike 10.0.0.2: edge is this node, or has another"),
        (second, &edge("10.0.0.5"), "ike 10.0.0.5: edge is this node, or has another"),
        (second, &edge("10.0.0.4"), "ike 10.0.0.4: edge has routes in several VPNs"),
        (second, &edge("10.0.0.9"), "ike 10.0.0.9: edge is in no VPN"),
    ]);
}
