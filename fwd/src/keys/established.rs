//! The SAs of `[[sa]]`, whose keys outlast the process, and so whose counters must too.
//!
//! A sending SA uses only numbers that the disk knows to be spent, and books more well before it runs out.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, ensure};
use stitch_shared::config::{Config, Sa, SaKey};
use stitch_shared::id::NodeId;
use stitch_shared::ipsec::Suite;

use super::{Association, Duplex, name_of, random};
use crate::esp::ledger::{Ledger, Name, Record};
use crate::esp::{Inbound, Outbound};

/// How many numbers are booked at a time. A crash wastes them, which only matters where there are 2^32 in all.
fn booking(suite: Suite) -> u64 {
    if suite.esn { 1 << 26 } else { 1 << 22 }
}

/// The pre-established SAs.
#[derive(Default)]
pub struct Established {
    /// False in a replay, which starts each SA afresh but with IVs that no live forwarder uses.
    on_disk: bool,
    ledger: Option<Ledger>,
    /// Every key that this process has had, with what it was configured as. One that comes back goes on as it was.
    senders: HashMap<Name, Sender>,
    receivers: HashMap<Name, (Arc<Inbound>, SaKey, Suite)>,
}

struct Sender {
    sa: Arc<Outbound>,
    key: SaKey,
    suite: Suite,
    record: Option<Record>,
    /// How far it may go, by what has reached the disk.
    allowed: u64,
}

/// The SAs of one config, by the other end and the ID.
pub type Associations = BTreeMap<(NodeId, u32), Arc<Association>>;

impl Established {
    /// For a running forwarder.
    pub fn on_disk() -> Self {
        Self { on_disk: true, ..Self::default() }
    }

    /// The SAs of `config`, ready to use.
    pub fn open(&mut self, config: &Config) -> anyhow::Result<Associations> {
        let sas = config.site.as_ref().map_or(&[][..], |site| &site.sas);
        if self.on_disk && self.ledger.is_none() && !sas.is_empty() {
            self.ledger = Some(Ledger::open(&config.node.state_dir)?);
        }
        let mut open = |sa: &Sa| {
            let data = self.duplex(sa, config.forwarder.replay_window).with_context(|| format!("sa {}", sa.id))?;
            Ok(((sa.peer, sa.id), Arc::new(Association { suite: sa.suite, data, probes: None, life: None })))
        };
        let associations = sas.iter().map(&mut open).collect::<anyhow::Result<_>>()?;
        let booked = self.book().map(|job| job()).transpose().context("cannot write the counters of [[sa]]")?;
        self.allow(booked.unwrap_or_default());
        Ok(associations)
    }

    fn duplex(&mut self, Sa { suite, send, receive, .. }: &Sa, window: u32) -> anyhow::Result<Duplex> {
        let [out, into] = [send, receive].map(|key| name_of(*suite, key.key.expose()));
        let turned = self.receivers.contains_key(&out) || self.senders.contains_key(&into);
        let altered = self.senders.get(&out).is_some_and(|old| (&old.key, old.suite) != (send, *suite))
            || self.receivers.get(&into).is_some_and(|(_, key, old)| (key, old) != (receive, suite));
        ensure!(!turned && !altered, "its key has been in use with other settings (give it new keys)");

        if !self.senders.contains_key(&out) {
            let iv_offset = u64::from_le_bytes(random());
            let record = self.ledger.as_mut().map(|ledger| ledger.record(out, iv_offset)).transpose()?;
            let (sent, iv_offset) =
                record.as_ref().map_or((0, iv_offset), |it| (it.counter().load(Relaxed), it.iv_offset));
            let sa = Outbound::new(send.spi, *suite, send.key.expose(), Default::default()).resuming(sent, iv_offset);
            if record.is_none() {
                sa.allow(u64::MAX);
            }
            self.senders.insert(out, Sender { sa: Arc::new(sa), key: send.clone(), suite: *suite, record, allowed: 0 });
        }
        if !self.receivers.contains_key(&into) {
            let record = self.ledger.as_mut().map(|ledger| ledger.record(into, u64::from_le_bytes(random())));
            let sa = Inbound::new(receive.spi, *suite, receive.key.expose(), window, record.transpose()?);
            self.receivers.insert(into, (Arc::new(sa), receive.clone(), *suite));
        }
        Ok(Duplex { outbound: self.senders[&out].sa.clone(), inbound: self.receivers[&into].0.clone() })
    }

    /// Books numbers for the SAs that run low. The job that it returns waits for the disk, which also saves what has
    /// been received, and gives what [`Established::allow`] is then to be told.
    pub fn book(&self) -> Option<impl FnOnce() -> io::Result<Vec<(Name, u64)>> + Send + use<>> {
        let sync = self.ledger.as_ref()?.sync();
        let low = self.senders.iter().filter_map(|(&name, Sender { sa, suite, record, allowed, .. })| {
            let ceiling = sa.sent().saturating_add(booking(*suite));
            let record = record.as_ref().filter(|_| ceiling - booking(*suite) / 2 > *allowed)?;
            record.raise(ceiling);
            Some((name, ceiling))
        });
        let booked: Vec<_> = low.collect();
        Some(move || sync().map(|()| booked))
    }

    /// Lets SAs use the numbers that have been booked.
    pub fn allow(&mut self, booked: Vec<(Name, u64)>) {
        for (name, ceiling) in booked {
            self.senders.entry(name).and_modify(|sender| {
                sender.allowed = sender.allowed.max(ceiling);
                sender.sa.allow(ceiling);
            });
        }
    }

    /// Gives back the numbers that were booked and not used. Nothing may send any more.
    pub fn close(&mut self) -> io::Result<()> {
        for Sender { sa, record, .. } in std::mem::take(&mut self.senders).into_values() {
            record.inspect(|record| record.counter().store(sa.sent(), Relaxed));
        }
        self.ledger.take().map_or(Ok(()), |ledger| ledger.sync()())
    }
}
