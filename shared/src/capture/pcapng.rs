//! The pcapng format: blocks of a type, a length, a body and the length again. Each section has its own byte order and
//! interfaces. Other blocks than those of packets and interfaces are passed over unread.

use super::input::{Input, Order, Packet, Stop};
use super::link::Link;
use super::{MAX_PACKET, Notes};

/// The same in either byte order.
const SECTION_HEADER: [u8; 4] = *b"\n\r\r\n";
const INTERFACE_DESCRIPTION: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;

const END_OF_OPTIONS: u16 = 0;
const COMMENT: u16 = 1;
const EPB_FLAGS: u16 = 2;
const IF_NAME: u16 = 2;
const IF_TSRESOL: u16 = 9;
const IF_TSOFFSET: u16 = 14;

/// libpcap's limit.
const MAX_BLOCK: usize = 16 << 20;
const MAX_INTERFACES: usize = 65_536;
const LONGEST_NAME: usize = 64;
const NANOSECONDS: i128 = 1_000_000_000;

pub struct PcapNg {
    order: Order,
    interfaces: Vec<Interface>,
    nanoseconds: bool,
}

struct Interface {
    name: Option<String>,
    link_type: u16,
    /// Zero for no limit.
    snap_length: u32,
    ticks_per_second: i128,
    offset_seconds: i64,
}

impl PcapNg {
    /// Reads the first section's header. `None` if the file is of another format.
    pub fn open(input: &mut Input) -> Result<Option<Self>, Stop> {
        if !input.fill(4)?.starts_with(&SECTION_HEADER) {
            return Ok(None);
        }
        let mut file = Self { order: Order::Little, interfaces: Vec::new(), nanoseconds: false };
        file.block(input)?;
        Ok(Some(file))
    }

    /// Whether any interface so far has a clock that microseconds cannot follow.
    pub fn has_nanoseconds(&self) -> bool {
        self.nanoseconds
    }

    pub fn next(&mut self, input: &mut Input) -> Result<Packet, Stop> {
        loop {
            input.next_record();
            if let Some(packet) = self.block(input)? {
                return Ok(packet);
            }
        }
    }

    fn block(&mut self, input: &mut Input) -> Result<Option<Packet>, Stop> {
        let start = input.fill(12)?;
        let starts_section = start.starts_with(&SECTION_HEADER);
        if starts_section {
            self.order = match start[8..12] {
                [0x1a, 0x2b, 0x3c, 0x4d] => Order::Big,
                [0x4d, 0x3c, 0x2b, 0x1a] => Order::Little,
                _ => return Err(Stop::Damaged("a section has no byte-order mark")),
            };
            self.interfaces.clear();
        }
        let order = self.order;
        let (kind, length) = (order.u32(start, 0)?, order.u32(start, 4)? as usize);
        if !(12..=MAX_BLOCK).contains(&length) || !length.is_multiple_of(4) {
            return Err(Stop::Damaged("a block's length is out of range"));
        }
        // Offsets from here on count from the block's start.
        let (block, trailer) = input.fill(length)?.split_at(length - 4);
        if order.u32(trailer, 0)? as usize != length {
            return Err(Stop::Damaged("a block's two lengths differ"));
        }

        match kind {
            ENHANCED_PACKET => self.timed_packet(block, order.u32(block, 8)? as usize).map(Some),
            OBSOLETE_PACKET => self.timed_packet(block, order.u16(block, 8)?.into()).map(Some),
            SIMPLE_PACKET => self.simple_packet(block).map(Some),
            INTERFACE_DESCRIPTION => self.add_interface(block).map(|()| None),
            _ if starts_section && order.u16(block, 12)? != 1 => Err(Stop::Damaged("a section's version is unknown")),
            _ => Ok(None),
        }
    }

