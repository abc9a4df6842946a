//! Rates, sizes and durations, as operators write them.
//!
//! `k`, `M`, `G` and `T` are powers of 1,000 in either case, and `Ki`, `Mi`, `Gi` and `Ti` powers of 1,024. `b` is a
//! bit and `B` an octet; a spelling in which people use one for the other is refused.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A token bucket: `rate-limit = { rate = "1 Mbit/s", burst = "10 kB" }`. It counts the octets of outer IP packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RateLimit {
    /// `rate`. Above zero.
    pub bits_per_second: u64,
    /// `burst`. Defaults to what the rate carries in 100 ms, and at least 16 kB.
    pub burst_octets: u64,
}

impl RateLimit {
    /// A limit with the default burst.
    pub fn new(bits_per_second: u64) -> Self {
        Self { bits_per_second, burst_octets: (bits_per_second / 8 / 10).max(16_000) }
    }
}

impl fmt::Display for RateLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}bit/s, burst {}B", with_prefix(self.bits_per_second), with_prefix(self.burst_octets))
    }
}

/// `1.5 M`: the largest prefix under which three decimals are exact.
fn with_prefix(number: u64) -> String {
    let prefixes = [("T", 1_000_000_000_000), ("G", 1_000_000_000), ("M", 1_000_000), ("k", 1_000)];
    match prefixes.into_iter().find(|&(_, scale)| number >= scale && number.is_multiple_of(scale / 1000)) {
        Some((prefix, scale)) => format!("{} {prefix}", number as f64 / scale as f64),
        None => format!("{number} "),
    }
}

/// Why some text is not a quantity, worded to follow that text.
pub(crate) type Cause = &'static str;

/// Reads a rate, in bits a second. A number with no unit is in those.
pub(crate) fn parse_rate(text: &str) -> Result<u64, Cause> {
    const NOT_A_RATE: Cause = "is not a rate (write it like \"100 Mbit/s\" or \"12.5 MB/s\")";
    let (number, unit) = split_number(text, NOT_A_RATE)?;
    let (scale, unit) = split_prefix(&unit);
    let per_second = ["/s", "/S", "/sec", "/second", "ps"].iter().find_map(|suffix| unit.strip_suffix(suffix));
    let bits = match per_second.unwrap_or(unit) {
        "" | "b" => 1.0,
        "B" if per_second.is_some() => 8.0,
        "B" | "BPS" => return Err("could be bits or bytes a second (write \"Mbit/s\" or \"MB/s\")"),
        word => bits_in(word).ok_or(NOT_A_RATE)?,
    };
    whole(number * scale * bits).ok_or("is not a whole number of bits a second (add a unit, like \"Mbit/s\")")
}

/// Reads a size, in octets. A number with no unit is in those.
pub(crate) fn parse_size(text: &str) -> Result<u64, Cause> {
    const NOT_A_SIZE: Cause = "is not a size (write it like \"10 kB\" or \"64 KiB\")";
    let (number, unit) = split_number(text, NOT_A_SIZE)?;
    let (scale, unit) = split_prefix(&unit);
    let bits = match unit {
        "" | "B" => 8.0,
        "b" => return Err("could be bits or bytes (write \"kbit\" or \"kB\")"),
        word => bits_in(word).ok_or(NOT_A_SIZE)?,
    };
    whole(number * scale * bits / 8.0).ok_or("is not a whole number of bytes (add a unit, like \"kB\")")
}

/// Reads a duration. A number with no unit is in seconds.
pub fn parse_duration(text: &str) -> Result<Duration, Cause> {
    const NOT_A_DURATION: Cause = "is not a duration (write it like \"250 ms\", \"5 s\" or \"2 min\")";
    let (number, unit) = split_number(text, NOT_A_DURATION)?;
    let seconds = match unit.to_ascii_lowercase().as_str() {
        "ms" | "msec" | "millisecond" | "milliseconds" => 0.001,
        "" | "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
        "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
        "h" | "hr" | "hour" | "hours" => 3600.0,
        _ => return Err(NOT_A_DURATION),
    };
    Ok(Duration::from_micros((number * seconds * 1e6).round() as u64))
}

