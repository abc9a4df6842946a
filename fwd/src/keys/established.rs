//! The SAs of `[[sa]]`, and those with neighbours in AH or ESP-NULL, whose keys outlast the process, and so whose counters must too.
//!
//! A sending SA uses only numbers that the disk knows to be spent, and books more well before it runs out.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, ensure};
use sha2::{Digest, Sha256};
use stitch_shared::auth::{self, Hash, Protocol};
use stitch_shared::config::{Config, Sa, SaKey, Site};
use stitch_shared::id::NodeId;
use stitch_shared::ipsec::Suite;

use super::{Association, Duplex, name_of, random};
use crate::esp::ledger::{Ledger, Name, Record};
use crate::esp::{self, Inbound, Outbound};
use crate::jacket::{Jacket, Jackets};

/// What a key is used for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Usage {
    Tunnel(Suite),
    Jacket { is_ah: bool, hash: Hash, esn: bool },
}

impl Usage {
    /// How many numbers are booked at a time. A crash wastes them, which only matters where there are 2^32 in all.
    fn booking(self) -> u64 {
        let (Self::Tunnel(Suite { esn, .. }) | Self::Jacket { esn, .. }) = self;
        if esn { 1 << 26 } else { 1 << 22 }
    }

    fn name(self, SaKey { key, .. }: &SaKey) -> Name {
        match self {
            Self::Tunnel(suite) => name_of(suite, key.expose()),
            Self::Jacket { .. } => {
                Sha256::new_with_prefix("stitch jacket name").chain_update(key.expose()).finalize().as_chunks().0[0]
            }
        }
    }
}

const ALTERED: &str = "its key has been in use with other settings (give it new keys)";

/// The pre-established SAs.
#[derive(Default)]
pub struct Established {
    /// False in a replay, which starts each SA afresh but with IVs that no live forwarder uses.
    on_disk: bool,
    ledger: Option<Ledger>,
    /// Every key that this process has had, with what it was configured as. One that comes back goes on as it was.
    senders: HashMap<Name, Sender>,
    receivers: HashMap<Name, (Arc<Inbound>, SaKey, Usage)>,
}

struct Sender {
    sa: Arc<Outbound>,
    key: SaKey,
    usage: Usage,
    record: Option<Record>,
    /// How far it may go, by what has reached the disk.
    allowed: u64,
}

/// The SAs of one config. It reads as the map of those of `[[sa]]`, by the other end and the ID.
#[derive(Clone, Default)]
pub struct Associations {
    tunnels: BTreeMap<(NodeId, u32), Arc<Association>>,
    /// Those with neighbours.
    pub jackets: Jackets,
}

impl Associations {
    /// Those of `[[sa]]` that have these other ends and IDs.
    pub fn only(&self, keys: &[(NodeId, u32)]) -> Self {
        let tunnels = keys.iter().filter_map(|key| Some((*key, self.get(key)?.clone()))).collect();
        Self { tunnels, ..Self::default() }
    }
}

impl std::ops::Deref for Associations {
    type Target = BTreeMap<(NodeId, u32), Arc<Association>>;

    fn deref(&self) -> &Self::Target {
        &self.tunnels
    }
}

impl Established {
    /// For a running forwarder.
    pub fn on_disk() -> Self {
        Self { on_disk: true, ..Self::default() }
    }

