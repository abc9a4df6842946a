//! The queue and the decoder against a model, and against memory that holds anything.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::{edge, empty, peer, queue, route};
use crate::ring::channel::{decode, encode};
use crate::ring::queue::{Consumer, Producer};
use crate::state::{Batch, Change, Event};

/// Mostly near zero on either side, where a word passes for an index or a length.
fn word() -> impl Strategy<Value = u64> {
    prop_oneof![6 => 0..20_u64, 2 => u64::MAX - 20.., 1 => 0..200_u64, 1 => any::<u64>()]
}

fn mixed() -> Batch {
    Batch(vec![Change::Edge(edge(1)), Change::Peer(peer().into()), Change::Route(route())])
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1024, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn it_is_a_bounded_fifo(start in word(), steps in vec(proptest::option::of(vec(any::<u8>(), 0..130)), 0..60)) {
        let (words, mut producer, mut consumer) = empty(16, start, AtomicU64::new);
        let (queue, mut model, mut copy) = (queue(&words), VecDeque::new(), Vec::new());
        let size = |message: &Vec<u8>| 8 + message.len().next_multiple_of(8);
        for step in steps {
            if let Some(message) = step {
                let fits = model.iter().map(size).sum::<usize>() + size(&message) <= 128;
                prop_assert_eq!(producer.push(&queue, &message), Ok(fits));
                model.extend(fits.then_some(message));
            } else {
                let popped = consumer.pop(&queue, &mut copy, 128).unwrap();
                prop_assert_eq!(popped.then(|| copy.clone()), model.pop_front());
            }
            let depth = model.iter().map(size).sum();
            prop_assert_eq!((producer.depth(&queue), consumer.depth(&queue)), (depth, depth));
        }
    }

    #[test]
    fn random_memory_yields_little_and_then_ends(start in word(), words in vec(word(), 20)) {
        let words: Vec<_> = words.into_iter().map(AtomicU64::new).collect();
        let (queue, mut consumer, mut copy) = (queue(&words), Consumer { read: start }, Vec::new());
        let mut messages = 0;
        while consumer.pop(&queue, &mut copy, 40) == Ok(true) {
            messages += 1;
            prop_assert!(messages <= 16 && copy.len() <= 40 && consumer.depth(&queue) <= 128);
        }
    }

    #[test]
    fn random_memory_lets_a_writer_fill_the_ring_once_at_most(start in word(), words in vec(word(), 20)) {
        let words: Vec<_> = words.into_iter().map(AtomicU64::new).collect();
        let (queue, mut producer) = (queue(&words), Producer { written: start });
        let pushed = (0..100).take_while(|_| producer.push(&queue, b"a word") == Ok(true)).count();
        prop_assert!(pushed <= 8);
    }

    #[test]
    fn a_damaged_batch_is_refused_or_valid(changes in vec((any::<Index>(), any::<u8>()), 1..4)) {
        let mut octets = encode(&mixed()).unwrap();
        for (index, octet) in changes {
            *index.get_mut(&mut octets) = octet;
        }
        if let Ok(Batch(changes)) = decode(&octets) {
            prop_assert!(changes.iter().all(|change| change.validate().is_ok()));
        }
    }

    #[test]
    fn a_message_that_is_cut_is_refused(cut: Index) {
        let octets = encode(&mixed()).unwrap();
        prop_assert!(decode::<Batch>(&octets[..cut.index(octets.len())]).is_err());
    }

    #[test]
    fn random_octets_decode_to_no_more_than_they_hold(octets in vec(prop_oneof![0..7_u8, any::<u8>()], 0..12)) {
        if let Ok(Batch(changes)) = decode(&octets) {
            prop_assert!(changes.len() < octets.len());
        }
        if let Ok(Event::Refused { reason, .. }) = decode(&octets) {
            prop_assert!(reason.len() < octets.len());
        }
    }
}
