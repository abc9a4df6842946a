//! Frames from a capture of either format, in the file's order.

use std::fs::File;
use std::io::{self, Read};
use std::mem;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::input::{Input, Packet, Stop};
use super::pcap::Pcap;
use super::pcapng::PcapNg;
use super::{Cause, Error};

/// The last nanosecond that classic pcap can hold, early in 2106.
const LATEST: i128 = (1 << 32) * 1_000_000_000 - 1;

const COMPRESSORS: [(&[u8], &str); 5] = [
    (b"\x1f\x8b", "gzip"),
    (b"\x28\xb5\x2f\xfd", "zstd"),
    (b"\xfd7zX", "xz"),
    (b"BZh", "bzip2"),
    (b"\x04\x22\x4d\x18", "lz4"),
];

/// One packet of a capture.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// Since the Unix epoch, and before 2107. It may be earlier than the last frame's.
    pub time: Duration,
    /// An Ethernet frame, which may be of any length from none to over 256 KiB. If the capture is not of Ethernet,
    /// the addresses that it lacks are zeros.
    pub data: &'a [u8],
    /// Whether the capture's snap length cut it.
    pub snapped: bool,
}

/// What pcapng may say of a packet besides.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Notes {
    /// The name of its interface.
    pub interface: Option<String>,
    /// `received` or `sent`.
    pub direction: Option<&'static str>,
    /// Its first comment.
    pub comment: Option<String>,
}

enum Format {
    Pcap(Pcap),
    PcapNg(PcapNg),
}

enum State {
    /// The next packet has been read ahead.
    Holding(Packet),
    Reading,
    Ended,
}

/// Streams a pcap or pcapng file.
pub struct Reader {
    path: PathBuf,
    size: Option<u64>,
    input: Input,
    format: Format,
    state: State,
    ethernet: Vec<u8>,
    packets: u64,
    time: Duration,
    warned_of_time: bool,
    warnings: Vec<String>,
}

impl Reader {
    /// Opens `path`, or standard input for `-`, and reads as far as the first packet.
    pub fn open(path: &Path) -> Result<Self, Error> {
        if path == Path::new("-") {
            return Self::new(Path::new("standard input"), Box::new(io::stdin()), None);
        }
        let file = File::open(path).map_err(|error| Error { path: path.to_owned(), cause: Cause::Read(error) })?;
        let size = file.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
        Self::new(path, Box::new(file), size)
    }

    pub(super) fn new(path: &Path, stream: Box<dyn Read + Send>, size: Option<u64>) -> Result<Self, Error> {
        let mut input = Input::new(stream);
        let format = Format::detect(&mut input).map_err(|cause| Error { path: path.to_owned(), cause })?;
        let mut reader = Self {
            path: path.to_owned(),
            size,
            input,
            format,
            state: State::Reading,
            ethernet: Vec::new(),
            packets: 0,
            time: Duration::ZERO,
            warned_of_time: false,
            warnings: Vec::new(),
        };
        // A pcapng file tells its link type and its clock only after its header.
        reader.state = reader.next_packet()?.map_or(State::Ended, State::Holding);
        Ok(reader)
    }

    /// The next frame. A file that is cut short or damaged ends there, with a [warning](Self::take_warnings).
    pub fn next_frame(&mut self) -> Result<Option<Frame<'_>>, Error> {
        Ok(self.next_packet()?.map(|packet| self.frame(packet)))
    }

    /// The same with its notes.
    pub fn next_with_notes(&mut self) -> Result<Option<(Frame<'_>, Notes)>, Error> {
        let Some(packet) = self.next_packet()? else { return Ok(None) };
        let notes = match &self.format {
            Format::Pcap(_) => Notes::default(),
            Format::PcapNg(file) => file.notes(self.input.record(), &packet),
        };
        Ok(Some((self.frame(packet), notes)))
    }

    fn frame(&mut self, packet: Packet) -> Frame<'_> {
        self.packets += 1;
        if let Some(nanoseconds) = packet.nanoseconds {
            self.set_time(nanoseconds);
        }
        let captured = &self.input.record()[packet.data];
        let snapped = captured.len() < packet.length_on_wire as usize;
        Frame { time: self.time, data: packet.link.to_ethernet(captured, &mut self.ethernet), snapped }
    }

    /// Whether microseconds would lose some of the times. For pcapng, that is judged by the interfaces met so far.
    pub fn has_nanoseconds(&self) -> bool {
        match &self.format {
            Format::Pcap(file) => file.has_nanoseconds(),
            Format::PcapNg(file) => file.has_nanoseconds(),
        }
    }

    /// How many octets have been read.
    pub fn position(&self) -> u64 {
        self.input.position()
    }

    /// The file's length. A pipe has none.
    pub fn size(&self) -> Option<u64> {
        self.size
    }

    /// What has been found wrong since the last call. Each warning names the file.
    pub fn take_warnings(&mut self) -> Vec<String> {
        mem::take(&mut self.warnings)
    }

    fn next_packet(&mut self) -> Result<Option<Packet>, Error> {
        let next = match (mem::replace(&mut self.state, State::Ended), &mut self.format) {
            (State::Ended, _) => return Ok(None),
            (State::Holding(packet), _) => Ok(packet),
            (State::Reading, Format::Pcap(file)) => file.next(&mut self.input),
            (State::Reading, Format::PcapNg(file)) => file.next(&mut self.input),
        };
        let (offset, packets) = (self.input.record_start(), self.packets);
        let after = || format!("at offset {offset}, after {packets} packet{}", if packets == 1 { "" } else { "s" });
        match next {
            Ok(packet) => {
                self.state = State::Reading;
                return Ok(Some(packet));
            }
            Err(Stop::End) => {}
            Err(Stop::Cut) => self.warn(&format!("the capture is cut short {}", after())),
            Err(Stop::Damaged(how)) => self.warn(&format!("the capture is damaged {}: {how}", after())),
            Err(stop) => return Err(Error { path: self.path.clone(), cause: stop.into() }),
        }
        Ok(None)
    }

    fn set_time(&mut self, nanoseconds: i128) {
        match u64::try_from(nanoseconds) {
            Ok(time) if nanoseconds <= LATEST => self.time = Duration::from_nanos(time),
            _ if mem::replace(&mut self.warned_of_time, true) => {}
            _ => self.warn(&format!(
                "packet {} is dated outside 1970 to 2106; it and any others like it take the previous packet's time",
                self.packets
            )),
        }
    }

    fn warn(&mut self, warning: &str) {
        self.warnings.push(format!("{}: {warning}", self.path.display()));
    }
}

impl Format {
    fn detect(input: &mut Input) -> Result<Self, Cause> {
        if let Some(file) = Pcap::open(input)? {
            return Ok(Self::Pcap(file));
        }
        if let Some(file) = PcapNg::open(input)? {
            return Ok(Self::PcapNg(file));
        }
        let compressor = COMPRESSORS.iter().find(|(magic, _)| input.record().starts_with(magic));
        Err(compressor.map_or(Cause::UnknownFormat, |&(_, name)| Cause::Compressed(name)))
    }
}

/// What a stop means when no packet can be had.
impl From<Stop> for Cause {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::End => Self::Empty,
            Stop::Cut => Self::BadHeader("cut short"),
            Stop::Damaged(_) => Self::BadHeader("damaged"),
            Stop::LinkType(number) => Self::LinkType(number),
            Stop::Io(error) => Self::Read(error),
        }
    }
}
