//! The SHA-extension kernel against the `hmac` and `sha2` crates.
//!
//! These tests fail on a CPU that cannot run the kernel, so that nobody takes it for tested. Setting
//! `STITCH_TEST_WITHOUT_SHA=1` says that this is known: they then check only that the kernel declines.

use hmac::{Hmac, Mac as _};
use proptest::collection::vec;
use proptest::prelude::*;
use sha2::Sha256;
use stitch_fwd::datapath::BURST;
use stitch_fwd::mac::Mac;
use stitch_fwd::mac::kernel::{self, Prepared, Suffix};

fn can_run() -> bool {
    if is_x86_feature_detected!("sha") {
        return true;
    }
    assert!(
        std::env::var_os("STITCH_TEST_WITHOUT_SHA").is_some_and(|value| value == "1"),
        "this CPU lacks the SHA extensions, so the MAC kernel cannot be tested (set STITCH_TEST_WITHOUT_SHA=1 to go on)"
    );
    assert!(Prepared::new(b"key", &[]).is_none());
    false
}

#[derive(Clone, Debug)]
struct Job {
    key: Vec<u8>,
    prefix: Vec<u8>,
    /// Where the prefix is cut in two, as the HMAC sub-TLV cuts a header.
    cut: usize,
    len: u16,
    esp: [u8; 8],
}

fn check(jobs: &[Job]) {
    let prepare = |job: &Job| {
        let (before, after) = job.prefix.split_at(job.cut % (job.prefix.len() + 1));
        Prepared::new(&job.key, &[before, after]).unwrap()
    };
    let prepared: Vec<_> = jobs.iter().map(prepare).collect();
    let lanes: Vec<_> =
        prepared.iter().zip(jobs).map(|(prepared, job)| (prepared, Suffix::new(job.len, job.esp))).collect();
    let mut macs = vec![Mac::default(); jobs.len()];
    kernel::run(&lanes, &mut macs);

    for (job, mac) in jobs.iter().zip(macs) {
        let message = [&job.prefix[..], &job.len.to_be_bytes(), &job.esp].concat();
        let expected = Hmac::<Sha256>::new_from_slice(&job.key).unwrap().chain_update(message).finalize().into_bytes();
        let mut octets = [0; 16];
        mac.write(&mut octets);
        assert_eq!(octets, expected[..16], "{job:?}");
    }
}

#[test]
fn every_key_length_and_every_prefix_length() {
    if !can_run() {
        return;
    }
    let mut rng = fastrand::Rng::with_seed(180);
    let mut job = |key: usize, prefix: usize| Job {
        key: (0..key).map(|_| rng.u8(..)).collect(),
        prefix: (0..prefix).map(|_| rng.u8(..)).collect(),
        cut: rng.usize(..),
        len: rng.u16(..),
        esp: rng.u64(..).to_le_bytes(),
    };
    // Three jobs take both the paired path and the single one.
    (0..=130).for_each(|key| check(&[job(key, 24), job(key, 28), job(key, 60)]));
    (0..=260).for_each(|prefix| check(&[job(32, prefix), job(16, prefix), job(128, prefix)]));
}

fn job() -> impl Strategy<Value = Job> {
    (vec(any::<u8>(), 16..=128), vec(any::<u8>(), 0..=260), any::<(usize, u16, [u8; 8])>())
        .prop_map(|(key, prefix, (cut, len, esp))| Job { key, prefix, cut, len, esp })
}

proptest! {
    #![proptest_config(crate::seeded(100))]

    #[test]
    fn bursts_of_any_size_with_unlike_lanes(jobs in vec(job(), 0..=BURST)) {
        if can_run() {
            check(&jobs);
        }
    }
}
