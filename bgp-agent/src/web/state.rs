//! All that the page draws, gathered from the two programs and shared among its viewers.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use axum::body::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use serde_json::value::RawValue;
use stitch_shared::control::{self, Program};

use crate::agent::MOST_ON_PAGE;
use crate::agent::report::{Request, Status};

/// How long either program may take over one answer.
pub const PATIENCE: Duration = Duration::from_secs(5);
/// The programs are left alone for this many times as long as they were asked.
pub const REST: u32 = 4;
const LEAST_REST: Duration = Duration::from_millis(500);

type Json = Box<RawValue>;

#[derive(Serialize)]
struct Snapshot {
    /// Tells a new snapshot from one that is served again, and gives rates their time.
    taken_ms: u64,
    version: &'static str,
    agent: Status,
    peers: Vec<Json>,
    map: Json,
    /// `show` of each of the forwarder's views, unless there is none or it does not answer.
    forwarder: Option<BTreeMap<&'static str, Json>>,
    forwarder_error: Option<String>,
}

/// The latest snapshot, and until when it is served.
#[derive(Default)]
pub struct Cache(Option<(Instant, Result<Bytes, String>)>);

impl Cache {
    /// Blocks if a new one is due.
    pub fn get(&mut self, run_dir: &Path) -> Result<Bytes, String> {
        let started = Instant::now();
        if let Some((_, latest)) = self.0.as_ref().filter(|(until, _)| started < *until) {
            return latest.clone();
        }
        let latest = take(run_dir).map_err(|error| error.to_string());
        let rest = (started.elapsed() * REST).clamp(LEAST_REST, PATIENCE);
        self.0.insert((Instant::now() + rest, latest)).1.clone()
    }
}

fn take(run_dir: &Path) -> anyhow::Result<Bytes> {
    let agent: Status = ask(run_dir, Program::Agent, &Request::Status)?;
    let mut peers: Vec<Json> = ask(run_dir, Program::Agent, &Request::Peers)?;
    peers.truncate(MOST_ON_PAGE);
    let map = ask(run_dir, Program::Agent, &Request::Map)?;
    let (forwarder, forwarder_error) = match agent.forwarders.map(|_| forwarder(run_dir)).transpose() {
        Ok(forwarder) => (forwarder, None),
        Err(error) => (None, Some(error.to_string())),
    };
    let taken_ms = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
    let version = env!("CARGO_PKG_VERSION");
    Ok(serde_json::to_vec(&Snapshot { taken_ms, version, agent, peers, map, forwarder, forwarder_error })?.into())
}

fn forwarder(run_dir: &Path) -> anyhow::Result<BTreeMap<&'static str, Json>> {
    let mut views = BTreeMap::new();
    for view in ["status", "counters"] {
        views.insert(view, ask(run_dir, Program::Forwarder, &json!({ "show": view }))?);
    }
    for view in ["ports", "bfd", "tunnels", "paths"] {
        let rows: Vec<Json> = ask(run_dir, Program::Forwarder, &json!({ "show": view }))?;
        views.insert(view, serde_json::value::to_raw_value(&rows[..rows.len().min(4 * MOST_ON_PAGE)])?);
    }
    Ok(views)
}

fn ask<T: DeserializeOwned>(run_dir: &Path, program: Program, request: &impl Serialize) -> Result<T, control::Error> {
    control::call_within(PATIENCE, run_dir, program, request)
}
