//! Joins the [`Mirror`] of the IKE daemon's SAs to the kernel, the tables and the operator.
//!
//! A daemon installs an SA before it sends the message that lets the peer use it. So its messages pass through here on
//! their way out, and leave only when the workers have every SA that the kernel had by then.

use std::collections::HashSet;
use std::future::pending;
use std::time::Duration;

use anyhow::Context;
use serde_json::{Value, json};
use stitch_shared::config::{Config, IkePeer};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::mpsc;
use tokio::time::{Interval, MissedTickBehavior, interval};
use tracing::warn;

use crate::Nanos;
use crate::dpdk::Mbuf;
use crate::host::{Subscription, Xfrm};
use crate::ike::{Direction, Kernel, Mirror, State};
use crate::tables::Writer;

/// How often the kernel is told what the SAs have carried.
const ACCOUNTING: Duration = Duration::from_secs(1);

/// A frame that the daemon has sent, and its port.
pub type Message = (usize, Mbuf);

/// It opens no socket unless a config has had a peer.
pub struct Ike {
    mirror: Mirror,
    link: Option<Link>,
    /// Whether the kernel's tables may differ from what was last read.
    is_stale: bool,
    is_time_to_account: bool,
    messages: mpsc::Receiver<Message>,
    held: Vec<Message>,
}

struct Link {
    kernel: Xfrm,
    changes: AsyncFd<Subscription>,
    accounting: Interval,
}

impl Link {
    /// Waits for a change, or for the time to account. Returns whether it is that time.
    async fn due(link: &mut Option<Self>) -> bool {
        let Some(Self { changes, accounting, .. }) = link else { return pending().await };
        tokio::select! {
            Ok(mut ready) = changes.readable_mut() => {
                ready.clear_ready();
                false
            }
            _ = accounting.tick() => true,
        }
    }
}

impl Ike {
    /// How many messages may queue.
    const QUEUE: usize = 128;
    /// The most mbufs that it holds.
    pub const MOST_MBUFS: u32 = 2 * Self::QUEUE as u32;

    /// With no peers. The daemon's messages go to the sender.
    pub fn new() -> (Self, mpsc::Sender<Message>) {
        let ((sender, messages), (mirror, link, held)) = (mpsc::channel(Self::QUEUE), Default::default());
        (Self { mirror, link, is_stale: false, is_time_to_account: false, messages, held }, sender)
    }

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

    /// Waits until there is something for [`Ike::follow`] and [`Ike::release`] to do. It may be cancelled.
    pub async fn due(&mut self) {
        tokio::select! {
            1.. = self.messages.recv_many(&mut self.held, Self::QUEUE) => {}
            is_time = Link::due(&mut self.link) => self.is_time_to_account = is_time,
        }
    }

    /// Returns whether the tables have changed.
    pub fn follow(&mut self, writer: &mut Writer, now: Nanos) -> bool {
        let Some(Link { kernel, changes, .. }) = &mut self.link else { return false };
        // The socket itself is asked, since tokio may not have heard yet.
        self.is_stale |= changes.get_mut().has_heard();
        let read = if self.is_stale { self.mirror.read(kernel, now) } else { Ok(Vec::new()) };
        self.is_stale = read.is_err();
        let changes = read.inspect_err(|error| warn!("cannot read the kernel's SAs: {error}")).unwrap_or_default();
        let has_changed = !changes.is_empty();
        changes.into_iter().for_each(|(peer, negotiated)| writer.negotiate(peer, Some(negotiated)));
        if std::mem::take(&mut self.is_time_to_account) {
            self.mirror.account(kernel, now);
        }
        has_changed
    }

    /// The messages that may leave once what [`Ike::follow`] found has been published.
    pub fn release(&mut self) -> impl Iterator<Item = Message> {
        self.held.drain(..)
    }

    /// How many peers have SAs both ways, and how many do not.
    pub fn census(&self) -> [usize; 2] {
        let [receiving, sending]: [HashSet<_>; 2] = [Direction::In, Direction::Out].map(|direction| {
            self.mirror.held().filter(|held| held.direction() == direction).map(|held| held.peer.if_id).collect()
        });
        let up = receiving.intersection(&sending).count();
        [up, self.mirror.peers().count().saturating_sub(up)]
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
