//! Holds each authentic packet to its replay window, the next hop's MTU and the rate limits.
//!
//! The order matters: a replay must use up neither its victim's rate nor its ICMP errors.

use super::cache::Cache;
use super::flow::Plan;
use super::{Fate, Frame, Packet, pending};
use crate::Nanos;
use crate::drop::DropReason;
use crate::stats::WorkerStats;
use crate::tables::Tables;
use crate::tables::window::TooOld;
use crate::tables::windows::Windows;

#[inline]
pub fn run<F: Frame>(
    packets: &mut [Packet],
    frames: &[F],
    cache: &mut Cache,
    tables: &Tables,
    stats: &WorkerStats,
    arrival: impl Fn(&F) -> Nanos,
) {
    if tables.windows.is_some() {
        prefetch_windows(packets, cache);
    }
    for (packet, frame) in pending(packets, frames) {
        let plan = match &mut cache[packet.slot].verdict {
            Ok(plan) => plan,
            Err(DropReason::NoNeighbor) => {
                packet.fate = Some(Fate::Unresolved);
                continue;
            }
            &mut Err(reason) => {
                packet.drop(reason);
                continue;
            }
        };
        let fresh =
            tables.windows.as_deref().map_or(Ok(()), |windows| is_fresh(plan, packet.sequence(), windows, stats));
        if let Err(reason) = fresh {
            packet.drop(reason);
        } else if packet.payload_len() > plan.most_payload {
            packet.fate = Some(too_big(packet, plan, tables, arrival(frame)));
        } else if !is_within_rates(plan, packet.outer.ip_len().into(), arrival(frame)) {
            packet.drop(DropReason::RateLimited);
        }
    }
}

/// An atomic write waits for its memory, and holds up all that follows. So the burst's are loaded side by side first.
#[inline(always)]
fn prefetch_windows(packets: &[Packet], cache: &Cache) {
    for packet in packets.iter().filter(|packet| packet.fate.is_none()) {
        if let Ok(Plan { window: Some(window), .. }) = &cache[packet.slot].verdict {
            window.prefetch(packet.sequence());
        }
    }
}

#[inline(always)]
fn is_fresh(plan: &mut Plan, sequence: u32, windows: &Windows, stats: &WorkerStats) -> Result<(), DropReason> {
    if plan.window.as_ref().is_none_or(|window| window.is_retired()) {
        plan.window = windows.get(plan.window_key, sequence);
    }
    match (&plan.window, plan.too_old) {
        (Some(window), too_old) => window.accept(sequence, too_old).then_some(()).ok_or(DropReason::Replayed),
        (None, TooOld::Refuse) => Err(DropReason::WindowLimit),
        // Here the SPI is not authenticated either, so forged ones must not shut the sender's new SAs out.
        (None, TooOld::Restart) => {
            stats.unchecked.add(1);
            Ok(())
        }
    }
}

#[cold]
fn too_big(packet: &Packet, plan: &Plan, tables: &Tables, now: Nanos) -> Fate {
    if plan.errors.admit(now, 1) && tables.errors.admit(now, 1) {
        Fate::TooBig { fits: packet.outer.ip_len() - (packet.payload_len() - plan.most_payload) }
    } else {
        Fate::Drop(DropReason::TooBig)
    }
}

/// The edge's limit comes first, so that an edge that floods takes no more than its own of the tenant's.
#[inline(always)]
fn is_within_rates(plan: &Plan, octets: u64, now: Nanos) -> bool {
    if plan.edge_limiter.as_ref().is_some_and(|edge| !edge.admit(now, octets)) {
        return false;
    }
    let admitted = plan.tenant_limiter.as_ref().is_none_or(|tenant| tenant.admit(now, octets));
    if let Some(edge) = plan.edge_limiter.as_ref().filter(|_| !admitted) {
        edge.refund(octets);
    }
    admitted
}
