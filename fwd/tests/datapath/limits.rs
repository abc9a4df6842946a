//! Rate limits, the MTU, and the ICMP errors that tell of it.

use std::net::IpAddr;

use etherparse::icmpv4::DestUnreachableHeader::FragmentationNeeded;
use etherparse::{Icmpv4Slice, Icmpv4Type, Icmpv6Slice, Icmpv6Type};
use stitch_fwd::SECOND;
use stitch_fwd::datapath::Fate;
use stitch_fwd::drop::DropReason::*;
use stitch_fwd::wire::icmp;
use stitch_shared::config::Config;
use stitch_shared::id::MacAddr;
use stitch_shared::state::Delivery;

use crate::network::*;
use crate::packet::*;
use crate::rig::{Rig, no_replay_check};
use crate::sent::Sent;

fn limited(change: impl FnOnce(&mut Config)) -> Rig {
    Rig::with(|config| {
        no_replay_check(config);
        change(config);
    })
}

/// How many IP packets of 200 octets pass at one instant, sent to each worker in turn.
#[track_caller]
fn admitted(rig: &mut Rig, packet: Packet) -> usize {
    let frame = packet.ip_len(200).frame();
    let mut fate = |turn: usize| {
        rig.worker = turn % 2;
        rig.fate(frame.clone())
    };
    let fates: Vec<_> = (0..30).map(&mut fate).filter(|&fate| fate != Fate::Drop(RateLimited)).collect();
    assert!(fates.iter().all(|fate| matches!(fate, Fate::Forward { .. })), "{fates:?}");
    fates.len()
}

#[test]
fn an_edge_gets_its_burst_and_then_its_rate_in_octets_of_ip_as_received() {
    let mut rig = limited(|config| edge(config, OSLO).rate_limit = limit(400, 2000));
    assert_eq!(admitted(&mut rig, OSLO.to(LIMA.id)), 10);
    assert_eq!(admitted(&mut rig, OSLO.to(BEHIND_FAR).spi(2)), 0);
    rig.now += SECOND;
    assert_eq!(admitted(&mut rig, OSLO.to(BERN.id)), 2);
    assert_eq!(admitted(&mut rig, LIMA.to(OSLO.id)), 30);
    rig.now += 100 * SECOND;
    assert_eq!(admitted(&mut rig, OSLO.to(LIMA.id)), 10);
}

#[test]
fn a_tenants_edge_limit_is_for_each_edge_that_has_none() {
    let mut rig = limited(|config| {
        tenant(config, RED).edge_rate_limit = limit(1, 600);
        edge(config, KOBE).rate_limit = limit(1, 1000);
    });
    rig.learn([RIGA.advertised()]);
    assert_eq!([OSLO, RIGA, KOBE, EAST].map(|site| admitted(&mut rig, site.to(LIMA.id))), [3, 3, 5, 30]);
}

#[test]
fn a_tenants_limit_covers_its_edges_and_its_transit_and_no_other_tenant() {
    let mut rig = limited(|config| {
        tenant(config, RED).rate_limit = limit(1, 2000);
        edge(config, OSLO).rate_limit = limit(1, 600);
    });
    assert_eq!(admitted(&mut rig, OSLO.to(LIMA.id)), 3);
    assert_eq!(admitted(&mut rig, EAST.to(BEHIND_WEST)), 7);
    assert_eq!(admitted(&mut rig, KOBE.to(LIMA.id)), 0);
    assert_eq!(admitted(&mut rig, CORK.to(GRAZ.id)), 30);
}

#[test]
fn an_edge_does_not_pay_for_what_its_tenants_limit_drops() {
    let mut rig = limited(|config| {
        tenant(config, RED).rate_limit = limit(400, 400);
        edge(config, OSLO).rate_limit = limit(1, 1000);
    });
    let each_second = [(); 4].map(|()| {
        rig.now += SECOND;
        admitted(&mut rig, OSLO.to(LIMA.id))
    });
    assert_eq!(each_second, [2, 2, 1, 0]);
}

#[test]
fn what_is_dropped_for_another_reason_costs_no_rate() {
    let mut rig = Rig::with(|config| edge(config, PUNE).rate_limit = limit(1, 400));
    let packet = PUNE.to(LIMA.id).ip_len(200);
    rig.forwards(&packet);
    rig.drops(&packet, Replayed);
    rig.drops(packet.number(2).signed(Auth::packet(0, 8)), AuthFailed);
    rig.drops(PUNE.to(RIGA.id), UnknownEndpoint);
    assert!(matches!(rig.fate(packet.number(2).ip_len(2000)), Fate::TooBig { .. }));
    assert_eq!([3, 4].map(|sequence| rig.passes(packet.number(sequence))), [true, false]);
}

