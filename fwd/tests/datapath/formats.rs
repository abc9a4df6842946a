//! The wire module's readers and writers, against etherparse, the tests' own builder and each other.

use std::net::IpAddr;

use etherparse::checksum::Sum16BitWords;
use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use stitch_fwd::drop::DropReason;
use stitch_fwd::wire::checksum::Sum;
use stitch_fwd::wire::geneve::{Header, Kind, Repr, Rule, Shape, Transit};
use stitch_fwd::wire::ip::Ip;
use stitch_fwd::wire::outer::{Checked, Link, Outer};
use stitch_shared::auth::MacLength;
use stitch_shared::id::Vni;
use stitch_shared::state::Delivery;

use crate::mutation::{damage, mend_ipv4_checksum};
use crate::network::*;
use crate::packet::*;
use crate::sent::udp_checksum;

fn address() -> impl Strategy<Value = IpAddr> {
    prop_oneof![3 => any::<[u8; 4]>().prop_map(IpAddr::from), 1 => any::<[u8; 16]>().prop_map(IpAddr::from)]
}

prop_compose! {
    fn rule()(
        (include, mandatory, visited) in any::<(bool, bool, bool)>(),
        transit in prop_oneof![any::<u32>().prop_map(Transit::Region), address().prop_map(Transit::Gateway)],
    ) -> Rule {
        Rule { include, mandatory, visited: visited && include, transit }
    }
}

prop_compose! {
    fn repr()(
        (vni, ttl) in any::<([u8; 3], u8)>(),
        kind in prop::sample::select(vec![Kind::SingleHop, Kind::NamedEgress, Kind::AnyEgress]),
        (endpoint, originator, egress) in (address(), option::of(address()), option::of(address())),
        rules in vec(rule(), 0..12),
    ) -> Repr {
        let egress = egress.or((kind == Kind::NamedEgress).then_some(endpoint));
        Repr { vni: Vni::from_octets(vni), kind, endpoint, ttl, originator, egress, rules: rules.into_iter().collect() }
    }
}

/// The sub-TLVs of `repr`, by the tests' builder.
fn sub_tlvs(repr: &Repr) -> Vec<Vec<u8>> {
    let mut sub_tlvs = vec![endpoint(&repr.endpoint.to_string(), repr.ttl)];
    sub_tlvs.extend(repr.originator.map(|name| originator(&name.to_string())));
    sub_tlvs.extend(repr.egress.map(|id| egress(&id.to_string())));
    sub_tlvs.extend(repr.rules.iter().map(|rule| {
        let transit = match rule.transit {
            Transit::Region(region) => region.to_string(),
            Transit::Gateway(id) => id.to_string(),
        };
        let flags = u8::from(rule.mandatory) * MANDATORY + u8::from(rule.visited) * VISITED;
        if rule.include { include(&transit, flags) } else { exclude(&transit, flags) }
    }));
    sub_tlvs
}

/// The sender, its port, DSCP and ECN, and the datagram.
type Reading<'a> = (IpAddr, u16, u8, &'a [u8]);

/// What etherparse makes of a frame, if that is whole and intact GENEVE for one of `local`.
fn reference<'a>(frame: &'a [u8], local: &[IpAddr]) -> Option<Reading<'a>> {
    let sliced = SlicedPacket::from_ethernet(frame).ok()?;
    // etherparse reads more kinds of tag than a port does.
    if sliced.link_exts.len() != usize::from(frame[12..14] == [0x81, 0]) {
        return None;
    }
    let (source, destination, tos): (IpAddr, IpAddr, _) = match sliced.net.as_ref()? {
        NetSlice::Ipv4(ip) => {
            let (sum, ip) = (Sum16BitWords::new().add_slice(ip.header().slice()), ip.header().to_header());
            let tos = ip.dscp.value() << 2 | ip.ecn.value();
            (sum.ones_complement() == 0).then(|| (ip.source.into(), ip.destination.into(), tos))?
        }
        NetSlice::Ipv6(ip) => {
            let ip = ip.header().to_header();
            // To etherparse a length of zero is a jumbogram's.
            (ip.payload_length != 0).then(|| (ip.source.into(), ip.destination.into(), ip.traffic_class))?
        }
        NetSlice::Arp(_) => return None,
    };
    let Some(TransportSlice::Udp(udp)) = &sliced.transport else { return None };
    let whole = usize::from(udp.length()) == sliced.ip_payload()?.payload.len();
    let intact = udp.checksum() == udp_checksum(source, destination, udp) || udp.checksum() == 0 && source.is_ipv4();
    let ours = udp.destination_port() == 6081 && local.contains(&destination);
    (whole && intact && ours).then(|| (source, udp.source_port(), tos, udp.payload()))
}

