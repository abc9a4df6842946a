//! Puts the flow's ready headers in front of each packet's ESP, which stays where it is, and signs them.

use arrayvec::ArrayVec;

use super::cache::Cache;
use super::flow::{Plan, Seal};
use super::{BURST, Fate, Frame, Packet, pending};
use crate::drop::DropReason;
use crate::mac::{Mac, kernel};

/// Returns the port by which all the frames leave, if there is one.
#[inline]
pub fn run<F: Frame>(packets: &mut [Packet], frames: &mut [F], cache: &Cache) -> Option<u16> {
    let (mut jobs, mut unsigned) = (ArrayVec::<_, BURST>::new(), ArrayVec::<_, BURST>::new());
    for (packet, frame) in pending(packets, frames) {
        let Ok(plan) = &cache[packet.slot].verdict else { unreachable!("policing ends flows that have no plan") };
        let headers = plan.headers.as_slice();
        let Some(bytes) = frame.reframe(headers.len(), packet.payload.into(), packet.outer.end.into()) else {
            packet.drop(DropReason::BadFrame);
            continue;
        };
        copy_headers(bytes, headers);
        plan.layout.finish(bytes, packet.outer.tos);
        (packet.sent_len, packet.fate) = (bytes.len() as u16, Some(Fate::Forward { port: plan.port }));

        if let Seal::Kernel(prepared) = &plan.seal {
            prepared.prefetch();
            jobs.push((&**prepared, packet.suffix()));
            unsigned.push((frame, plan));
        } else if !matches!(plan.seal, Seal::Ready) || plan.layout.needs_udp_checksum() {
            seal_at_once(frame, plan, packet.claimed);
        }
    }

    if !jobs.is_empty() {
        let mut macs = [Mac::default(); BURST];
        kernel::run(&jobs, &mut macs[..jobs.len()]);
        for ((frame, plan), &mac) in unsigned.iter_mut().zip(&macs) {
            close(*frame, plan, Some(mac));
        }
    }

    let Some(Fate::Forward { port }) = packets.first()?.fate else { return None };
    packets.iter().all(|packet| matches!(packet.fate, Some(Fate::Forward { port: own }) if own == port)).then_some(port)
}

#[inline(never)]
fn seal_at_once(frame: &mut impl Frame, plan: &Plan, claimed: Mac) {
    let mac = match &plan.seal {
        Seal::Ready | Seal::Kernel(_) => None,
        Seal::Keep => Some(claimed),
        Seal::Portable(keys) => Some(keys.sign(&frame.bytes()[geneve_start(plan)..], plan.shape)),
    };
    close(frame, plan, mac);
}

#[inline(always)]
fn geneve_start(plan: &Plan) -> usize {
    plan.headers.as_slice().len() - usize::from(plan.shape.len)
}

/// Copies the usual lengths as two overlapping blocks, for less than the cost of a call to `memcpy`.
#[inline(always)]
fn copy_headers(frame: &mut [u8], headers: &[u8]) {
    #[inline(always)]
    fn ends<const N: usize>(to: &mut [u8], from: &[u8]) {
        to[..N].copy_from_slice(&from[..N]);
        to[from.len() - N..].copy_from_slice(&from[from.len() - N..]);
    }
    let to = &mut frame[..headers.len()];
    match headers.len() {
        32..=64 => ends::<32>(to, headers),
        65..=128 => ends::<64>(to, headers),
        _ => to.copy_from_slice(headers),
    }
}

/// Writes the MAC, and then the UDP checksum, which covers it.
#[inline(always)]
fn close(frame: &mut impl Frame, plan: &Plan, mac: Option<Mac>) {
    if let Some(mac) = mac {
        mac.write(&mut frame.bytes_mut()[geneve_start(plan)..][plan.shape.mac()]);
    }
    if plan.layout.needs_udp_checksum() {
        plan.layout.sum_udp(frame.bytes_mut(), plan.sums_udp);
        if plan.sums_udp {
            frame.offload_udp_checksum(plan.layout.ip);
        }
    }
}
