//! One run of an agent or a reflector: its sessions, and how long it keeps the routes of one that has ended.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Instant;

use stitch_bgp::reflect::Reflector;
use stitch_bgp::rib::{PeerId, Rib, Source};
use stitch_bgp::session::{EARLY_END_OF_RIB, Error, Event, Session, Settings};
use stitch_bgp::wire::Family;
use stitch_shared::config::{self, Bgp, Config};

use crate::node::Node;
use crate::world::Forwarder;

pub enum Role {
    Node(Box<Node>),
    Reflector(Box<Reflector>),
}

pub struct Peer {
    pub session: Session,
    pub is_up: bool,
    /// How often it has come up.
    ups: u64,
}

pub struct Speaker {
    pub role: Role,
    /// A peer's ID is its index in the system, and the last octet of its address.
    pub peers: BTreeMap<PeerId, Peer>,
    /// Until when stale routes are kept.
    retention: BTreeMap<(PeerId, Family), Instant>,
    bgp: Bgp,
}

impl Speaker {
    pub fn start(config: Config, forwarder: Option<&Forwarder>, now: Instant) -> Self {
        let bgp @ Bgp { asn, router_id, cluster_id, restart_time, .. } = config.bgp.clone().unwrap();
        let id = |peer: &config::Peer| match peer.address {
            Some(IpAddr::V4(address)) => PeerId(address.octets()[3].into()),
            _ => unreachable!(),
        };
        let peers: Vec<_> = bgp.peers.iter().map(|peer| (id(peer), peer)).collect();
        let role = if config.node.role == config::Role::Reflector {
            let mut reflector = Reflector::new(&bgp, now);
            reflector.configure(&bgp, peers.clone());
            Role::Reflector(reflector.into())
        } else {
            Role::Node(Node::start(config, &peers, forwarder).into())
        };
        let peers = peers.into_iter().map(|(id, peer)| {
            let (families, peer) = (&Family::ALL, peer.clone());
            let settings = Settings { asn, router_id, cluster_id, families, restart_time, peer, lan: None };
            let mut session = Session::new(settings, fastrand::u64(..), now);
            session.set_restarting(true);
            (id, Peer { session, is_up: false, ups: 0 })
        });
        Self { role, peers: peers.collect(), retention: BTreeMap::new(), bgp }
    }

    pub fn session(&mut self, index: usize) -> &mut Session {
        &mut self.peers.get_mut(&PeerId(index as u32)).unwrap().session
    }

    pub fn lose_forwarder(&mut self) {
        if let Role::Node(node) = &mut self.role {
            node.has_ring = false;
        }
    }

    /// Whether every session is up, and nothing is kept from an earlier one.
    pub fn is_steady(&self) -> bool {
        self.peers.values().all(|peer| peer.is_up) && self.retention.is_empty() && self.role.is_converged()
    }

    pub fn step(&mut self, forwarder: Option<&mut Forwarder>, now: Instant) {
        for id in self.peers.keys().copied().collect::<Vec<_>>() {
            while let Some(event) = self.session(id.0 as usize).poll_event() {
                self.note(id, &event, now);
                match &mut self.role {
                    Role::Node(node) => node.handle(id, &mut self.peers.get_mut(&id).unwrap().session, event, now),
                    Role::Reflector(reflector) => reflector.handle_event(id, event, now),
                }
            }
        }
        for ((id, family), _) in self.retention.extract_if(.., |_, until| *until <= now) {
            self.role.ribs().into_iter().for_each(|rib| rib.doom(id, family));
        }
        while let Some((id, routes)) = self.role.ribs().into_iter().find_map(|rib| rib.next_doomed(usize::MAX)) {
            match &mut self.role {
                Role::Node(node) => node.withdraw(id, &routes),
                Role::Reflector(reflector) => reflector.withdraw(id, &routes),
            }
        }

        match &mut self.role {
            Role::Node(node) => node.step(&mut self.peers, forwarder, now),
            Role::Reflector(reflector) => {
                reflector.handle_timeout(now);
                while reflector.work(|id, octets| {
                    self.peers.get_mut(&id).is_some_and(|peer| peer.session.send_updates(peer.ups, octets))
                }) {}
                assert_eq!(reflector.take_rejections(), []);
            }
        }
        self.peers.values_mut().for_each(|peer| peer.session.set_restarting(!self.role.is_converged()));
    }

    /// Graceful restart (RFC 4724 §4.2). A node keeps what its last peer has said for `headless-time`.
    fn note(&mut self, id: PeerId, event: &Event, now: Instant) {
        let is_last = matches!(self.role, Role::Node(_)) && self.peers.values().filter(|peer| peer.is_up).count() == 1;
        let peer = self.peers.get_mut(&id).unwrap();
        match event {
            Event::Up(negotiated) => {
                (peer.is_up, peer.ups) = (true, peer.ups + 1);
                let address = peer.session.settings().peer.address.unwrap();
                let source = Source { address, router_id: negotiated.router_id, external: false };
                self.role.ribs().into_iter().for_each(|rib| rib.add_peer(id, source));
                let kept = self.retention.iter_mut().filter(|((own, _), _)| *own == id);
                kept.for_each(|(_, until)| *until = now + self.bgp.headless_time);
            }
            Event::Down(error) => {
                peer.is_up = false;
                let (mark, time): (fn(&mut Rib, PeerId), _) = match error {
                    _ if is_last => (Rib::keep_stale, self.bgp.headless_time),
                    Error::Transport(_) => (Rib::mark_stale, self.bgp.restart_time),
                    _ => (Rib::mark_stale, Default::default()),
                };
                self.role.ribs().into_iter().for_each(|rib| mark(rib, id));
                self.retention.extend(Family::ALL.map(|family| ((id, family), now + time)));
            }
            &Event::EndOfRib(family) => {
                _ = self.retention.entry((id, family)).and_modify(|until| *until = now + EARLY_END_OF_RIB)
            }
            _ => {}
        }
    }
}

impl Role {
    fn ribs(&mut self) -> Vec<&mut Rib> {
        match self {
            Self::Node(node) => vec![&mut node.rib],
            Self::Reflector(reflector) => reflector.ribs_mut().into(),
        }
    }

    fn is_converged(&self) -> bool {
        match self {
            Self::Node(node) => node.has_swept,
            Self::Reflector(reflector) => reflector.is_converged(),
        }
    }
}
