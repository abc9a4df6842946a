//! The codec, through its public interface.

mod cross_check;
mod families;
mod properties;
mod sub_tlvs;
mod vectors;
mod verdicts;

use stitch_bgp::wire::{Dialect, Message};

const TWO_OCTET: Dialect =
    Dialect { four_octet_as: false, external: false, extended: false, nlri: stitch_bgp::wire::NlriForm::Classic };

/// Octets from hex, which may have spaces.
fn octets(text: &str) -> Vec<u8> {
    hex::decode(text.split_whitespace().collect::<String>()).expect("valid hex")
}

/// A message of this type around `body`.
fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

/// An UPDATE around these path attributes.
fn update(attributes: &[u8]) -> Vec<u8> {
    message(2, &[&[0, 0][..], &(attributes.len() as u16).to_be_bytes(), attributes].concat())
}

fn decode_stream(mut stream: &[u8], dialect: Dialect) -> Vec<Message> {
    let mut messages = Vec::new();
    while let Some(len) = Message::frame(stream).expect("a valid header") {
        messages.push(Message::decode(&stream[..len], dialect).expect("a valid message"));
        stream = &stream[len..];
    }
    assert!(stream.is_empty());
    messages
}
