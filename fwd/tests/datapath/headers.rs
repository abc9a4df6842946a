//! The forms of a GENEVE header that pass, and those that do not.

use stitch_fwd::drop::DropReason::*;

use crate::network::*;
use crate::packet::*;
use crate::rig::{Rig, no_replay_check};

#[track_caller]
fn is_relayed_unchanged(rig: &mut Rig, packet: &Packet) {
    for packet in [1, 2].map(|sequence| packet.number(sequence)) {
        assert_eq!(rig.forwards(&packet).payload, packet.relayed(EAST.auth));
    }
}

#[test]
fn unknown_options_and_sub_tlvs_are_carried_on() {
    let packet = PUNE.to(BEHIND_EAST).with(sub_tlv(0, 0, 0, &[])).with(sub_tlv(255, 6, 6, &[6; 12])).but(|packet| {
        packet.before = [option(0x0100, 0x01, &[]), option(0x0163, 0x01, &endpoint(LIMA.id, 1))].concat();
        packet.after = option(0xffff, 0x7f, &[6, 6, 0, 0, 1, 2, 3, 4]);
    });
    is_relayed_unchanged(&mut Rig::new(), &packet);
}

#[test]
fn sub_tlvs_come_in_any_order() {
    let mut rig = Rig::with(no_replay_check);
    let mut packet = PUNE.to(BEHIND_FAR).with(originator(PUNE.id)).with(egress(FAR)).with(exclude("30", MANDATORY));
    for mac_after in (0..=4).cycle().take(20) {
        packet.sub_tlvs.rotate_left(1);
        packet.mac_after = Some(mac_after);
        is_relayed_unchanged(&mut rig, &packet);
    }
}

#[test]
fn headers_of_every_length_pass_and_their_last_octet_tells_flows_apart() {
    let mut rig = Rig::with(no_replay_check);
    for (words, last) in (2..=56usize).flat_map(|words| [(words, 1), (words, 2)]) {
        let first = if words > 32 { 30 } else { 0 };
        let packet = PUNE.to(BEHIND_EAST).but(|packet| {
            packet.before = if first == 0 { Vec::new() } else { option(0xffff, 1, &vec![7; 4 * (first - 1)]) };
            packet.after = option(0xffff, 2, &vec![0; 4 * (words - first - 1)]);
            *packet.after.last_mut().unwrap() = last;
        });
        assert_eq!(packet.datagram().len() - packet.size, 36 + 4 * words);
        is_relayed_unchanged(&mut rig, &packet);
    }
}

#[test]
fn reserved_fields_and_the_c_bit_are_ignored() {
    let mut rig = Rig::with(no_replay_check);
    rig.forwards_to(WEST.to(LIMA.id).but(|packet| packet.flags = 0x3f), LIMA);
    // After the VNI, in the option's first word, in the Endpoint's, and after its address.
    for (at, bits) in [(7, 0xff), (11, 0xe0), (14, 0xff), (22, 0xff), (23, 0xff)] {
        rig.forwards_to(WEST.to(LIMA.id).tampered(|datagram| datagram[at] |= bits), LIMA);
    }
}

#[test]
fn a_wrong_version_or_length_is_bad_geneve() {
    let (mut rig, packet) = (Rig::new(), WEST.to(LIMA.id));
    for version in 1..=3 {
        rig.drops(packet.tampered(|datagram| datagram[0] |= version << 6), BadGeneve);
    }
    for len in 0..24 {
        rig.drops(packet.tampered(|datagram| datagram.truncate(len)), BadGeneve);
    }
    rig.drops(packet.tampered(|datagram| datagram[0] -= 1), BadGeneve);
    rig.drops(packet.tampered(|datagram| datagram[11] += 1), BadGeneve);
    rig.drops(packet.but(|packet| packet.after = vec![0xff, 0xff, 1, 1]), BadGeneve);
}

#[test]
fn an_unknown_critical_option_drops_wherever_it_stands() {
    let (mut rig, packet) = (Rig::new(), OSLO.to(LIMA.id));
    rig.drops(packet.but(|packet| packet.before = option(0xffff, 0x81, &[])), UnknownCriticalOption);
    rig.drops(packet.but(|packet| packet.after = option(0x0164, 0x83, b"data")), UnknownCriticalOption);
    rig.drops(packet.but(|packet| packet.kind = 0x84), UnknownCriticalOption);
}

#[test]
fn our_option_must_be_there_once() {
    let (mut rig, packet) = (Rig::new(), WEST.to(LIMA.id));
    rig.drops(packet.tampered(|datagram| datagram[0] = 0), NoSdwanOption);
    rig.drops(packet.but(|packet| packet.kind = 0x03), NoSdwanOption);
    rig.drops(packet.but(|packet| packet.after = option(0x0163, SINGLE_HOP, &endpoint(OSLO.id, 9))), BadSubTlv);
}

#[test]
fn sub_tlvs_that_are_missing_repeated_or_misshapen_drop() {
    let (mut rig, packet) = (Rig::new(), WEST.to(LIMA.id));
    rig.drops(packet.but(|packet| packet.sub_tlvs.clear()), BadSubTlv);
    rig.drops(packet.but(|packet| packet.kind = NAMED_EGRESS), BadSubTlv);
    rig.drops(packet.with(endpoint(LIMA.id, 9)), BadSubTlv);
    for repeated in [originator(OSLO.id), egress(HERE), vec![6, 6, 0, 0, 1, 2, 3, 4]] {
        rig.drops(packet.with(repeated.clone()).with(repeated), BadSubTlv);
    }

    let address = |family: u8, len| [vec![0, family], vec![1; len]].concat();
    for body in [vec![], address(1, 2), address(1, 18), address(2, 6), address(0, 6), address(3, 6), address(2, 22)] {
        rig.drops(packet.but(|packet| packet.sub_tlvs = vec![sub_tlv(1, 0, 9, &body)]), BadSubTlv);
        rig.drops(packet.with(sub_tlv(2, 0, 0, &body)), BadSubTlv);
        rig.drops(packet.with(sub_tlv(3, 0, 0, &body)), BadSubTlv);
    }
    for (transit_type, len) in [(1, 0), (1, 8), (1, 16), (2, 0), (2, 8), (0, 4), (3, 4)] {
        rig.drops(packet.with(sub_tlv(4, transit_type, 0, &vec![1; len])), BadSubTlv);
        rig.drops(packet.with(sub_tlv(5, transit_type, 0, &vec![1; len])), BadSubTlv);
    }
    // An HMAC that counts words, one of 12 octets, and two sub-TLVs that run on into the next option.
    let hmac = |length, octets| [vec![6, length, 0, 0], vec![1; octets]].concat();
    for bad in [hmac(1, 4), hmac(14, 12), hmac(10, 4), vec![77, 1, 0, 0]] {
        rig.drops(packet.with(bad).but(|packet| packet.after = option(0xffff, 1, b"next")), BadSubTlv);
    }
}
