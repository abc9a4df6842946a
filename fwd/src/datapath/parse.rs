//! Finds each frame's port, checks its outer headers, and works out which flow it would belong to.

use super::key::Seeds;
use super::{Fate, Frame, Packet, pending};
use crate::drop::DropReason;
use crate::mac::Mac;
use crate::prefetch;
use crate::tables::Tables;
use crate::tables::underlay::Underlay;
use crate::wire::ESP_HEADER;
use crate::wire::geneve::{Header, Shape};
use crate::wire::outer::{Checked, Link, Outer};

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
    let untagged = underlay.ports()[first].vlan == 0;
    for (packet, frame) in packets.iter_mut().zip(frames) {
        (packet.port, packet.len, packet.authentic) = (first as u16, frame.bytes().len() as u16, false);
        if let Some(checked) = frame.checked().filter(|_| untagged)
            && let Some(outer) = Outer::usual(frame.bytes(), checked, local)
        {
            (packet.outer, packet.fate) = (outer, None);
        } else {
            packet.fate = outer_headers(packet, frame, underlay, device).err().map(|reason| match reason {
                DropReason::NotTunnel | DropReason::NotOurAddress if has_twin(underlay, packet) => Fate::Host,
                reason => Fate::Drop(reason),
            });
        }
    }

    for (packet, frame) in pending(packets, frames) {
        let datagram = packet.outer.datagram(frame.bytes());
        if identify(packet, datagram, seeds).is_none() {
            packet.drop(malformed(datagram));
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
    let (checked, frame) = (frame.checked().ok_or(DropReason::BadFrame)?, frame.bytes());
    let link = Link::parse(frame)?;
    let mut ports = underlay.ports().iter().enumerate();
    let (index, port) = ports
        .find(|(_, port)| (port.attachment.device, port.vlan) == (device, link.vlan))
        .ok_or(DropReason::WrongVlan)?;
    packet.port = index as u16;
    packet.outer =
        Outer::parse(frame, link, Checked { maybe_unfinished: port.attachment.is_linux, ..checked }, underlay.local())?;
    Ok(())
}

fn has_twin(underlay: &Underlay, packet: &Packet) -> bool {
    underlay.ports()[usize::from(packet.port)].attachment.has_twin
}

#[inline(always)]
fn identify(packet: &mut Packet, datagram: &[u8], seeds: &Seeds) -> Option<()> {
    let shape = Shape::of(datagram)?;
    let (header, payload) = datagram.split_at_checked(shape.len.into())?;
    let esp: [u8; ESP_HEADER] = *payload.first_chunk()?;
    let claimed = Mac::read(header.get(shape.mac())?);
    packet.key.set(&packet.outer, header, shape, esp, seeds);
    (packet.shape, packet.esp, packet.claimed) = (shape, esp, claimed);
    Some(())
}

#[cold]
fn malformed(datagram: &[u8]) -> DropReason {
    Header::parse(datagram).err().unwrap_or(DropReason::BadPayload)
}
