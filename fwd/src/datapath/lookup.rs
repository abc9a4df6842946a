//! Finds each packet's flow in the cache, or sets it up from the tables.

use super::admit::admit;
use super::cache::{Cache, Slot};
use super::flow::{Check, Flow};
use super::key::FlowKey;
use super::steer::steer;
use super::{Frame, Packet, pending};
use crate::drop::DropReason;
use crate::stats::CacheStats;
use crate::tables::stamps::Topic;
use crate::tables::{Credentials, Tables};
use crate::wire::geneve::Header;

/// Returns whether any MAC is still to be checked.
#[inline]
pub fn run<F: Frame>(
    packets: &mut [Packet],
    frames: &[F],
    cache: &mut Cache,
    tables: &Tables,
    stats: &CacheStats,
) -> bool {
    for packet in packets.iter_mut().filter(|packet| packet.fate.is_none()) {
        packet.hash = packet.key.hash(&cache.seeds);
        cache.prefetch_bucket(packet.hash);
    }
    for packet in packets.iter_mut().filter(|packet| packet.fate.is_none()) {
        packet.slot = cache.probe(packet.hash).inspect(|&slot| cache.prefetch(slot)).unwrap_or(Slot::NONE);
    }

    let (burst, mut hits, mut unchecked) = (cache.next_burst(), 0, false);
    for (packet, frame) in pending(packets, frames) {
        if adopt(packet, frame, cache, tables, burst) {
            hits += 1;
        } else {
            miss(packet, frame, cache, tables, burst, stats);
        }
        unchecked |= !packet.authentic;
    }
    stats.hits.add(hits);
    unchecked
}

/// Whether the flow in the packet's slot is its flow, and is up to date.
#[inline(always)]
fn adopt(packet: &mut Packet, frame: &impl Frame, cache: &mut Cache, tables: &Tables, burst: u64) -> bool {
    let Some(flow) = cache.get_mut(packet.slot) else { return false };
    let header = || &frame.bytes()[packet.outer.start.into()..packet.payload()];
    let usable = flow.key == packet.key
        && (FlowKey::holds(packet.shape) || flow.has_header(header(), packet.shape))
        && flow.is_right(tables);
    if usable {
        (flow.burst, packet.authentic) = (burst, flow.check.passes_at_once(packet.claimed));
        flow.prefetch_parts();
    }
    usable
}

#[inline(never)]
fn miss(packet: &mut Packet, frame: &impl Frame, cache: &mut Cache, tables: &Tables, burst: u64, stats: &CacheStats) {
    // An earlier packet of this burst may have set the flow up.
    packet.slot = cache.probe(packet.hash).unwrap_or(Slot::NONE);
    if adopt(packet, frame, cache, tables, burst) {
        return stats.hits.add(1);
    }
    stats.misses.add(1);
    match set_up(packet, packet.outer.datagram(frame.bytes()), tables, burst) {
        Ok(flow) => {
            let (slot, evicted) = cache.insert(flow);
            stats.evictions.add(evicted.into());
            (packet.slot, packet.authentic) = (slot, true);
        }
        Err(reason) => packet.drop(reason),
    }
}

/// The flow that `packet` begins, if the packet is authentic. A flow whose packets cannot be forwarded is a flow too,
/// so that the tables are not searched again for each of them.
fn set_up(packet: &Packet, datagram: &[u8], tables: &Tables, burst: u64) -> Result<Flow, DropReason> {
    let header = Header::parse(datagram)?;
    let (bytes, shape) = (&datagram[..header.shape.len.into()], header.shape);
    let (sender, tenant) = admit(tables, &packet.outer, &header)?;

    let (check, keys) = match sender.credentials() {
        Credentials::Missing => return Err(DropReason::AuthFailed),
        Credentials::Trusted => (Check::Trusted, None),
        Credentials::Keys(keys) => {
            let which = keys.verify(datagram, shape).ok_or(DropReason::AuthFailed)?;
            let check = match keys.prepare(which, bytes, shape) {
                Some(prepared) => Check::Kernel(prepared),
                None if keys.per_packet() => Check::Portable,
                None => Check::Same(packet.claimed),
            };
            (check, Some(keys.clone()))
        }
    };

    let steered = steer(tables, sender, tenant, &header, packet.spi());
    let (vni, source) = (header.repr.vni, Topic::Sender(packet.outer.source.into()));
    let backbone = if steered.used_backbone { Topic::Backbone } else { source };
    Ok(Flow {
        key: packet.key,
        right_in: tables.generation,
        check,
        burst,
        tenant: tenant.stats.clone(),
        header: if FlowKey::holds(shape) { Box::default() } else { bytes.into() },
        verdict: steered.verdict,
        stamps: [source, Topic::Tenant(vni), Topic::Name(vni, header.repr.endpoint), backbone]
            .map(|topic| tables.stamps.of(topic)),
        keys,
        way: steered.way,
    })
}
