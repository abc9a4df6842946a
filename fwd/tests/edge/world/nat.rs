//! A NAT of each kind (RFC 4787), and a STUN server with two addresses (RFC 5780).

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr, SocketAddrV4};

use stitch_shared::state::Nat;

use super::Seen;

const STUN_COOKIE: [u8; 4] = [0x21, 0x12, 0xa4, 0x42];

/// A NAT. It passes only UDP.
pub struct Translator {
    pub kind: Nat,
    pub address: IpAddr,
    /// The public port of the first mapping. The others follow.
    first_port: u16,
    /// Each has its inside, and for a symmetric NAT its far end.
    mappings: Vec<(SocketAddr, Option<SocketAddr>)>,
    /// Where each public port has sent to.
    opened: BTreeSet<(u16, SocketAddr)>,
}

impl Translator {
    pub fn new(kind: Nat, address: IpAddr) -> Self {
        Self { kind, address, first_port: 20_000, mappings: Vec::new(), opened: BTreeSet::new() }
    }

    /// Loses every mapping.
    pub fn reboot(&mut self) {
        *self = Self { first_port: self.first_port + 100, ..Self::new(self.kind, self.address) };
    }

    pub fn outbound(&mut self, packet: &Seen) -> Option<Seen> {
        (packet.protocol == 17).then_some(())?;
        let mapping = (packet.from, (self.kind == Nat::Symmetric).then_some(packet.to));
        if !self.mappings.contains(&mapping) {
            self.mappings.push(mapping);
        }
        let port = self.first_port + self.mappings.iter().position(|&known| known == mapping)? as u16;
        self.opened.insert((port, packet.to));
        Some(packet.readdressed((self.address, port).into(), packet.to))
    }

    pub fn inbound(&self, packet: &Seen) -> Option<Seen> {
        let (inside, _) = self.mappings.get(usize::from(packet.to.port().checked_sub(self.first_port)?))?;
        let mut sent_to = self.opened.iter().filter(|(port, _)| *port == packet.to.port()).map(|(_, to)| to);
        let passes = match self.kind {
            Nat::FullCone => true,
            Nat::Restricted => sent_to.any(|to| to.ip() == packet.from.ip()),
            _ => sent_to.any(|&to| to == packet.from),
        };
        passes.then(|| packet.readdressed(packet.from, *inside))
    }
}

/// The answer, if `request` is for the server at 203.0.113.1 and 203.0.113.2.
pub fn stun(request: &Seen) -> Option<Seen> {
    let (SocketAddr::V4(client), SocketAddr::V4(server)) = (request.from, request.to) else { return None };
    let [203, 0, 113, host @ (1 | 2)] = server.ip().octets() else { return None };
    let change = if let [0, 3, 0, 4, 0, 0, 0, flags] = request.payload[20..] { flags } else { 0 };
    let at = |flags: u8| {
        let host = if flags & 4 == 0 { host } else { 3 - host };
        SocketAddrV4::new([203, 0, 113, host].into(), server.port() + u16::from(flags & 2 != 0))
    };
    let attribute = |kind: u16, at: SocketAddrV4, mask: [u8; 4]| {
        let masked = |octets: &[u8]| octets.iter().zip(mask).map(|(a, b)| a ^ b).collect::<Vec<_>>();
        [&kind.to_be_bytes()[..], &[0, 8, 0, 1], &masked(&at.port().to_be_bytes()), &masked(&at.ip().octets())].concat()
    };
    let attributes = [attribute(0x20, client, STUN_COOKIE), attribute(0x802c, at(6), [0; 4])].concat();
    let payload = [&[1, 1, 0, attributes.len() as u8], &request.payload[4..20], &attributes].concat();
    Some(Seen { payload, ..request.clone() }.readdressed(at(change).into(), request.from))
}
