//! Cuts an IPv4 packet into fragments (RFC 791 §3.2).

use super::checksum::Sum;
use super::ip::Ip;
use super::outer::Link;
use super::*;

/// The flag of an option that every fragment carries.
const COPIED: u8 = 0x80;

/// Gives `each` the frames, with the Ethernet header of `frame`, that hold its packet in pieces of at most `mtu`.
pub fn split(frame: &[u8], mtu: usize, mut each: impl FnMut(&[u8])) -> Option<()> {
    let ip = Ip::parse(frame, Link::parse(frame).ok()?.len, false, true).ok()?;
    let room = mtu.checked_sub(ip.transport - ip.start).map(|room| room / 8 * 8).filter(|&room| room > 0)?;
    let field = be16(frame, ip.start + 6)?;
    let (offset, payload) = (usize::from(field & Ip::FRAGMENT_OFFSET) * 8, &frame[ip.transport..ip.end]);
    if offset + payload.len() > u16::MAX.into() {
        return None;
    }
    let mut piece = frame[..ip.transport].to_vec();
    for (index, part) in payload.chunks(room).enumerate() {
        piece.truncate(ip.transport);
        piece.extend_from_slice(part);
        let header = &mut piece[ip.start..ip.transport];
        let more = if (index + 1) * room < payload.len() { Ip::MORE_FRAGMENTS } else { field & Ip::MORE_FRAGMENTS };
        put16(header, 2, (header.len() + part.len()) as u16);
        put16(header, 6, more | ((offset + index * room) / 8) as u16);
        put16(header, 10, 0);
        put16(header, 10, Sum::default().bytes(header).finish());
        each(&piece);
        blank_uncopied(&mut piece[ip.start + IPV4_HEADER..ip.transport]);
    }
    Some(())
}

/// Overwrites with no-operations the options that only the first fragment carries.
fn blank_uncopied(mut options: &mut [u8]) {
    while let [kind @ 1..=u8::MAX, length, ..] = *options {
        let len = if kind == 1 { 1 } else { usize::from(length).clamp(2, options.len()) };
        let (option, rest) = options.split_at_mut(len);
        if kind & COPIED == 0 {
            option.fill(1);
        }
        options = rest;
    }
}
