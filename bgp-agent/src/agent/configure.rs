//! Loads a config and applies its difference from the running one. All that can fail comes before the first change.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use stitch_shared::config::{self, Bgp, Config};
use stitch_shared::metrics::{self, Page};
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_blocking;
use tracing::{info, warn};

use super::originate::{Routes, own_routes};
use super::{Agent, Peer};
use crate::resolve::Policy;
use crate::rib::PeerId;
use crate::session::{Handle, Settings};
use crate::transport::Listener;
use crate::wire::ErrorCode;

/// A config that the agent can run.
pub struct Setup {
    pub config: Config,
    pub bgp: Bgp,
    pub warnings: Vec<String>,
    pub(super) own_routes: Routes,
}

impl Setup {
    pub fn load(path: &Path) -> Result<Self> {
        let config = Config::load(path)?;
        let file = path.display();
        let missing = || anyhow!("{file}: there is no [bgp] section (add one, with at least asn = 65000)");
        let bgp = config.bgp.clone().ok_or_else(missing)?;
        let own_routes = own_routes(&config, &bgp).with_context(|| file.to_string())?;
        Ok(Self { warnings: config.warnings(), config, bgp, own_routes })
    }
}

/// The TCP ports that the agent listens on.
#[derive(Default)]
pub struct Sockets {
    /// `listen` and `metrics` as configured, where a port may be 0.
    asked: [Option<SocketAddr>; 2],
    pub listener: Option<Listener>,
    pub metrics: Option<(metrics::Guard, mpsc::Receiver<oneshot::Sender<Page>>)>,
}

impl Sockets {
    /// Binds whatever has changed, or on an error nothing.
    pub fn bind(&mut self, bgp: &Bgp) -> Result<()> {
        let moved = bgp.listen != self.asked[0];
        let listener = bgp.listen.filter(|_| moved).map(|at| Listener::bind(at, &bgp.peers)).transpose()?;
        let metrics =
            (bgp.metrics != self.asked[1]).then(|| bgp.metrics.map(metrics::serve).transpose()).transpose()?;
        if moved {
            self.listener = listener;
            self.listening_on().inspect(|address| info!("listening on {address}"));
        } else if let Some(listener) = &mut self.listener {
            listener.set_passwords(&bgp.peers)?;
        }
        if let Some(metrics) = metrics {
            self.metrics = metrics;
        }
        self.asked = [bgp.listen, bgp.metrics];
        Ok(())
    }

    pub fn listening_on(&self) -> Option<SocketAddr> {
        self.listener.as_ref()?.address().ok()
    }
}

impl Agent {
    pub(super) async fn try_reload(&mut self) -> Result<()> {
        // A large file takes a while, and sessions must go on sending keepalives.
        let path = self.path.clone();
        let setup = spawn_blocking(move || Setup::load(&path)).await??;
        ensure!(
            setup.config.node.run_dir == self.setup.config.node.run_dir,
            "{}: run-dir cannot change while the agent runs (change it back, or restart)",
            self.path.display()
        );
        self.sockets.bind(&setup.bgp)?;
        self.apply(Arc::new(setup));
        Ok(())
    }

    pub(super) fn apply(&mut self, setup: Arc<Setup>) {
        setup.warnings.iter().for_each(|warning| warn!("{warning}"));
        let old = std::mem::replace(&mut self.setup, Arc::clone(&setup));

        let kept: HashSet<_> = setup.bgp.peers.iter().map(|peer| &peer.identity).collect();
        for (id, peer) in self.peers.extract_if(.., |_, peer| !kept.contains(&peer.identity)).collect::<Vec<_>>() {
            info!("peer {}: removed", peer.identity);
            self.peer_ids.remove(&peer.identity);
            self.withdraw_peer(id);
            drop(peer.session.stop(ErrorCode::DECONFIGURED));
        }
        let peers: Vec<_> =
            setup.bgp.peers.iter().map(|peer| (self.configure_peer(peer, &old.own_routes), peer)).collect();

        self.resolver.reconfigure(&self.rib, Policy::new(&setup.config, peers));
        self.settle();
    }

    fn configure_peer(&mut self, peer: &config::Peer, advertised: &Routes) -> PeerId {
        let Setup { bgp, own_routes, .. } = &*self.setup;
        let settings = Settings { asn: bgp.asn, router_id: bgp.router_id, peer: peer.clone() };
        let Some(&id) = self.peer_ids.get(&peer.identity) else {
            let id = PeerId(self.next_peer_id);
            self.next_peer_id += 1;
            let session = Handle::spawn(settings, id, self.events.clone());
            self.peers.insert(
                id,
                Peer { identity: peer.identity.clone(), session, rejected: BTreeMap::new(), last_warning: None },
            );
            self.peer_ids.insert(peer.identity.clone(), id);
            return id;
        };

        self.peers[&id].session.with(|session| {
            let new_form = session.settings().peer.nlri != peer.nlri;
            session.reconfigure(settings, Instant::now());
            for nlri in advertised.keys().filter(|nlri| !own_routes.contains_key(nlri)) {
                session.advertise(*nlri, None);
            }
            for (nlri, attributes) in own_routes {
                if new_form || advertised.get(nlri) != Some(attributes) {
                    session.advertise(*nlri, Some(Arc::clone(attributes)));
                }
            }
        });
        id
    }
}