#[test]
fn the_outer_parser_agrees_with_etherparse() {
    let (mut rng, mut accepted, mut usual, mut esp) = (fastrand::Rng::with_seed(791), 0, 0, 0);
    let local = ["192.0.2.10", "2001:db8:a::10"].map(ip);
    for _ in 0..20_000 {
        let packet = [WEST, Site { auth: Auth::NONE, ..BERN }][rng.usize(..2)].to(LIMA.id).but(|packet| {
            (packet.tos, packet.source_port, packet.size) = (rng.u8(..), rng.u16(..), rng.usize(..20));
            packet.vlan = rng.bool().then(|| rng.u16(..4096));
        });
        let mut frame = match packet.source {
            IpAddr::V4(_) if rng.bool() => packet.with_ipv4(|ip| ip.options = [1; 8].into()),
            _ => packet.frame(),
        };
        if packet.source.is_ipv4() && rng.bool() {
            let at = frame.len() - packet.datagram().len() - 2;
            frame[at..at + 2].fill(0);
        }
        (0..rng.usize(..3)).for_each(|_| damage(&mut rng, &mut frame));
        if rng.bool() {
            mend_ipv4_checksum(&mut frame);
        }

        let outer =
            Link::parse(&frame).and_then(|link| Outer::parse(&frame, link, Checked::default(), &local.map(Into::into)));
        let reading =
            outer.ok().map(|outer| (outer.source.into(), outer.source_port, outer.tos, outer.datagram(&frame)));
        assert_eq!(reading, reference(&frame, &local), "{outer:?} for {frame:02x?}");
        accepted += usize::from(outer.is_ok());
        if let Some(quick) = Outer::usual(&frame, Checked::default, &local.map(Into::into)) {
            assert_eq!(Ok(quick), outer, "{frame:02x?}");
            usual += 1;
        }
        let mut quick = Ip::default();
        if quick.read_usual(&frame, 14) {
            assert_eq!(Ok(quick), Ip::parse(&frame, 14, false, false), "{frame:02x?}");
        }
        for (delivery, protocol) in [(Delivery::Esp, 50), (Delivery::EspUdp, 17)] {
            let (frame, local) = (as_esp(&frame, protocol), local.map(Into::into));
            if let Some(quick) = Outer::usual_as(delivery, &frame, Checked::default, &local) {
                let full =
                    Outer::accepting(&frame, Link::parse(&frame).unwrap(), Checked::default(), &local, &[delivery]);
                assert_eq!(Ok((quick, delivery)), full, "{frame:02x?}");
                esp += 1;
            }
        }
    }
    assert!(usual > 200 && esp > 400, "{usual} and {esp}");
    assert!((5_000..15_000).contains(&accepted), "{accepted}");
}

/// An untagged IPv4 frame, with this protocol and for UDP's port 4500.
fn as_esp(frame: &[u8], protocol: u8) -> Vec<u8> {
    let mut frame = frame.to_vec();
    if frame.len() >= 38 {
        [frame[23], frame[36], frame[37]] = [protocol, 0x11, 0x94];
    }
    mend_ipv4_checksum(&mut frame);
    frame
}

