//! The layouts that the vectors do not reach, octet by octet.

use stitch_bgp::wire::tunnel::*;
use stitch_shared::id::{MacAddr, Vni};

use crate::octets;

fn attribute(sub_tlv: &str) -> TunnelEncapsulation {
    let value = octets(sub_tlv);
    TunnelEncapsulation::decode(&[&[0, 25, 0, value.len() as u8], &value[..]].concat()).expect("good framing")
}

fn read(sub_tlv: &str) -> SubTlv {
    attribute(sub_tlv).sdwan().next().expect("one sub-TLV")
}

#[track_caller]
fn both_ways(text: &str, sub_tlv: SubTlv) {
    assert_eq!(read(text), sub_tlv);
    let encoded = TunnelEncapsulation::new(&[Tunnel::SdWanHybrid { sub_tlvs: vec![sub_tlv] }]).expect("it fits");
    assert_eq!(encoded.octets(), attribute(text).octets());
}

#[test]
fn encapsulations_and_sa_ids() {
    both_ways("01 04 00000009", SubTlv::Encapsulation(Encapsulation::Gre { key: 9 }));
    let vxlan = Encapsulation::Vxlan { vni: Some(Vni::from_octets([1, 2, 3])), mac: Some(MacAddr([2, 0, 0, 0, 0, 9])) };
    both_ways("01 0c c0 010203 020000000009 0000", SubTlv::Encapsulation(vxlan));
    both_ways("40 0a 0000 00000001 00000002", SubTlv::SaIds { ids: vec![1, 2] });
    both_ways("06 06 00000000 0000", SubTlv::EgressEndpoint { address: None });
}

#[test]
fn an_ipv6_port_behind_an_ipv4_nat() {
    let port = ExtendedPort {
        nat: NatType::STATIC,
        public: Some("192.0.2.9:4500".parse().unwrap()),
        ..ExtendedPort::new("[2001:db8::1]:4500".parse().unwrap())
    };
    let text = "41 22 00 80 02 00 00 00 20010db8000000000000000000000001 00001194 c0000209 00001194";
    both_ways(text, SubTlv::ExtendedPort(port));
}

#[test]
fn a_location() {
    let location = GeoLocation {
        latitude: Angle { positive: true, degrees: 52, minutes: 30, seconds: 0 },
        longitude: Angle { positive: false, degrees: 1, minutes: 15, seconds: 36 },
        altitude: Some(-2),
    };
    both_ways("7f 0c 8034 1e 00 0001 0f 24 fffffffe", SubTlv::GeoLocation(location));
    assert_eq!(serde_json::to_string(&location).unwrap(), r#"{"latitude":52.5,"longitude":-1.26,"altitude":-2}"#);
}

#[test]
fn a_simplified_sa_with_and_without_its_second_key() {
    let sa = SubTlv::SimplifiedSa(SimplifiedSa {
        transform: 2,
        mode: 1,
        ah_algorithm: 0,
        esp_algorithm: 20,
        rekey_counter: 3,
        public_key: vec![0x11; 2],
        nonce: vec![0xaa; 3],
        lifetime: 60,
    });
    assert_eq!(read("46 15 0000 02010014 00000003 02 1111 03 aaaaaa 0000003c"), sa);
    both_ways("46 16 0000 02010014 00000003 02 1111 00 03 aaaaaa 0000003c", sa);
}

#[test]
fn a_secret_key_is_neither_used_nor_shown() {
    let sub_tlv = read("46 18 0000 02010014 00000003 02 1111 02 5ec2 03 aaaaaa 0000003c");
    assert_eq!(serde_json::to_string(&sub_tlv).unwrap(), r#"{"type":"opaque","code":70,"length":24}"#);
}

#[test]
fn the_leading_reserved_octets_may_be_absent() {
    let key = format!("001f 0000 {} 00000e10", "11".repeat(32));
    let nonce = "04 0004 80 0000000000000001 00000005 aaaaaaaa";
    for (code, value) in [(64, "00000001 00000002"), (67, nonce), (68, &key), (69, "0004 0100 0014 0000 800e0100")] {
        let len = octets(value).len();
        let short = read(&format!("{code:02x} {len:02x} {value}"));
        assert!(!matches!(short, SubTlv::Opaque(_)), "{short:?}");
        assert_eq!(short, read(&format!("{code:02x} {:02x} ffff {value}", len + 2)));
    }
}

#[test]
fn unknown_and_malformed_sub_tlvs_are_kept_as_they_are() {
    for (code, length, value) in [
        (99, "02", "beef"),
        (200, "0002", "beef"),
        (6, "0a", "00000000 0002 0a000001"),
        (64, "03", "000001"),
        (65, "16", "0000 01000000 c0000201 00010000 00000000 00000000"),
        (65, "17", "0000 01000000 c0000201 000017c1 00000000 00000000 42"),
        (68, "0e", "0000 001f 0000 11111111 00000e10"),
        (126, "03", "c8 0000"),
        (127, "0c", "805b0000 00000000 00000000"),
    ] {
        both_ways(&format!("{code:02x} {length} {value}"), SubTlv::Opaque(OpaqueSubTlv { code, value: octets(value) }));
    }
}

#[test]
fn other_tunnel_types_say_nothing_about_sdwan() {
    let attribute = TunnelEncapsulation::decode(&octets("0008 0009 7e07c800010aff0001")).unwrap();
    assert_eq!(attribute.sdwan().count(), 0);
    assert_eq!(TunnelEncapsulation::new(&attribute.tunnels().collect::<Vec<_>>()), Ok(attribute));
}

#[test]
fn a_value_that_outgrows_its_length_is_an_error() {
    let sub_tlvs = vec![SubTlv::SaIds { ids: vec![1; 64] }];
    assert!(TunnelEncapsulation::new(&[Tunnel::SdWanHybrid { sub_tlvs }]).is_err());
}
