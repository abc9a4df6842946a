//! Checks the MACs of the packets whose flows were cached.

use arrayvec::ArrayVec;

use super::cache::Cache;
use super::flow::{Check, Flow};
use super::{BURST, Frame, Packet, pending};
use crate::drop::DropReason;
use crate::mac::Mac;
use crate::mac::kernel::{self, Suffix};
use crate::wire::octets;

#[inline]
pub fn run<F: Frame>(packets: &mut [Packet], frames: &[F], cache: &mut Cache) {
    let mut jobs = ArrayVec::<_, BURST>::new();
    let mut claims = ArrayVec::<_, BURST>::new();
    let mut doubts = false;
    for (packet, (index, frame)) in pending(packets, frames.iter().enumerate()).filter(|(packet, _)| !packet.authentic)
    {
        let datagram = packet.outer.datagram(frame.bytes());
        let claimed = Mac::read(&datagram[packet.shape.mac()]);
        match &cache[packet.slot].check {
            Check::Trusted => packet.authentic = true,
            Check::Same(mac) => {
                packet.authentic = *mac == claimed;
                doubts |= !packet.authentic;
            }
            Check::Kernel(prepared) => {
                jobs.push((&**prepared, suffix(&datagram[packet.shape.len.into()..])));
                claims.push((index, claimed));
            }
            Check::Portable => doubts = true,
        }
    }

    if !jobs.is_empty() {
        let mut macs = [Mac::default(); BURST];
        kernel::run(&jobs, &mut macs[..jobs.len()]);
        for (&(index, claimed), mac) in claims.iter().zip(&macs) {
            let packet = &mut packets[index];
            packet.authentic = mac.truncated(packet.shape.mac_len) == claimed;
            doubts |= !packet.authentic;
        }
    }
    drop(jobs);

    if doubts {
        for (packet, frame) in pending(packets, frames).filter(|(packet, _)| !packet.authentic) {
            packet.authentic = second_opinion(&mut cache[packet.slot], packet, frame.bytes());
            if !packet.authentic {
                packet.drop(DropReason::AuthFailed);
            }
        }
    }
}

/// What a `packet` MAC covers of `esp`.
#[inline(always)]
pub fn suffix(esp: &[u8]) -> Suffix {
    Suffix::new(esp.len() as u16, *octets(esp, 0).expect("parsing drops ESP that is shorter than its header"))
}

/// For a MAC that no quick check has passed: there is none, or the sender may have changed to its other key.
fn second_opinion(flow: &mut Flow, packet: &Packet, frame: &[u8]) -> bool {
    let tried = !matches!(flow.check, Check::Portable);
    let keys = flow.keys.as_ref().filter(|keys| !tried || keys.is_rotating());
    let authentic = keys.is_some_and(|keys| keys.verify(packet.outer.datagram(frame), packet.shape).is_some());
    if authentic && tried {
        flow.expire();
    }
    authentic
}
