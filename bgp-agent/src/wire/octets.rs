//! Big-endian fields. A read past the end gives `None`, and a length field is never silently cut.

use std::net::IpAddr;

use super::TooLong;

/// What is left to read.
#[derive(Clone, Copy)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    /// The octets that hold `bits` bits, with zeros behind them.
    pub fn padded<const N: usize>(&mut self, bits: u8) -> Option<[u8; N]> {
        let (mut padded, octets) = ([0; N], self.take(bits.div_ceil(8).into())?);
        padded.get_mut(..octets.len())?.copy_from_slice(octets);
        Some(padded)
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn address(&mut self, ipv6: bool) -> Option<IpAddr> {
        if ipv6 { self.array::<16>().map(IpAddr::from) } else { self.array::<4>().map(IpAddr::from) }
    }

    /// A value behind a length of two octets if `wide`, or else of one.
    pub fn prefixed(&mut self, wide: bool) -> Option<&'a [u8]> {
        let len = if wide { self.u16()? } else { self.u8()?.into() };
        self.take(len.into())
    }
}

/// Reads a value that must use up all of `octets`.
pub fn whole<'a, T>(octets: &'a [u8], read: impl FnOnce(&mut Reader<'a>) -> Option<T>) -> Option<T> {
    let mut reader = Reader(octets);
    read(&mut reader).filter(|_| reader.is_empty())
}

/// Reads one or more items of `N` octets.
pub fn list<const N: usize, T>(octets: &[u8], item: impl Fn([u8; N]) -> T) -> Option<Vec<T>> {
    let (items @ [_, ..], []) = octets.as_chunks() else { return None };
    Some(items.iter().copied().map(item).collect())
}

pub fn put_address(out: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(v4) => out.extend(v4.octets()),
        IpAddr::V6(v6) => out.extend(v6.octets()),
    }
}

/// The inverse of [`Reader::prefixed`]. `what` names the value in the error.
pub fn put_prefixed(out: &mut Vec<u8>, wide: bool, value: &[u8], what: &'static str) -> Result<(), TooLong> {
    if wide {
        out.extend(u16::try_from(value.len()).map_err(|_| TooLong(what))?.to_be_bytes());
    } else {
        out.push(u8::try_from(value.len()).map_err(|_| TooLong(what))?);
    }
    out.extend(value);
    Ok(())
}
