//! Holds each authentic packet to its replay window. It comes before policing, so that a replay uses up neither its
//! victim's rate nor its ICMP errors.

use super::Packet;
use super::cache::Cache;
use super::flow::{Flow, Plan};
use crate::drop::DropReason;
use crate::mac::HopKeys;
use crate::stats::WorkerStats;
use crate::tables::window::TooOld;
use crate::tables::windows::Windows;

#[inline]
pub fn run(packets: &mut [Packet], cache: &mut Cache, windows: &Windows, stats: &WorkerStats) {
    for packet in packets.iter_mut().filter(|packet| packet.fate.is_none()) {
        let Flow { verdict: Ok(plan), keys, .. } = &mut cache[packet.slot] else { continue };
        let outcome = match &plan.window {
            Some(window) if !window.is_retired() => verdict(window.accept(packet.sequence(), plan.too_old)),
            _ => with_new_window(plan, keys.as_deref(), packet.sequence(), windows, stats),
        };
        if let Err(reason) = outcome {
            packet.drop(reason);
        }
    }
}

#[inline(always)]
fn verdict(is_new: bool) -> Result<(), DropReason> {
    if is_new { Ok(()) } else { Err(DropReason::Replayed) }
}

#[inline(never)]
fn with_new_window(
    plan: &mut Plan,
    keys: Option<&HopKeys>,
    sequence: u32,
    windows: &Windows,
    stats: &WorkerStats,
) -> Result<(), DropReason> {
    plan.window = windows.get_under(plan.window_key, sequence, keys.and_then(|keys| keys.generations()?.max()));
    match (&plan.window, plan.too_old) {
        (Some(window), too_old) => verdict(window.accept(sequence, too_old)),
        (None, TooOld::Refuse) => Err(DropReason::WindowLimit),
        // Here the SPI is not authenticated either, so forged ones must not shut the sender's new SAs out.
        (None, TooOld::Restart) => {
            stats.unchecked.add(1);
            Ok(())
        }
    }
}
