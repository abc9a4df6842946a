//! Classic pcap files of Ethernet frames: little-endian, in microseconds.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::Duration;

const MICROSECONDS: u32 = 0xa1b2_c3d4;
const NANOSECONDS: u32 = 0xa1b2_3c4d;

/// Writes frames that are a microsecond apart.
pub fn write(path: &Path, frames: impl IntoIterator<Item = Vec<u8>>) {
    write_timed(path, (0..).map(Duration::from_micros).zip(frames));
}

/// Writes each frame with its time.
pub fn write_timed(path: &Path, frames: impl IntoIterator<Item = (Duration, Vec<u8>)>) {
    let mut file = BufWriter::new(File::create(path).unwrap());
    file.write_all([MICROSECONDS, 0x0004_0002, 0, 0, 0xffff, 1].map(u32::to_le_bytes).as_flattened()).unwrap();
    for (time, frame) in frames {
        let header = [time.as_secs() as u32, time.subsec_micros(), frame.len() as u32, frame.len() as u32];
        file.write_all(header.map(u32::to_le_bytes).as_flattened()).unwrap();
        file.write_all(&frame).unwrap();
    }
    file.flush().unwrap();
}

/// Reads each frame with its time, which may also be in nanoseconds.
pub fn read(path: &Path) -> Vec<(Duration, Vec<u8>)> {
    let file = fs::read(path).unwrap();
    let word = |at: usize| u32::from_le_bytes(file[at..at + 4].try_into().unwrap());
    let tick = match word(0) {
        MICROSECONDS => 1000,
        NANOSECONDS => 1,
        _ => panic!("{} is not a little-endian pcap file", path.display()),
    };
    let (mut frames, mut at) = (Vec::new(), 24);
    while at < file.len() {
        let end = at + 16 + word(at + 8) as usize;
        frames.push((Duration::new(word(at).into(), word(at + 4) * tick), file[at + 16..end].to_vec()));
        at = end;
    }
    frames
}
