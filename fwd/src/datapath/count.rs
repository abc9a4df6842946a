//! Counts a burst whose fates are final. Each packet is counted once as received, and once for what became of it.

use std::sync::Arc;

use super::cache::Cache;
use super::{Fate, Packet};
use crate::drop::DropReason;
use crate::stats::WorkerStats;
use crate::usage::Counts;

#[inline]
pub fn run(mut packets: &[Packet], cache: &Cache, stats: &WorkerStats, worker: usize) {
    let tenant = |packet: &Packet| packet.authentic.then(|| &cache[packet.slot].tenant);
    // Packets that share all their counters tend to come in runs, which are added up in registers.
    while let Some(first) = packets.first() {
        let class = |packet: &Packet| (packet.fate, packet.port, tenant(packet).map(Arc::as_ptr));
        let is_forwarded = matches!(first.fate, Some(Fate::Forward { .. } | Fate::Cut { .. }));
        let (own, mut count, mut received, mut sent) = (class(first), 0, 0, 0);
        for packet in packets.iter().take_while(|packet| class(packet) == own) {
            (count, received, sent) = (count + 1, received + u64::from(packet.len), sent + u64::from(packet.sent_len));
            if is_forwarded {
                let used = &cache[packet.slot].used;
                used.update(|Counts(packets, octets)| Counts(packets + 1, octets + u64::from(packet.payload_len)));
            }
        }
        packets = &packets[count as usize..];

        let (came_by, share) = (&stats.ports[usize::from(first.port)], tenant(first).map(|tenant| &tenant.0[worker]));
        let dropped = |reason: DropReason| {
            came_by.dropped[reason as usize].add(count, received);
            share.inspect(|share| share.dropped.add(count, received));
        };
        match first.fate {
            // It is counted when it has been tried for the last time.
            None | Some(Fate::Unresolved | Fate::Parked { .. } | Fate::Split { .. }) => continue,
            Some(Fate::Forward { port } | Fate::Cut { port }) => {
                stats.ports[usize::from(port)].forwarded.add(count, sent);
                share.inspect(|share| share.forwarded.add(count, sent));
            }
            Some(Fate::Host | Fate::Taken) => came_by.to_host.add(count, received),
            Some(Fate::TooBig { .. }) => dropped(DropReason::TooBig),
            Some(Fate::Drop(reason)) => dropped(reason),
        }
        came_by.received.add(count, received);
    }
}
