//! `[[tenant]]`, and the rate limits that edges have too.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use toml::de::DeValue;

use super::auth::auth;
use crate::config::error::Problem;
use crate::config::model::Tenant;
use crate::config::section::{Schema, Section};
use crate::config::value::{self, number};
use crate::id::Vni;
use crate::units::RateLimit;

pub const TENANT: Schema = Schema {
    form: "[[tenant]]",
    keys: &["name", "vni", "route-target", "enabled", "auth", "rate-limit", "edge-rate-limit"],
    named_by: Some("name"),
};

pub const RATE_LIMIT: Schema = Schema {
    form: "rate-limit = { rate = \"10 Mbit/s\", burst = \"64 kB\" }",
    keys: &["rate", "burst"],
    named_by: None,
};

pub fn tenants(root: &Section, directory: &Path) -> Result<Vec<Tenant>, Problem> {
    let (mut names, mut vnis, mut targets) = (HashSet::new(), HashMap::new(), HashMap::new());
    root.entries("tenant", &TENANT, usize::MAX, |tenant| {
        let name = tenant.required("name", "\"acme\"", value::name)?;
        if !names.insert(name.clone()) {
            return Err(tenant.problem("name", "is taken by an earlier tenant (choose another)"));
        }
        let vni = tenant.required("vni", "7", vni)?;
        if let Some(other) = vnis.insert(vni, name.clone()) {
            return Err(tenant.problem("vni", format!("{vni} is also tenant {other}'s (give each its own)")));
        }
        let route_target = tenant.optional("route-target", value::route_target)?;
        if let Some(target) = route_target
            && let Some(other) = targets.insert(target, name.clone())
        {
            return Err(
                tenant.problem("route-target", format!("{target} is also tenant {other}'s (give each its own)"))
            );
        }
        Ok(Tenant {
            name,
            vni,
            route_target,
            enabled: tenant.optional("enabled", value::boolean)?.unwrap_or(true),
            auth: auth(tenant, directory)?,
            rate_limit: rate_limit(tenant, "rate-limit")?,
            edge_rate_limit: rate_limit(tenant, "edge-rate-limit")?,
        })
    })
}

pub fn vni(value: &DeValue) -> Result<Vni, String> {
    Vni::try_from(number(0..=0xff_ffff)(value)?).map_err(|error| error.to_string())
}

/// The limit under `key` of `owner`, if it has one.
pub fn rate_limit(owner: &Section, key: &str) -> Result<Option<RateLimit>, Problem> {
    let Some(section) = owner.table(key, &RATE_LIMIT)? else { return Ok(None) };
    let limit = RateLimit::new(section.required("rate", "\"10 Mbit/s\"", value::rate)?);
    Ok(Some(RateLimit { burst_octets: section.optional("burst", value::size)?.unwrap_or(limit.burst_octets), ..limit }))
}
