//! What the two formats' parsers share: a stream that is taken a record at a time, and what they find in it.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::ops::Range;

use super::link::Link;

/// Why a parser goes no further.
#[derive(Debug)]
pub enum Stop {
    /// The stream ended between records.
    End,
    /// The stream ended inside a record.
    Cut,
    Damaged(&'static str),
    LinkType(u16),
    Io(io::Error),
}

/// A packet within the current record.
#[derive(Debug)]
pub struct Packet {
    /// Since the Unix epoch. Absent if the format did not record it.
    pub nanoseconds: Option<i128>,
    pub link: Link,
    pub data: Range<usize>,
    pub length_on_wire: u32,
}

#[derive(Clone, Copy, Debug)]
pub enum Order {
    Little,
    Big,
}

impl Order {
    /// The `N` octets at `at` as a number.
    pub fn read<const N: usize>(self, octets: &[u8], at: usize) -> Result<u64, Stop> {
        let field = octets.get(at..at + N).ok_or(Stop::Damaged("a block is too short for its fields"))?;
        let push = |number: u64, &octet: &u8| number << 8 | u64::from(octet);
        Ok(match self {
            Self::Big => field.iter().fold(0, push),
            Self::Little => field.iter().rfold(0, push),
        })
    }

    pub fn u16(self, octets: &[u8], at: usize) -> Result<u16, Stop> {
        self.read::<2>(octets, at).map(|number| number as u16)
    }

    pub fn u32(self, octets: &[u8], at: usize) -> Result<u32, Stop> {
        self.read::<4>(octets, at).map(|number| number as u32)
    }
}

pub struct Input {
    stream: BufReader<Box<dyn Read + Send>>,
    record: Vec<u8>,
    record_start: u64,
}

impl Input {
    pub fn new(stream: Box<dyn Read + Send>) -> Self {
        Self { stream: BufReader::with_capacity(256 << 10, stream), record: Vec::new(), record_start: 0 }
    }

    /// Leaves the current record behind.
    pub fn next_record(&mut self) {
        self.record_start = self.position();
        self.record.clear();
    }

    /// Reads on until the current record has at least `length` octets. The caller bounds `length`.
    pub fn fill(&mut self, length: usize) -> Result<&[u8], Stop> {
        while self.record.len() < length {
            let available = match self.stream.fill_buf() {
                Ok([]) if self.record.is_empty() => return Err(Stop::End),
                Ok([]) => return Err(Stop::Cut),
                Ok(available) => available,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(Stop::Io(error)),
            };
            let taken = available.len().min(length - self.record.len());
            self.record.extend_from_slice(&available[..taken]);
            self.stream.consume(taken);
        }
        Ok(&self.record)
    }

    pub fn record(&self) -> &[u8] {
        &self.record
    }

    pub fn record_start(&self) -> u64 {
        self.record_start
    }

    pub fn position(&self) -> u64 {
        self.record_start + self.record.len() as u64
    }
}
