//! Readers of single values. A reader's error follows the key's name: `"x" is not an address (write it like ...)`.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use toml::de::DeValue;

use super::error::{quote, suggest};
use crate::id::{MacAddr, NodeId, RouteTarget};
use crate::state::is_wan_address;
use crate::units;

/// Turns a TOML value into a `T`, or says why not.
pub trait Read<T>: Fn(&DeValue) -> Result<T, String> {}

impl<T, F: Fn(&DeValue) -> Result<T, String>> Read<T> for F {}

/// A string, without the spaces around it.
pub fn text<'a>(value: &'a DeValue) -> Result<&'a str, String> {
    match value.as_str().map(str::trim) {
        None => Err(format!("must be text, not {} (put one value in \"quotes\")", kind(value))),
        Some("") => Err("is empty (give it a value, or remove it)".into()),
        Some(text) if text.contains('\u{fffd}') => Err("is not valid Unicode (save the file as UTF-8)".into()),
        Some(text) => Ok(text),
    }
}

/// A number or a string, as text.
pub fn numeral(value: &DeValue) -> Result<String, String> {
    match value {
        DeValue::Integer(integer) => Ok(i128::from_str_radix(integer.as_str(), integer.radix())
            .ok()
            // Anything longer is out of every range, and could be a key.
            .filter(|number| number.unsigned_abs() <= u64::MAX.into())
            .ok_or("is far too large (check the value)")?
            .to_string()),
        DeValue::Float(float) => Ok(float.as_str().to_owned()),
        DeValue::String(_) => text(value).map(str::to_owned),
        _ => Err(format!("must be a number, not {} (write one number)", kind(value))),
    }
}

fn kind(value: &DeValue) -> &'static str {
    match value {
        DeValue::String(_) => "text",
        DeValue::Integer(_) | DeValue::Float(_) => "a number",
        DeValue::Boolean(_) => "true or false",
        DeValue::Datetime(_) => "a date",
        DeValue::Array(_) => "a list",
        DeValue::Table(_) => "a table",
    }
}

pub fn boolean(value: &DeValue) -> Result<bool, String> {
    let quoted = || value.as_str()?.trim().to_ascii_lowercase().parse().ok();
    value.as_bool().or_else(quoted).ok_or_else(|| "is neither true nor false (write one of the two)".into())
}

pub fn number<T: TryFrom<i128> + PartialOrd + Display>(range: RangeInclusive<T>) -> impl Read<T> {
    move |value: &DeValue| {
        let text = numeral(value)?;
        let fix = || format!("use {} to {}", range.start(), range.end());
        let number: i64 =
            text.replace('_', "").parse().map_err(|_| format!("{} is not a whole number ({})", quote(&text), fix()))?;
        let fitting = T::try_from(number.into()).ok().filter(|number| range.contains(number));
        fitting.ok_or_else(|| format!("{number} is out of range ({})", fix()))
    }
}

/// One of a few words, whatever its case and hyphens.
pub fn choice<T: Copy>(choices: &'static [(&'static str, T)]) -> impl Read<T> {
    move |value: &DeValue| {
        let text = if value.is_integer() { numeral(value)? } else { text(value)?.to_owned() };
        let letters = |word: &str| word.replace(['-', '_'], "").to_ascii_lowercase();
        let chosen = choices.iter().find(|(word, _)| letters(word) == letters(&text));
        chosen.map(|&(_, chosen)| chosen).ok_or_else(|| {
            let words: Vec<&str> = choices.iter().map(|&(word, _)| word).collect();
            format!("{} is not known ({})", quote(&text), suggest(&text, &words))
        })
    }
}

/// The name of a port or a tenant.
pub fn name(value: &DeValue) -> Result<String, String> {
    let name = text(value)?;
    if name.chars().count() > 64 || name.contains(char::is_control) {
        return Err(format!("{} is not a name (use at most 64 printable characters)", quote(name)));
    }
    Ok(name.to_owned())
}

/// The index of one of `names`, which are those of the entries written `form`.
pub fn one_of<'a>(value: &DeValue, names: impl Iterator<Item = &'a str>, form: &str) -> Result<usize, String> {
    // An entry may be named "7".
    let name = if value.is_integer() { numeral(value)? } else { text(value)?.to_owned() };
    let names: Vec<_> = names.collect();
    names.iter().position(|own| *own == name).ok_or_else(|| {
        let fix = if names.is_empty() { format!("add a {form}") } else { suggest(&name, &names) };
        format!("{} is not defined ({fix})", quote(&name))
    })
}

