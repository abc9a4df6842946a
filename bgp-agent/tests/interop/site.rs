//! The routes of the tests, and a scripted client that sends and collects them.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use stitch_bgp::wire::*;
use stitch_shared::id::RouteTarget;
use tokio::net::TcpSocket;

use crate::lab::{address, next_hop};
use crate::rig::{Peer, patiently};

pub const FAMILIES: [Family; 4] = [Family::IPV4_VPN, Family::IPV6_VPN, Family::IPV4_UNICAST, Family::IPV6_UNICAST];

/// The route that a party announces in a family. A VPN route of party 2 has the label 200.
pub fn route(host: u8, family: Family) -> Nlri {
    let prefix = if family.afi == 1 { format!("20.{host}.0.0/24") } else { format!("2001:db8:{host}::/48") };
    let (prefix, rd) = (prefix.parse().unwrap(), RouteDistinguisher::from_asn(65000, host.into()));
    if family.is_unicast() {
        Nlri::Unicast(prefix)
    } else {
        VpnNlri { rd, prefix, label: 100 * u32::from(host) }.into()
    }
}

/// What a speaker knows of a route.
#[derive(Clone, Debug, PartialEq)]
pub struct Seen {
    pub label: u32,
    pub next_hop: IpAddr,
    pub originator: Option<Ipv4Addr>,
    pub clusters: Vec<Ipv4Addr>,
}

impl Seen {
    /// A party's route after it has passed these reflectors, the latest first.
    pub fn reflected(host: u8, family: Family, by: &[u8]) -> Self {
        Self {
            label: route(host, family).label(),
            next_hop: next_hop(host, family.afi == 2),
            originator: (!by.is_empty()).then(|| address(host)),
            clusters: by.iter().copied().map(address).collect(),
        }
    }

    /// Reads a daemon's account of one route, in which each field follows its heading. `None` if it has no next hop.
    pub fn parse(text: &str, [label, next_hop, originator, clusters]: [&str; 4]) -> Option<Self> {
        fn after<T: std::str::FromStr>(text: &str, heading: &str) -> impl Iterator<Item = T> {
            let line = text.split_once(heading).and_then(|(_, rest)| rest.lines().next()).unwrap_or_default();
            line.split([' ', ',', '[', ']', '}']).filter(|word| !word.is_empty()).map_while(|word| word.parse().ok())
        }
        Some(Self {
            label: after(text, label).next().unwrap_or_default(),
            next_hop: after(text, next_hop).next()?,
            originator: after(text, originator).next(),
            clusters: after(text, clusters).collect(),
        })
    }
}

/// An established session. It sends no keepalives, as a test is over long before its hold time.
pub struct Site {
    host: u8,
    peer: Peer,
    routes: BTreeMap<Nlri, Seen>,
}

impl Site {
    /// Connects to a reflector that may still be starting.
    pub async fn connect(host: u8, reflector: u8) -> Self {
        // Not 0, with which GoBGP 3.10 times out on its first UPDATE.
        let open = Message::Open(Open::new(65000, address(host), 3600, &FAMILIES));
        let attempt = async || {
            let socket = TcpSocket::new_v4().unwrap();
            socket.bind((address(host), 0).into()).unwrap();
            let mut peer = Peer(socket.connect((address(reflector), 179).into()).await.ok()?);
            peer.0.try_write(&open.to_vec(Dialect::default()).unwrap()).ok()?;
            peer.receive().await.filter(|message| matches!(message, Message::Open(_)))?;
            peer.receive().await.filter(|message| *message == Message::Keepalive)?;
            peer.send(Message::Keepalive).await;
            Some(peer)
        };
        patiently("the reflector to accept a site", async {
            loop {
                match attempt().await {
                    Some(peer) => return Self { host, peer, routes: BTreeMap::new() },
                    None => tokio::time::sleep(Duration::from_millis(50)).await,
                }
            }
        })
        .await
    }

    /// Announces its route of each family, under the target 65000:`target`.
    pub async fn announce(&mut self, families: &[Family], target: u32) {
        for &family in families {
            let attributes = Attributes {
                extended_communities: vec![RouteTarget::from_asn(65000, target).unwrap().into()],
                ..Attributes::new(next_hop(self.host, family.afi == 2))
            };
            let nlri = vec![route(self.host, family)];
            self.peer.send(Message::Update(Announcement { attributes, nlri }.into())).await;
        }
    }

    pub async fn withdraw(&mut self, families: &[Family]) {
        let routes = families.iter().map(|&family| route(self.host, family));
        self.peer.send(Message::Update(Update::withdraw(routes))).await;
    }

    pub async fn end_of_rib(&mut self, families: &[Family]) {
        for &family in families {
            self.peer.send(Message::EndOfRib(family)).await;
        }
    }

    /// Waits for a party's routes, and checks that they came through these reflectors.
    pub async fn gains(&mut self, host: u8, families: &[Family], by: &[u8]) {
        for &family in families {
            let key = route(host, family).key();
            while !self.routes.contains_key(&key) {
                self.next().await;
            }
            assert_eq!(self.routes[&key], Seen::reflected(host, family, by), "{key}");
        }
    }

    pub async fn loses(&mut self, host: u8, families: &[Family]) {
        while families.iter().any(|&family| self.has(host, family)) {
            self.next().await;
        }
    }

    pub fn has(&self, host: u8, family: Family) -> bool {
        self.routes.contains_key(&route(host, family).key())
    }

    async fn next(&mut self) {
        match self.peer.receive().await.expect("the session stays up") {
            Message::Update(Update { withdrawn, announced }) => {
                withdrawn.iter().for_each(|nlri| _ = self.routes.remove(nlri));
                for Announcement { attributes, nlri } in announced {
                    let Attributes { next_hop, originator_id: originator, cluster_list, .. } = attributes;
                    let seen = |label| Seen { label, next_hop, originator, clusters: cluster_list.clone() };
                    self.routes.extend(nlri.iter().map(|nlri| (nlri.key(), seen(nlri.label()))));
                }
            }
            Message::EndOfRib(_) | Message::Keepalive => {}
            other => panic!("{other:?}"),
        }
    }
}
