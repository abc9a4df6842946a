//! Finds a data port's public address and the kind of its NAT (RFC 8489, RFC 5780 §4), and keeps the mapping alive.
//!
//! Filtering is tested before mapping, since the test of mapping opens the filter to the server's other address.

use std::net::SocketAddr;

use bytecodec::{DecodeExt, EncodeExt};
use stitch_shared::state::{Nat, Socket, is_wan_address};
use stun_codec::rfc5389::attributes::{MappedAddress, XorMappedAddress};
use stun_codec::rfc5389::methods::BINDING;
use stun_codec::rfc5780::attributes::{ChangeRequest, OtherAddress};
use stun_codec::{Message, MessageClass, MessageDecoder, MessageEncoder, TransactionId};

use self::known::Known;
use crate::keys::random;
use crate::{MILLISECOND, Nanos};

#[allow(missing_docs)]
mod known {
    use stun_codec::define_attribute_enums;

    use super::*;

    define_attribute_enums!(
        Known,
        KnownDecoder,
        KnownEncoder,
        [MappedAddress, XorMappedAddress, OtherAddress, ChangeRequest]
    );
}

/// A request is sent so often, with a wait that starts here and doubles.
const TRIES: u32 = 3;
const FIRST_WAIT: Nanos = 250 * MILLISECOND;

/// A data port that is to ask a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Asker {
    /// The index of its port.
    pub port: usize,
    /// Its address and UDP port.
    pub local: SocketAddr,
    /// Whom to ask.
    pub server: SocketAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Test {
    /// What is the public address? This is also the keepalive.
    Binding,
    /// Does an answer from another address come in, or else one from another port?
    FromElsewhere,
    FromOtherPort,
    /// Is the mapping towards another address the same? If so, the NAT is of the kind that the filter has shown.
    Mapping(Nat),
}

/// One data port's client.
#[derive(Debug)]
pub struct Client {
    /// Who asks whom.
    pub asker: Asker,
    /// What is known, from the first answer or the first silence on.
    pub socket: Option<Socket>,
    test: Test,
    transaction: [u8; 12],
    tries: u32,
    due: Nanos,
    /// The server's other address, with its first port.
    other: Option<SocketAddr>,
}

impl Client {
    /// One that asks at once.
    pub fn new(asker: Asker) -> Self {
        Self { asker, socket: None, test: Test::Binding, transaction: random(), tries: 0, due: 0, other: None }
    }

    /// When [`Client::poll`] is next due.
    pub fn timeout(&self) -> Nanos {
        self.due
    }

    fn begin(&mut self, test: Test, at: Nanos) {
        (self.test, self.transaction, self.tries, self.due) = (test, random(), 0, at);
    }

    fn conclude(&mut self, nat: Nat, next: Nanos) {
        self.socket = Some(Socket { nat, ..self.socket.unwrap_or(Socket::open(self.asker.local)) });
        self.begin(Test::Binding, next);
    }

    /// A request that is due, and where it goes. Keepalives are `interval` apart.
    pub fn poll(&mut self, now: Nanos, interval: Nanos) -> Option<(SocketAddr, Vec<u8>)> {
        if now >= self.due && self.tries == TRIES {
            match self.test {
                // What an earlier answer has told stays, since a server that is down has not changed the NAT.
                Test::Binding => {
                    self.conclude(self.socket.map_or(Nat::Unknown, |socket| socket.nat), now + interval / 4)
                }
                Test::FromElsewhere => self.begin(Test::FromOtherPort, now),
                Test::FromOtherPort => self.begin(Test::Mapping(Nat::PortRestricted), now),
                Test::Mapping(_) => self.conclude(Nat::Unknown, now + interval),
            }
        }
        if now < self.due {
            return None;
        }
        (self.due, self.tries) = (now + (FIRST_WAIT << self.tries), self.tries + 1);
        let (to, change) = match self.test {
            Test::Binding => (self.asker.server, None),
            Test::FromElsewhere => (self.asker.server, Some(ChangeRequest::new(true, true))),
            Test::FromOtherPort => (self.asker.server, Some(ChangeRequest::new(false, true))),
            Test::Mapping(_) => (self.other?, None),
        };
        let mut request = Message::<Known>::new(MessageClass::Request, BINDING, TransactionId::new(self.transaction));
        change.into_iter().for_each(|change| request.add_attribute(change));
        Some((to, MessageEncoder::new().encode_into_bytes(request).ok()?))
    }

    /// Takes what may be an answer. Only one that has the random ID of the present request is decoded.
    pub fn handle(&mut self, datagram: &[u8], now: Nanos, interval: Nanos) -> Option<()> {
        (datagram.get(8..20)? == self.transaction).then_some(())?;
        let answer = MessageDecoder::<Known>::new().decode_from_bytes(datagram).ok()?.ok()?;
        let Asker { local, server, .. } = self.asker;
        let is_fit = |at: &SocketAddr| is_wan_address(at.ip()) && at.port() != 0 && at.is_ipv4() == local.is_ipv4();
        let plain = || answer.get_attribute().map(MappedAddress::address);
        let public = answer.get_attribute().map(XorMappedAddress::address).or_else(plain).filter(is_fit)?;
        let known = self.socket.filter(|socket| socket.public == Some(public));
        match self.test {
            Test::Binding if public == local => {
                self.socket = None;
                self.conclude(Nat::None, now + interval);
            }
            Test::Binding if known.is_some() => self.begin(Test::Binding, now + interval),
            Test::Binding => {
                self.socket = Some(Socket { local, nat: Nat::Unknown, public: Some(public) });
                let other = answer.get_attribute().map(OtherAddress::address).filter(is_fit);
                self.other = other.filter(|other| other.ip() != server.ip()).map(|it| (it.ip(), server.port()).into());
                match self.other {
                    Some(_) => self.begin(Test::FromElsewhere, now),
                    None => self.begin(Test::Binding, now + interval),
                }
            }
            Test::FromElsewhere => self.begin(Test::Mapping(Nat::FullCone), now),
            Test::FromOtherPort => self.begin(Test::Mapping(Nat::Restricted), now),
            Test::Mapping(nat) => self.conclude(known.map_or(Nat::Symmetric, |_| nat), now + interval),
        }
        Some(())
    }
}
