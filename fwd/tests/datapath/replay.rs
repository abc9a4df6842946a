//! Replay windows: what they refuse, how many a sender may have, and when they are freed.

use stitch_fwd::datapath::Fate;
use stitch_fwd::drop::DropReason::*;
use stitch_shared::state::Delivery;

use crate::network::*;
use crate::packet::*;
use crate::rig::{Rig, no_replay_check};

const HOUR: u64 = 3600;

fn passed<const N: usize>(rig: &mut Rig, packet: &Packet, sequences: [u32; N]) -> [bool; N] {
    sequences.map(|sequence| rig.passes(packet.number(sequence)))
}

#[test]
fn in_every_mode_duplicates_drop_and_late_packets_and_a_wrap_pass() {
    for site in [OSLO, PUNE, WEST] {
        let (mut rig, packet) = (Rig::new(), site.to(LIMA.id));
        let sequences = [u32::MAX - 1, 2, u32::MAX, 0, 1, u32::MAX - 5];
        assert_eq!(passed(&mut rig, &packet, sequences), [true; 6]);
        sequences.into_iter().for_each(|sequence| rig.drops(packet.number(sequence), Replayed));
    }
}

#[test]
fn a_duplicate_in_the_same_burst_or_on_another_worker_drops() {
    let (mut rig, frame) = (Rig::new(), PUNE.to(LIMA.id).frame());
    let fates = rig.burst(&[frame.clone(), frame.clone()]);
    assert!(fates[0].1 != frame && fates[1].0 == Fate::Drop(Replayed));
    rig.worker = 1;
    rig.drops(frame, Replayed);
}

#[test]
fn in_packet_mode_what_is_older_than_the_window_drops() {
    for size in [1, 64, 1024, 65_536] {
        let (mut rig, packet) = (Rig::with(|config| config.forwarder.replay_window = size), PUNE.to(LIMA.id));
        assert_eq!(passed(&mut rig, &packet, [100_000, 100_000 - size, 100_001 - size]), [true, false, size > 1]);
    }
}

#[test]
fn in_other_modes_a_forged_jump_does_not_silence_the_flow() {
    for site in [OSLO, WEST] {
        let passed = passed(&mut Rig::new(), &site.to(LIMA.id), [1, 1 << 30, 2, 3, 2]);
        assert_eq!(passed, [true, true, true, true, false]);
    }
}

#[test]
fn only_an_authentic_packet_makes_or_moves_a_window() {
    let (mut rig, packet) = (Rig::new(), PUNE.to(LIMA.id));
    let forged = packet.signed(Auth::packet(0, 8));
    rig.drops(forged.number(9000), AuthFailed);
    assert_eq!(rig.sweep_after(0), 0);
    rig.forwards(&packet);
    rig.drops(forged.number(9000), AuthFailed);
    rig.drops(forged.number(2), AuthFailed);
    rig.forwards(packet.number(2));
}

#[test]
fn each_sender_tenant_endpoint_originator_and_spi_has_its_own_window() {
    let (mut rig, packet) = (Rig::new(), EAST.to(OSLO.id));
    let others = [WEST.to(OSLO.id), LIMA.to(OSLO.id), Site { vni: BLUE, ..EAST }.to(OSLO.id), EAST.to(LIMA.id)];
    let variants = [packet.spi(5), packet.with(originator(BEHIND_EAST)), packet.with(originator(BEHIND_FAR)), packet];
    for packet in others.iter().chain(&variants) {
        rig.forwards(packet);
        rig.drops(packet, Replayed);
    }
    assert_eq!(rig.sweep_after(0), 8);
}

#[test]
fn a_new_port_address_or_header_does_not_make_an_old_packet_new() {
    let (mut rig, second) = (Rig::new(), "198.51.100.99");
    rig.learn([RIGA.advertised_with(&[RIGA.address, second].map(|address| locator(address, 0, Delivery::Esp)), &[])]);
    let packet = RIGA.to(LIMA.id);
    rig.forwards(&packet);
    rig.drops(packet.but(|packet| packet.source_port += 1), Replayed);
    rig.drops(packet.but(|packet| packet.source = ip(second)), Replayed);
    rig.drops(packet.ttl(3).with(originator(RIGA.id)), Replayed);
    rig.drops(packet.with(include("10", VISITED)), Replayed);
    rig.drops(RIGA.to(LIMA.address), Replayed);
}

