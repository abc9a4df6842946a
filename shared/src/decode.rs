//! What the two `decode` commands share: their arguments, reading captures and hex, and printing.

use std::io::{self, BufWriter, Stdout, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::capture::{Notes, Reader};
use crate::text::{printable, printable_json, timestamp};

// A doc comment here would replace the command's own help.
#[derive(Clone, Debug, clap::Args)]
#[allow(missing_docs)]
pub struct Input {
    /// A pcap or pcapng file, or - for standard input
    #[arg(required_unless_present = "hex", conflicts_with = "hex")]
    file: Option<PathBuf>,
    /// Octets in hex, a packet on each line or as `tcpdump -xx` prints them; with - or nothing, from standard input
    #[arg(long, num_args = 0..=1, default_missing_value = "-")]
    hex: Option<String>,
    /// Print a line of JSON for each, rather than text
    #[arg(long)]
    json: bool,
}

/// One packet of the input.
#[derive(Debug)]
pub struct Packet<'a> {
    /// Counts from 1, as Wireshark does.
    pub number: u64,
    /// Since the Unix epoch. Hex has none.
    pub time: Option<Duration>,
    /// An Ethernet frame, if it is from a capture.
    pub data: &'a [u8],
    /// Whether a snap length cut it.
    pub snapped: bool,
    /// What else the capture says of it.
    pub notes: Notes,
}

/// Standard output.
#[derive(Debug)]
pub struct Printer {
    out: BufWriter<Stdout>,
    json: bool,
}

impl Printer {
    /// Prints `item` as JSON, or else `heading` and an outline of `nodes`.
    pub fn print<'a>(&mut self, item: &Value, heading: &str, nodes: impl Iterator<Item = &'a Value>) -> io::Result<()> {
        if self.json {
            return writeln!(self.out, "{}", printable_json(&item.to_string()));
        }
        let mut text = format!("{}\n", printable(heading));
        nodes.for_each(|node| crate::outline::write(node, 2, &mut text));
        writeln!(self.out, "{text}")
    }

    /// Writes out what is buffered.
    pub fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

/// `Packet 7 at 2026-01-31T12:00:00.123Z`.
pub fn heading(number: u64, time: Option<Duration>) -> String {
    let time = time.map(|time| format!(" at {}", timestamp(UNIX_EPOCH + time)));
    format!("Packet {number}{}", time.unwrap_or_default())
}

impl Input {
    /// Calls `decode` for each packet. What it prints comes out at once if the input is a pipe.
    pub fn each(&self, mut decode: impl FnMut(Packet<'_>, &mut Printer) -> io::Result<()>) -> Result<Printer> {
        let mut printer = Printer { out: BufWriter::new(io::stdout()), json: self.json };
        if let Some(hex) = &self.hex {
            let text = if hex == "-" { io::read_to_string(io::stdin()) } else { Ok(hex.clone()) };
            for (number, data) in (1..).zip(&packets(&text.context("standard input is not hex (leave out --hex)")?)?) {
                decode(Packet { number, time: None, data, snapped: false, notes: Notes::default() }, &mut printer)?;
            }
        } else {
            let mut reader = Reader::open(self.file.as_deref().unwrap_or(Path::new("-")))?;
            let (is_live, mut number) = (reader.size().is_none(), 0);
            while let Some((frame, notes)) = reader.next_with_notes()? {
                number += 1;
                let (time, data, snapped) = (Some(frame.time), frame.data, frame.snapped);
                decode(Packet { number, time, data, snapped, notes }, &mut printer)?;
                if is_live {
                    printer.flush()?;
                }
            }
            printer.flush()?;
            reader.take_warnings().iter().try_for_each(|warning| writeln!(io::stderr(), "warning: {warning}"))?;
        }
        printer.flush()?;
        Ok(printer)
    }
}

/// The offset and the rest of a line such as `0x0010:  4500 0054`.
fn dumped(line: &str) -> Option<(u32, &str)> {
    let (offset, rest) = line.trim_start().strip_prefix("0x")?.split_once(": ")?;
    // After two spaces `tcpdump -X` has the same octets as text.
    Some((u32::from_str_radix(offset, 16).ok()?, rest.trim_start().split("  ").next()?))
}

fn packets(text: &str) -> Result<Vec<Vec<u8>>> {
    let (is_dump, mut packets) = (text.lines().any(|line| dumped(line).is_some()), Vec::<Vec<u8>>::new());
    for (number, line) in (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty()) {
        let Some((offset, rest)) = (if is_dump { dumped(line) } else { Some((0, line)) }) else { continue };
        let words = rest.split(|c: char| c.is_whitespace() || matches!(c, ':' | ',' | '-' | '.'));
        let octets = hex::decode(words.map(|word| word.trim_start_matches("0x")).collect::<String>());
        let octets = octets.with_context(|| format!("line {number} is not hex (write octets like 45 00 or 4500)"))?;
        match packets.last_mut().filter(|_| offset != 0) {
            Some(packet) => packet.extend(octets),
            None => packets.push(octets),
        }
    }
    ensure!(!packets.is_empty(), "there is no hex to decode");
    Ok(packets)
}

#[cfg(test)]
mod tests {
    use super::packets;

    #[test]
    fn hex_as_people_and_programs_write_it() {
        assert_eq!(packets("4500 0A\n\n0x01, 0x02\nff:fe\n").unwrap(), [&[0x45, 0, 10][..], &[1, 2], &[255, 254]]);
        let dump = "12:00 IP a > b\n\t0x0000:  4142 43  ABC\n\t0x0010:  44\n12:01 IP a > b\n\t0x0000:  01\n";
        assert_eq!(packets(dump).unwrap(), [&b"ABCD"[..], &[1]]);
        for (text, complaint) in [("45\n450", "line 2 is not hex"), ("é", "line 1 is not hex"), (" ", "no hex")] {
            assert!(packets(text).unwrap_err().to_string().contains(complaint), "{text}");
        }
    }
}
