//! Who the clients are, and what they announce.

use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;

use stitch_bgp::wire::{Announcement, Attributes, Dialect, Message, RouteDistinguisher, Update, VpnNlri};
use stitch_shared::id::RouteTarget;
use stitch_tests::bgp::ASN;

pub const REFLECTOR: Ipv4Addr = Ipv4Addr::new(10, 255, 0, 100);
pub const PORT: u16 = 179;
const FIRST_CLIENT: u32 = Ipv4Addr::new(10, 1, 0, 1).to_bits();
/// A client's route `n` is this host plus `n`, behind a route distinguisher that holds the client's number.
pub const FIRST_HOST: u32 = Ipv4Addr::new(20, 0, 0, 0).to_bits();

/// Client `n` is in tenant `n % tenants`, and is due the VPN-IPv4 routes of the others in it.
#[derive(Clone, Copy)]
pub struct Plan {
    pub clients: u32,
    pub tenants: u32,
    /// Of each client.
    pub routes: u32,
    /// How many routes share a set of attributes. A client's sets differ in their MED.
    pub per_set: u32,
    pub hold_time: u16,
}

/// A client's address, router ID and next hop.
pub fn address(client: u32) -> Ipv4Addr {
    (FIRST_CLIENT + client).into()
}

/// The label of all of a client's routes.
pub fn label(client: u32) -> u32 {
    100 + client
}

impl Plan {
    /// How many other clients each has in its tenant.
    pub fn neighbors(&self) -> u32 {
        self.clients / self.tenants - 1
    }

    pub fn target(&self, client: u32) -> RouteTarget {
        RouteTarget::from_asn(ASN, 1 + client % self.tenants).unwrap()
    }

    pub fn sharing(&self) -> String {
        format!("attributes per {}", if self.per_set == 1 { "route" } else { "client" })
    }

    /// The UPDATEs for some of a client's routes, each as full as it can be.
    pub fn updates(&self, client: u32, routes: Range<u32>) -> Vec<u8> {
        let rd = RouteDistinguisher::from_asn(ASN as u16, client);
        let route =
            |n: u32| VpnNlri { rd, prefix: IpAddr::V4((FIRST_HOST + n).into()).into(), label: label(client) }.into();
        let announced = routes.clone().step_by(self.per_set as usize).map(|first| Announcement {
            attributes: Attributes {
                med: Some(first),
                extended_communities: vec![self.target(client).into()],
                ..Attributes::new(address(client).into())
            },
            nlri: (first..routes.end.min(first + self.per_set)).map(route).collect(),
        });
        let update = Update { withdrawn: Vec::new(), announced: announced.collect() };
        Message::Update(update).to_vec(Dialect::default()).unwrap()
    }
}