    fn add_interface(&mut self, block: &[u8]) -> Result<(), Stop> {
        if self.interfaces.len() == MAX_INTERFACES {
            return Err(Stop::Damaged("a section has too many interfaces"));
        }
        let order = self.order;
        let mut interface = Interface {
            name: None,
            link_type: order.u16(block, 8)?,
            snap_length: order.u32(block, 12)?,
            ticks_per_second: 1_000_000,
            offset_seconds: 0,
        };
        let mut at = 16;
        while let Some((code, value)) = self.option(block, &mut at)? {
            match code {
                IF_NAME => interface.name = Some(text(&value[..value.len().min(LONGEST_NAME)])),
                IF_TSRESOL => {
                    let resolution = order.read::<1>(value, 0)? as u32;
                    let base: i128 = if resolution & 0x80 == 0 { 10 } else { 2 };
                    let ticks = base.checked_pow(resolution & 0x7f);
                    interface.ticks_per_second = ticks.ok_or(Stop::Damaged("a clock's resolution is out of range"))?;
                }
                IF_TSOFFSET => interface.offset_seconds = order.read::<8>(value, 0)?.cast_signed(),
                _ => {}
            }
        }
        self.nanoseconds |= 1_000_000 % interface.ticks_per_second != 0;
        self.interfaces.push(interface);
        Ok(())
    }

    /// The code and the value of the option at `at`, which moves on to the next.
    fn option<'a>(&self, block: &'a [u8], at: &mut usize) -> Result<Option<(u16, &'a [u8])>, Stop> {
        if *at >= block.len() {
            return Ok(None);
        }
        let (code, length) = (self.order.u16(block, *at)?, usize::from(self.order.u16(block, *at + 2)?));
        let value = block[*at + 4..].get(..length).ok_or(Stop::Damaged("an option is longer than its block"))?;
        *at += 4 + length.next_multiple_of(4);
        Ok((code != END_OF_OPTIONS).then_some((code, value)))
    }

    /// Of `packet`, whose block is `record`. Damaged options cost only their notes.
    pub fn notes(&self, record: &[u8], packet: &Packet) -> Notes {
        let (block, mut notes) = (&record[..record.len() - 4], Notes::default());
        let (Ok(ENHANCED_PACKET), Ok(index)) = (self.order.u32(block, 0), self.order.u32(block, 8)) else {
            return notes;
        };
        notes.interface = self.interfaces.get(index as usize).and_then(|interface| interface.name.clone());
        let mut at = packet.data.end.next_multiple_of(4);
        while let Ok(Some((code, value))) = self.option(block, &mut at) {
            match (code, self.order.u32(value, 0).map(|flags| flags & 3)) {
                (COMMENT, _) => _ = notes.comment.get_or_insert_with(|| text(value)),
                (EPB_FLAGS, Ok(1)) => notes.direction = Some("received"),
                (EPB_FLAGS, Ok(2)) => notes.direction = Some("sent"),
                _ => {}
            }
        }
        notes
    }

    fn timed_packet(&self, block: &[u8], interface: usize) -> Result<Packet, Stop> {
        let interface = self.interface(interface)?;
        let field = |at| self.order.u32(block, at);
        let ticks = i128::from(field(12)?) << 32 | i128::from(field(16)?);
        let time =
            ticks * NANOSECONDS / interface.ticks_per_second + i128::from(interface.offset_seconds) * NANOSECONDS;
        interface.packet(block, 28, field(20)?, field(24)?, Some(time))
    }

    fn simple_packet(&self, block: &[u8]) -> Result<Packet, Stop> {
        let interface = self.interface(0)?;
        let length = self.order.u32(block, 8)?;
        let captured = if interface.snap_length == 0 { length } else { length.min(interface.snap_length) };
        interface.packet(block, 12, captured, length, None)
    }

    fn interface(&self, index: usize) -> Result<&Interface, Stop> {
        self.interfaces.get(index).ok_or(Stop::Damaged("a packet names an interface that is not described"))
    }
}

fn text(value: &[u8]) -> String {
    String::from_utf8_lossy(value).trim_end_matches('\0').into()
}

impl Interface {
    fn packet(&self, block: &[u8], at: usize, captured: u32, on_wire: u32, time: Option<i128>) -> Result<Packet, Stop> {
        if captured > MAX_PACKET || at + captured as usize > block.len() {
            return Err(Stop::Damaged("a packet's length is out of range"));
        }
        // Checked only now, so that an unused interface of another type does no harm.
        let link = Link::from_type(self.link_type)?;
        Ok(Packet { nanoseconds: time, link, data: at..at + captured as usize, length_on_wire: on_wire })
    }
}
