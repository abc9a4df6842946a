//! A tap without a worker: its queue, its limits, and the filters that look inside a tunnel.

use std::path::Path;

use clap::Parser;
use etherparse::{IpNumber, PacketBuilder};
use stitch_shared::config::Config;

use super::*;
use crate::datapath::Fate;
use crate::devices;
use crate::tables::Writer;

const CONFIG: &str = "[node]\nrole = 'gateway'\nid = '10.255.0.1'\nregion = 1\n\
    [[port]]\nname = 'a'\ndevice = 'a'\naddresses = ['192.0.2.1/24']\n\
    [[port]]\nname = 'b'\ndevice = 'b'\naddresses = ['198.51.100.1/24']";

#[derive(Parser)]
struct Words {
    #[command(flatten)]
    filter: Filter,
}

fn tables() -> Tables {
    let config = Config::parse(CONFIG.as_bytes(), Path::new("gateway.toml")).unwrap();
    Writer::new(&config, devices::detached(&config, false), 1).0.tables().clone()
}

fn filter(words: &str) -> Filter {
    Words::parse_from(["trace"].into_iter().chain(words.split_whitespace())).filter
}

/// TCP in MPLS in GRE, which comes by one port and leaves by the other.
fn record() -> Record {
    let (mut payload, mut frame) = (vec![0, 0, 0x88, 0x47, 0, 1, 1, 64], Vec::new());
    PacketBuilder::ipv4([10, 1, 1, 2], [10, 2, 1, 2], 9).tcp(1024, 443, 1, 1).write(&mut payload, &[]).unwrap();
    let outer = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([192, 0, 2, 9], [192, 0, 2, 1], 9);
    outer.write(&mut frame, IpNumber::GRE, &payload).unwrap();
    let mut record = Record { fate: Fate::Forward { port: 1 }, ..Record::new(0) };
    [&mut record.arrived, &mut record.left].into_iter().for_each(|snap| snap.set(&frame, HEADERS));
    record
}

#[test]
fn filters_tell_a_clients_headers_from_its_tunnels() {
    let (tables, record) = (tables(), record());
    let passes = |words: &&str| filter(words).resolve(&tables).unwrap().passes(&record, &tables);
    let right =
        ["--inner 10.2.0.0/16 --outer 192.0.2.9", "--protocol tcp --l4-port 443", "--protocol mpls", "--port b"];
    let wrong = ["--inner 192.0.2.9", "--outer 10.2.1.2", "--to 10.1.1.2", "--protocol udp,47,esp", "--l4-port 80"];
    assert_eq!(Vec::from_iter(right.into_iter().chain(wrong).filter(passes)), right);
}

#[test]
fn a_clients_own_geneve_names_no_tenant_and_no_edge() {
    let (tables, mut record, mut frame) = (tables(), record(), Vec::new());
    let geneve = hex::decode("04400032000007000163830301020004".to_owned() + "00010a0000020000").unwrap();
    let packet = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([10, 1, 1, 2], [10, 2, 1, 2], 9);
    packet.udp(1024, 6081).write(&mut frame, &geneve).unwrap();
    let passes = |record: &Record| {
        ["--tenant 7", "--edge 10.0.0.2"].map(|words| filter(words).resolve(&tables).unwrap().passes(record, &tables))
    };
    record.client.set(&frame[14..], HEADERS);
    assert_eq!(passes(&record), [false; 2]);
    record.arrived.set(&frame, HEADERS);
    assert_eq!(passes(&record), [true; 2]);

    // Nor does transit whose ESP is made to look like ESP-NULL.
    let (mut other, mut transit) = (geneve, Vec::new());
    (other[6], other[21]) = (8, 3);
    let packet = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([192, 0, 2, 9], [192, 0, 2, 1], 9);
    packet.udp(1024, 6081).write(&mut transit, &[&other, &[1; 8][..], &frame[14 + 20..]].concat()).unwrap();
    record.arrived.set(&transit, HEADERS);
    assert_eq!(passes(&record), [false; 2]);
}

#[test]
fn each_packet_is_shown_or_counted_as_lost() {
    let (tables, taps, record) = (tables(), Arc::<Taps>::default(), record());
    let format = Format::Pcapng { snap: 64, received: true, sent: true };
    for (words, count, shown, lost) in [
        ("", None, 2 * BUFFERS as u64, [7, 7]),
        ("--port b", None, BUFFERS as u64, [0, 7]),
        ("", Some(3), 3, [0, 0]),
        ("--dropped", None, 0, [0, 0]),
    ] {
        let mut output = Output::open(&taps, &Order { filter: filter(words), format, count }, &tables).unwrap();
        let (_, open) = taps.changed_since(0).unwrap();
        (0..BUFFERS + 7).for_each(|_| open[0].offer(&record, &tables));
        while !output.take(&tables).unwrap().is_empty() {}
        assert_eq!((output.shown, [0, 1].map(|port| open[0].lost[port].load(Relaxed))), (shown, lost), "{words}");
        drop(output);
        assert_eq!((taps.version(), open[0].free.len()), (0, 0));
    }
}
