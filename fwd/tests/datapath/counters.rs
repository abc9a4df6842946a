//! Each frame is counted once, on the right port and for the right tenant.

use stitch_fwd::drop::DropReason::{self, *};
use stitch_fwd::stats::Traffic;

use crate::network::*;
use crate::packet::*;
use crate::rig::Rig;
use crate::underlay::route;

fn total<'a>(frames: impl IntoIterator<Item = &'a Vec<u8>>) -> [u64; 2] {
    frames.into_iter().fold([0, 0], |[packets, octets], frame| [packets + 1, octets + frame.len() as u64])
}

/// A tenant's forwarded and dropped traffic.
pub fn of_tenant(rig: &Rig, vni: u32) -> [[u64; 2]; 2] {
    let stats = &rig.writer.tables().tenants[&vni.try_into().unwrap()].stats;
    [stats.sum(|share| &share.forwarded), stats.sum(|share| &share.dropped)]
}

#[test]
fn every_frame_is_forwarded_passed_to_the_host_or_dropped() {
    let mut rig = Rig::attached(config(""), |port| port.has_twin = true);
    let received = [
        OSLO.to(LIMA.id),
        CORK.to(GRAZ.id),
        OSLO.to(BEHIND_FAR),
        OSLO.to(LIMA.id).but(|packet| packet.destination = ip("192.0.2.99")),
        OSLO.to(LIMA.id),
        OSLO.to(RIGA.id),
        OSLO.to(KOBE.id).ip_len(1600),
        OSLO.to(LIMA.id).signed(Auth::header(0, 4)),
        RIGA.to(LIMA.id),
    ]
    .map(|packet| packet.frame());
    let sent: Vec<_> = rig.burst(&received).into_iter().map(|(_, frame)| frame).collect();

    let [wan, core] = [WAN, CORE].map(|port| &rig.stats[0].ports[port]);
    assert_eq!([wan.received.get(), core.received.get()], [total(&received), [0, 0]]);
    assert_eq!([wan.forwarded.get(), core.forwarded.get()], [total(&sent[..2]), total([&sent[2]])]);
    assert_eq!(wan.to_host.get(), total([&received[3]]));
    let mut dropped = vec![[0, 0]; DropReason::ALL.len()];
    for (reason, frame) in [Replayed, UnknownEndpoint, TooBig, AuthFailed, UnknownSource].iter().zip(&received[4..]) {
        dropped[*reason as usize] = total([frame]);
    }
    assert_eq!(wan.dropped.iter().map(Traffic::get).collect::<Vec<_>>(), dropped);

    // Nobody can run up a tenant's counters without its key.
    assert_eq!(of_tenant(&rig, RED), [total([&sent[0], &sent[2]]), total(&received[4..7])]);
    assert_eq!(of_tenant(&rig, BLUE), [total([&sent[1]]), [0, 0]]);
}

#[test]
fn a_frame_that_waits_for_a_neighbour_is_not_counted_yet() {
    let mut rig = Rig::new();
    rig.mirror(route("198.51.100.0/24", Some(&[(SPARE, "100.64.0.1")])));
    rig.fate(OSLO.to(LIMA.id));
    assert_eq!((rig.stats[0].ports[WAN].received.get(), of_tenant(&rig, RED)), ([0, 0], [[0, 0]; 2]));
}

#[test]
fn a_tenants_counters_add_up_over_workers_and_reloads() {
    let mut rig = Rig::new();
    let first = rig.forwards(OSLO.to(LIMA.id)).frame;
    rig.reload(|config| tenant(config, RED).rate_limit = limit(1000, 1000));
    rig.worker = 1;
    let second = rig.forwards(OSLO.to(BERN.id)).frame;
    assert_eq!(of_tenant(&rig, RED)[0], total([&first, &second]));

    // The VNI has passed to another customer.
    rig.reload(|config| tenant(config, RED).name = "green".into());
    let third = rig.forwards(OSLO.to(BERN.id).number(2)).frame;
    assert_eq!(of_tenant(&rig, RED)[0], total([&third]));
}