/// A path, which may be relative to `directory`.
pub fn path(directory: &Path) -> impl Read<PathBuf> {
    move |value: &DeValue| match text(value)? {
        path if path.contains(char::is_control) => Err("has a control character (use / between directories)".into()),
        path if path.starts_with("~/") => Err("starts with ~, which only a shell expands (write it in full)".into()),
        path => Ok(directory.join(path).components().collect()),
    }
}

fn parsed<T: FromStr>(value: &DeValue, what: &str, example: &str) -> Result<T, String> {
    let text = text(value)?;
    text.parse().map_err(|_| format!("{} is not {what} (write it like {example})", quote(text)))
}

/// An address that names one host. It may be a loopback or link-local one.
pub fn host_address(value: &DeValue) -> Result<IpAddr, String> {
    let address: IpAddr = parsed(value, "an IP address", "\"192.0.2.1\" or \"2001:db8::1\"")?;
    if address.to_canonical() != address {
        Err(format!("{address} is an IPv4-mapped address (write \"{}\")", address.to_canonical()))
    } else if address.is_unspecified() || address.is_multicast() || address == IpAddr::from([255; 4]) {
        Err(format!("{address} does not name one host (use a unicast address)"))
    } else {
        Ok(address)
    }
}

pub fn node_id(value: &DeValue) -> Result<NodeId, String> {
    host_address(value)
}

pub fn wan_address(value: &DeValue) -> Result<IpAddr, String> {
    on_wan(host_address(value)?)
}

pub fn on_wan(address: IpAddr) -> Result<IpAddr, String> {
    if !is_wan_address(address) {
        return Err(format!("{address} is not a WAN address (use a unicast one, neither loopback nor link-local)"));
    }
    Ok(address)
}

/// An address and a prefix length.
pub fn network(value: &DeValue) -> Result<IpNet, String> {
    let text = text(value)?;
    // `IpNet`'s own parser would read 010 as ten, where other tools read eight.
    let split = text.split_once('/');
    let network = split.and_then(|(address, length)| IpNet::new(address.parse().ok()?, length.parse().ok()?).ok());
    network.ok_or_else(|| {
        format!("{} is not an address with a prefix length (write it like \"192.0.2.0/24\")", quote(text))
    })
}

pub fn socket_address(value: &DeValue) -> Result<SocketAddr, String> {
    const EXAMPLE: &str = "\"127.0.0.1:9641\" or \"[::1]:9641\"";
    if value.is_integer() {
        return Err(format!("needs an address as well as a port (write it like {EXAMPLE})"));
    }
    parsed(value, "an IP address and a port", EXAMPLE)
}

/// A unicast Ethernet address.
pub fn mac(value: &DeValue) -> Result<MacAddr, String> {
    let mac: MacAddr = described(value)?;
    if mac.0[0] & 1 == 1 || mac == MacAddr::default() {
        return Err(format!("{mac} is not a unicast address (use one that is not zero and whose first octet is even)"));
    }
    Ok(mac)
}

pub fn route_target(value: &DeValue) -> Result<RouteTarget, String> {
    described(value)
}

/// A value whose own error says what it is not.
fn described<T: FromStr<Err: Display>>(value: &DeValue) -> Result<T, String> {
    let text = text(value)?;
    text.parse().map_err(|error| format!("{} is {error}", quote(text)))
}

/// Bits a second.
pub fn rate(value: &DeValue) -> Result<u64, String> {
    quantity(value, units::parse_rate, 1..=1_000_000_000_000, "1 bit/s to 1 Tbit/s")
}

/// Octets.
pub fn size(value: &DeValue) -> Result<u64, String> {
    quantity(value, units::parse_size, 1..=16_000_000_000, "1 B to 16 GB")
}

/// From `shortest` to a day.
pub fn duration(shortest: Duration) -> impl Read<Duration> {
    move |value: &DeValue| {
        let range = shortest..=Duration::from_hours(24);
        quantity(value, units::parse_duration, range, &format!("{} ms to 24 h", shortest.as_millis()))
    }
}

fn quantity<T: PartialOrd>(
    value: &DeValue,
    parse: fn(&str) -> Result<T, units::Cause>,
    range: RangeInclusive<T>,
    in_words: &str,
) -> Result<T, String> {
    let text = numeral(value)?;
    match parse(&text) {
        Ok(quantity) if range.contains(&quantity) => Ok(quantity),
        Ok(_) => Err(format!("{} is out of range (use {in_words})", quote(&text))),
        Err(cause) => Err(format!("{} {cause}", quote(&text))),
    }
}
