//! The classic pcap format: a file header, then a 16-octet header before each packet.

use super::MAX_PACKET;
use super::input::{Input, Order, Packet, Stop};
use super::link::Link;

const FILE_HEADER: usize = 24;
const PACKET_HEADER: usize = 16;

pub struct Pcap {
    order: Order,
    nanoseconds: bool,
    link: Link,
}

impl Pcap {
    /// Reads the file header. `None` if the file is of another format.
    pub fn open(input: &mut Input) -> Result<Option<Self>, Stop> {
        let (order, nanoseconds) = match input.fill(4)? {
            [0xa1, 0xb2, 0xc3, 0xd4, ..] => (Order::Big, false),
            [0xa1, 0xb2, 0x3c, 0x4d, ..] => (Order::Big, true),
            [0xd4, 0xc3, 0xb2, 0xa1, ..] => (Order::Little, false),
            [0x4d, 0x3c, 0xb2, 0xa1, ..] => (Order::Little, true),
            _ => return Ok(None),
        };
        // The field's upper half describes a trailing checksum, which IP's own length leaves out.
        let link = Link::from_type(order.u32(input.fill(FILE_HEADER)?, 20)? as u16)?;
        Ok(Some(Self { order, nanoseconds, link }))
    }

    pub fn has_nanoseconds(&self) -> bool {
        self.nanoseconds
    }

    pub fn next(&self, input: &mut Input) -> Result<Packet, Stop> {
        input.next_record();
        let header = input.fill(PACKET_HEADER)?;
        let field = |index: usize| self.order.u32(header, 4 * index);
        let (seconds, fraction, captured, length_on_wire) = (field(0)?, field(1)?, field(2)?, field(3)?);

        // The format has no framing, so implausible fields are the only sign of damage. The header's snap length is
        // no guide: many writers exceed theirs.
        let per_second = if self.nanoseconds { 1_000_000_000 } else { 1_000_000 };
        if captured > MAX_PACKET {
            return Err(Stop::Damaged("a packet's length is out of range"));
        } else if fraction > per_second {
            return Err(Stop::Damaged("a packet's time is out of range"));
        } else if header == [0; PACKET_HEADER] {
            return Err(Stop::Damaged("zeros stand in place of a packet"));
        }
        let data = PACKET_HEADER..PACKET_HEADER + captured as usize;
        input.fill(data.end)?;
        let nanoseconds = i128::from(seconds) * 1_000_000_000 + i128::from(fraction * (1_000_000_000 / per_second));
        Ok(Packet { nanoseconds: Some(nanoseconds), link: self.link, data, length_on_wire })
    }
}
