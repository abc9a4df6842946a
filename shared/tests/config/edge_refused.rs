//! What an edge's bad files are told.

use crate::refused::refused_in;
use crate::{EDGE, parse, replaced};

#[track_caller]
fn refused(cases: &[(&str, &str, &str)]) {
    refused_in(EDGE, cases);
}

/// The same for an edit that is refused on another line than its own.
#[track_caller]
fn refused_elsewhere(text: &str, cases: &[(&str, &str, &str)]) {
    for (from, to, expected) in cases {
        let error = parse(replaced(text, from, to)).err().unwrap_or_else(|| panic!("{to} was accepted"));
        assert!(error.contains(expected) && error.ends_with(')'), "\n  got {error}\n want {expected}");
    }
}

#[test]
#[rustfmt::skip]
fn the_node_and_its_vpns() {
    let targets = |count| format!("{:?}", Vec::from_iter((1..=count).map(|number| format!("1:{number}"))));
    refused(&[
        ("color = 10", "region = 1", "node: region is only for a gateway"),
        ("\"65000:7\"", "\"65000:1\"", "node: route-target is also the backbone's"),
        ("window = 32", "window = 31", "forwarder: replay-window 31 is out of range (use 32 to 65536)"),
        ("[forwarder]", "[[tenant]]", "tenant is not for an edge"),
        ("[forwarder]", "[[link]]", "link is not for an edge"),
        ("name = \"guest\"", "name = \"corp\"", "vpn corp: name is taken by VPN corp"),
        ("id = 2", "id = 1", "vpn guest: id is taken by VPN corp"),
        ("id = 2", "id = 1048560", "vpn guest: id 1048560 is out of range (use 0 to 1048559)"),
        ("[\"65000:103\"]", &targets(128), "vpn corp: export-targets and route-targets have 129 (keep it to 128)"),
    ]);
    refused_elsewhere(EDGE, &[
        ("vni = 7", "", "node: vni is missing"),
        ("route-target = \"65000:7\"", "", "node: route-target is missing"),
        ("color = 20", "color = 21", "vpn guest: color 21 is neither the node's nor a port's"),
        (&EDGE[EDGE.find("[[vpn]]").unwrap()..], "", "vpn is missing"),
    ]);
}

#[test]
#[rustfmt::skip]
fn ports() {
    let stun = "stun = \"203.0.113.9\"";
    refused(&[
        ("vpn = \"corp\"", "vpn = \"crop\"", "port office: vpn \"crop\" is not defined (did you mean \"corp\"?)"),
        ("vpn = \"corp\"", "vpn = \"corp\"\nweight = 2", "port office: weight is for a WAN port"),
        ("[\"10.1.1.1/24\"]", "[]", "port office: addresses needs an address"),
        (stun, "twin = false\naddresses = []", "port lte: addresses needs an address"),
        ("\"guest\"\naddresses = \"10", "\"corp\"\naddresses = \"10", "port lobby: addresses 10.1.1.1 is already on port office"),
        ("domain = 3", "domain = 256", "port fiber: routing-domain 256 is out of range"),
        ("[\"esp\", \"geneve\"]", "[]", "port fiber: accept is empty"),
        ("[\"esp\", \"geneve\"]", "\"udp\"", "port fiber: accept \"udp\" is not known"),
        (stun, "accept = 'esp'\nstun = '203.0.113.9'", "port lte: stun needs a UDP port to ask from"),
        (stun, "stun = ['203.0.113.9', '203.0.113.10']", "port lte: stun has two servers of one IP version"),
        (stun, "stun = '203.0.113.9:0'", "port lte: stun has port 0"),
        (stun, "stun = '127.0.0.1'", "port lte: stun 127.0.0.1 is not a WAN address"),
        (stun, "stun = 'stun.example.net'", "port lte: stun \"stun.example.net\" is not an IP address"),
        (stun, "addresses = 'fd00::1/64'\nstun = '203.0.113.9'", "port lte: stun 203.0.113.9 is of an IP version that"),
        (stun, "addresses = 'fd00::1/64'\npublic-address = '203.0.113.9'", "port lte: public-address 203.0.113.9 is of an IP"),
        ("\"198.51.100.1\"", "\"2001:db8::7\"", "port fiber: public-address and stun both say where the port is"),
        (", speed = \"2.5 Gbit/s\"", "", "port fiber: underlay: speed is missing"),
        ("52.37", "90.1", "port fiber: location: latitude \"90.1\" is not an angle"),
        ("-4.9", "nan", "port fiber: location: longitude \"nan\" is not an angle"),
        ("weight = 5", "weight = 0", "port fiber: weight 0 is out of range (use 1 to 1000)"),
    ]);
    let least = &EDGE[..EDGE.find("[[vpn]]\nname = \"guest\"").unwrap()];
    let port = |number| format!("[[port]]\nname = 'p{number}'\ndevice = 'eth{number}'\n");
    refused_elsewhere(least, &[
        ("[[vpn]]", &format!("{}[[vpn]]", String::from_iter((0..17).map(port))), "port p16: name is one WAN port too many"),
        ("[[vpn]]", &format!("{}vpn = 'corp'\naddresses = '10.0.0.1/8'\n[[vpn]]", port(0)), "port has only LAN ports"),
    ]);
}

