//! Finds each frame's port, checks its outer headers, and works out which flow it would belong to.

use super::key::Seeds;
use super::{Fate, Frame, Packet, pending};
use crate::drop::DropReason;
use crate::mac::Mac;
use crate::prefetch;
use crate::tables::Tables;
use crate::tables::underlay::Underlay;
use crate::wire::geneve::{self, Header, Shape};
use crate::wire::outer::{Checked, Link, Outer, is_cut_segment};

#[inline]
pub fn run<F: Frame>(packets: &mut [Packet], frames: &[F], seeds: &Seeds, tables: &Tables, device: usize) {
    for frame in frames {
        let start = frame.bytes().as_ptr();
        prefetch(start);
        prefetch(start.wrapping_add(64));
    }

    // What belongs to none of the device's ports is counted on its first.
    let (underlay, local) = (&tables.underlay, tables.underlay.local());
    let first = underlay.ports().iter().position(|port| port.attachment.device == device).unwrap_or(0);
    let untagged = underlay.ports()[first].vlan == 0 && !underlay.ports()[first].is_lan;
    for (packet, frame) in packets.iter_mut().zip(frames) {
        (packet.port, packet.len, packet.authentic) = (first as u16, frame.bytes().len() as u16, false);
        packet.jacket = 0;
        if untagged
            && frame.is_whole()
            && let Some(outer) = Outer::usual(frame.bytes(), || frame.checked(), local)
        {
            (packet.outer, packet.fate) = (outer, None);
        } else {
            packet.fate = outer_headers(packet, frame, underlay, device).err().map(|reason| match reason {
                DropReason::NotTunnel | DropReason::NotOurAddress if has_twin(underlay, packet) => Fate::Host,
                DropReason::BadIp if twin_can_complete(underlay, packet, frame.bytes()) => Fate::Host,
                reason => Fate::Drop(reason),
            });
        }
    }

    for (packet, frame) in pending(packets, frames) {
        let datagram = packet.outer.datagram(frame.bytes());
        if guess_flow(packet, datagram).is_none() {
            identify_flow(packet, datagram, seeds);
        }
    }
}

#[inline(never)]
fn outer_headers(
    packet: &mut Packet,
    frame: &impl Frame,
    underlay: &Underlay,
    device: usize,
) -> Result<(), DropReason> {
    let (checked, frame) = frame.is_whole().then(|| (frame.checked(), frame.bytes())).ok_or(DropReason::BadFrame)?;
    let link = Link::parse(frame)?;
    let mut ports = underlay.ports().iter().enumerate();
    let (index, port) = ports
        .find(|(_, port)| (port.attachment.device, port.vlan) == (device, link.vlan))
        .ok_or(DropReason::WrongVlan)?;
    packet.port = index as u16;
    // What a host in a cloud sends is its VPN's, whatever it looks like.
    if port.is_lan {
        return Err(DropReason::NotTunnel);
    }
    packet.outer =
        Outer::parse(frame, link, Checked { maybe_unfinished: port.attachment.is_linux, ..checked }, underlay.local())?;
    Ok(())
}

fn has_twin(underlay: &Underlay, packet: &Packet) -> bool {
    underlay.ports()[usize::from(packet.port)].attachment.has_twin
}

/// See [`crate::host::Segments`].
#[cold]
fn twin_can_complete(underlay: &Underlay, packet: &Packet, frame: &[u8]) -> bool {
    let attachment = &underlay.ports()[usize::from(packet.port)].attachment;
    attachment.is_linux && attachment.has_twin && is_cut_segment(frame)
}

/// Makes the key without walking the header's options, on the guess that it ends with its MAC. If a flow has that key
/// the guess was right, because that flow's header, which was walked, is the same up to there. Otherwise the lookup
/// turns to [`identify_flow`].
#[inline(always)]
fn guess_flow(packet: &mut Packet, datagram: &[u8]) -> Option<()> {
    let [before_mac, mac, payload] = geneve::split_at_likely_mac(datagram)?;
    packet.key.set_whole(&packet.outer, before_mac, mac.len(), *payload.first_chunk()?)?;
    packet.digested = None;
    note(packet, mac, payload)
}

/// Makes the key, or drops the packet.
#[inline(never)]
pub fn identify_flow(packet: &mut Packet, datagram: &[u8], seeds: &Seeds) {
    let identified = Shape::of(datagram).and_then(|shape| {
        let (header, payload) = datagram.split_at(shape.len.into());
        let (esp, mac) = (*payload.first_chunk()?, shape.mac());
        let whole = packet.jacket == 0
            && mac.end == header.len()
            && packet.key.set_whole(&packet.outer, &header[..mac.start], mac.len(), esp).is_some();
        packet.digested = (!whole).then_some(shape);
        if !whole {
            packet.key.set_digest(&packet.outer, header, shape, esp, seeds);
            packet.key.set_jacket(packet.jacket);
        }
        note(packet, &header[mac], payload)
    });
    if identified.is_none() {
        packet.drop(Header::parse(datagram).err().unwrap_or(DropReason::BadPayload));
    }
}

#[inline(always)]
fn note(packet: &mut Packet, mac: &[u8], payload: &[u8]) -> Option<()> {
    (packet.claimed, packet.mac_len, packet.esp) = (Mac::read(mac), mac.len() as u16, *payload.first_chunk()?);
    (packet.payload, packet.payload_len) = (packet.outer.end - payload.len() as u16, payload.len() as u16);
    Some(())
}
