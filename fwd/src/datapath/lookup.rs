//! Finds each packet's flow in the cache, or sets it up from the tables.

use super::admit::admit;
use super::cache::{Cache, Slot};
use super::flow::{Check, Flow};
use super::steer::steer;
use super::{BURST, Frame, Packet, pending};
use crate::drop::DropReason;
use crate::mac::Mac;
use crate::stats::CacheStats;
use crate::tables::stamps::Topic;
use crate::tables::{Credentials, Tables};
use crate::wire::geneve::Header;

#[inline]
pub fn run<F: Frame>(packets: &mut [Packet], frames: &[F], cache: &mut Cache, tables: &Tables, stats: &CacheStats) {
    let mut guesses = [None; BURST];
    for (packet, guess) in pending(packets, &mut guesses) {
        *guess = cache.probe(packet.hash).inspect(|&slot| cache.prefetch(slot));
    }

    let (burst, mut hits) = (cache.next_burst(), 0);
    for (packet, (frame, guess)) in pending(packets, frames.iter().zip(guesses)) {
        let datagram = packet.outer.datagram(frame.bytes());
        if guess.is_some_and(|slot| adopt(packet, datagram, slot, cache, tables, burst)) {
            hits += 1;
        } else {
            miss(packet, datagram, cache, tables, burst, stats);
        }
    }
    stats.hits.add(hits);
}

/// Gives `packet` the flow in `slot`, if that is its flow and is up to date.
#[inline(always)]
fn adopt(packet: &mut Packet, datagram: &[u8], slot: Slot, cache: &mut Cache, tables: &Tables, burst: u64) -> bool {
    let flow = &mut cache[slot];
    let usable = flow.matches(&packet.key, &datagram[..packet.shape.len.into()], packet.shape) && flow.is_right(tables);
    if usable {
        (flow.burst, packet.slot) = (burst, slot);
        flow.prefetch_parts();
    }
    usable
}

#[inline(never)]
fn miss(packet: &mut Packet, datagram: &[u8], cache: &mut Cache, tables: &Tables, burst: u64, stats: &CacheStats) {
    // An earlier packet of this burst may have set the flow up.
    if cache.probe(packet.hash).is_some_and(|slot| adopt(packet, datagram, slot, cache, tables, burst)) {
        return stats.hits.add(1);
    }
    stats.misses.add(1);
    match set_up(packet, datagram, tables, burst) {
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
                None => Check::Same(Mac::read(&bytes[shape.mac()])),
            };
            (check, Some(keys.clone()))
        }
    };

    let steered = steer(tables, sender, tenant, &header, packet.key.spi());
    let (vni, source) = (header.repr.vni, Topic::Sender(packet.outer.source.into()));
    let backbone = if steered.used_backbone { Topic::Backbone } else { source };
    Ok(Flow {
        key: packet.key,
        right_in: tables.generation,
        check,
        burst,
        tenant: tenant.stats.clone(),
        header: bytes.into(),
        verdict: steered.verdict,
        stamps: [source, Topic::Tenant(vni), Topic::Name(vni, header.repr.endpoint), backbone]
            .map(|topic| tables.stamps.of(topic)),
        keys,
        way: steered.way,
        hash: packet.hash,
    })
}
