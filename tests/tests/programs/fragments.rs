//! A tunnel's fragments, through the real worker.

use etherparse::defrag::IpDefragPool;
use etherparse::{IpFragOffset, Ipv4Header, SlicedPacket};
use serde_json::json;
use stitch_tests::delivered::Delivered;
use stitch_tests::packet::{Auth, Packet};
use stitch_tests::pcap;

use crate::node::{CONFIG, Edit, NEIGHBORS, Node, packet_to};

/// `packet` in pieces of at most `len` octets of payload, the last one first.
fn pieces(packet: &Packet, len: usize) -> Vec<Vec<u8>> {
    let frame = packet.frame();
    let (mut ip, payload) = Ipv4Header::from_slice(&frame[14..]).unwrap();
    let pieces = payload.chunks(len).enumerate().rev().map(|(index, piece)| {
        (ip.identification, ip.dont_fragment) = (packet.sequence as u16, false);
        ip.more_fragments = (index + 1) * len < payload.len();
        ip.fragment_offset = IpFragOffset::try_new((index * len / 8) as u16).unwrap();
        ip.set_payload_len(piece.len()).unwrap();
        ip.header_checksum = ip.calc_header_checksum();
        [&frame[..14], &ip.to_bytes(), piece].concat()
    });
    pieces.collect()
}

fn replay(frames: Vec<Vec<u8>>) -> (serde_json::Value, Vec<Vec<u8>>) {
    let node = Node::new(&CONFIG.and(NEIGHBORS));
    pcap::write(&node.path("in.pcap"), frames);
    let report = node.replay("in.pcap --out out.pcap");
    (report, pcap::read(&node.path("out.pcap")).into_iter().map(|(_, frame)| frame).collect())
}

#[test]
fn fragments_are_put_together_and_then_checked_like_any_packet() {
    let packet = packet_to("10.0.0.2").with_ip_len(1400);
    let in_order = |packet: &Packet| pieces(packet, 512).into_iter().rev();
    let forged = in_order(&Packet { auth: Auth::Packet(vec![0x66; 16], 8), ..packet.numbered(2) });
    let (report, sent) = replay(in_order(&packet).chain(forged).chain(in_order(&packet)).collect());
    assert_eq!(Vec::from_iter(sent.iter().map(|frame| Delivered::parse(frame).unwrap().esp)), [packet.esp()]);
    assert_eq!(report["dropped"], json!({ "auth_failed": 1, "replayed": 1 }));
}

#[test]
fn what_is_then_too_long_for_the_next_link_is_cut_again() {
    let packet = packet_to("10.0.0.2").with_ip_len(1900);
    let (_, sent) = replay(pieces(&packet, 1000));
    assert_eq!(sent.len(), 2);
    let mut pool = IpDefragPool::<(), ()>::new();
    let whole = sent.iter().find_map(|frame| {
        assert!(frame.len() <= 14 + 1500);
        pool.process_sliced_packet(&SlicedPacket::from_ethernet(frame).unwrap(), (), ()).unwrap()
    });
    assert!(whole.unwrap().payload.ends_with(&packet.esp()));
}
