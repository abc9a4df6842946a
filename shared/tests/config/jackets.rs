//! The modes `ah` and `esp-null`.

use stitch_shared::auth::{Hash, Protocol};

use crate::refused::refused_in;
use crate::{NODE, parse};

/// An `auth` that sends on SPI 1000 and receives on `spi`. Its keys are made of the digits `keys`.
fn auth(mode: &str, spi: u32, keys: [char; 2]) -> String {
    let [send, receive] = keys.map(|digit| digit.to_string().repeat(64));
    format!(
        "auth = {{ mode = {mode}, send = {{ spi = 1000, key = '{send}' }}, receive = {{ spi = {spi}, key = '{receive}' }} }}"
    )
}

fn gateway() -> String {
    format!(
        "{NODE}[[tenant]]\nname = 'acme'\nvni = 7\n[[gateway]]\nid = '10.255.0.2'\naddress = '192.0.2.2'\n{}
        [[edge]]\nid = '10.0.0.1'\ntenant = 'acme'\naddress = '192.0.2.3'\ndeliver = 'geneve'\nport = 20000\n{}",
        auth("'ah'", 2000, ['a', 'b']),
        auth("'esp-null', udp = true", 2001, ['c', 'd'])
    )
}

fn edge(wan: &str, mode: &str) -> String {
    format!(
        "node = {{ role = 'edge', id = '10.0.0.1', vni = 7 }}\n[[vpn]]\nname = 'corp'\nid = 1
        [[port]]\nname = 'wan'\ndevice = 'wan'\naddresses = '192.168.0.2/24'\n{wan}
        [[gateway]]\nid = '10.255.0.1'\naddress = '192.0.2.1'\n{}",
        auth(mode, 2000, ['a', 'b'])
    )
}

#[test]
fn the_defaults() {
    let config = parse(gateway()).unwrap();
    let terms = Vec::from_iter(config.jackets().map(|it| (it.protocol, it.hash, it.esn, it.receive.spi)));
    assert_eq!(terms, [(Protocol::EspNullInUdp, Hash::Sha256, true, 2001), (Protocol::Ah, Hash::Sha256, true, 2000)]);
}

#[test]
#[rustfmt::skip]
fn what_is_refused() {
    let [a, b, c] = ['a', 'b', 'c'].map(|digit| digit.to_string().repeat(64));
    refused_in(&gateway(), &[
        ("'ah'", "'ah', udp = true", "gateway 10.255.0.2: auth: udp cannot take AH through a NAT: AH authenticates the IP addresses"),
        ("'ah'", "'ah', mac-length = 8", "gateway 10.255.0.2: auth: mac-length has no effect in mode \"ah\""),
        ("'ah'", "'packet'", "gateway 10.255.0.2: auth: send has no effect in mode \"packet\""),
        ("'ah'", "'ah', hash = 'sha384'", "gateway 10.255.0.2: auth: send: key must have 48 octets"),
        ("receive =", "accept =", "gateway 10.255.0.2: auth: receive is missing"),
        ("2000", "0x80000000", "gateway 10.255.0.2: auth: receive: spi"),
        ("2001", "2000", "edge 10.0.0.1: auth receives on SPI 2000, as another SA does"),
        (&b, &a, "gateway 10.255.0.2: auth has a key that another SA or direction uses"),
        (&c, &a, "edge 10.0.0.1: auth has a key that another SA or direction uses"),
        ("'esp-null', udp = true", "'ah'", "edge 10.0.0.1: auth cannot be \"ah\" here: port 20000 is a NAT's mapping, and AH"),
        ("vni = 7", &format!("vni = 7\n{}", auth("'ah'", 3000, ['e', 'f'])), "tenant acme: auth needs SAs for each edge"),
    ]);
}

#[test]
fn only_what_passes_a_ports_nat_is_allowed_behind_it() {
    let (stun, fixed) = ("stun = '203.0.113.1'", "public-address = '203.0.113.9'");
    for (wan, mode) in [("", "'ah'"), (fixed, "'esp-null'"), (stun, "'esp-null', udp = true")] {
        parse(edge(wan, mode)).unwrap();
    }
    let ah = "AH authenticates the IP addresses, so it fails on every packet that a NAT has changed";
    for (wan, mode, why) in [(stun, "'ah'", ah), (fixed, "'ah'", ah), (stun, "'esp-null'", "bare ESP has no ports")] {
        let error = parse(edge(wan, mode)).unwrap_err();
        assert!(error.contains("port wan has") && error.contains(why) && error.ends_with("udp = true)"), "{error}");
    }
}
