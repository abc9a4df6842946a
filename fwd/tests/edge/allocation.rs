//! No SA allocates for a packet. The algorithms are partly in C, so this counts calls of `malloc` itself.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::c_void;
use std::hint::black_box;

use stitch_fwd::esp::{Inbound, Outbound};
use stitch_shared::auth::Hash;
use stitch_shared::ipsec::{Algorithm, Suite};

const LENGTHS: [usize; 2] = [64, 1400];

thread_local! {
    static CALLS: Cell<u64> = const { Cell::new(0) };
}

unsafe extern "C" {
    safe fn __libc_malloc(size: usize) -> *mut c_void;
}

#[unsafe(no_mangle)]
extern "C" fn malloc(size: usize) -> *mut c_void {
    CALLS.set(CALLS.get() + 1);
    __libc_malloc(size)
}

fn allocations(work: impl FnOnce()) -> u64 {
    let before = CALLS.get();
    work();
    CALLS.get() - before
}

/// Room for a payload of `len`, and for what `sa` adds to it.
fn packet(sa: &Outbound, len: usize) -> Vec<u8> {
    vec![0; usize::from(sa.sizes.head) + len + sa.sizes.tail(len)]
}

#[test]
fn those_of_a_c_library_are_counted() {
    assert!(allocations(|| _ = black_box(aws_lc_rs::digest::Context::new(&aws_lc_rs::digest::SHA256))) > 0);
}

#[test]
fn no_algorithm_makes_one_to_encrypt_or_decrypt() {
    for algorithm in Algorithm::all() {
        let (suite, key) = (Suite { algorithm, esn: true }, vec![7; algorithm.key_octets()]);
        let (out, back) =
            (Outbound::new(256, suite, &key, Default::default()), Inbound::new(256, suite, &key, 64, None));
        for len in LENGTHS {
            let mut packet = packet(&out, len);
            let there_and_back = || {
                out.seal(&mut packet, len, 4).unwrap();
                back.open(&mut packet).unwrap();
            };
            assert_eq!(allocations(there_and_back), 0, "{algorithm}, {len} octets");
        }
    }
}

#[test]
fn nor_does_any_hash_of_ah_and_esp_null() {
    for hash in [Hash::Sha256, Hash::Sha384, Hash::Sha512] {
        let key = vec![7; hash.octets()];
        let (out, back) = (Outbound::null(256, hash, &key, true), Inbound::null(256, hash, &key, true, 64, None));
        let mut packet = packet(&out, LENGTHS[0]);
        let there_and_back = || {
            out.seal(&mut packet, LENGTHS[0], 17).unwrap();
            let (covered, icv) = packet.split_at(packet.len() - back.icv_len());
            back.check(1, &[covered], icv).unwrap();
            out.sign(&mut packet, 8).unwrap();
        };
        assert_eq!(allocations(there_and_back), 0, "{hash:?}");
    }
}
