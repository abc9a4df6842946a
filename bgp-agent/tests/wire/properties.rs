//! Seeded properties: what is encoded decodes to the same, and no input upsets the decoder.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use proptest::collection::{btree_map, vec};
use proptest::option;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use stitch_bgp::wire::tunnel::*;
use stitch_bgp::wire::*;
use stitch_shared::id::{MacAddr, Vni};

use crate::{decode_stream, octets, update, vectors};

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(74), failure_persistence: None, ..ProptestConfig::default() }
}

fn bytes(max: usize) -> impl Strategy<Value = Vec<u8>> {
    vec(any::<u8>(), 0..=max)
}

fn angle(max: u8) -> impl Strategy<Value = Angle> {
    (any::<bool>(), 0..=max, 0..60u8, 0..60u8).prop_map(|(positive, degrees, minutes, seconds)| Angle {
        positive,
        degrees,
        minutes,
        seconds,
    })
}

fn underlay() -> impl Strategy<Value = SubTlv> {
    any::<(u8, u8, u16)>().prop_map(|(connection, port, gigabits)| {
        SubTlv::Underlay(Underlay { connection: ConnectionType(connection), port: PortType(port), gigabits })
    })
}

fn opaque() -> impl Strategy<Value = OpaqueSubTlv> {
    (prop_oneof![71..126u8, 128..254u8, Just(255)], bytes(12)).prop_map(|(code, value)| OpaqueSubTlv { code, value })
}

prop_compose! {
    fn port()(
        [nat, encapsulation, transport_network, routing_domain] in any::<[u8; 4]>(),
        local in any::<(IpAddr, u16)>(),
        public in any::<Option<(IpAddr, u16)>>(),
        nested in vec(prop_oneof![underlay(), opaque().prop_map(SubTlv::Opaque)], 0..3),
    ) -> SubTlv {
        let (nat, encapsulation, local) = (NatType(nat), InnerEncapsulation(encapsulation), local.into());
        let public = public.map(SocketAddr::from).filter(|public| !public.ip().is_unspecified());
        let port = ExtendedPort { nat, encapsulation, transport_network, routing_domain, local, public, nested };
        SubTlv::ExtendedPort(port)
    }
}

prop_compose! {
    fn simplified_sa()(
        [transform, mode, ah_algorithm, esp_algorithm] in any::<[u8; 4]>(),
        [rekey_counter, lifetime] in any::<[u32; 2]>(),
        public_key in bytes(64),
        nonce in bytes(32),
    ) -> SubTlv {
        let sa =
            SimplifiedSa { transform, mode, ah_algorithm, esp_algorithm, rekey_counter, public_key, nonce, lifetime };
        SubTlv::SimplifiedSa(sa)
    }
}

fn ipsec() -> impl Strategy<Value = SubTlv> {
    prop_oneof![
        vec(any::<u32>(), 1..5).prop_map(|ids| SubTlv::SaIds { ids }),
        (any::<(bool, u64, u32)>(), bytes(33)).prop_map(|((initial_contact, rekey_counter, sa_id), nonce)| {
            SubTlv::Nonce(Nonce { initial_contact, rekey_counter, sa_id, nonce })
        }),
        (prop_oneof![Just((31, 32)), Just((19, 64)), Just((20, 96))], any::<(u8, u32)>()).prop_map(
            |((group, len), (fill, lifetime))| SubTlv::PublicKey(PublicKey {
                group,
                public_key: vec![fill; len],
                lifetime
            })
        ),
        (any::<(u8, u16)>(), bytes(9)).prop_map(|((transform_type, transform_id), attributes)| {
            SubTlv::Proposal(Proposal { transform_type, transform_id, attributes })
        }),
        simplified_sa(),
    ]
}

fn sub_tlv() -> impl Strategy<Value = SubTlv> {
    prop_oneof![
        1 => any::<u32>().prop_map(|key| SubTlv::Encapsulation(Encapsulation::Gre { key })),
        1 => any::<(Option<[u8; 3]>, Option<[u8; 6]>)>().prop_map(|(vni, mac)| {
            SubTlv::Encapsulation(Encapsulation::Vxlan { vni: vni.map(Vni::from_octets), mac: mac.map(MacAddr) })
        }),
        1 => any::<Option<IpAddr>>().prop_map(|address| SubTlv::EgressEndpoint { address }),
        1 => any::<(u8, IpAddr)>()
            .prop_map(|(priority, gateway)| SubTlv::AssociatedGateway(AssociatedGateway { priority, gateway })),
        1 => (angle(90), angle(180), option::of(-500..9000)).prop_map(|(latitude, longitude, altitude)| {
            SubTlv::GeoLocation(GeoLocation { latitude, longitude, altitude })
        }),
        2 => port(),
        1 => underlay(),
        5 => ipsec(),
        1 => vec(any::<u32>(), 0..4).prop_map(|ids| SubTlv::EncryptedVpns { ids }),
        1 => opaque().prop_map(SubTlv::Opaque),
    ]
}

