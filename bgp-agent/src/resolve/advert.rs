//! What a node's routes say, taken together, before anyone else's claims are considered.

use std::cmp::Reverse;
use std::collections::HashSet;

use stitch_shared::state::{Delivery, Locator, is_wan_address};

use crate::wire::tunnel::{AssociatedGateway, ExtendedPort, NatType, SubTlv};
use crate::wire::{Attributes, SdWanNlri};

/// The UDP port of GENEVE (RFC 8926 §3.3).
pub const GENEVE_PORT: u16 = 6081;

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
}

impl Advert {
    /// Reads routes that come in the order of their port IDs.
    pub fn read<'a>(routes: impl Iterator<Item = (&'a SdWanNlri, &'a Attributes)>) -> Option<Self> {
        let mut advert = None;
        for (nlri, attributes) in routes {
            let advert = advert.get_or_insert_with(|| Self { color: nlri.color, ..Self::default() });
            for sub_tlv in attributes.tunnel.iter().flat_map(|tunnel| tunnel.sdwan()) {
                match sub_tlv {
                    SubTlv::ExtendedPort(port) => match locate(&port) {
                        Ok(locator) => advert.locators.push(locator),
                        Err(locator) => advert.unusable.push(locator),
                    },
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
}

pub fn keep_first<T, K: Eq + std::hash::Hash>(items: &mut Vec<T>, key: impl Fn(&T) -> K) {
    if items.len() > 1 {
        let mut seen = HashSet::new();
        items.retain(|item| seen.insert(key(item)));
    }
}

/// Where a port is, seen from outside its NAT. The error is what it comes to if that is nowhere.
fn locate(port: &ExtendedPort) -> Result<Locator, Locator> {
    let deliver = match port.local.port() {
        GENEVE_PORT => Delivery::Geneve,
        0 => Delivery::Esp,
        _ => Delivery::EspUdp,
    };
    let local = Locator { address: port.local.ip(), port: port.local.port(), deliver };
    let locator = match (port.nat, port.public) {
        (NatType::NONE, _) => local,
        // One-to-one NAT leaves ports alone.
        (NatType::STATIC, Some(public)) if public.port() == 0 => Locator { address: public.ip(), ..local },
        (_, Some(public)) => Locator { address: public.ip(), port: public.port(), deliver },
        // The port is known to be behind NAT, so its local address is somebody else's out here.
        (NatType(nat), None) if (NatType::STATIC.0..=NatType::SYMMETRIC.0).contains(&nat) => return Err(local),
        (_, None) => local,
    };
    let usable = is_wan_address(locator.address) && (locator.port != 0 || deliver == Delivery::Esp);
    if usable { Ok(locator) } else { Err(locator) }
}
