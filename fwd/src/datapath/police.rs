//! Holds each fresh, authentic packet to its flow's verdict, the next hop's MTU and the rate limits.

use stitch_shared::state::Key;

use super::cache::Cache;
use super::flow::Plan;
use super::{Fate, Frame, Packet, pending};
use crate::Nanos;
use crate::drop::DropReason;
use crate::probe::{Letter, Mailbox};
use crate::tables::Tables;
use crate::tables::limiter::Limiter;
use crate::wire::ip::Ip;

#[inline]
pub fn run<F: Frame>(
    packets: &mut [Packet],
    frames: &[F],
    cache: &Cache,
    tables: &Tables,
    mailbox: &Mailbox,
    arrival: impl Fn(&F) -> Nanos,
) {
    for (packet, frame) in pending(packets, frames) {
        let verdict = &cache[packet.slot].verdict;
        if let Ok(plan @ Plan { is_astray: true, .. }) = verdict {
            follow(packet, plan, mailbox, arrival(frame));
        }
        packet.fate = match verdict {
            Err(DropReason::NoNeighbor) => Some(Fate::Unresolved),
            &Err(reason) => Some(Fate::Drop(reason)),
            Ok(plan) if packet.payload_len > plan.outfit.most_payload && !may_be_cut(packet, plan, frame.bytes()) => {
                Some(too_big(packet, plan, tables, arrival(frame)))
            }
            Ok(plan) if is_within_rates(plan, packet.outer.ip_len().into(), arrival(frame)) => None,
            Ok(_) => Some(Fate::Drop(DropReason::RateLimited)),
        };
    }
}

/// Has the edge's traffic sent to where this packet came from, if it is the newest of its SA. It has a `packet` MAC
/// and has passed its window, so it is no replay. A packet that was merely delayed is not the newest.
#[cold]
fn follow(packet: &Packet, plan: &Plan, mailbox: &Mailbox, now: Nanos) {
    if let (Key::Edge(edge), Some(window)) = (plan.window_key.sender, &plan.window)
        && window.highest() as u32 == packet.sequence()
    {
        // The next packet will ask again.
        let _ = mailbox.post(plan.allowances.moves(), now, || Letter::Moved(edge, packet.outer.sender()));
    }
}

/// Whether it came as IPv4 without DF, and leaves as IPv4.
#[cold]
fn may_be_cut(packet: &Packet, plan: &Plan, frame: &[u8]) -> bool {
    let ip = Ip::parse(frame, packet.outer.ip.into(), false, true);
    !plan.outfit.is_ipv6() && ip.is_ok_and(|ip| ip.may_be_split(frame))
}

#[cold]
fn too_big(packet: &Packet, plan: &Plan, tables: &Tables, now: Nanos) -> Fate {
    if plan.allowances.errors().admit(now, 1) && tables.errors.admit(now, 1) {
        Fate::TooBig { fits: packet.outer.ip_len() - (packet.payload_len - plan.outfit.most_payload) }
    } else {
        Fate::Drop(DropReason::TooBig)
    }
}

#[inline(always)]
fn is_within_rates(plan: &Plan, octets: u64, now: Nanos) -> bool {
    Limiter::admit_both(plan.edge_limiter.as_deref(), plan.tenant_limiter.as_deref(), now, octets)
}
