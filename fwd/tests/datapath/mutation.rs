//! Damaged and arbitrary frames. None may cause a panic, and the rig sees to it that none is changed unless forwarded.

use std::collections::HashSet;

use etherparse::checksum::Sum16BitWords;
use fastrand::Rng;
use stitch_fwd::datapath::{BURST, Fate};
use stitch_fwd::drop::DropReason::*;
use stitch_fwd::wire::{icmp, outer};
use stitch_shared::id::MacAddr;

use crate::network::*;
use crate::packet::*;
use crate::rig::{Rig, no_replay_check};
use crate::sent::Sent;

/// One random fault, most often among the headers.
pub fn damage(rng: &mut Rng, bytes: &mut Vec<u8>) {
    if bytes.is_empty() {
        return bytes.push(rng.u8(..));
    }
    let reach = if rng.bool() { 64 } else { usize::MAX };
    let at = rng.usize(..bytes.len().min(reach));
    match rng.u8(..12) {
        0 => bytes.truncate(at),
        1 => _ = bytes.splice(at..at, rng.u32(..).to_be_bytes()),
        2 => bytes.extend(vec![0; rng.usize(..9)]),
        3..6 => bytes[at] = rng.choice([0, 1, 2, 3, 4, 5, 6, 10, 18, 44, 60, 0x81, 0x82, 0xff]).unwrap(),
        6..8 => bytes[at] = rng.u8(..),
        _ => bytes[at] ^= 1 << rng.u8(..8),
    }
}

/// Lets damage get past the IPv4 checksum.
pub fn mend_ipv4_checksum(frame: &mut [u8]) {
    let start = if frame.get(12) == Some(&0x81) { 18 } else { 14 };
    let len = frame.get(start).filter(|first| (0x45..=0x4f).contains(*first)).map(|first| 4 * usize::from(first & 0xf));
    if let Some(header) = len.and_then(|len| frame.get_mut(start..start + len)) {
        header[10..12].fill(0);
        let sum = Sum16BitWords::new().add_slice(header).ones_complement();
        header[10..12].copy_from_slice(&sum.to_ne_bytes());
    }
}

fn damaged(rng: &mut Rng) -> Vec<u8> {
    // West is trusted, so what it sends gets past authentication however damaged it is.
    let site = rng.choice([WEST, WEST, Site { auth: BERN.auth, ..WEST }, OSLO, PUNE, BERN]).unwrap();
    let mut packet = site.to(rng.choice([LIMA.id, KOBE.id, PUNE.id, BERN.id, BEHIND_FAR, BEHIND_WEST]).unwrap());
    let extras =
        [originator(site.id), egress(HERE), include("20", MANDATORY), exclude(FAR, 0), sub_tlv(9, 0, 0, &[6; 8])];
    packet.sub_tlvs.extend(extras.into_iter().filter(|_| rng.u8(..4) == 0));
    packet.after = if rng.bool() { option(0xffff, 1, &[0; 4]) } else { Vec::new() };
    packet.mac_after = Some(rng.usize(..=packet.sub_tlvs.len()));

    let (faults, layer) = (rng.usize(..4), rng.u8(..8));
    let mut frame = packet.tampered(|datagram| (0..faults).filter(|_| layer > 2).for_each(|_| damage(rng, datagram)));
    match layer {
        0 => rng.fill(&mut frame[if faults == 0 { 0 } else { 15 }..]),
        1 | 2 => (0..faults).for_each(|_| damage(rng, &mut frame)),
        _ => {}
    }
    if rng.bool() {
        mend_ipv4_checksum(&mut frame);
    }
    frame
}

#[test]
fn damaged_frames_are_dropped_unchanged_or_leave_well_formed_within_their_tenant() {
    let (mut rng, mut rig) = (Rng::with_seed(6081), Rig::with(no_replay_check));
    let (mut reasons, mut forwarded, mut all) = (HashSet::new(), 0, 0);
    let red = [OSLO, LIMA, PUNE, KOBE, BERN, EAST, WEST].map(|site| ip(site.address));
    for _ in 0..1500 {
        let frames: Vec<_> = (0..rng.usize(..=BURST)).map(|_| damaged(&mut rng)).collect();
        all += frames.len() as u64;
        for (fate, mut frame) in rig.burst(&frames) {
            match fate {
                Fate::Forward { .. } => {
                    assert!(red.contains(&Sent::read(&frame).destination));
                    forwarded += 1;
                }
                Fate::Drop(reason) => {
                    reasons.insert(reason);
                    // What else reads frames from outside must not panic either.
                    icmp::too_big(&frame, MacAddr::default(), 1280);
                    outer::finish_checksum(&mut frame);
                }
                fate => panic!("{fate:?}"),
            }
        }
    }

    let port = &rig.stats[0].ports[WAN];
    let dropped: u64 = port.dropped.iter().map(|traffic| traffic.packets.get()).sum();
    assert_eq!((port.received.packets.get(), dropped), (all, all - forwarded));
    // The damage must reach every depth, or the test shows little.
    assert!(forwarded > all / 10, "{forwarded} of {all}");
    for reason in [BadFrame, BadIp, BadChecksum, BadGeneve, BadSubTlv, BadPayload, AuthFailed, NoPath, TransitPolicy] {
        assert!(reasons.contains(&reason), "{reason}");
    }
}