#[test]
fn a_window_outlives_reloads_new_keys_and_a_withdrawal() {
    let (mut rig, packet) = (Rig::new(), PUNE.to(RIGA.id));
    rig.learn([RIGA.advertised()]);
    rig.forwards(&packet);
    rig.reload(|config| config.ports[WAN].mtu = 1400);
    rig.reload(|config| config.forwarder.replay_windows_per_edge = 5);
    rig.reload(|config| edge(config, PUNE).auth = Some(PUNE.auth.accepting(Some(1))));
    rig.learn([RIGA.withdrawn()]);
    rig.learn([RIGA.advertised()]);
    rig.drops(packet, Replayed);
}

#[test]
fn a_new_window_size_starts_afresh_and_zero_turns_the_check_off() {
    let (mut rig, packet) = (Rig::new(), PUNE.to(LIMA.id));
    assert_eq!(passed(&mut rig, &packet, [1, 1]), [true, false]);
    rig.reload(|config| config.forwarder.replay_window = 64);
    assert_eq!(passed(&mut rig, &packet, [1, 1]), [true, false]);
    rig.reload(no_replay_check);
    assert_eq!(passed(&mut rig, &packet, [1, 1]), [true, true]);
    rig.reload(|config| config.forwarder.replay_window = 64);
    assert_eq!(passed(&mut rig, &packet, [1, 1]), [true, false]);
}

/// An edge may have four windows and a gateway six, and `site` has opened `count`.
fn crowded(site: Site, count: u32) -> (Rig, Packet) {
    let mut rig = Rig::with(|config| {
        (config.forwarder.replay_windows_per_edge, config.forwarder.replay_windows_per_gateway) = (4, 6);
    });
    (1..=count).for_each(|spi| _ = rig.forwards(site.to(LIMA.id).spi(spi)));
    (rig, site.to(LIMA.id))
}

#[test]
fn past_its_allowance_a_packet_mode_sender_gets_no_new_sa_and_loses_no_old_one() {
    for (site, allowance) in [(PUNE, 4), (EAST, 6)] {
        let (mut rig, packet) = crowded(site, allowance);
        rig.drops(&packet, WindowLimit);
        rig.drops(packet.spi(1), Replayed);
        rig.forwards(packet.spi(1).number(2));
        rig.forwards(BERN.to(LIMA.id));
    }
}

#[test]
fn past_its_allowance_another_sender_goes_unchecked() {
    let (mut rig, packet) = crowded(OSLO, 4);
    assert_eq!(passed(&mut rig, &packet, [1, 1, 1]), [true; 3]);
    rig.drops(packet.spi(1), Replayed);
    assert_eq!((rig.stats[0].unchecked.get(), rig.sweep_after(0)), (3, 4));
}

#[test]
fn one_tenant_cannot_use_up_a_gateways_windows_for_another() {
    let (mut rig, packet) = crowded(EAST, 6);
    rig.drops(packet, WindowLimit);
    rig.forwards(Site { vni: BLUE, ..EAST }.to(GRAZ.id));
}

#[test]
fn a_window_is_freed_after_two_idle_hours() {
    let (mut rig, packet) = crowded(PUNE, 2);
    assert_eq!([rig.sweep_after(0), rig.sweep_after(HOUR)], [2, 2]);
    rig.forwards(packet.spi(1).number(2));
    assert_eq!([rig.sweep_after(HOUR - 1), rig.sweep_after(1)], [2, 1]);
    rig.drops(packet.spi(1), Replayed);

    // The cached flow must let go of the old window, or workers would no longer share one.
    rig.forwards(packet.spi(2).number(2));
    rig.worker = 1;
    rig.drops(packet.spi(2).number(2), Replayed);
}

#[test]
fn a_crowded_sender_gets_idle_windows_back_after_a_minute() {
    let (mut rig, packet) = crowded(PUNE, 4);
    rig.drops(&packet, WindowLimit);
    assert_eq!([rig.sweep_after(0), rig.sweep_after(59)], [4, 4]);
    rig.forwards(packet.spi(1).number(2));
    // Only until it is down to half its allowance, and never one that is in use.
    assert_eq!([rig.sweep_after(1), rig.sweep_after(600)], [2, 2]);
    rig.drops(packet.spi(1), Replayed);
    rig.forwards(packet);
}
