//! What an edge makes of ESP that is wrong, repeated or unusual.

use stitch_fwd::datapath::Fate;
use stitch_fwd::drop::DropReason::*;

use crate::stranger::*;
use crate::world::*;

const PASSES: Fate = Fate::Forward { port: RED as u16 };

#[test]
fn a_stranger_reads_what_the_edge_sends() {
    let (mut lab, _state) = meet(&[TWO]);
    for number in 1..=4 {
        let client = Client { size: 60 + number, ..Client::v4(1, 2) };
        let (_, frame) = lab.judge(0, RED, client.numbered(RED, 9));
        assert_eq!(
            TWO.decrypt(number as u64, &frame).1,
            padded(&Client { ttl: 63, ..client }.numbered(RED, 9)[14..], 4)
        );
    }
}

#[test]
fn of_copies_in_one_burst_one_passes() {
    let (mut lab, _state) = meet(&[TWO]);
    let burst = lab.node(0).burst(WAN, [5, 5, 4, 5, 4, 0].map(|number| TWO.nth(number)).into(), 0);
    let (fates, replayed): (Vec<_>, _) = (burst.into_iter().map(|(fate, _)| fate).collect(), Fate::Drop(Replayed));
    assert_eq!(fates, [PASSES, replayed, PASSES, replayed, replayed, replayed]);
}

#[test]
fn only_an_authentic_packet_moves_the_window() {
    let (mut lab, _state) = meet(&[TWO]);
    let good = TWO.nth(5000);
    for at in 34..good.len() {
        let mut bad = good.clone();
        bad[at] ^= 1;
        lab.drops(0, WAN, bad, if at < 38 { UnknownSpi } else { DecryptFailed });
    }
    let fates = [1, 5000, 3977, 3976].map(|number| lab.judge(0, WAN, TWO.nth(number)).0);
    assert_eq!(fates, [PASSES, PASSES, PASSES, Fate::Drop(Replayed)]);
}

#[test]
fn two_peers_may_have_one_spi() {
    let (mut lab, _state) = meet(&[TWO, THREE]);
    for (stranger, number) in [(TWO, 9000), (THREE, 1), (THREE, 9000), (TWO, 9001)] {
        let (fate, frame) = lab.judge(0, WAN, stranger.nth(number));
        assert_eq!((fate, Seen::read(&frame).from.ip()), (PASSES, Client::v4(stranger.site, 1).source));
        lab.drops(0, WAN, stranger.nth(number), Replayed);
    }
    lab.drops(0, WAN, Stranger { site: 4, ..TWO }.nth(9500), DecryptFailed);
}

#[test]
fn a_sender_enters_only_its_own_vpns() {
    let (mut lab, _state) = meet(&[TWO]);
    let gre = |vpn: u8| ([&[0x20, 0, 8, 0, 0, 0, 0, vpn], &TWO.packet()[..]].concat(), 47);
    let vxlan = |vpn: u8| {
        let headers = [&[0xc0, 0, 0x12, 0xb5, 0, 0, 0, 0, 8, 0, 0, 0, 0, 0, vpn, 0], &[2; 12][..], &[8, 0]];
        ([headers.concat(), TWO.packet()].concat(), 17)
    };
    let mut number = 0;
    for (vpn, expected) in [(10, PASSES), (11, Fate::Drop(WrongVpn)), (12, Fate::Drop(WrongVpn))] {
        for (payload, protocol) in [gre(vpn), vxlan(vpn)] {
            let tunnelled = Client::new(ip("10.0.0.2"), ip("10.0.0.1")).raw(WAN, protocol, &payload);
            for (payload, next_header) in [(&payload[..], protocol), (&tunnelled[14..], 4)] {
                number += 1;
                assert_eq!(lab.judge(0, WAN, TWO.seal(number, payload, next_header)).0, expected, "{number}");
            }
        }
    }
}

#[test]
fn padding_is_checked_and_dummies_vanish() {
    let (mut lab, _state) = meet(&[TWO]);
    let longest: Vec<_> = (1..=254).chain([254, 4]).collect();
    let (bad, filler) = (Fate::Drop(BadEsp), [0, 0, 0, 0, 0, 0, 0, 4]);
    let tails: [(&[u8], _); 7] = [
        (&[1, 2, 2, 4], PASSES),
        (&longest, PASSES),
        // RFC 4303 §2.7: what follows the IP packet hides its length.
        (&filler, PASSES),
        (&[1, 2, 2, 59], Fate::Taken),
        (&[1, 3, 2, 4], bad),
        (&[1, 2, 255, 4], bad),
        (&[1, 2, 4], bad),
    ];
    for (number, (tail, expected)) in (1..).zip(tails) {
        let (fate, frame) = lab.judge(0, WAN, TWO.encrypt(number, 0, [&TWO.packet(), tail].concat()));
        assert_eq!(fate, expected, "{tail:?}");
        assert!(fate != PASSES || Seen::read(&frame).size == TWO.packet().len());
    }
    lab.drops(0, WAN, TWO.encrypt(20, 0, Vec::new()), BadEsp);
    lab.drops(0, WAN, TWO.seal(21, &TWO.packet(), 41), BadIp);
    lab.drops(0, WAN, TWO.seal(22, &TWO.packet(), 6), BadEsp);
}

/// RFC 3948 §2.
#[test]
fn port_4500_tells_esp_from_ike_and_from_a_keepalive() {
    let (mut lab, _state) = meet(&[TWO]);
    let outer = Client::new(ip("198.51.100.12"), ip("198.51.100.11"));
    let (esp, ike) = (Seen::read(&TWO.nth(1)).payload, [vec![0; 4], vec![7; 28]].concat());
    for (payload, expected) in
        [(esp, PASSES), (ike, Fate::Host), (vec![0xff], Fate::Taken), (vec![0xff; 2], Fate::Drop(BadEsp))]
    {
        // Each has a checksum, which a sender may leave out.
        assert_eq!(lab.judge(0, WAN, outer.datagram(WAN, [4500; 2], &payload)).0, expected, "{payload:02x?}");
    }
}

/// RFC 6040, Figure 4.
#[test]
fn the_more_severe_ecn_mark_comes_out() {
    let (mut lab, _state) = meet(&[TWO]);
    let ([not, one, zero, ce], mut number) = ([0, 1, 2, 3].map(Some), 0);
    let table = [[not, not, not, None], [one, one, one, ce], [zero, one, zero, ce], [ce; 4]];
    for (client, next_header) in [(Client::v4(2, 1), 4), (Client::v6(2, 1), 41)] {
        for (inner, outer) in (0..4).flat_map(|inner| (0..4).map(move |outer| (inner, outer))) {
            let packet = Client { tos: 0xb8 | inner, ..client }.numbered(RED, 1);
            number += 1;
            let (fate, frame) =
                lab.judge(0, WAN, TWO.encrypt(number, 0x20 | outer, padded(&packet[14..], next_header)));
            let left = (fate != Fate::Drop(Congested)).then(|| Seen::read(&frame).tos ^ 0xb8);
            assert_eq!(left, table[usize::from(inner)][usize::from(outer)], "{inner} in {outer}");
        }
    }
    for tos in 0..4 {
        assert_eq!(Seen::read(&lab.judge(0, RED, Client { tos, ..Client::v4(1, 2) }.numbered(RED, 1)).1).tos, tos);
    }
}
