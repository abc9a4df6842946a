//! The ring's tests, from the queue's memory ordering up to whole channels.

mod channel;
mod encoding;
mod interleavings;
mod properties;

use super::queue::{Consumer, Producer, Queue, Side};
use crate::id::Vni;
use crate::state::{Change, Delivery, Edge, EdgeKey, Locator};

/// A queue over four control words and then its data.
fn queue<W>(words: &[W]) -> Queue<'_, W> {
    let side = |first: usize| Side { index: &words[first], asleep: &words[first + 1] };
    Queue { producer: side(0), consumer: side(2), data: &words[4..] }
}

/// The words and both sides of an empty queue of `size` words, through which `start` words have passed.
fn empty<W>(size: usize, start: u64, word: fn(u64) -> W) -> (Vec<W>, Producer, Consumer) {
    let words = [start, 0, start, 0].into_iter().chain(vec![0; size]).map(word).collect();
    (words, Producer { written: start }, Consumer { read: start })
}

fn edge(number: u32) -> Edge {
    Edge {
        key: EdgeKey { tenant: Vni::from_octets([0, 0, 7]), id: (0x0a00_0000 + number).to_be_bytes().into() },
        locators: vec![Locator { address: [198, 51, 100, 1].into(), port: 4500, deliver: Delivery::EspUdp }],
        gateways: vec![[10, 255, 0, 2].into()],
    }
}

fn edges(numbers: std::ops::Range<u32>) -> Vec<Change> {
    numbers.map(edge).map(Change::Edge).collect()
}