#[test]
#[rustfmt::skip]
fn routes() {
    refused(&[
        ("\"10.1.0.0/16\"", "\"10.2.0.0/16\"", "route 10.2.0.0/16: prefix already has a route"),
        ("192.0.2.254", "10.1.1.254", "route 10.1.2.0/24: via 10.1.1.254 is on another side"),
        ("10.1.1.254", "192.0.2.254", "route 10.1.2.0/24: via 192.0.2.254 is on another side"),
        ("10.1.1.254", "10.1.1.1", "route 10.1.2.0/24: via 10.1.1.1 is this node's own"),
        ("10.1.1.254\"", "10.1.1.254\"\nport = 'office'", "route 10.1.2.0/24: port is not on this route's side"),
    ]);
    let just_one = "prefix needs just one of via, another edge and discard";
    refused_elsewhere(EDGE, &[
        ("via = \"192.0.2.254\"", "discard = true", "vpn is missing, and edge and discard need it"),
        ("discard = true", "discard = false", "via is missing"),
        ("discard = true", "discard = true\nedge = '::2'", just_one),
        ("discard = true", "discard = true\nvia = '10.1.1.254'", just_one),
        ("discard = true", "discard = true\nport = 'office'", just_one),
        ("discard = true", "edge = '::2'\nport = 'office'", just_one),
        ("discard = true", "edge = '10.0.0.1'", just_one),
    ]);
}

#[test]
#[rustfmt::skip]
fn gateways_and_the_sites_router() {
    refused(&[
        ("10.255.0.2", "10.255.0.1", "gateway 10.255.0.1: id is this node's or an earlier gateway's"),
        ("10.255.0.2", "10.0.0.1", "gateway 10.0.0.1: id is this node's or an earlier gateway's"),
        ("203.0.113.1", "192.0.2.1", "gateway 10.255.0.1: address 192.0.2.1 is this node's or"),
        ("10.255.0.2\"", "10.255.0.2\"\naddress = '203.0.113.1'", "gateway 10.255.0.2: address 203.0.113.1 is this node's or"),
        ("[\"lte\"]", "[\"office\"]", "gateway 10.255.0.1: ports office is a LAN port"),
        ("[\"lte\"]", "[]", "gateway 10.255.0.1: ports is empty"),
        ("priority = 50", "priority = 256", "gateway 10.255.0.1: priority 256 is out of range"),
        ("address = \"10.1.1.254\"", "address = \"10.1.2.254\"", "bgp: peer 10.1.2.254: address is in the subnet of no port of that VPN"),
        ("asn = 65010", "asn = 65010\nroute-targets = '1:1'", "bgp: peer 10.1.1.254: route-targets is not for a site's router"),
    ]);
    refused_elsewhere(&replaced(EDGE, "backbone-route-target", "#"), &[
        ("priority = 50", "", "gateway 10.255.0.2: address is missing"),
        ("10.255.0.2\"", "10.255.0.2\"\naddress = '203.0.113.2'", "gateway 10.255.0.2: auth is missing"),
    ]);
    let reflector = "[node]\nrole = 'reflector'\nid = '10.0.0.1'\n[bgp]\nasn = 1";
    refused_in(reflector, &[("asn = 1", "asn = 1\nheadless-time = 1", "bgp: headless-time is not for a reflector")]);
}

#[test]
#[rustfmt::skip]
fn edges_and_their_sas() {
    let (send, receive) = ("c0ffee11".repeat(5), "c0ffee22".repeat(5));
    let end = format!("{receive}\" }}");
    let second = |rest: &str| format!("{end}\n[[sa]]\nedge = '10.0.0.2'\ntransform = 'aes128-gcm'\n{rest}");
    let same_spi = format!("id = 1\nsend = {{ spi = 4096, key = '{}' }}", "00".repeat(20));
    refused(&[
        ("id = \"10.0.0.2\"", "id = \"10.0.0.1\"", "edge 10.0.0.1: id is this node's or an earlier edge's"),
        ("id = \"10.0.0.2\"", "id = \"10.0.0.3\"", "edge 10.0.0.3: id has no SA"),
        ("198.51.100.2", "192.0.2.1", "edge 10.0.0.2: address is this node's own"),
        ("port = 4501", "port = 6081", "edge 10.0.0.2: port does not go with deliver"),
        ("9\nedge = \"10.0.0.2\"", "9\nedge = \"10.0.0.1\"", "sa 10.0.0.1: edge is this node"),
        ("\"aes128-gcm\"", "\"aes128-gmc\"", "sa 10.0.0.2: transform \"aes128-gmc\" is not known (did you mean \"aes128-gcm\"?)"),
        ("spi = 4096", "spi = 255", "sa 10.0.0.2: send: spi 255 is out of range"),
        (&send, &send[..32], "sa 10.0.0.2: send: key must have 20 octets for aes128-gcm (the cipher's key and then the salt"),
        (&receive, &format!("{}00000000", &send[..32]), "sa 10.0.0.2: receive: key is used by another SA or direction"),
        (&end, &second("id = 9"), "sa 10.0.0.2: id 9 is taken by an earlier SA"),
        (&end, &second(&same_spi), "sa 10.0.0.2: send: spi is that of an earlier SA with this edge"),
    ]);
    refused_elsewhere(EDGE, &[
        ("receive =", "#", "sa 10.0.0.2: receive is missing (add receive = { spi"),
        ("\"esp-udp\"", "\"geneve\"", "edge 10.0.0.2: address is missing, or is only for gateways"),
        (&EDGE[EDGE.find("address = \"198.51.100.2").unwrap()..EDGE.find("routing-domain = 6").unwrap()], "", "address is missing"),
    ]);
    let in_both_vpns = replaced(EDGE, "via = \"10.1.1.254\"", "edge = '10.0.0.2'");
    refused_in(&in_both_vpns, &[("\"gre\"", "\"none\"", "edge 10.0.0.2: encapsulation \"none\" cannot tell VPNs apart")]);
}

