//! Trusted ports, and what leads to them.

use stitch_shared::config::{PathKind, Steering};
use stitch_shared::state::{ClearForm, Delivery};

use crate::refused::refused_in;
use crate::{EDGE, parse, replaced};

const HYBRID: &str = "[node]\nrole = 'edge'\nid = '10.0.0.1'
[[vpn]]\nname = 'corp'\nid = 1\nalways-encrypt = false
[[port]]\nname = 'mpls'\ndevice = 'mpls'\naddresses = '172.16.0.1/24'\nrouting-domain = 9\ntrusted = 'gre'
[[edge]]\nid = '10.0.0.2'\ntrusted = { address = '172.16.0.2' }
[[route]]\nvpn = 'corp'\nprefix = '10.2.0.0/16'\nedge = '10.0.0.2'\nlabel = 300
[[policy]]\nname = 'all'
";

#[test]
fn only_a_trusted_port_brings_the_trusted_kind_of_path() {
    use PathKind::*;
    assert_eq!(Steering::usual(&parse(EDGE).unwrap()).kinds, [Backbone, Direct]);
    for (keys, kinds) in
        [("", &[Trusted, Backbone, Direct][..]), ("exclude = 1", &[Backbone]), ("path = 'direct'", &[Direct])]
    {
        assert_eq!(parse(format!("{HYBRID}{keys}")).unwrap().site.unwrap().policies[0].steering.kinds, kinds);
    }
}

#[test]
fn a_trusted_port_takes_esp_only_if_it_says_so() {
    let wan = |keys| parse(replaced(HYBRID, "trusted = 'gre'", keys)).unwrap().ports.remove(0).wan;
    let (plain, both) = (wan("trusted = true"), wan("trusted = 'GRE'\naccept = 'esp'"));
    assert_eq!((plain.trusted, plain.accept), (Some(ClearForm::MplsInGre), vec![]));
    assert_eq!((both.trusted, both.accept), (Some(ClearForm::Gre), vec![Delivery::Esp]));
    assert_eq!(parse(replaced(EDGE, "weight = 5", "weight = 5\ntrusted = false")), parse(EDGE));
}

#[test]
fn a_configured_edge_needs_no_sa_and_is_like_the_port_here() {
    let config = parse(HYBRID).unwrap();
    assert_eq!(config.warnings(), [""; 0]);
    let site = config.site.unwrap();
    let port = &site.trusted_peers[&site.peers[0].id];
    assert_eq!((port.domain, port.form, &port.addresses[..]), (9, ClearForm::Gre, &[[172, 16, 0, 2].into()][..]));
    assert_eq!(site.routes[0].far_vpn.unwrap().label(), 300);
}

#[test]
#[rustfmt::skip]
fn mistakes() {
    let (port, edge) = ("trusted = 'gre'", "trusted = { address = '172.16.0.2' }");
    refused_in(HYBRID, &[
        (port, "trusted = 'mpls'", "port mpls: trusted \"mpls\" is not known"),
        (port, "trusted = true\nstun = '192.0.2.1'", "port mpls: stun is for a port behind a NAT"),
        (port, "trusted = true\nsas = 1", "port mpls: sas needs a port that takes ESP"),
        (edge, "trusted = { address = '172.16.0.1' }", "edge 10.0.0.2: trusted: address is this node's own"),
        (edge, "trusted = { address = '172.16.0.2', routing-domain = 1 }", "edge 10.0.0.2: trusted pairs with no port here"),
        (edge, &format!("{edge}\n[[edge]]\nid = '10.0.0.3'\n{edge}"), "edge 10.0.0.3: trusted has an earlier edge's address"),
        ("label = 300", "label = 15", "route 10.2.0.0/16: label 15 is reserved"),
        ("label = 300", "label = 1048576", "route 10.2.0.0/16: label 1048576 is reserved, or is no label"),
    ]);
    for (from, to, expected) in [
        (port, "", "trusted pairs with no port here"),
        ("routing-domain = 9", "vpn = 'corp'", "trusted is for a WAN port"),
        (port, "trusted = true\naccept = 'esp'\nsas = 7", "sas has 7, which no [[sa]] has"),
        ("edge = '10.0.0.2'", "discard = true", "label is for a route to another edge"),
    ] {
        let error = parse(replaced(HYBRID, from, to)).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
    let stranded = parse(replaced(HYBRID, "encrypt = false", "encrypt = true") + "path = 'trusted'").unwrap().warnings();
    assert!(matches!(&stranded[..], [only] if only.starts_with("policy all: it allows only trusted paths")), "{stranded:?}");
}
