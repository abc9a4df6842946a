//! Records as pcapng: an interface for each port, and on each packet its direction and why it was dropped.

use std::time::Duration;

use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::interface_statistics::{InterfaceStatisticsBlock, InterfaceStatisticsOption};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::{DataLink, Endianness};

use super::record::{Origin, Record, Snap};
use super::{Format, Tap};
use crate::datapath::Fate;
use crate::drop::DropReason;
use crate::tables::Tables;

/// The directions of `epb_flags`.
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;

/// One packet of the file.
pub struct Frame<'a> {
    pub port: usize,
    direction: u32,
    snap: &'a Snap,
    dropped: Option<DropReason>,
}

/// The frames of `record` that `tap` wants. What was never on a wire is shown only if it is dropped.
pub fn frames<'a>(tap: &'a Tap, record: &'a Record) -> impl Iterator<Item = Frame<'a>> {
    let (received, sent) = match tap.format {
        Format::Pcapng { received, sent, .. } => (received, sent),
        Format::Text | Format::Json => (false, false),
    };
    let (port, dropped) = (record.port, record.dropped());
    let arrived = Frame { port, direction: INBOUND, snap: &record.arrived, dropped };
    let left = |port, dropped| Frame { port, direction: OUTBOUND, snap: &record.left, dropped };
    let first = match record.origin {
        Origin::Wire => Some(arrived),
        Origin::Made => dropped.map(|_| arrived),
        Origin::Own => dropped.map(|_| left(port, dropped)),
        Origin::Piece => None,
    };
    let second = if let Fate::Forward { port } = record.fate { Some(left(port.into(), None)) } else { None };
    let wanted = first.filter(|_| received).into_iter().chain(second.filter(|_| sent));
    wanted.filter(|frame| tap.sieve.has_port(frame.port))
}

/// Makes the file, a few blocks at a time.
pub struct Encoder(PcapNgWriter<Vec<u8>>);

impl Encoder {
    pub fn new(snaplen: u32, tables: &Tables) -> anyhow::Result<Self> {
        let mut file = PcapNgWriter::with_endianness(Vec::new(), Endianness::Little)?;
        for port in tables.underlay.ports() {
            let options = vec![
                InterfaceDescriptionOption::IfName(port.name.as_str().into()),
                InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO),
            ];
            file.write_pcapng_block(InterfaceDescriptionBlock { linktype: DataLink::ETHERNET, snaplen, options })?;
        }
        Ok(Self(file))
    }

    pub fn packet(
        &mut self,
        timestamp: Duration,
        Frame { port, direction, snap, dropped }: Frame<'_>,
    ) -> anyhow::Result<()> {
        let comment = dropped.map(|reason| EnhancedPacketOption::Common(CommonOption::Comment(reason.name().into())));
        let options = comment.into_iter().chain([EnhancedPacketOption::Flags(direction)]).collect();
        let (interface_id, original_len, data) = (port as u32, snap.len as u32, snap.data.as_slice().into());
        self.0.write_pcapng_block(EnhancedPacketBlock { interface_id, timestamp, original_len, data, options })?;
        Ok(())
    }

    /// Says how many of a port's packets the file lacks.
    pub fn lost(&mut self, timestamp: Duration, port: usize, lost: u64) -> anyhow::Result<()> {
        let options = vec![InterfaceStatisticsOption::IsbOsDrop(lost)];
        self.0.write_pcapng_block(InterfaceStatisticsBlock { interface_id: port as u32, timestamp, options })?;
        Ok(())
    }

    /// The blocks that have not been taken yet.
    pub fn blocks(&mut self) -> &mut Vec<u8> {
        self.0.get_mut()
    }
}
