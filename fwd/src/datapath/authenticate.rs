//! Checks the MACs of the packets whose flows were cached, where that takes more than a comparison.

use arrayvec::ArrayVec;

use super::cache::Cache;
use super::flow::{Check, Flow};
use super::{BURST, Frame, Packet};
use crate::drop::DropReason;
use crate::mac::Mac;
use crate::mac::kernel;
use crate::wire::geneve::Shape;

#[inline]
pub fn run<F: Frame>(packets: &mut [Packet], frames: &[F], cache: &mut Cache) {
    let is_open = |packet: &Packet| packet.fate.is_none() && !packet.authentic;
    let (mut jobs, mut asked) = (ArrayVec::<_, BURST>::new(), ArrayVec::<_, BURST>::new());
    for packet in packets.iter_mut().filter(|packet| is_open(packet)) {
        if let Check::Kernel(prepared) = &cache[packet.slot].check {
            prepared.prefetch();
            jobs.push((&**prepared, packet.suffix()));
            asked.push(packet);
        }
    }
    let mut macs = [Mac::default(); BURST];
    kernel::run(&jobs, &mut macs[..jobs.len()]);
    for (packet, mac) in asked.iter_mut().zip(&macs) {
        packet.authentic = mac.truncated(packet.mac_len) == packet.claimed;
    }
    drop((jobs, asked));

    for (packet, frame) in packets.iter_mut().zip(frames).filter(|(packet, _)| is_open(packet)) {
        packet.authentic = second_opinion(&mut cache[packet.slot], packet, frame.bytes());
        if !packet.authentic {
            packet.drop(DropReason::AuthFailed);
        }
    }
}

/// For a MAC that no quick check has passed: there is none, or the sender may have changed to its other key.
fn second_opinion(flow: &mut Flow, packet: &Packet, frame: &[u8]) -> bool {
    let tried = !matches!(flow.check, Check::Portable);
    let keys = flow.keys.as_ref().filter(|keys| !tried || keys.is_rotating());
    let datagram = packet.outer.datagram(frame);
    let authentic =
        keys.is_some_and(|keys| Shape::of(datagram).and_then(|shape| keys.verify(datagram, shape)).is_some());
    if authentic && tried {
        flow.expire();
    }
    authentic
}
