//! The Ethernet, IP and UDP headers of what arrives.

use etherparse::{IpNumber, Ipv6Extensions, Ipv6FragmentHeader, Ipv6RawExtHeader, Ipv6RoutingExtensions};
use stitch_fwd::datapath::Fate;
use stitch_fwd::drop::DropReason::*;
use stitch_fwd::wire::vlan;

use crate::network::*;
use crate::packet::Packet;
use crate::rig::{Rig, no_replay_check};

/// Where things are in an untagged frame with no options.
const IP: usize = 14;
const UDP_OVER_IPV4: usize = IP + 20;
const UDP_OVER_IPV6: usize = IP + 40;

fn patched(frame: impl Into<Vec<u8>>, at: usize, octets: &[u8]) -> Vec<u8> {
    let mut frame = frame.into();
    frame[at..][..octets.len()].copy_from_slice(octets);
    frame
}

fn extension(len: usize) -> Ipv6RawExtHeader {
    Ipv6RawExtHeader::new_raw(IpNumber::UDP, &vec![0; len - 2]).unwrap()
}

/// A fragment header that holds the whole packet (RFC 6946).
fn atomic_fragment() -> Ipv6Extensions {
    let header = Ipv6FragmentHeader::new(IpNumber::UDP, 0.try_into().unwrap(), false, 7);
    Ipv6Extensions { fragment: Some(header), ..Default::default() }
}

/// etherparse 0.19 puts the offset and the M flag in other bits than RFC 8200 §4.5 does, so they are written here.
fn fragment(packet: &Packet, offset: u16, more: bool) -> Vec<u8> {
    patched(packet.with_extensions(atomic_fragment()), IP + 42, &(offset << 3 | u16::from(more)).to_be_bytes())
}

#[test]
fn a_frame_that_is_cut_short_drops() {
    let mut rig = Rig::new();
    for frame in [OSLO, BERN].map(|site| site.to(LIMA.id).frame()) {
        (0..frame.len()).for_each(|len| rig.drops(&frame[..len], if len < IP { BadFrame } else { BadIp }));
    }
}

#[test]
fn ethernet_padding_is_not_payload() {
    let mut rig = Rig::new();
    for packet in [PUNE.to(LIMA.id), BERN.to(LIMA.id)] {
        assert_eq!(rig.forwards([packet.frame(), vec![0xee; 11]].concat()).payload, packet.esp());
    }
}

#[test]
fn wrong_ip_and_udp_fields_drop() {
    let (mut rig, v4, v6) = (Rig::new(), OSLO.to(LIMA.id), BERN.to(LIMA.id));
    rig.drops(patched(&v4, IP, &[0x65]), BadIp);
    rig.drops(patched(&v4, IP, &[0x44]), BadIp);
    rig.drops(patched(&v4, IP + 2, &[0, 19]), BadIp);
    rig.drops(patched(&v6, IP, &[0x40]), BadIp);
    rig.drops(patched(&v6, IP + 4, &[0, 7]), BadIp);
    for length in [0, 8, 255] {
        rig.drops(patched(&v4, UDP_OVER_IPV4 + 4, &[0, length]), BadIp);
        rig.drops(patched(&v6, UDP_OVER_IPV6 + 4, &[0, length]), BadIp);
    }
}

#[test]
fn an_ipv4_mapped_source_is_not_that_ipv4_sender() {
    let mapped = Site { address: "::ffff:203.0.113.30", ..WEST };
    Rig::new().drops(mapped.to(LIMA.id), BadIp);
}

#[test]
fn checksums_are_verified_and_only_udp_over_ipv4_may_go_without() {
    let (mut rig, v4, v6) = (Rig::new(), OSLO.to(LIMA.id), BERN.to(LIMA.id));
    rig.drops(patched(&v4, IP + 8, &[51]), BadChecksum);
    rig.drops(patched(&v4, v4.frame().len() - 1, &[0xff]), BadChecksum);
    rig.drops(patched(&v6, v6.frame().len() - 1, &[0xff]), BadChecksum);
    rig.drops(patched(&v6, UDP_OVER_IPV6 + 6, &[0, 0]), BadChecksum);
    rig.forwards(patched(&v4, UDP_OVER_IPV4 + 6, &[0, 0]));
}