fn tunnels() -> impl Strategy<Value = Vec<Tunnel>> {
    let sdwan = vec(sub_tlv(), 0..6).prop_map(|sub_tlvs| Tunnel::SdWanHybrid { sub_tlvs });
    let other = (26..100u16, vec(opaque(), 0..3)).prop_map(|(code, sub_tlvs)| Tunnel::Other { code, sub_tlvs });
    vec(prop_oneof![3 => sdwan, 1 => other], 1..3)
}

fn asn() -> impl Strategy<Value = u32> {
    prop_oneof![1..20_000u32, 65_536..u32::MAX]
}

fn segment() -> impl Strategy<Value = Segment> {
    prop_oneof![vec(asn(), 1..4).prop_map(Segment::Set), vec(asn(), 1..4).prop_map(Segment::Sequence)]
}

prop_compose! {
    pub fn attributes()(
        (next_hop, med, local_pref, atomic_aggregate, originator_id)
            in any::<(IpAddr, Option<u32>, Option<u32>, bool, Option<Ipv4Addr>)>(),
        origin in prop_oneof![Just(Origin::Igp), Just(Origin::Egp), Just(Origin::Incomplete)],
        as_path in vec(segment(), 0..3).prop_map(AsPath),
        aggregator in option::of((asn(), any::<Ipv4Addr>()).prop_map(|(asn, router_id)| Aggregator { asn, router_id })),
        communities in vec(any::<u32>(), 0..3),
        cluster_list in vec(any::<Ipv4Addr>(), 0..3),
        extended_communities in vec(any::<[u8; 8]>().prop_map(ExtendedCommunity), 0..3),
        tunnel in option::weighted(0.9, tunnels()),
        unknown in btree_map(200..255u8, (0xc..=0xfu8, bytes(8)), 0..3),
    ) -> Attributes {
        let tunnel = tunnel.map(|tunnels| TunnelEncapsulation::new(&tunnels).expect("it fits"));
        let opaque = |(code, (flags, value))| OpaqueAttribute { flags: flags << 4, code, value };
        let unknown = unknown.into_iter().map(opaque).collect();
        Attributes {
            next_hop, origin, as_path, med, local_pref, atomic_aggregate, aggregator, communities, originator_id,
            cluster_list, extended_communities, tunnel, unknown, partial: 0,
        }
    }
}

pub fn nlri() -> impl Strategy<Value = Nlri> {
    any::<(IpAddr, u32, u32)>().prop_map(|(node, port, color)| SdWanNlri::new(node, port, color).into())
}

/// A route of any family, as a withdrawal names it.
fn any_nlri() -> impl Strategy<Value = Nlri> {
    let prefix = || {
        (any::<IpAddr>(), 0..=128u8).prop_map(|(address, bits)| {
            ipnet::IpNet::new_assert(address, if address.is_ipv4() { bits / 4 } else { bits }).trunc()
        })
    };
    prop_oneof![
        nlri(),
        prefix().prop_map(Nlri::Unicast),
        (any::<[u8; 8]>(), prefix())
            .prop_map(|(rd, prefix)| VpnNlri { rd: RouteDistinguisher(rd), prefix, label: 0 }.into()),
        (any::<(u32, [u8; 8])>(), 0..=64u8)
            .prop_map(|((asn, target), bits)| Membership::partial(asn, target, bits).into()),
    ]
}

fn dialect() -> impl Strategy<Value = Dialect> {
    (any::<bool>(), prop_oneof![Just(NlriForm::Classic), Just(NlriForm::Typed)])
        .prop_map(|(four_octet_as, nlri)| Dialect { four_octet_as, nlri, ..Dialect::default() })
}

