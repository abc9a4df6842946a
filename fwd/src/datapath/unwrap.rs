//! Lets into the later stages the GENEVE that comes in a neighbour's AH or ESP-NULL.
//!
//! The jacket's SPI goes into the flow's key. So a bare packet never finds a flow that a jacket has vouched for, and
//! the flows of other modes need no test for one.

use arrayvec::ArrayVec;

use super::cache::Cache;
use super::parse::identify_flow;
use super::{BURST, Fate, Frame, Packet};
use crate::drop::DropReason;
use crate::jacket::Opened;
use crate::tables::Tables;

/// The packets whose sequence numbers are yet to be recorded, each by its place in the burst.
pub type Unrecorded<'a> = ArrayVec<(usize, Opened<'a>), BURST>;

#[inline(never)]
pub fn run<'a, F: Frame>(
    packets: &mut [Packet],
    frames: &[F],
    cache: &Cache,
    tables: &'a Tables,
    unrecorded: &mut Unrecorded<'a>,
) {
    for (place, (packet, frame)) in packets.iter_mut().zip(frames).enumerate() {
        if !matches!(packet.fate, Some(Fate::Host | Fate::Drop(DropReason::NotTunnel)))
            || tables.underlay.ports()[usize::from(packet.port)].is_lan
        {
            continue;
        }
        match tables.jackets.open(frame.bytes(), tables.underlay.local()) {
            Some(Ok(opened)) => {
                (packet.outer, packet.jacket, packet.fate) = (opened.outer, opened.sa.spi, None);
                identify_flow(packet, opened.outer.datagram(frame.bytes()), &cache.seeds);
                unrecorded.push((place, opened));
            }
            Some(Err(reason)) => packet.drop(reason),
            None => {}
        }
    }
}

/// Runs once the flows are known. A packet that must wait for its next hop comes by again, and is recorded then. One
/// that is not from its SA's neighbour is not recorded, so a copy from a forged address cannot use the number up.
#[inline(never)]
pub fn record(packets: &mut [Packet], cache: &Cache, unrecorded: &Unrecorded<'_>) {
    for (place, Opened { sa, number, .. }) in unrecorded {
        let packet = &mut packets[*place];
        let is_due = match packet.fate {
            None => !matches!(cache[packet.slot].verdict, Err(DropReason::NoNeighbor)),
            Some(fate) => fate == Fate::Taken,
        };
        if is_due && let Err(reason) = sa.accept(*number) {
            packet.drop(reason);
        }
    }
}