#[test]
fn ipv4_options_are_summed_skipped_and_left_behind() {
    let (mut rig, packet) = (Rig::with(no_replay_check), PUNE.to(LIMA.id));
    let plain = rig.forwards(&packet);
    for words in 1..=10 {
        let frame = packet.with_ipv4(|ip| ip.options = vec![1; 4 * words].as_slice().try_into().unwrap());
        assert_eq!(rig.forwards(frame.clone()), plain);
        rig.drops(patched(frame, UDP_OVER_IPV4, &[0]), BadChecksum);
    }
}

#[test]
fn ipv6_options_are_skipped_and_left_behind() {
    let (mut rig, packet) = (Rig::with(no_replay_check), BERN.to(LIMA.id));
    let plain = rig.forwards(&packet);
    let (hop_by_hop_options, destination_options) = (Some(extension(8)), Some(extension(520)));
    let frame = packet.with_extensions(Ipv6Extensions { hop_by_hop_options, destination_options, ..atomic_fragment() });
    assert_eq!(rig.forwards(frame.clone()), plain);
    rig.drops(patched(frame, UDP_OVER_IPV6 + 1, &[255]), BadIp);

    let routing = Some(Ipv6RoutingExtensions { routing: extension(24), final_destination_options: None });
    rig.drops(packet.with_extensions(Ipv6Extensions { routing, ..Default::default() }), NotTunnel);
}

#[test]
fn the_pipeline_leaves_fragments_to_the_worker() {
    let (mut rig, v4, v6) = (Rig::new(), OSLO.to(LIMA.id), BERN.to(LIMA.id));
    rig.drops(v4.with_ipv4(|ip| ip.more_fragments = true), Fragmented);
    rig.drops(fragment(&v6, 0, true), Fragmented);
    // A later fragment has no port to tell whose it is.
    rig.drops(v4.with_ipv4(|ip| ip.fragment_offset = 1.try_into().unwrap()), NotTunnel);
    rig.drops(fragment(&v6, 1, false), NotTunnel);
}

#[test]
fn what_is_not_ours_goes_to_the_twin_if_there_is_one() {
    let (mut alone, mut twinned) = (Rig::new(), Rig::attached(config(""), |port| port.has_twin = true));
    for (frame, reason) in [
        (patched(OSLO.to(LIMA.id), 12, &[0x08, 0x06]), NotTunnel),
        (patched(OSLO.to(LIMA.id), UDP_OVER_IPV4 + 2, &[0, 53]), NotTunnel),
        (patched(BERN.to(LIMA.id), IP + 6, &[6]), NotTunnel),
        (OSLO.to(LIMA.id).but(|packet| packet.destination = ip("192.0.2.11")).frame(), NotOurAddress),
        (BERN.to(LIMA.id).but(|packet| packet.destination = ip("2001:db8:a::11")).frame(), NotOurAddress),
    ] {
        assert_eq!(twinned.fate(frame.clone()), Fate::Host);
        alone.drops(frame, reason);
    }
    twinned.drops(RIGA.to(LIMA.id), UnknownSource);
}

#[test]
fn the_device_and_the_vlan_choose_the_port() {
    let mut rig = Rig::with(no_replay_check);
    let on = |vlan| EAST.to(LIMA.id).but(|packet| packet.vlan = vlan);
    for (device, vlan, port) in [(0, None, WAN), (0, Some(0), WAN), (1, Some(30), CORE), (1, Some(40), SPARE)] {
        rig.device = device;
        assert_eq!(rig.forwards(on(vlan)).vlan, None);
        assert_eq!(rig.pipeline().port(0), port);
    }
    // The priority bits are no part of the ID.
    rig.forwards(patched(on(Some(30)), 14, &[0xe0]));
    for (device, vlan) in [(0, Some(30)), (1, None), (1, Some(0)), (1, Some(31))] {
        rig.device = device;
        rig.drops(on(vlan), WrongVlan);
    }
}

#[test]
fn a_twins_frames_gain_and_lose_the_tag() {
    let untagged = OSLO.to(LIMA.id).frame();
    let (tagged, mut out) = (OSLO.to(LIMA.id).but(|packet| packet.vlan = Some(4094)).frame(), vec![9]);
    for (vlan, frame) in [(Some(4094), &tagged), (None, &untagged)] {
        vlan::copy_tagged(&untagged, vlan, &mut out);
        assert_eq!(&out, frame);
        vlan::copy_untagged(frame, &mut out);
        assert_eq!(out, untagged);
    }
    vlan::copy_untagged(&tagged[..15], &mut out);
    assert_eq!(out, tagged[..15]);
    vlan::copy_tagged(&untagged[..11], Some(1), &mut out);
    assert_eq!(out, untagged[..11]);
}
