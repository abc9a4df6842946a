//! What each message looks like in the ring. If these octets have to change, so does `VERSION`.

use std::fmt::Debug;
use std::net::{IpAddr, Ipv6Addr};

use super::edge;
use crate::ring::channel::{decode, encode};
use crate::ring::{Error, Message, VERSION, memory};
use crate::state::{Batch, Change, Delivery, Edge, Event, Gateway, Key, Link, Locator};
use crate::state::{MAX_EDGE_GATEWAYS, MAX_GATEWAYS, MAX_LOCATORS};

const V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1));

#[track_caller]
fn pinned<T: Message + PartialEq + Debug>(message: T, golden: &str) {
    let golden = golden.replace(' ', "");
    assert_eq!(hex::encode(encode(&message).unwrap()), golden);
    assert_eq!(decode::<T>(&hex::decode(golden).unwrap()).unwrap(), message);
}

#[test]
fn version_1() {
    assert_eq!((VERSION, memory::SIZE), (1, 8_396_800));
    let one = |change| Batch(vec![change]);
    let id = [10, 255, 0, 2].into();

    pinned(one(Change::Edge(edge(1))), "01 00 07 000a000001 01 00c6336401 9423 01 01 000aff0002");
    let locators = [(6081, Delivery::Geneve), (0, Delivery::Esp)];
    let locators = locators.map(|(port, deliver)| Locator { address: V6, port, deliver }).to_vec();
    pinned(
        one(Change::Edge(Edge { locators, gateways: vec![], ..edge(1) })),
        "01 00 07 000a000001 02 0120010db8000000000000000000000001 c12f 00 0120010db8000000000000000000000001 00 02 00",
    );
    let links = vec![Link { to: [10, 255, 0, 3].into(), cost: 300 }];
    pinned(
        one(Change::Gateway(Gateway { id, region: Some(2), addresses: vec![[203, 0, 113, 2].into()], links })),
        "01 01 000aff0002 0102 01 00cb007102 01 000aff0003 ac02",
    );
    pinned(one(Change::Remove(Key::Edge(edge(1).key))), "01 02 00 07 000a000001");
    pinned(one(Change::Remove(Key::Gateway(id))), "01 02 01 000aff0002");
    pinned(Batch(vec![Change::CaughtUp, Change::Sweep]), "02 03 04");
    pinned(Event::Refused { key: Key::Gateway(id), reason: "no".into() }, "00 01 000aff0002 02 6e6f");

    // These stop compiling when a kind is added, which needs a new version too.
    let _ = |(Change::Edge(_) | Change::Gateway(_) | Change::Remove(_) | Change::CaughtUp | Change::Sweep)| ();
    let _ = |Event::Refused { .. }| ();
}

#[test]
fn the_largest_valid_changes_fit() {
    let locators = vec![Locator { address: V6, port: u16::MAX, deliver: Delivery::Geneve }; MAX_LOCATORS];
    let edge = Edge { locators, gateways: vec![V6; MAX_EDGE_GATEWAYS], ..edge(1) };
    let links = vec![Link { to: V6, cost: u32::MAX }; MAX_GATEWAYS];
    let gateway = Gateway { id: V6, region: Some(u32::MAX), addresses: vec![V6; MAX_LOCATORS], links };
    let batch = Batch(vec![Change::Edge(edge), Change::Gateway(gateway)]);
    assert_eq!(decode::<Batch>(&encode(&batch).unwrap()).unwrap(), batch);
}

#[test]
fn what_only_looks_like_a_batch_is_corrupt() {
    let huge_count = "ffffffffffffffff7f03";
    let left_over = "010303";
    let vni_of_25_bits = "01020080808008000a000001";
    let loopback_locator = "010007000a00000101007f000001000200";
    for octets in [huge_count, left_over, vni_of_25_bits, loopback_locator] {
        assert!(matches!(decode::<Batch>(&hex::decode(octets).unwrap()), Err(Error::Corrupt(_))), "{octets}");
    }
}
