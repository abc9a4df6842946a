//! Joins the [`Mirror`] of the IKE daemon's SAs to the kernel, the tables and the operator.

use std::collections::HashSet;
use std::future::pending;
use std::time::Duration;

use anyhow::Context;
use serde_json::{Value, json};
use stitch_shared::config::{Config, IkePeer};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::{Interval, MissedTickBehavior, interval};
use tracing::warn;

use crate::Nanos;
use crate::host::{Subscription, Xfrm};
use crate::ike::{Direction, Kernel, Mirror, State};
use crate::tables::Writer;

/// How often the kernel is told what the SAs have carried.
const ACCOUNTING: Duration = Duration::from_secs(1);

/// It opens no socket unless a config has had a peer.
#[derive(Default)]
pub struct Ike {
    mirror: Mirror,
    link: Option<Link>,
    /// Whether the kernel's tables may differ from what was last read.
    is_stale: bool,
}

struct Link {
    kernel: Xfrm,
    changes: AsyncFd<Subscription>,
    accounting: Interval,
}

impl Ike {
    /// Does the part of taking `config` in that can fail.
    pub fn prepare(&mut self, config: &Config) -> anyhow::Result<()> {
        if self.link.is_none() && !config.ike.is_empty() {
            let open = || {
                let (kernel, changes) = Xfrm::open()?;
                kernel.policies()?;
                let mut accounting = interval(ACCOUNTING);
                accounting.set_missed_tick_behavior(MissedTickBehavior::Delay);
                std::io::Result::Ok(Link { kernel, changes: changes.register(Interest::READABLE)?, accounting })
            };
            let cause = "[[ike]] cannot read the kernel's SAs (it needs CAP_NET_ADMIN and the module xfrm_user)";
            self.link = Some(open().context(cause)?);
        }
        Ok(())
    }

    /// Does the rest, once `writer` has `config`.
    pub fn configure(&mut self, config: &Config, writer: &mut Writer, now: Nanos) {
        self.mirror.configure(config).into_iter().for_each(|peer| writer.negotiate(peer, None));
        // Each is a peer of this kind from now on, even if the kernel cannot be read.
        self.mirror.peers().for_each(|&peer| writer.negotiate(peer, Some(Default::default())));
        self.is_stale = true;
        self.follow(writer, now);
    }

    /// Waits until [`Ike::follow`] has something to do. It may be cancelled.
    pub async fn due(&mut self) {
        let Some(Link { changes, accounting, .. }) = &mut self.link else { return pending().await };
        tokio::select! {
            Ok(mut ready) = changes.readable_mut() => {
                ready.get_inner_mut().discard();
                ready.clear_ready();
                self.is_stale = true;
            }
            _ = accounting.tick() => {}
        }
    }

    /// Returns whether the tables have changed.
    pub fn follow(&mut self, writer: &mut Writer, now: Nanos) -> bool {
        let Some(Link { kernel, .. }) = &self.link else { return false };
        let read = if self.is_stale { self.mirror.read(kernel, now) } else { Ok(Vec::new()) };
        self.is_stale = read.is_err();
        let changes = read.inspect_err(|error| warn!("cannot read the kernel's SAs: {error}")).unwrap_or_default();
        let has_changed = !changes.is_empty();
        changes.into_iter().for_each(|(peer, negotiated)| writer.negotiate(peer, Some(negotiated)));
        self.mirror.account(kernel, now);
        has_changed
    }

    /// Each SA of each peer, and each peer that has none.
    pub fn rows(&self) -> Value {
        let row = |peer: &IkePeer, sa: Option<(&State, Direction)>, state: String| {
            json!({
                "if_id": peer.if_id,
                "vni": peer.tenant,
                "edge": peer.edge,
                "direction": sa.map(|(_, direction)| if direction == Direction::In { "in" } else { "out" }),
                "spi": sa.map(|(sa, _)| format!("{:08x}", sa.spi)),
                "address": sa.map(|(sa, direction)| sa.ends(direction)[1].ip()),
                "port": sa.map(|(sa, direction)| sa.ends(direction)[1].port()).filter(|&port| port != 0),
                "transform": sa.and_then(|(sa, _)| Some(sa.keys.as_ref().ok()?.0.algorithm.to_string())),
                "packets": null,
                "bytes": null,
                "selectors": null,
                "state": state,
            })
        };
        let mut rows = Vec::new();
        for held in self.mirror.held() {
            let mut row = row(&held.peer, Some((&held.state, held.direction())), "in use".into());
            (row["packets"], row["bytes"]) = (held.carried().packets.into(), held.carried().octets.into());
            row["selectors"] = held.scope.selectors.iter().map(ToString::to_string).collect();
            rows.push(row);
        }
        rows.extend(self.mirror.refused().map(|it| row(&it.peer, Some((&it.state, it.direction)), it.why.to_string())));
        let if_id = |row: &Value| row["if_id"].as_u64();
        let with_sas: HashSet<_> = rows.iter().filter_map(if_id).collect();
        let without = self.mirror.peers().filter(|peer| !with_sas.contains(&peer.if_id.into()));
        rows.extend(without.map(|peer| row(peer, None, "no SA".into())));
        rows.sort_by_cached_key(|row| (if_id(row), row["direction"].to_string(), row["spi"].to_string()));
        rows.into()
    }
}
