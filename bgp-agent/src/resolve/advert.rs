//! What a node's routes say, taken together, before anyone else's claims are considered.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::net::SocketAddr;

use stitch_shared::id::NodeId;
use stitch_shared::ipsec::Offer;
use stitch_shared::state::{Delivery, Gateway, Link, Locator, MAX_GATEWAYS, Nat, Socket, is_wan_address};

use crate::wire::tunnel::{AssociatedGateway, SubTlv, read_offer};
use crate::wire::{Attributes, SdWanNlri};

#[derive(Default)]
pub struct Advert {
    /// That of the lowest port ID, which is the node's own route if there is one.
    pub color: u32,
    /// Distinct, by delivery and then by port ID.
    pub locators: Vec<Locator>,
    /// Those that nothing can be sent to.
    pub unusable: Vec<Locator>,
    /// Distinct, the highest priority first.
    pub gateways: Vec<AssociatedGateway>,
    /// Some port is behind a NAT whose mappings may change.
    pub behind_nat: bool,
    /// The node's own route is among them. Only that one gives the two fields below.
    pub has_node_route: bool,
    /// Without transforms, of which a hop's HMAC needs none.
    pub offer: Option<Box<Offer>>,
    pub draining: bool,
}

impl Advert {
    /// Reads routes that come in the order of their port IDs.
    pub fn read<'a>(routes: impl Iterator<Item = (&'a SdWanNlri, &'a Attributes)>) -> Option<Self> {
        let mut advert = None;
        for (nlri, attributes) in routes {
            let advert = advert.get_or_insert_with(|| Self { color: nlri.color, ..Self::default() });
            let sub_tlvs: Vec<_> = attributes.tunnel.iter().flat_map(|tunnel| tunnel.sdwan()).collect();
            if nlri.port == 0 && !std::mem::replace(&mut advert.has_node_route, true) {
                advert.offer =
                    read_offer(&sub_tlvs).map(|it| Offer { transforms: Vec::new(), mode: None, ..it }.into());
                advert.draining = attributes.communities.contains(&Attributes::GRACEFUL_SHUTDOWN);
            }
            for sub_tlv in sub_tlvs {
                match sub_tlv {
                    // A gateway has no cleartext for a trusted port, and its address is a private network's.
                    SubTlv::ExtendedPort(port) if port.encapsulation.clear_form().is_none() => {
                        advert.behind_nat |= !matches!(port.socket().nat, Nat::None | Nat::Static);
                        match locate(port.socket()) {
                            Ok(locator) => advert.locators.push(locator),
                            Err(locator) => advert.unusable.push(locator),
                        }
                    }
                    SubTlv::AssociatedGateway(gateway) => advert.gateways.push(gateway),
                    _ => {}
                }
            }
        }
        let mut advert = advert?;
        advert.locators.sort_by_key(|locator| locator.deliver);
        advert.gateways.sort_by_key(|gateway| Reverse(gateway.priority));
        keep_first(&mut advert.locators, |locator| *locator);
        keep_first(&mut advert.unusable, |locator| *locator);
        keep_first(&mut advert.gateways, |gateway| gateway.gateway);
        Some(advert)
    }

    /// A gateway holds whole addresses.
    pub fn keep_one_locator_per_address(&mut self) {
        keep_first(&mut self.locators, |locator| locator.address);
    }

    /// The gateway that this describes, at these locators. `known` supplies what has not come back after a restart.
    pub fn gateway(&self, id: NodeId, locators: &[Locator], known: Option<&Gateway>) -> Gateway {
        let mut addresses = locators.iter().map(|locator| locator.address).collect();
        if let Some(known) = known {
            complete(&mut addresses, &known.addresses);
            if !self.has_node_route {
                return Gateway { addresses, ..known.clone() };
            }
        }
        let links = self.gateways.iter().filter(|link| link.gateway != id).take(MAX_GATEWAYS);
        Gateway {
            id,
            region: Some(self.color).filter(|&color| color != 0),
            addresses,
            links: links.map(|link| Link { to: link.gateway, cost: link.cost() }).collect(),
            draining: self.draining,
            offer: self.offer.clone(),
        }
    }
}

/// Takes `known` in place of `heard`, as long as that is only a part of it.
pub fn complete<T: Clone + PartialEq>(heard: &mut Vec<T>, known: &[T]) {
    if heard.len() < known.len() && heard.iter().all(|item| known.contains(item)) {
        *heard = known.to_vec();
    }
}

pub fn keep_first<T, K: Eq + std::hash::Hash>(items: &mut Vec<T>, key: impl Fn(&T) -> K) {
    if items.len() > 1 {
        let mut seen = HashSet::new();
        items.retain(|item| seen.insert(key(item)));
    }
}

/// Where a port is, seen from outside its NAT. The error is what it comes to if that is nowhere.
fn locate(socket: Socket) -> Result<Locator, Locator> {
    let deliver = socket.delivery();
    let at = |at: SocketAddr| Locator { address: at.ip(), port: at.port(), deliver };
    let locator = at(socket.outside().ok_or(at(socket.local))?);
    let usable = is_wan_address(locator.address) && (locator.port != 0 || deliver == Delivery::Esp);
    if usable { Ok(locator) } else { Err(locator) }
}