    /// The SAs of `config`, ready to use.
    pub fn open<'a>(&mut self, config: &'a Config) -> anyhow::Result<Associations> {
        let with_window = |(config, site): (&Config, &'a Site)| {
            site.sas.iter().zip(std::iter::repeat(config.forwarder.replay_window))
        };
        let sas: Vec<_> = config.sites().flat_map(with_window).collect();
        if self.on_disk && self.ledger.is_none() && (!sas.is_empty() || config.jackets().next().is_some()) {
            self.ledger = Some(Ledger::open(&config.node.state_dir)?);
        }
        let mut open = |&(sa, window): &(&Sa, u32)| {
            let data = self.duplex(sa, window).with_context(|| format!("sa {}", sa.id))?;
            Ok(((sa.peer, sa.id), Arc::new(Association { suite: sa.suite, data, probes: None, life: None })))
        };
        let tunnels = sas.iter().map(&mut open).collect::<anyhow::Result<_>>()?;
        let mut open = |terms: &auth::Jacket| {
            let jacket = self.jacket(terms, esp::window(config));
            jacket.map(Arc::new).with_context(|| format!("the auth that receives on SPI {}", terms.receive.spi))
        };
        let associations =
            Associations { tunnels, jackets: config.jackets().map(&mut open).collect::<anyhow::Result<_>>()? };
        let booked = self.book().map(|job| job()).transpose().context("cannot write the counters of [[sa]]")?;
        self.allow(booked.unwrap_or_default());
        Ok(associations)
    }

    fn duplex(&mut self, Sa { suite, send, receive, .. }: &Sa, window: u32) -> anyhow::Result<Duplex> {
        let usage = Usage::Tunnel(*suite);
        Ok(Duplex { outbound: self.sender(send, usage)?, inbound: self.receiver(receive, usage, window)? })
    }

    fn jacket(&mut self, terms: &auth::Jacket, window: u32) -> anyhow::Result<Jacket> {
        let usage = Usage::Jacket { is_ah: terms.protocol == Protocol::Ah, hash: terms.hash, esn: terms.esn };
        let inbound = terms.inbound().map(|key| self.receiver(key, usage, window)).collect::<anyhow::Result<_>>()?;
        Ok(Jacket { terms: terms.clone(), outbound: self.sender(&terms.send, usage)?, inbound })
    }

    fn record(&mut self, name: Name) -> anyhow::Result<Option<Record>> {
        self.ledger.as_mut().map(|ledger| ledger.record(name, u64::from_le_bytes(random()))).transpose()
    }

    fn sender(&mut self, key: &SaKey, usage: Usage) -> anyhow::Result<Arc<Outbound>> {
        let name = usage.name(key);
        ensure!(!self.receivers.contains_key(&name), ALTERED);
        if let Some(old) = self.senders.get(&name) {
            ensure!((&old.key, old.usage) == (key, usage), ALTERED);
            return Ok(old.sa.clone());
        }
        let record = self.record(name)?;
        let sa = match usage {
            Usage::Tunnel(suite) => Outbound::new(key.spi, suite, key.key.expose(), Default::default()),
            Usage::Jacket { hash, esn, .. } => Outbound::null(key.spi, hash, key.key.expose(), esn),
        };
        let sa = Arc::new(match &record {
            Some(record) => sa.resuming(record.counter().load(Relaxed), record.iv_offset),
            None => sa.resuming(0, u64::from_le_bytes(random())),
        });
        if record.is_none() {
            sa.allow(u64::MAX);
        }
        self.senders.insert(name, Sender { sa: sa.clone(), key: key.clone(), usage, record, allowed: 0 });
        Ok(sa)
    }

    fn receiver(&mut self, key: &SaKey, usage: Usage, window: u32) -> anyhow::Result<Arc<Inbound>> {
        let name = usage.name(key);
        ensure!(!self.senders.contains_key(&name), ALTERED);
        if let Some((sa, old_key, old_usage)) = self.receivers.get(&name) {
            ensure!((old_key, *old_usage) == (key, usage), ALTERED);
            return Ok(sa.clone());
        }
        let record = self.record(name)?;
        let sa = Arc::new(match usage {
            Usage::Tunnel(suite) => Inbound::new(key.spi, suite, key.key.expose(), window, record),
            Usage::Jacket { hash, esn, .. } => Inbound::null(key.spi, hash, key.key.expose(), esn, window, record),
        });
        self.receivers.insert(name, (sa.clone(), key.clone(), usage));
        Ok(sa)
    }

    /// Books numbers for the SAs that run low. The job that it returns waits for the disk, which also saves what has
    /// been received, and gives what [`Established::allow`] is then to be told.
    pub fn book(&self) -> Option<impl FnOnce() -> io::Result<Vec<(Name, u64)>> + Send + use<>> {
        let sync = self.ledger.as_ref()?.sync();
        let low = self.senders.iter().filter_map(|(&name, Sender { sa, usage, record, allowed, .. })| {
            let ceiling = sa.sent().saturating_add(usage.booking());
            let record = record.as_ref().filter(|_| ceiling - usage.booking() / 2 > *allowed)?;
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
