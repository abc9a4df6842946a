//! An edge's own side of its paths: its WAN ports' sockets, and its links to its gateways.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use stitch_shared::config::{self, Config, SiteGateway};
use stitch_shared::id::NodeId;
use stitch_shared::state::{ClearForm, Delivery, GENEVE_PORT, Nat, Socket};

use super::SiteWriter;
use crate::probe::{Asker, Course, Far, Health, Order, Path};
use crate::tables::overlay::Overlay;
use crate::tables::underlay::Underlay;

#[derive(Default)]
pub struct Wan {
    /// By port. A LAN port has none.
    pub settings: Vec<Option<config::Wan>>,
    pub gateways: Vec<SiteGateway>,
    /// By port, while it is up: each socket, and whether it is yet to hear from STUN.
    pub sockets: Vec<Vec<(Socket, bool)>>,
    /// To each gateway from each port that reaches it, by the gateways' priority.
    pub links: Vec<(Path, Health)>,
    mappings: BTreeMap<(usize, SocketAddr), Socket>,
    ports_up: Vec<bool>,
}

impl Wan {
    pub fn configure(&mut self, config: &Config, site: &config::Site) {
        self.settings = config.ports.iter().map(|port| port.vpn.is_none().then(|| port.wan.clone())).collect();
        self.gateways.clone_from(&site.gateways);
    }

    /// The trusted ports that are up: the index, the routing domain, and the form that it asks for.
    pub fn trusted_ports(&self) -> impl Iterator<Item = (usize, u8, ClearForm)> {
        let up = self.settings.iter().zip(&self.ports_up).enumerate().filter(|(_, (_, is_up))| **is_up);
        up.filter_map(|(index, (wan, _))| wan.as_ref().and_then(|wan| Some((index, wan.domain, wan.trusted?))))
    }

    /// Returns whether that is news.
    pub fn set_health(&mut self, link: Path, health: Health) -> bool {
        let found = self.links.iter_mut().find(|(path, _)| *path == link);
        found.is_some_and(|(_, known)| std::mem::replace(known, health) != health)
    }

    /// Returns whether that is news.
    pub fn set_mapping(&mut self, port: usize, socket: Socket) -> bool {
        self.mappings.insert((port, socket.local), socket) != Some(socket)
    }

    fn sockets_of(
        &self,
        port: usize,
        wan: &config::Wan,
        address: IpAddr,
        askers: &mut Vec<Asker>,
    ) -> Vec<(Socket, bool)> {
        let is_kin = |other: IpAddr| other.is_ipv4() == address.is_ipv4();
        let server = wan.stun.iter().copied().find(|server| is_kin(server.ip()));
        let accepted = wan.accept.iter().filter(|&&delivery| delivery != Delivery::Geneve || !self.gateways.is_empty());
        let mut sockets: Vec<(Socket, bool)> = Vec::new();
        for local in accepted.map(|delivery| SocketAddr::new(address, delivery.port())) {
            sockets.extend(match (wan.public_address.filter(|&public| is_kin(public)), server) {
                (Some(public), _) => {
                    Some((Socket { local, nat: Nat::Static, public: Some((public, local.port()).into()) }, false))
                }
                (None, None) => Some((Socket::open(local), false)),
                // Bare ESP passes no NAT, and only the UDP ports can find out whether there is one.
                (None, Some(_)) if local.port() == 0 => {
                    sockets.iter().all(|(socket, _)| socket.nat == Nat::None).then_some((Socket::open(local), false))
                }
                (None, Some(server)) => {
                    askers.push(Asker { port, local, server });
                    let found = self.mappings.get(&(port, local)).copied();
                    Some((found.unwrap_or(Socket { local, nat: Nat::Unknown, public: None }), found.is_none()))
                }
            });
        }
        sockets
    }
}

impl SiteWriter {
    /// Makes the sockets and the links again. Every peer must then be made again too.
    pub fn make_wan(&mut self, overlay: &Overlay, underlay: &Underlay, ports_up: &[bool], orders: &mut Vec<Order>) {
        let (wan, mut askers) = (&mut self.wan, Vec::new());
        let sockets = wan.settings.iter().enumerate().map(|(port, settings)| {
            let addresses = [false, true].into_iter().filter_map(|ipv6| underlay.ports()[port].source(ipv6));
            let each =
                settings.iter().filter(|_| ports_up[port]).flat_map(|it| addresses.clone().map(move |at| (it, at)));
            each.flat_map(|(settings, address)| wan.sockets_of(port, settings, address, &mut askers)).collect()
        });
        (wan.sockets, wan.ports_up) = (sockets.collect(), ports_up.into());
        wan.mappings.retain(|&(port, local), _| askers.iter().any(|asker| (asker.port, asker.local) == (port, local)));
        orders.push(Order::Ask(askers));

        let old = std::mem::take(&mut wan.links);
        for (gateway, uplink) in wan.gateways.iter().filter_map(|gateway| Some((gateway, overlay.uplink(gateway.id)?)))
        {
            for &port in &gateway.ports {
                let has_socket = |to: &IpAddr| {
                    let mut locals = wan.sockets[port].iter().map(|(socket, _)| socket.local);
                    locals.any(|local| local.port() == GENEVE_PORT && local.is_ipv4() == to.is_ipv4())
                };
                // Of a gateway's addresses, one on the port's own link is the likeliest to be meant for it.
                let routed = uplink.addresses.iter().map(|&address| IpAddr::from(address)).filter(has_socket);
                let routed = routed.filter_map(|to| Some((to, underlay.hop_by(Some(port), to).ok()?)));
                let course = |to| Course {
                    port: Some(port),
                    local_port: GENEVE_PORT,
                    to: (to, GENEVE_PORT).into(),
                    through: None,
                };
                let best = routed.min_by_key(|(to, hop)| hop.neighbor != *to);
                let path = best.map(|(to, _)| Path { far: Far::Gateway(gateway.id), course: course(to) });
                let health =
                    |path| old.iter().find(|(old, _)| *old == path).map(|&(_, health)| health).unwrap_or_default();
                wan.links.extend(path.map(|path| (path, health(path))));
            }
        }
        let mut fars: Vec<_> = old.iter().chain(&wan.links).map(|(path, _)| path.far).collect();
        fars.sort_unstable();
        fars.dedup();
        let to = |far| wan.links.iter().map(|&(path, _)| path).filter(|path| path.far == far).collect();
        orders.extend(fars.into_iter().map(|far| Order::Watch(far, to(far))));
    }

    /// A port is not advertised before STUN has had its say, or a wrong address would go out first.
    pub fn advertised_sockets(&self, port: usize) -> Vec<Socket> {
        let sockets = self.wan.sockets.get(port).into_iter().flatten();
        sockets.filter(|(_, is_pending)| !is_pending).map(|&(socket, _)| socket).collect()
    }

    /// The gateways that the edge has a working link to, or else a link that is not known to have failed.
    pub fn live_gateways(&self) -> Vec<NodeId> {
        // One that has never answered may not speak BFD, but may be out of reach, so any that answers is better.
        let is_blind = self.wan.links.iter().all(|&(_, health)| health != Health::Up);
        let works = |&(path, health): &(Path, Health), id| {
            path.far == Far::Gateway(id) && (health == Health::Up || is_blind && health == Health::Unknown)
        };
        let all = self.wan.gateways.iter().map(|gateway| gateway.id);
        all.filter(|&id| self.wan.links.iter().any(|link| works(link, id))).collect()
    }
}
