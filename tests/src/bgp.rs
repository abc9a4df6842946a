//! An internal BGP peer that blocks, and says only what it is told to.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream};

use socket2::{Domain, Socket, Type};
use stitch_bgp::wire::tunnel::{ExtendedPort, SubTlv};
use stitch_bgp::wire::{Announcement, Dialect, Family, HEADER_LEN, Message, Open, SdWanNlri, Update};

use crate::PATIENCE;

/// The AS of the peer, which must be the agent's too.
pub const ASN: u32 = 65000;

/// The UPDATE by which edge `id`, of the tenant with the Route Target 65000:`target`, tells its WAN address.
///
/// The port picks the delivery: 0 for `esp`, 6081 for `geneve`, and any other for `esp-udp`.
pub fn update_for(target: u32, id: IpAddr, wan: SocketAddr) -> Vec<u8> {
    let (target, port) = (format!("{ASN}:{target}").parse().unwrap(), SubTlv::ExtendedPort(ExtendedPort::new(wan)));
    encode(&Message::Update(Announcement::sdwan(route(id), target, vec![port]).unwrap().into()))
}

/// The UPDATE that takes it back.
pub fn withdrawal_for(id: IpAddr) -> Vec<u8> {
    encode(&Message::Update(Update::withdraw([route(id)])))
}

fn route(id: IpAddr) -> SdWanNlri {
    SdWanNlri::new(id, 1, 100)
}

fn encode(message: &Message) -> Vec<u8> {
    message.to_vec(Dialect::default()).unwrap()
}

/// An established session. It agrees on a hold time of 0, so it lasts without keepalives until it is dropped.
#[derive(Debug)]
pub struct Peer(TcpStream);

impl Peer {
    /// Connects from `local`, and returns when the agent has sent its own routes.
    pub fn connect(local: IpAddr, agent: SocketAddr) -> Self {
        Self::offering(&Family::SDWAN, local, agent)
    }

    /// The same, for families among which are SAFI 74's.
    pub fn offering(families: &[Family], local: IpAddr, agent: SocketAddr) -> Self {
        let socket = Socket::new(Domain::for_address(agent), Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::new(local, 0).into()).unwrap();
        socket.connect_timeout(&agent.into(), PATIENCE).unwrap();
        socket.set_tcp_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();

        let mut peer = Self(socket.into());
        peer.send(&encode(&Message::Open(Open::new(ASN, Ipv4Addr::new(10, 9, 9, 9), 0, families))));
        peer.send(&encode(&Message::Keepalive));
        loop {
            match peer.receive() {
                Message::EndOfRib(Family::IPV6_SDWAN) => return peer,
                Message::Notification(notification) => panic!("the agent refused the session: {notification:?}"),
                _ => {}
            }
        }
    }

    /// Sends any octets, such as many UPDATEs at once.
    pub fn send(&mut self, octets: &[u8]) {
        self.0.write_all(octets).expect("the agent reads");
    }

    /// Sends [`update_for`] an edge.
    pub fn announce(&mut self, target: u32, id: IpAddr, wan: SocketAddr) {
        self.send(&update_for(target, id, wan));
    }

    /// Sends the [`withdrawal_for`] an edge.
    pub fn withdraw(&mut self, id: IpAddr) {
        self.send(&withdrawal_for(id));
    }

    /// Says that all routes have been sent.
    pub fn end_of_rib(&mut self) {
        Family::SDWAN.into_iter().for_each(|family| self.send(&encode(&Message::EndOfRib(family))));
    }

    /// The agent's next message.
    pub fn receive(&mut self) -> Message {
        let mut message = vec![0; HEADER_LEN];
        self.0.read_exact(&mut message).expect("the agent sends a message");
        message.resize(u16::from_be_bytes([message[16], message[17]]).into(), 0);
        self.0.read_exact(&mut message[HEADER_LEN..]).unwrap();
        Message::decode(&message, Dialect::default()).unwrap()
    }
}
