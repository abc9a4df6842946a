//! Grants and groups.

use stitch_shared::config::{Peer, PeerRole, Targets};

use crate::parse;

const REFLECTOR: &str = r#"
[node]
role = "reflector"
id = "10.255.0.100"

[bgp]
asn = 65000
listen = "127.0.0.1:1790"

[[bgp.group]]
name = "spokes"
asn = 65001
password = "barley"
prefix-limit = 10
route-targets = ["65000:7"]
nodes = "any"

[[bgp.peer]]
address = "127.0.0.2"
"#;

fn peer(keys: &str) -> Result<Peer, String> {
    Ok(parse(format!("{REFLECTOR}{keys}"))?.bgp.unwrap().peers.remove(0))
}

#[test]
fn a_peer_is_a_client_with_nothing_granted() {
    let grant = peer("asn = 65000").unwrap().grant;
    assert!(grant.client && grant.nodes.is_empty() && grant.import.is_empty() && grant.export.is_empty());
    assert_eq!(grant.role, PeerRole::Edge);
}

#[test]
fn a_group_gives_the_keys_that_a_peer_lacks() {
    let keys = "group = 'spokes'\nnodes = ['fd00::/16', '10.0.0.2', '10.1.0.0/16']\nimport-targets = 'untargeted'";
    let Peer { identity, asn, prefix_limit, grant, .. } = peer(keys).unwrap();
    assert_eq!((identity.to_string().as_str(), asn, prefix_limit), ("127.0.0.2", 65001, 10));
    assert_eq!(grant.export, Targets { listed: ["65000:7".parse().unwrap()].into(), ..Targets::default() });
    assert_eq!(grant.import, Targets { untargeted: true, ..grant.export.clone() });
    let nodes = ["10.0.0.1", "10.0.0.2", "10.0.0.3", "10.1.255.255", "::a00:2", "fd00::1"];
    assert_eq!(nodes.map(|node| grant.has_node(node.parse().unwrap())), [false, true, false, true, false, true]);
}

#[test]
fn mistakes_are_named() {
    for (keys, expected) in [
        ("group = 'spoke'", "group \"spoke\" is not defined (did you mean \"spokes\"?)"),
        ("asn = 1\nnodes = '10.0.0.1/8'", "nodes 10.0.0.1/8 has host bits set"),
        ("asn = 1\nexport-targets = 'all'", "export-targets \"all\" is not a Route Target"),
        ("asn = 1\nsend-hold-time = 90", "send-hold-time must exceed the hold time"),
        ("asn = 1\n[[bgp.group]]\nname = 'spokes'", "name is taken by an earlier group"),
        ("asn = 1\n[[tenant]]\nname = 'acme'", "tenant is not for a reflector"),
    ] {
        let error = peer(keys).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
    let error = parse(REFLECTOR.replace("reflector", "gateway") + "group = 'spokes'").unwrap_err();
    assert!(error.contains(":16: ") && error.contains("nodes is only for a node whose role is"), "{error}");
}

#[test]
fn grants_that_cannot_work_are_warned_of() {
    let config = REFLECTOR.replace("[bgp]", "[bgp]\nbackbone-route-target = '65000:1'") + "group = 'spokes'\n";
    let warnings = |keys| parse(format!("{config}{keys}")).unwrap().warnings().concat();
    assert_eq!(warnings("import-targets = '65000:1'"), "");
    assert!(warnings("route-targets = []").contains("granted no target"));
    assert!(warnings("nodes = []").contains("every route from it is rejected"));
    assert!(warnings("export-targets = '65000:1'").contains("an edge may not send the backbone's target"));
}

#[test]
fn tenants_that_share_a_node_are_warned_of() {
    let second = "group = 'spokes'\nnodes = '10.0.0.1'\n[[bgp.peer]]\naddress = '127.0.0.3'\ngroup = 'spokes'\n";
    let warnings = |keys| parse(format!("{REFLECTOR}{second}{keys}")).unwrap().warnings().concat();
    assert_eq!(warnings("nodes = '10.0.0.1'"), "");
    assert_eq!(warnings("nodes = '10.0.0.2'\nroute-targets = '65000:8'"), "");
    let warning = warnings("nodes = '10.0.0.1'\nroute-targets = '65000:8'");
    assert!(warning.starts_with("peer 127.0.0.3: a peer of another tenant has the same nodes"), "{warning}");
}
