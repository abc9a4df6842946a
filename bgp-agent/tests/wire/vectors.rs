//! Two UPDATEs that were made from the wire profile with no code in common with the codec.

use stitch_bgp::wire::tunnel::*;
use stitch_bgp::wire::*;
use stitch_shared::id::RouteTarget;

use crate::octets;

pub const PORT: &str = "
    ffffffffffffffffffffffffffffffff007e02000000674001010040020040050400000064800e1800014a040a000001
    0070000100000001000000640a000001c010080002fde800000007c017300019002c060a0000000000010a000001411e
    000003010101c0a80102000017c1c633640100009c414206000003040001";

pub const NODE: &str = "
    ffffffffffffffffffffffffffffffff00bc02000000a54001010040020040050400000064800e1900014a040a000001
    000001000c00000000000000640a000001c010080002fde800000007c0176d0019006943220000040010800000000000
    00000100000005aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa442a0000001f00007b4e909bbe7ffe44c465a220037d608ee3
    5897d31ef972f07f74892cb0f73f1300000e10450e00000004010000140000800e01007e07c800010aff0001";

#[track_caller]
fn both_ways(vector: &str, form: NlriForm, port: u32, sub_tlvs: Vec<SubTlv>) {
    let nlri = SdWanNlri::new([10, 0, 0, 1].into(), port, 100);
    let target = RouteTarget::from_asn(65000, 7).expect("a target");
    let expected = Message::Update(Announcement::sdwan(nlri, target, sub_tlvs.clone()).expect("it fits").into());
    assert_eq!(expected.to_vec(Dialect { nlri: form, ..Dialect::default() }), Ok(octets(vector)));

    let decoded = Message::decode(&octets(vector), Dialect::default());
    assert_eq!(decoded, Ok(expected));
    let Ok(Message::Update(update)) = decoded else { unreachable!() };
    let attributes = &update.announced[0].attributes;
    assert_eq!(attributes.route_targets().collect::<Vec<_>>(), [target]);
    assert_eq!(attributes.tunnel.iter().flat_map(TunnelEncapsulation::sdwan).collect::<Vec<_>>(), sub_tlvs);
}

#[test]
fn a_port_behind_nat() {
    let underlay = Underlay { connection: ConnectionType::LTE, port: PortType::CELLULAR, gigabits: 1 };
    let port = ExtendedPort {
        nat: NatType::FULL_CONE,
        encapsulation: InnerEncapsulation::GRE,
        transport_network: 1,
        routing_domain: 1,
        local: "192.168.1.2:6081".parse().unwrap(),
        public: Some("198.51.100.1:40001".parse().unwrap()),
        nested: vec![SubTlv::Underlay(underlay)],
    };
    let endpoint = SubTlv::EgressEndpoint { address: Some([10, 0, 0, 1].into()) };
    both_ways(PORT, NlriForm::Classic, 1, vec![endpoint, SubTlv::ExtendedPort(port)]);
}

#[test]
fn a_node_with_its_keys_and_gateway() {
    let public_key = octets("7b4e909bbe7ffe44c465a220037d608ee35897d31ef972f07f74892cb0f73f13");
    let sub_tlvs = vec![
        SubTlv::Nonce(Nonce { initial_contact: true, rekey_counter: 1, sa_id: 5, nonce: vec![0xaa; 16] }),
        SubTlv::PublicKey(PublicKey { group: PublicKey::X25519, public_key, lifetime: 3600 }),
        SubTlv::Proposal(Proposal { transform_type: 1, transform_id: 20, attributes: octets("800e 0100") }),
        SubTlv::AssociatedGateway(AssociatedGateway { priority: 200, gateway: [10, 255, 0, 1].into() }),
    ];
    both_ways(NODE, NlriForm::Typed, 0, sub_tlvs);
}
