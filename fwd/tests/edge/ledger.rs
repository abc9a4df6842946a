//! Pre-established SAs go on from where they were, however the forwarder ended.

use std::fs;
use std::path::Path;

use stitch_fwd::datapath::Fate;
use stitch_fwd::drop::DropReason::*;
use stitch_fwd::keys::Established;
use tempfile::TempDir;

use crate::lab::Lab;
use crate::stranger::*;
use crate::world::*;

const PASSES: Fate = Fate::Forward { port: RED as u16 };
const IV_OFFSET: u64 = 0x0807_0605_0403_0201;

/// A directory with a ledger in format 1, in which site 2 has been sent so much and has sent so much.
fn pinned(sent: u64, received: u64) -> TempDir {
    let (state, [sent, received]) = (TempDir::new().unwrap(), [sent, received].map(|it| hex::encode(it.to_le_bytes())));
    let content = format!(
        "5374697463682045535020534120636f756e746572730a00 0100000000000000
         0c8d5da96bba4a46a3388aff74cc3499 0102030405060708 {sent}
         c67a6a02db6eabf8da0569470801279d 0000000000000000 {received}"
    );
    fs::write(state.path().join("sa-counters"), hex::decode(content.replace([' ', '\n'], "")).unwrap()).unwrap();
    state
}

fn start(stranger: Stranger, state: &TempDir) -> Lab {
    Lab::cold([config(&[stranger], state.path())])
}

/// Has the edge send its packet `number`, and returns the IV.
fn sends(lab: &mut Lab, stranger: Stranger, number: u64) -> u64 {
    stranger.decrypt(number, &lab.judge(0, RED, Client::v4(1, 2).numbered(RED, 1)).1).0
}

fn refusal(stranger: Stranger, state: &Path) -> String {
    format!("{:#}", Established::on_disk().open(&config(&[stranger], state)).err().unwrap())
}

#[test]
fn a_file_in_format_1_is_understood() {
    let mut lab = start(TWO, &pinned(700, 900));
    assert_eq!(sends(&mut lab, TWO, 701), IV_OFFSET + 701);
    lab.drops(0, WAN, TWO.nth(900), Replayed);
    lab.drops(0, WAN, TWO.nth(899), Replayed);
    assert_eq!(lab.judge(0, WAN, TWO.nth(901)).0, PASSES);
}

#[test]
fn a_stop_loses_no_numbers_and_a_crash_repeats_none() {
    let (mut lab, _state) = meet(&[TWO]);
    let first = sends(&mut lab, TWO, 1);
    lab.node(0).established.close().unwrap();
    lab.restart(0, 0);
    assert_eq!(sends(&mut lab, TWO, 2), first.wrapping_add(1));
    assert_eq!(lab.judge(0, WAN, TWO.nth(40)).0, PASSES);

    lab.restart(0, 0);
    assert_eq!(sends(&mut lab, TWO, 2 + (1 << 22)), first.wrapping_add(1 + (1 << 22)));
    lab.drops(0, WAN, TWO.nth(40), Replayed);
    assert_eq!(lab.judge(0, WAN, TWO.nth(41)).0, PASSES);
}

#[test]
fn a_key_that_leaves_the_config_and_returns_goes_on() {
    let (mut lab, state) = meet(&[TWO]);
    sends(&mut lab, TWO, 1);
    assert_eq!(lab.judge(0, WAN, TWO.nth(1)).0, PASSES);
    lab.node(0).reload(config(&[THREE], state.path()));
    lab.drops(0, WAN, TWO.nth(2), DecryptFailed);
    lab.node(0).reload(config(&[TWO], state.path()));
    sends(&mut lab, TWO, 2);
    lab.drops(0, WAN, TWO.nth(1), Replayed);

    let altered = lab.node(0).established.open(&config(&[Stranger { esn: true, ..TWO }], state.path()));
    assert!(format!("{:#}", altered.err().unwrap()).contains("give it new keys"));
}

#[test]
fn a_lost_file_repeats_no_iv() {
    let [one, two] = [(); 2].map(|()| sends(&mut meet(&[TWO]).0, TWO, 1));
    assert_ne!(one, two);
}

#[test]
fn extended_sequence_numbers_cross_2_to_the_32() {
    let (stranger, lap) = (Stranger { esn: true, ..TWO }, 1 << 32);
    let mut lab = start(stranger, &pinned(lap - 2, lap - 10));
    (lap - 1..lap + 2).for_each(|number| assert_eq!(sends(&mut lab, stranger, number), IV_OFFSET + number));
    for number in [lap - 2, lap + 1, lap - 1, lap] {
        assert_eq!(lab.judge(0, WAN, stranger.nth(number)).0, PASSES);
        lab.drops(0, WAN, stranger.nth(number), Replayed);
    }
    lab.drops(0, WAN, stranger.nth(2), DecryptFailed);
}

#[test]
fn without_them_the_last_number_ends_the_sa() {
    let state = pinned(u64::from(u32::MAX) - 1, 0);
    let mut lab = start(TWO, &state);
    sends(&mut lab, TWO, u32::MAX.into());
    lab.drops(0, RED, Client::v4(1, 2).numbered(RED, 1), SaExhausted);
    lab.restart(0, 0);
    lab.drops(0, RED, Client::v4(1, 2).numbered(RED, 1), SaExhausted);
}

#[test]
fn a_torn_record_is_written_over() {
    let state = pinned(700, 900);
    let path = state.path().join("sa-counters");
    fs::write(&path, [fs::read(&path).unwrap(), vec![0xee; 13]].concat()).unwrap();
    let mut lab = Lab::cold([config(&[TWO, THREE], state.path())]);
    sends(&mut lab, TWO, 701);
    assert_eq!(lab.judge(0, WAN, THREE.nth(1)).0, PASSES);
    lab.restart(0, 0);
    lab.drops(0, WAN, THREE.nth(1), Replayed);
    assert_eq!(fs::read(&path).unwrap().len(), 5 * 32);
}

#[test]
fn a_file_that_is_in_use_damaged_or_newer_is_refused_and_left_alone() {
    let (_lab, state) = meet(&[TWO]);
    assert!(refusal(TWO, state.path()).ends_with("another forwarder is using it"));
    for (at, complaint) in [(0, "it is damaged"), (24, "a later release wrote it, in format 2")] {
        let state = pinned(1, 1);
        let path = state.path().join("sa-counters");
        let mut content = fs::read(&path).unwrap();
        content[at] += 1;
        fs::write(&path, &content).unwrap();
        assert!(refusal(TWO, state.path()).contains(complaint));
        assert_eq!(fs::read(&path).unwrap(), content);
    }
}