/// Decodes anything. What is accepted must show, and encode to something that is accepted.
fn survive(message: &[u8], dialect: Dialect) {
    let accepted = match Message::decode(message, dialect) {
        Ok(message) => message,
        Err(Malformed::Discard { update, .. } | Malformed::Withdraw { update, .. }) => Message::Update(update),
        Err(Malformed::Reset(notification)) => Message::Notification(notification),
    };
    if let Message::Update(update) = &accepted {
        for announcement in &update.announced {
            serde_json::to_string(&announcement.attributes).expect("it shows");
        }
    }
    decode_stream(&accepted.to_vec(dialect).expect("it encodes"), dialect);
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn tunnels_round_trip(tunnels in tunnels()) {
        let decoded = TunnelEncapsulation::decode(TunnelEncapsulation::new(&tunnels)?.octets()).unwrap();
        prop_assert_eq!(decoded.tunnels().collect::<Vec<_>>(), tunnels);
    }

    #[test]
    fn updates_round_trip_in_as_many_messages_as_they_need(
        attributes in attributes(),
        mut nlri in vec(nlri(), 0..500),
        mut withdrawn in vec(any_nlri(), 0..500),
        dialect in dialect(),
    ) {
        let announced = vec![Announcement { attributes: attributes.clone(), nlri: nlri.clone() }];
        let stream = Message::Update(Update { withdrawn: withdrawn.clone(), announced }).to_vec(dialect)?;
        let (mut heard, mut gone) = (Vec::new(), Vec::new());
        for message in decode_stream(&stream, dialect) {
            let Message::Update(update) = message else { panic!("{message:?}") };
            gone.extend(update.withdrawn);
            for announcement in update.announced {
                prop_assert_eq!(&announcement.attributes, &attributes);
                heard.extend(announcement.nlri);
            }
        }
        nlri.sort_by_key(Nlri::family);
        withdrawn.sort_by_key(|nlri| Family::ALL.iter().position(|&family| family == nlri.family()));
        prop_assert_eq!((heard, gone), (nlri, withdrawn));
    }

    #[test]
    fn opens_round_trip(asn in asn(), id: Ipv4Addr, hold_time: u16, value in bytes(9)) {
        let mut open = Open::new(asn, id, hold_time, &Family::SDWAN);
        open.capabilities.push(Capability::Other { code: 200, value });
        prop_assert_eq!(open.asn(), asn);
        let open = Message::Open(open);
        prop_assert_eq!(Message::decode(&open.to_vec(Dialect::default())?, Dialect::default())?, open);
    }

    #[test]
    fn a_tunnel_cut_anywhere_withdraws_its_route(sub_tlvs in vec(sub_tlv(), 0..5), route in nlri()) {
        let attributes = Attributes::new([10, 0, 0, 1].into());
        let plain = Message::Update(Announcement { attributes, nlri: vec![route] }.into()).to_vec(Dialect::default())?;
        let tunnel = TunnelEncapsulation::new(&[Tunnel::SdWanHybrid { sub_tlvs }])?;
        let value = tunnel.octets();
        let attribute = |len: usize| [&[0xd0, 23][..], &(len as u16).to_be_bytes(), &value[..len]].concat();

        // Cut with its length put right, and cut with its length left as it was.
        let whole = attribute(value.len());
        for cut in (0..value.len()).map(attribute).chain((1..whole.len()).map(|len| whole[..len].to_vec())) {
            match Message::decode(&update(&[&plain[23..], &cut].concat()), Dialect::default()) {
                Err(Malformed::Withdraw { update, .. }) => prop_assert_eq!(update, Update::withdraw([route])),
                other => panic!("{other:?}"),
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded(2048))]

    #[test]
    fn no_mutation_upsets_the_decoder(
        attributes in attributes(),
        route in any_nlri(),
        mutations in vec(any::<(Index, u8)>(), 1..5),
        dialect in dialect(),
    ) {
        let update = Message::Update(Announcement { attributes, nlri: vec![route] }.into());
        for message in [update, Message::Open(Open::new(1, Ipv4Addr::LOCALHOST, 90, &Family::SDWAN))] {
            let mut message = message.to_vec(dialect)?;
            for (at, octet) in &mutations {
                *at.get_mut(&mut message[16..]) = *octet;
                survive(&message, dialect);
            }
        }
    }
}

#[test]
fn no_single_octet_of_the_vectors_upsets_the_decoder() {
    for vector in [vectors::PORT, vectors::NODE].map(octets) {
        for (at, octet) in (16..vector.len()).flat_map(|at| (0..=255).map(move |octet| (at, octet))) {
            let mut message = vector.clone();
            message[at] = octet;
            survive(&message, Dialect::default());
        }
    }
}
