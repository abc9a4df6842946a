//! The queue under loom, which tries each interleaving and each stale read that the memory model allows. A lost
//! wake-up shows as a deadlock.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use loom::sync::atomic::{AtomicU64, fence};
use loom::sync::{Condvar, Mutex};

use super::{empty, queue};
use crate::ring::queue::{Side, Word};

impl Word for AtomicU64 {
    fn load(&self, order: Ordering) -> u64 {
        self.load(order)
    }

    fn store(&self, value: u64, order: Ordering) {
        self.store(value, order);
    }

    fn swap(&self, value: u64, order: Ordering) -> u64 {
        self.swap(value, order)
    }

    fn fence(order: Ordering) {
        fence(order);
    }
}

/// Stands in for one direction of the socket.
#[derive(Default)]
struct Bell(Mutex<bool>, Condvar);

impl Bell {
    fn ring_if_asked(&self, sleeper: &Side<AtomicU64>) {
        if sleeper.take_wake_request() {
            *self.0.lock().unwrap() = true;
            self.1.notify_one();
        }
    }

    /// The loop of `Sender::send` and `Receiver::recv`.
    fn retry(&self, side: &Side<AtomicU64>, mut attempt: impl FnMut() -> bool) {
        while !attempt() {
            side.request_wake();
            if attempt() {
                return;
            }
            let mut rung = self.0.lock().unwrap();
            while !*rung {
                rung = self.1.wait(rung).unwrap();
            }
            *rung = false;
        }
    }
}

fn transfer(size: usize, start: u64, preemptions: Option<usize>, messages: &'static [&'static [u8]]) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = preemptions;
    model.check(move || {
        let (words, mut producer, mut consumer) = empty(size, start, AtomicU64::new);
        let shared = Arc::new((words, Bell::default(), Bell::default()));
        let theirs = shared.clone();
        let writer = loom::thread::spawn(move || {
            let (words, room, data) = &*theirs;
            let queue = queue(words);
            for message in messages {
                room.retry(&queue.producer, || producer.push(&queue, message).unwrap());
                data.ring_if_asked(&queue.consumer);
            }
        });

        let (words, room, data) = &*shared;
        let (queue, mut copy) = (queue(words), Vec::new());
        for message in messages {
            data.retry(&queue.consumer, || consumer.pop(&queue, &mut copy, 64).unwrap());
            room.ring_if_asked(&queue.producer);
            assert_eq!(copy, *message);
        }
        writer.join().unwrap();
        assert_eq!(consumer.pop(&queue, &mut copy, 64), Ok(false));
    });
}

#[test]
fn a_sleeping_reader_is_woken_and_sees_the_whole_message() {
    transfer(4, 0, None, &[b"two words long"]);
}

#[test]
fn a_writer_waits_on_a_full_ring_and_is_woken() {
    transfer(2, 0, Some(3), &[b"first", b"second"]);
}

#[test]
fn messages_survive_the_wrap_of_the_ring_and_of_its_indexes() {
    transfer(4, u64::MAX - 1, Some(2), &[b"over the end", b"short", b""]);
}
