//! No frame and no decrypted payload makes a stage panic, or lets a client's octets out in the clear.

use etherparse::checksum::Sum16BitWords;
use stitch_fwd::datapath::Fate;
use stitch_fwd::wire::bfd::{Control, State};
use stitch_fwd::wire::fragment;
use stitch_fwd::wire::probe::{Body, Echo, Probe};

use crate::lab::Lab;
use crate::stranger::*;
use crate::world::*;

const ROUNDS: u64 = 12_000;

/// Changes a few octets, mostly of the headers, and mostly mends the checksums of an IPv4 header at `ip` and its UDP.
fn mutate(original: &[u8], ip: usize) -> Vec<u8> {
    let mut octets = original.to_vec();
    for _ in 0..fastrand::usize(1..4) {
        let at = fastrand::usize(..octets.len().min(if fastrand::bool() { 64 } else { 160 }));
        match fastrand::u8(..12) {
            0 => octets.truncate(at + 1),
            1 => octets.insert(at, fastrand::u8(..)),
            2..6 => {
                octets[at] = fastrand::choice([0, 1, 4, 6, 17, 43, 44, 47, 58, 60, 0x46, 0x4f, 0x80, 0xff]).unwrap()
            }
            _ => octets[at] ^= 1 << fastrand::u8(..8),
        }
    }
    if let Some(&first @ 0x45..=0x4f) = octets.get(ip).filter(|_| fastrand::u8(..8) > 0)
        && let Some(header) = octets.get_mut(ip..ip + usize::from(first & 15) * 4)
    {
        header[10..12].fill(0);
        let sum = Sum16BitWords::new().add_slice(header).ones_complement();
        header[10..12].copy_from_slice(&sum.to_ne_bytes());
        if header[9] == 17 {
            octets.iter_mut().skip(ip + 26).take(2).for_each(|octet| *octet = 0);
        }
    }
    octets
}

/// Frames from one site to another, for each thing that an edge looks into or answers.
fn clients(from: u8, to: u8) -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    for (client, own) in [(Client::v4(from, to), "10.1.1.1"), (Client::v6(from, to), "fd00:1::1")] {
        let (mut syn, mut ping, local) = (Vec::new(), Vec::new(), Client { destination: ip(own), ..client });
        let options = [1, 3, 3, 7, 2, 4, 0xff, 0xff];
        client.builder(RED).tcp(179, 2, 3, 4).syn().options_raw(&options).unwrap().write(&mut syn, MARK).unwrap();
        match own.contains(':') {
            true => local.builder(RED).icmpv6_echo_request(1, 2).write(&mut ping, MARK).unwrap(),
            false => local.builder(RED).icmpv4_echo_request(1, 2).write(&mut ping, MARK).unwrap(),
        }
        let extended = client.raw(RED, 60, &[&[44, 0, 1, 4, 0, 0, 0, 0, 6, 0, 0, 1, 0, 0, 0, 1], &syn[34..]].concat());
        let kin = [client, local, Client { ttl: 1, ..client }, Client { size: 1600, may_fragment: true, ..client }];
        frames.extend(kin.map(|client| client.numbered(RED, 1)).into_iter().chain([syn, ping, extended]));
    }
    frames
}

/// Runs a frame of the VPN red or of the WAN, and returns how many frames leave.
fn check(lab: &mut Lab, node: usize, port: usize, frame: Vec<u8>) -> u64 {
    match lab.judge(node, port, frame.clone()) {
        (Fate::Forward { port: out }, sent) => {
            let is_private = sent.windows(MARK.len()).any(|part| part == MARK);
            assert!(usize::from(out) == RED || out == 0 && !is_private, "{frame:02x?} left by port {out}");
            1
        }
        (Fate::Split { port, fits }, whole) => {
            let mut left = 0;
            fragment::split(&whole, fits.into(), None, |piece| left += check(lab, node, port.into(), piece.into()));
            left
        }
        (Fate::Host, kept) => {
            assert!(kept == frame, "the twin of port {port} gets what {frame:02x?} held");
            0
        }
        _ => 0,
    }
}

#[test]
fn frames_from_the_lan() {
    let policy = "[[policy]]\nname = 'web'\nport = 443\nshare = true";
    let mut lab = Lab::new([1, 2].map(|site| Plan { blue: true, ..Plan::site(site) }.with(policy).config()));
    let frames = clients(1, 2);
    let left: u64 = (0..ROUNDS).map(|_| check(&mut lab, 0, RED, mutate(fastrand::choice(&frames).unwrap(), 14))).sum();
    assert!(left > ROUNDS / 4, "only {left} got through every stage");
}

#[test]
fn frames_from_the_wan() {
    let plans = [1, 2].map(|site| Plan { gateways: vec![1], behind_nat: site == 1, ..Plan::site(site) });
    let mut lab = Lab::cold(plans.iter().map(Plan::config).chain([gateway(1, &[], "")]));
    lab.nats.insert(0, Translator::new(stitch_shared::state::Nat::FullCone, ip(&plans[0].public())));
    lab.stream(2 * SECOND);
    let mut captured = lab.captured.clone();
    captured.retain(|(_, packet)| [ip("198.51.100.12"), ip("198.51.100.201")].contains(&packet.to.ip()));
    for _ in 0..ROUNDS {
        let (_, packet) = fastrand::choice(&captured).unwrap();
        let node = if packet.to.ip() == ip("198.51.100.12") { 1 } else { 2 };
        check(&mut lab, node, WAN, mutate(&packet.frame, 14));
    }
    assert_eq!(lab.stream(SECOND), 0);
}

#[test]
fn decrypted_payloads() {
    let (mut lab, _state) = meet(&[TWO]);
    let ends = [ip("10.0.0.2"), ip("10.0.0.1")];
    let mut texts = Vec::new();
    for frame in clients(2, 1) {
        let (ethertype, packet) = (&frame[12..14], &frame[14..]);
        let gre = [&[0x30, 0], ethertype, &[0, 0, 0, 10, 0, 0, 0, 1], packet].concat();
        let vxlan = [&[0xc0, 0, 0x12, 0xb5, 0, 0, 0, 0, 8, 0, 0, 0, 0, 0, 10, 0], &frame[..]].concat();
        let tunnelled = Client::new(ends[0], ends[1]).raw(WAN, 47, &gre)[14..].into();
        texts.extend([
            (packet.into(), if ethertype == [8, 0] { 4 } else { 41 }),
            (gre, 47),
            (vxlan, 17),
            (tunnelled, 4),
        ]);
    }
    let (diagnostic, poll, fin, demand, yours) = Default::default();
    let (state, multiplier, mine, send_every, receive_every) = (State::Down, 3, 1, 1, 1);
    let control = Control { diagnostic, state, poll, fin, demand, multiplier, mine, yours, send_every, receive_every };
    for body in [Body::Control(control), Body::Echo(Echo { asker: 1, number: 1, size: 0, is_answer: false })] {
        texts.extend(vec![(Probe { session: 0, body, serial: None, rank: 0 }.emit(ends, 0).0, 4); 4]);
    }

    let mut left = 0;
    for number in 1..=ROUNDS {
        let (text, next_header) = fastrand::choice(&texts).unwrap();
        left += check(&mut lab, 0, WAN, TWO.seal(number, &mutate(text, 0), *next_header));
        if number % 100 == 0 {
            lab.run(20 * MILLISECOND);
        }
    }
    assert!(left > ROUNDS / 8, "only {left} got through every stage");
    assert!(lab.node(0).prober.readings().len() > 1, "no probe got through");
}
