//! Captures built octet by octet, and what the reader makes of them.

mod damage;
mod formats;

use std::io::Cursor;
use std::path::Path;
use std::time::Duration;

use super::Reader;

const ETHERNET: u16 = 1;

/// Builds a file in either byte order.
#[derive(Clone, Debug, Default)]
struct File {
    big_endian: bool,
    octets: Vec<u8>,
    /// Where each header, record or block ends, and whether it is a packet.
    ends: Vec<(usize, bool)>,
}

impl File {
    fn number<const N: usize>(&self, number: u64) -> Vec<u8> {
        if self.big_endian { number.to_be_bytes()[8 - N..].to_vec() } else { number.to_le_bytes()[..N].to_vec() }
    }

    fn words(&self, words: &[u64]) -> Vec<u8> {
        words.iter().flat_map(|&word| self.number::<4>(word)).collect()
    }

    fn append(mut self, is_packet: bool, parts: &[&[u8]]) -> Self {
        self.octets.extend(parts.concat());
        self.ends.push((self.octets.len(), is_packet));
        self
    }

    /// A classic header whose snap length, 8, is less than most packets' length.
    fn pcap(big_endian: bool, nanoseconds: bool, link_type: u16) -> Self {
        let file = Self { big_endian, ..Self::default() };
        let magic = file.words(&[if nanoseconds { 0xa1b2_3c4d } else { 0xa1b2_c3d4 }]);
        let rest = [file.number::<2>(2), file.number::<2>(4), file.words(&[0, 0, 8, link_type.into()])].concat();
        file.append(false, &[&magic, &rest])
    }

    fn record(self, seconds: u64, fraction: u64, data: &[u8], missing: u64) -> Self {
        let header = self.words(&[seconds, fraction, data.len() as u64, data.len() as u64 + missing]);
        self.append(true, &[&header, data])
    }

    fn block(self, kind: u64, parts: &[&[u8]]) -> Self {
        let body = padded(&parts.concat());
        let (start, length) = (self.words(&[kind]), self.words(&[body.len() as u64 + 12]));
        self.append(matches!(kind, 2 | 3 | 6), &[&start, &length, &body, &length])
    }

    fn section(self, big_endian: bool) -> Self {
        let file = Self { big_endian, ..self };
        let start = [file.words(&[0x1a2b_3c4d]), file.number::<2>(1), file.number::<2>(0)].concat();
        file.block(0x0a0d_0d0a, &[&start, &[0xff; 8]])
    }

    fn interface(self, link_type: u16, snap_length: u64, options: &[(u64, &[u8])]) -> Self {
        let mut body = [self.number::<2>(link_type.into()), vec![0; 2], self.words(&[snap_length])].concat();
        for &(code, value) in options {
            body.extend([self.number::<2>(code), self.number::<2>(value.len() as u64), padded(value)].concat());
        }
        self.block(1, &[&body])
    }

    fn enhanced(self, interface: u64, ticks: u64, data: &[u8]) -> Self {
        let header = self.words(&[interface, ticks >> 32, ticks, data.len() as u64, data.len() as u64]);
        self.block(6, &[&header, data])
    }

    fn simple(self, length: u64, data: &[u8]) -> Self {
        let header = self.words(&[length]);
        self.block(3, &[&header, data])
    }
}

fn padded(octets: &[u8]) -> Vec<u8> {
    [octets, &[0; 3][..octets.len().wrapping_neg() % 4]].concat()
}

#[derive(Debug, Default, PartialEq)]
struct Contents {
    /// Each frame's time, data and whether it was snapped.
    frames: Vec<(Duration, Vec<u8>, bool)>,
    nanoseconds: bool,
    warnings: Vec<String>,
}

fn drain(mut reader: Reader) -> Result<Contents, String> {
    let mut contents = Contents { nanoseconds: reader.has_nanoseconds(), ..Contents::default() };
    while let Some(frame) = reader.next_frame().map_err(|error| error.to_string())? {
        contents.frames.push((frame.time, frame.data.to_vec(), frame.snapped));
    }
    assert!(reader.next_frame().unwrap().is_none());
    contents.warnings = reader.take_warnings();
    if contents.warnings.is_empty() {
        assert_eq!(Some(reader.position()), reader.size());
    }
    Ok(contents)
}

fn read(octets: &[u8]) -> Result<Contents, String> {
    let reader = Reader::new(Path::new("in"), Box::new(Cursor::new(octets.to_vec())), Some(octets.len() as u64));
    drain(reader.map_err(|error| error.to_string())?)
}

fn frame(seconds: u64, nanoseconds: u32, data: &[u8]) -> (Duration, Vec<u8>, bool) {
    (Duration::new(seconds, nanoseconds), data.to_vec(), false)
}
