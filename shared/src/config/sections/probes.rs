//! `[probes]`.

use std::time::Duration;

use crate::config::error::Problem;
use crate::config::section::{Schema, Section};
use crate::config::value::{duration, number};
use crate::config::{Probes, Role};

pub const PROBES: Schema =
    Schema { form: "[probes]", keys: &["interval", "multiplier", "tunnel-interval", "stun-interval"], named_by: None };

impl Default for Probes {
    fn default() -> Self {
        Self {
            interval: Duration::from_millis(300),
            tunnel_interval: Duration::from_secs(1),
            multiplier: 3,
            stun_interval: Duration::from_secs(15),
        }
    }
}

pub fn probes(root: &Section, role: Role, vpns: usize) -> Result<Probes, Problem> {
    let defaults = Probes::default();
    let Some(section) = root.table("probes", &PROBES)? else { return Ok(defaults) };
    section.only_for_edges(role, &["stun-interval"])?;
    section.only_with_vpns(vpns, &["tunnel-interval"])?;
    let time = |key, least: u64, default| match section.optional(key, duration(Duration::from_millis(least)))? {
        // BFD counts microseconds in 32 bits.
        Some(time) if time > Duration::from_hours(1) => Err(section.problem(key, "is too long (keep it to an hour)")),
        time => Ok(time.unwrap_or(default)),
    };
    Ok(Probes {
        interval: time("interval", 10, defaults.interval)?,
        tunnel_interval: time("tunnel-interval", 10, defaults.tunnel_interval)?,
        multiplier: section.optional("multiplier", number(2..=u8::MAX))?.unwrap_or(defaults.multiplier),
        stun_interval: time("stun-interval", 100, defaults.stun_interval)?,
    })
}