#[test]
fn the_quick_look_for_the_mac_agrees_with_the_full_parser() {
    let (mut rng, mut parsed) = (fastrand::Rng::with_seed(163), 0);
    let packet = WEST.to(LIMA.id).with(include("6", 0)).with(sub_tlv(77, 6, 6, &[6; 8])).but(|packet| {
        (packet.before, packet.after) = (option(0x0163, 1, &[6, 6, 0, 0]), option(0xffff, 6, &[6; 24]));
    });
    let auths = [Auth::NONE, OSLO.auth, PUNE.auth, BERN.auth];
    let placed =
        |auth| [0, 1, 2, 3].map(|place| packet.signed(auth).but(|packet| packet.mac_after = Some(place)).datagram());
    let seeds = auths.map(placed).concat();
    for _ in 0..100_000 {
        let mut datagram = seeds[rng.usize(..seeds.len())].clone();
        (0..rng.usize(..4)).for_each(|_| damage(&mut rng, &mut datagram));
        let shape = Shape::of(&datagram);
        assert!(shape.is_none_or(|shape| shape.mac().end <= shape.len.into() && datagram.len() >= shape.len.into()));
        if let Ok(header) = Header::parse(&datagram) {
            assert_eq!(shape, Some(header.shape), "{datagram:02x?}");
            parsed += 1;
        }
    }
    assert!((30_000..90_000).contains(&parsed), "{parsed}");
}

proptest! {
    #![proptest_config(crate::seeded(1000))]

    #[test]
    fn checksums_agree_with_etherparse(
        bytes in prop_oneof![vec(any::<u8>(), 0..300), vec(Just(0), 0..9), (0..65_536usize).prop_map(|len| vec![0xff; len])],
        cut: prop::sample::Index,
        word: u16,
    ) {
        let (head, tail) = bytes.split_at(cut.index(bytes.len() + 1) & !1);
        let sum = Sum::default().bytes(head).word(word).bytes(tail);
        let expected = Sum16BitWords::new().add_2bytes(word.to_be_bytes()).add_slice(&bytes);
        prop_assert_eq!(sum.finish(), u16::from_be(expected.ones_complement()));
        prop_assert_eq!(sum.finish_udp(), u16::from_be(expected.to_ones_complement_with_no_zero()));
        prop_assert!(sum.word(sum.finish()).is_valid());
        prop_assert_eq!(sum.word(sum.finish()).finish_udp(), 0xffff);
    }

    #[test]
    fn a_repr_is_written_as_the_builder_writes_it_and_read_back(
        repr in repr(),
        mac in prop::sample::select(vec![None, Some(MacLength::Four), Some(MacLength::Eight), Some(MacLength::Sixteen)]),
    ) {
        let (sub_tlvs, mac_len) = (sub_tlvs(&repr), mac.map_or(0, MacLength::octets));
        if sub_tlvs.concat().len() + mac.map_or(0, |_| 4 + mac_len) > 124 {
            prop_assert_eq!(repr.emit(mac).err(), Some(DropReason::HeaderFull));
            return Ok(());
        }
        let packet = OSLO.to(LIMA.id).signed(mac.map_or(Auth::NONE, |_| Auth::header(1, mac_len))).but(|packet| {
            (packet.vni, packet.kind, packet.sub_tlvs, packet.size) = (repr.vni.get(), repr.kind as u8, sub_tlvs, 0);
        });
        let mut expected = packet.datagram();
        let mac_at = expected.len() - mac_len;
        expected[mac_at..].fill(0);

        let (bytes, shape) = repr.emit(mac).unwrap();
        prop_assert_eq!((&bytes[..], shape.mac()), (&expected[..], mac_at..expected.len()));
        let header = Header::parse(&bytes).unwrap();
        prop_assert_eq!((header.repr, header.shape), (repr, shape));
    }
}
