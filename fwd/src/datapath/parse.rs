//! Finds each frame's port, checks its outer headers, and works out which flow it would belong to.

use super::cache::Cache;
use super::flow::FlowKey;
use super::{Fate, Frame, Packet};
use crate::drop::DropReason;
use crate::prefetch;
use crate::tables::Tables;
use crate::tables::underlay::Port;
use crate::wire::geneve::{Header, Shape};
use crate::wire::outer::{Address, Checked, Link, Outer};
use crate::wire::{ESP_HEADER, octets};

#[inline]
pub fn run<F: Frame>(packets: &mut [Packet], frames: &[F], cache: &Cache, tables: &Tables, device: usize) {
    for frame in frames {
        let start = frame.bytes().as_ptr();
        prefetch(start);
        prefetch(start.wrapping_add(64));
    }
    let (ports, local) = (tables.underlay.ports(), tables.underlay.local());
    let first = ports.iter().position(|port| port.attachment.device == device).unwrap_or(0);
    let own =
        OwnPorts { ports, device, first, first_vlan: ports[first].vlan, is_linux: ports[first].attachment.is_linux };
    for (packet, frame) in packets.iter_mut().zip(frames) {
        (packet.port, packet.len, packet.authentic) = (first as u16, frame.bytes().len() as u16, false);
        packet.fate = match parse(packet, frame, &own, local, cache) {
            Ok(()) => None,
            Err(DropReason::NotTunnel | DropReason::NotOurAddress)
                if ports[usize::from(packet.port)].attachment.has_twin =>
            {
                Some(Fate::Host)
            }
            Err(reason) => Some(Fate::Drop(reason)),
        };
    }
}

/// The ports of one device. What belongs to none of them is counted on the first.
struct OwnPorts<'a> {
    ports: &'a [Port],
    device: usize,
    first: usize,
    first_vlan: u16,
    is_linux: bool,
}

impl OwnPorts<'_> {
    #[inline(always)]
    fn on(&self, vlan: u16) -> Option<usize> {
        if vlan == self.first_vlan {
            return Some(self.first);
        }
        self.ports.iter().position(|port| (port.attachment.device, port.vlan) == (self.device, vlan))
    }
}

#[inline(always)]
fn parse(
    packet: &mut Packet,
    frame: &impl Frame,
    own: &OwnPorts<'_>,
    local: &[Address],
    cache: &Cache,
) -> Result<(), DropReason> {
    let (checked, frame) = (frame.checked().ok_or(DropReason::BadFrame)?, frame.bytes());
    let link = Link::parse(frame)?;
    packet.port = own.on(link.vlan).ok_or(DropReason::WrongVlan)? as u16;
    let outer = Outer::parse(frame, link, Checked { maybe_unfinished: own.is_linux, ..checked }, local)?;

    let datagram = outer.datagram(frame);
    let found = Shape::of(datagram).and_then(|shape| Some((shape, octets::<ESP_HEADER>(datagram, shape.len.into())?)));
    let (shape, &[a, b, c, d, ..]) = found.ok_or_else(|| malformed(datagram))?;
    let key = FlowKey::new(outer.source, outer.source_port, [a, b, c, d], shape.len);
    packet.hash = cache.hash(&key, [&datagram[..shape.mac().start], &datagram[shape.mac().end..shape.len.into()]]);
    (packet.key, packet.outer, packet.shape) = (key, outer, shape);
    Ok(())
}

#[cold]
fn malformed(datagram: &[u8]) -> DropReason {
    Header::parse(datagram).err().unwrap_or(DropReason::BadPayload)
}
