//! Asks a forwarder that has outlived the last agent what it has learned.

use std::time::Duration;

use serde::de::DeserializeOwned;
use stitch_shared::config::Config;
use stitch_shared::control::{self, Program};
use stitch_shared::state::Change;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::{info, warn};

/// How long a running forwarder has for each answer.
const TIMEOUT: Duration = Duration::from_secs(10);

/// `None` if no forwarder runs.
pub async fn inherit(config: &Config) -> Option<Vec<Change>> {
    let mut entries = Vec::new();
    if config.site.is_none() {
        entries.extend(ask(config, "learned").await?.into_iter().map(Change::Edge));
    }
    if config.sites().next().is_some() || config.bgp.as_ref().is_some_and(|bgp| bgp.backbone_route_target.is_some()) {
        entries.extend(ask::<Change>(config, "inheritance").await?);
    }
    info!("the forwarder has learned {} entries, which stand until the sweep", entries.len());
    Some(entries)
}

async fn ask<T: DeserializeOwned + Send + 'static>(config: &Config, request: &'static str) -> Option<Vec<T>> {
    let run_dir = config.node.run_dir.clone();
    let call = spawn_blocking(move || control::call(run_dir, Program::Forwarder, request));
    let cause = match timeout(TIMEOUT, call).await {
        Ok(Ok(Ok(entries))) => return Some(entries),
        Ok(Ok(Err(control::Error::NotRunning { .. }))) => return None,
        Ok(Ok(Err(error))) => error.to_string(),
        Ok(Err(_)) | Err(_) => "it did not answer".into(),
    };
    warn!("cannot ask the forwarder what it has learned, so routes replace that as they come: {cause}");
    Some(Vec::new())
}