#[test]
fn a_bucket_stays_empty_until_its_own_limit_changes() {
    let mut rig = limited(|config| {
        tenant(config, RED).edge_rate_limit = limit(1, 600);
        tenant(config, BLUE).rate_limit = limit(1, 800);
    });
    rig.learn([RIGA.advertised()]);
    let all =
        |rig: &mut Rig| [OSLO.to(LIMA.id), RIGA.to(LIMA.id), CORK.to(GRAZ.id)].map(|packet| admitted(rig, packet));
    assert_eq!(all(&mut rig), [3, 3, 4]);

    for enabled in [false, true] {
        rig.reload(|config| (edge(config, OSLO).enabled, tenant(config, BLUE).enabled) = (enabled, enabled));
    }
    rig.reload(|config| config.ports[WAN].mtu = 1400);
    rig.learn([RIGA.advertised_with(&[locator(RIGA.address, 4500, Delivery::EspUdp)], &[])]);
    assert_eq!(all(&mut rig), [0, 0, 0]);

    rig.reload(|config| (tenant(config, RED).edge_rate_limit, tenant(config, BLUE).rate_limit) = (limit(1, 400), None));
    assert_eq!(all(&mut rig), [2, 2, 30]);
}

#[test]
fn the_size_that_is_said_to_fit_fills_the_mtu_exactly() {
    let mut rig = limited(|_| {});
    let senders = [OSLO, BERN, WEST];
    let targets = [(LIMA.id, 1500), (KOBE.id, 1500), (PUNE.id, 1500), (BEHIND_EAST, 1600)];
    let pairs = senders.into_iter().flat_map(|site| targets.map(|(name, mtu)| (site.to(name), mtu)));
    for (packet, mtu) in pairs.chain([(OSLO.to(BERN.id).but(|packet| packet.vlan = Some(0)), 1500)]) {
        rig.now += SECOND;
        let Fate::TooBig { fits } = rig.fate(packet.ip_len(3000)) else { panic!("{packet:?}") };
        assert_eq!(rig.forwards(packet.ip_len(fits.into())).ip_len, mtu);
        assert_eq!(rig.fate(packet.ip_len(usize::from(fits) + 1)), Fate::TooBig { fits });
    }
}

#[test]
fn ipv4_without_df_is_cut_and_not_refused() {
    let (mut rig, long) = (Rig::new(), OSLO.to(LIMA.id).ip_len(3000));
    assert_eq!(rig.fate(long.with_ipv4(|ip| ip.dont_fragment = false)), Fate::Cut { port: WAN as u16 });
    assert!(matches!(rig.fate(long.number(2).with_ipv4(|ip| ip.dont_fragment = true)), Fate::TooBig { .. }));
}

#[test]
fn the_error_goes_back_the_way_that_the_packet_came_and_quotes_it() {
    let own = [2, 0, 0, 0, 0, 9];
    for (site, vlan, len) in [(OSLO, None, 1400), (OSLO, Some(30), 501), (BERN, Some(30), 1400), (BERN, None, 1001)] {
        let packet = site.to(LIMA.id).but(|packet| packet.vlan = vlan).ip_len(len);
        let frame = packet.frame();
        let sent = Sent::read(&icmp::too_big(&frame, MacAddr(own), 1333).unwrap());
        assert_eq!((sent.source_mac, sent.destination_mac, sent.vlan), (own, SENDER_MAC, vlan));
        assert_eq!((sent.source, sent.destination), (packet.destination, packet.source));

        let most = if let (IpAddr::V6(from), IpAddr::V6(to)) = (sent.source, sent.destination) {
            let error = Icmpv6Slice::from_slice(&sent.payload).unwrap();
            assert_eq!((sent.protocol, error.icmp_type()), (58, Icmpv6Type::PacketTooBig { mtu: 1333 }));
            assert!(error.is_checksum_valid(from.octets(), to.octets()));
            1280 - 48
        } else {
            let error = Icmpv4Slice::from_slice(&sent.payload).unwrap();
            let expected = Icmpv4Type::DestinationUnreachable(FragmentationNeeded { next_hop_mtu: 1333 });
            assert_eq!(error.checksum(), expected.calc_checksum(error.payload()));
            assert_eq!((sent.protocol, error.icmp_type()), (1, expected));
            576 - 28
        };
        assert_eq!(sent.payload[8..], frame[frame.len() - len..][..len.min(most)]);
    }
}

/// How many of 15 packets that are too big get an error.
#[track_caller]
fn errors(rig: &mut Rig, packet: Packet) -> usize {
    let fates = rig.burst(&vec![packet.ip_len(1700).frame(); 15]);
    assert!(fates.iter().all(|(fate, _)| matches!(fate, Fate::TooBig { .. } | Fate::Drop(TooBig))));
    fates.iter().filter(|(fate, _)| *fate != Fate::Drop(TooBig)).count()
}

#[test]
fn errors_are_limited_for_each_sender_and_in_all() {
    let mut rig = limited(|_| {});
    assert_eq!([LIMA.id, KOBE.id].map(|name| errors(&mut rig, OSLO.to(name))), [10, 0]);
    assert_eq!([PUNE, KOBE, BERN, EAST, WEST].map(|site| errors(&mut rig, site.to(LIMA.id))), [10, 10, 10, 10, 0]);
    rig.reload(|_| {});
    rig.now += SECOND / 2;
    assert_eq!([OSLO, EAST].map(|site| errors(&mut rig, site.to(LIMA.id))), [5, 5]);
}

#[test]
fn a_forged_or_replayed_packet_gets_no_error() {
    let (mut rig, packet) = (Rig::new(), PUNE.to(LIMA.id).ip_len(1700));
    rig.drops(packet.signed(Auth::packet(0, 8)), AuthFailed);
    assert!(matches!(rig.fate(&packet), Fate::TooBig { .. }));
    rig.drops(packet, Replayed);
}