/// The leading number, and the rest without its spaces.
fn split_number(text: &str, malformed: Cause) -> Result<(f64, String), Cause> {
    if text.contains(',') {
        return Err("has a comma, which could group digits or start a fraction (write 1500, 1_500 or 1.5)");
    }
    let text = text.trim().trim_start_matches('+');
    // No unit starts with an `e`, so one here is an exponent's.
    let end = text.find(|c: char| !(c.is_ascii_digit() || "._eE+-".contains(c))).unwrap_or(text.len());
    let (number, unit) = text.split_at(end);
    let number: f64 = number.replace('_', "").parse().map_err(|_| malformed)?;
    if !number.is_finite() || number.is_sign_negative() {
        return Err(malformed);
    }
    Ok((number, unit.split_whitespace().collect()))
}

fn split_prefix(unit: &str) -> (f64, &str) {
    let power = unit.chars().next().and_then(|first| "kmgt".find(first.to_ascii_lowercase()));
    let Some(power) = power.map(|index| index as i32 + 1) else { return (1.0, unit) };
    match unit[1..].strip_prefix(['i', 'I']) {
        Some(rest) => (1024_f64.powi(power), rest),
        None => (1000_f64.powi(power), &unit[1..]),
    }
}

fn bits_in(word: &str) -> Option<f64> {
    match word.to_ascii_lowercase().as_str() {
        "bit" | "bits" => Some(1.0),
        "byte" | "bytes" | "octet" | "octets" => Some(8.0),
        _ => None,
    }
}

/// Rounds `1.1 KiB`, but not a small fraction, which is a number that lacks its unit. Saturates.
fn whole(number: f64) -> Option<u64> {
    (number >= 1000.0 || (number - number.round()).abs() < 1e-6).then_some(number.round() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates() {
        let megabit =
            ["1 Mbit/s", "1Mbps", "1 mbps", "1mbit", "1 MBit/s", "1 Mb/s", "1M", "1e6", "1_000 kbps", "125 kB/s"];
        for text in megabit.into_iter().chain(["1000000", "0.001 Gbit / sec", "125 KBps", "1\u{a0}Mbits/s"]) {
            assert_eq!(parse_rate(text), Ok(1_000_000), "{text}");
        }
        assert_eq!(parse_rate("1.5 Gb/s"), Ok(1_500_000_000));
        assert_eq!(parse_rate("1 MiB/s"), Ok(8 << 20));
        for text in ["10 MB", "10 MBPS", "1,5 Mbit/s", "1,000", "1.5", "-1M", "fast", "1 Mpps", "1 Mbit/h", "inf", ""] {
            assert!(parse_rate(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes() {
        for text in ["10 kB", "10KB", "10k", "10000", "10_000 bytes", "80 kbit", "0.01 MB"] {
            assert_eq!(parse_size(text), Ok(10_000), "{text}");
        }
        assert_eq!(parse_size("64 KiB"), Ok(65_536));
        for text in ["10 kb", "10 kB/s", "1.5", "10 packets", "1 000"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations() {
        for (text, millis) in [("5", 5000), ("5s", 5000), ("250 ms", 250), ("1.5 min", 90_000), ("2H", 7_200_000)] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["-1s", "1m30s", "1:30", "soon", "1e999"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_limit_is_shown_exactly() {
        assert_eq!(RateLimit::new(1_000_000).to_string(), "1 Mbit/s, burst 16 kB");
        assert_eq!(RateLimit::new(1_500_000_000).to_string(), "1.5 Gbit/s, burst 18.75 MB");
        assert_eq!(RateLimit { bits_per_second: 1 << 20, burst_octets: 64 }.to_string(), "1048.576 kbit/s, burst 64 B");
    }
}