#[test]
#[rustfmt::skip]
fn ipsec_and_probes() {
    let cbc = "aes256-cbc-sha384";
    refused(&[
        (cbc, "aes256-cbc-sha1", "ipsec: transforms \"aes256-cbc-sha1\" uses SHA-1, which is refused"),
        (cbc, "aes256-cbc-md5", "ipsec: transforms \"aes256-cbc-md5\" uses MD5, which is refused"),
        (cbc, "aes256-cbc-sm3", "ipsec: transforms \"aes256-cbc-sm3\" uses SM3, which is refused"),
        (cbc, "3des", "ipsec: transforms \"3des\" uses DES, which is refused"),
        (cbc, "null", "ipsec: transforms \"null\" uses NULL encryption, which is refused"),
        ("[\"p256\", \"x25519\"]", "[]", "ipsec: groups is empty"),
        ("\"vxlan\"", "\"none\"", "ipsec: encapsulation \"none\" cannot tell VPNs apart"),
        ("\"10 min\"", "1", "ipsec: lifetime \"1\" is out of range"),
        ("1_000_000", "999", "ipsec: rekey-packets 999 is out of range"),
        ("\"50 ms\"", "\"9 ms\"", "probes: interval \"9 ms\" is out of range"),
        ("\"200 ms\"", "\"2h\"", "probes: tunnel-interval is too long"),
        ("multiplier = 4", "multiplier = 1", "probes: multiplier 1 is out of range (use 2 to 255)"),
    ]);
    let simplified = format!("{}[ipsec]\nform = 'simplified'\n# more", &EDGE[..EDGE.find("[ipsec]").unwrap()]);
    refused_in(&simplified, &[
        ("# more", "esn = true", "ipsec: esn cannot be offered in the simplified form"),
        ("# more", "groups = ['p256', 'x25519']", "ipsec: groups has two entries"),
        ("# more", "transforms = 'aes128-gcm'", "ipsec: transforms must be one entry with a 256-bit key"),
        ("# more", "transforms = ['aes256-gcm', 'chacha20-poly1305']", "ipsec: transforms must be one entry"),
    ]);
}

#[test]
#[rustfmt::skip]
fn policies() {
    refused(&[
        ("\"lawful\"", "\"voice\"", "policy voice: name is taken"),
        ("\"lawful\"", "\"default\"", "policy default: name is taken"),
        ("source = \"10.1.0.0/16\"", "source = []", "policy voice: source is empty"),
        ("[\"10.2.0.0/16\", ", "[", "policy voice: destination has no IP version in common with source"),
        ("\"af41\"", "\"af44\"", "policy voice: dscp \"af44\" is not a DSCP"),
        ("\"udp\"", "\"upd\"", "policy voice: protocol \"upd\" is not known"),
        ("[\"udp\", 132]\nport = [443", "'icmp'\nport = [443", "policy voice: port can match only TCP, UDP and SCTP"),
        ("5060-5061", "5061-5060", "policy voice: port \"5061-5060\" is not a port or a range"),
        ("[\"direct\", \"backbone\"]", "'direct'\navoid = 1", "policy voice: avoid has no effect on a direct path"),
        ("[\"lte\", \"fiber\"]", "'lobby'", "policy voice: out lobby is a LAN port"),
        ("\"0.5%\"", "0.5", "policy voice: class: loss \"0.5\" is not a percentage"),
        ("\"0.5%\"", "\"101%\"", "policy voice: class: loss \"101%\" is not a percentage"),
        ("ttl = 4", "ttl = 0", "policy lawful: ttl 0 is out of range"),
        ("include = 2", "include = -1", "policy lawful: include -1 is out of range"),
        ("10.255.0.9", "10.255.0.3", "policy lawful: exclude names the egress"),
        ("avoid = [8]", "avoid = [2]", "policy lawful: avoid names what another rule of this policy does"),
        ("avoid = [8]", "avoid = [8, 9, 10]", "policy lawful: avoid makes the rules too long for a GENEVE option"),
    ]);
}
