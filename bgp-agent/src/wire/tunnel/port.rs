//! The sub-TLVs that describe a WAN port (edge-discovery-04 §6.4 and §6.5).

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use serde::{Serialize, Serializer};
use stitch_shared::state::{ClearForm, Nat, Socket};

use super::SubTlv;
use crate::wire::TooLong;
use crate::wire::octets::{Reader, put_address};

/// A one-octet field with some named values. The others are kept, and shown as numbers.
macro_rules! code_points {
    ($(#[$doc:meta])* $kind:ident { $($name:ident = $code:literal, $text:literal;)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct $kind(pub u8);

        impl $kind {
            $(#[doc = concat!("Shown as `", $text, "`.")] pub const $name: Self = Self($code);)*
        }

        impl Serialize for $kind {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                match *self {
                    $(Self::$name => serializer.serialize_str($text),)*
                    Self(code) => serializer.collect_str(&code),
                }
            }
        }
    };
}

code_points! {
    /// The NAT in front of a port.
    NatType {
        NONE = 1, "none";
        STATIC = 2, "static";
        FULL_CONE = 3, "full-cone";
        RESTRICTED = 4, "restricted";
        PORT_RESTRICTED = 5, "port-restricted";
        SYMMETRIC = 6, "symmetric";
        UNKNOWN = 7, "unknown";
    }
}

code_points! {
    /// What a port expects inside ESP, or with no ESP around it.
    InnerEncapsulation {
        NONE = 0, "none";
        GRE = 1, "gre";
        VXLAN = 2, "vxlan";
        CLEAR_GRE = 3, "clear-gre";
        CLEAR_MPLS_IN_GRE = 4, "clear-mpls-in-gre";
    }
}

impl InnerEncapsulation {
    /// The form of its cleartext, if it is a trusted port's.
    pub fn clear_form(self) -> Option<ClearForm> {
        [ClearForm::Gre, ClearForm::MplsInGre].into_iter().find(|&form| self == form.into())
    }
}

impl From<ClearForm> for InnerEncapsulation {
    fn from(form: ClearForm) -> Self {
        match form {
            ClearForm::Gre => Self::CLEAR_GRE,
            ClearForm::MplsInGre => Self::CLEAR_MPLS_IN_GRE,
        }
    }
}

code_points! {
    /// How a port reaches its network.
    ConnectionType {
        WIRED = 1, "wired";
        WIFI = 2, "wifi";
        LTE = 3, "lte";
        FIVE_G = 4, "5g";
    }
}

code_points! {
    /// A port's medium.
    PortType {
        ETHERNET = 1, "ethernet";
        FIBER = 2, "fiber";
        COAX = 3, "coax";
        CELLULAR = 4, "cellular";
    }
}

/// A WAN port's addresses, on both sides of its NAT.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct ExtendedPort {
    /// The kind of NAT.
    pub nat: NatType,
    /// What goes inside ESP, or in its place.
    pub encapsulation: InnerEncapsulation,
    /// The transport network's ID.
    pub transport_network: u8,
    /// The routing domain's ID.
    pub routing_domain: u8,
    /// The port's own address and UDP port.
    pub local: SocketAddr,
    /// The same outside the NAT. `None` is all zeros on the wire.
    pub public: Option<SocketAddr>,
    /// [`SubTlv::Underlay`], or anything else as [`SubTlv::Opaque`].
    pub nested: Vec<SubTlv>,
}

impl ExtendedPort {
    const LOCAL_IS_IPV6: u8 = 0x80;
    const PUBLIC_IS_IPV6: u8 = 0x40;

    /// A port with no NAT in front of it.
    pub fn new(local: SocketAddr) -> Self {
        Self {
            nat: NatType::NONE,
            encapsulation: InnerEncapsulation::NONE,
            transport_network: 0,
            routing_domain: 0,
            local,
            public: None,
            nested: Vec::new(),
        }
    }

    /// Its addresses, as the forwarder takes them.
    pub fn socket(&self) -> Socket {
        Socket { local: self.local, nat: Nat::numbered(self.nat.0), public: self.public }
    }

    pub(super) fn decode(value: &[u8]) -> Option<Self> {
        let mut reader = Reader(value);
        let [_, flags, nat, encapsulation, transport_network, routing_domain] = reader.array()?;
        let mut socket = |ipv6: u8| {
            let address = reader.address(flags & ipv6 != 0)?;
            Some(SocketAddr::new(address, reader.u32()?.try_into().ok()?))
        };
        let (local, public) = (socket(Self::LOCAL_IS_IPV6)?, socket(Self::PUBLIC_IS_IPV6)?);
        Some(Self {
            nat: NatType(nat),
            encapsulation: InnerEncapsulation(encapsulation),
            transport_network,
            routing_domain,
            local,
            public: Some(public).filter(|public| !public.ip().is_unspecified()),
            nested: SubTlv::decode_nested(reader.0)?,
        })
    }

    pub(super) fn encode(&self) -> Result<Vec<u8>, TooLong> {
        let public = self.public.unwrap_or(match self.local {
            SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
            SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
        });
        let flag = |socket: SocketAddr, ipv6: u8| if socket.is_ipv6() { ipv6 } else { 0 };
        let flags = flag(self.local, Self::LOCAL_IS_IPV6) | flag(public, Self::PUBLIC_IS_IPV6);
        let mut out = vec![0, flags, self.nat.0, self.encapsulation.0, self.transport_network, self.routing_domain];
        for socket in [self.local, public] {
            put_address(&mut out, socket.ip());
            out.extend(u32::from(socket.port()).to_be_bytes());
        }
        self.nested.iter().try_for_each(|sub_tlv| sub_tlv.write(&mut out))?;
        Ok(out)
    }
}

/// The network behind a WAN port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Underlay {
    /// The kind of access.
    pub connection: ConnectionType,
    /// The medium.
    pub port: PortType,
    /// The speed, in Gbit/s.
    pub gigabits: u16,
}

impl Underlay {
    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let [_flags, _, connection, port] = reader.array()?;
        Some(Self { connection: ConnectionType(connection), port: PortType(port), gigabits: reader.u16()? })
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let [high, low] = self.gigabits.to_be_bytes();
        vec![0, 0, self.connection.0, self.port.0, high, low]
    }
}
