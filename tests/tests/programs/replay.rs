//! `stitch-fwd replay`.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use stitch_tests::bgp::Peer;
use stitch_tests::daemon::{complaint, program, stdout};
use stitch_tests::delivered::Delivered;
use stitch_tests::packet::{Auth, Packet};
use stitch_tests::{ip, pcap, wait_until};

use crate::node::{CONFIG, Edit, NEIGHBORS, Node, assert_says, packet_to};

/// A hundred good packets, then a copy of one and a forgery.
fn frames() -> Vec<Vec<u8>> {
    let good = packet_to("10.0.0.2");
    let forged = Packet { auth: Auth::Packet(vec![0x66; 16], 8), ..good.numbered(101) };
    (1..=100).chain([7]).map(|number| good.numbered(number).frame()).chain([forged.frame()]).collect()
}

/// A node with those in `in.pcap`.
fn node() -> Node {
    let node = Node::new(&CONFIG.and(NEIGHBORS));
    pcap::write(&node.path("in.pcap"), frames());
    node
}

#[track_caller]
fn assert_played(report: &Value, passes: u64) {
    let dropped = json!({ "auth_failed": passes, "replayed": passes });
    assert_eq!([&report["received"], &report["forwarded"]], [102 * passes, 100 * passes]);
    assert_eq!(report["dropped"], dropped);
}

#[test]
fn what_is_forwarded_is_written_with_its_time() {
    let node = node();
    assert_played(&node.replay("in.pcap --out out.pcap"), 1);
    let sent = pcap::read(&node.path("out.pcap"));
    let sent = sent.iter().map(|(time, frame)| (*time, Delivered::parse(frame).unwrap().esp));
    let expected = (0..100).map(|n| (Duration::from_micros(n.into()), packet_to("10.0.0.2").numbered(n + 1).esp()));
    assert_eq!(Vec::from_iter(sent), Vec::from_iter(expected));

    let text = stdout(node.run("replay in.pcap"));
    assert_says(&text, &["wan", "acme", "auth_failed", "the MAC is missing", "100 of 102 forwarded"]);
}

#[derive(Clone, Copy, Debug)]
struct Format {
    pcapng: bool,
    big_endian: bool,
    nanoseconds: bool,
    link: u16,
}

impl Format {
    const ETHERNET: u16 = 1;
    const COOKED: u16 = 113;
    const COOKED_2: u16 = 276;

    fn words(self, words: &[u32]) -> Vec<u8> {
        words.iter().flat_map(|word| if self.big_endian { word.to_be_bytes() } else { word.to_le_bytes() }).collect()
    }

    /// The word that two half-words make in the file.
    fn halves(self, first: u16, second: u16) -> u32 {
        let (high, low) = if self.big_endian { (first, second) } else { (second, first) };
        u32::from(high) << 16 | u32::from(low)
    }

    fn block(self, kind: u32, fields: &[u32], data: &[u8]) -> Vec<u8> {
        let mut body = [&self.words(fields), data].concat();
        body.resize(body.len().next_multiple_of(4), 0);
        let len = body.len() as u32 + 12;
        [self.words(&[kind, len]), body, self.words(&[len])].concat()
    }

    /// A file whose frames are a millisecond apart.
    fn file(self, frames: &[Vec<u8>]) -> Vec<u8> {
        let mut file = if self.pcapng {
            let resolution = [if self.nanoseconds { 9 } else { 6 }, 0, 0, 0, 0, 0, 0, 0];
            let section = self.block(0x0a0d_0d0a, &[0x1a2b_3c4d, self.halves(1, 0), !0, !0], &[]);
            [section, self.block(1, &[self.halves(self.link, 0), 0, self.halves(9, 1)], &resolution)].concat()
        } else {
            let magic = if self.nanoseconds { 0xa1b2_3c4d } else { 0xa1b2_c3d4 };
            self.words(&[magic, self.halves(2, 4), 0, 0, 0xffff, self.link.into()])
        };
        for (index, frame) in (0..).zip(frames) {
            let (source, ethertype, ip) = (&frame[6..12], &frame[12..14], &frame[14..]);
            let data = match self.link {
                Self::COOKED => [&[0, 0, 0, 1, 0, 6], source, &[0, 0], ethertype, ip].concat(),
                Self::COOKED_2 => [ethertype, &[0, 0, 0, 0, 0, 2, 0, 1, 0, 6], source, &[0, 0], ip].concat(),
                _ => frame.clone(),
            };
            let fields =
                [0, 0, index * if self.nanoseconds { 1_000_000 } else { 1000 }, data.len() as u32, data.len() as u32];
            file.extend(if self.pcapng {
                self.block(6, &fields, &data)
            } else {
                [self.words(&fields[1..]), data].concat()
            });
        }
        file
    }
}

#[test]
fn every_capture_format_gives_the_same_packets_at_the_same_times() {
    let (node, mut results) = (node(), Vec::new());
    for bits in 0..8 {
        for link in [Format::ETHERNET, Format::COOKED, Format::COOKED_2] {
            let format = Format { pcapng: bits & 1 > 0, big_endian: bits & 2 > 0, nanoseconds: bits & 4 > 0, link };
            fs::write(node.path("in"), format.file(&frames())).unwrap();
            assert_played(&node.replay("in --out out.pcap"), 1);
            results.push(pcap::read(&node.path("out.pcap")));
            assert!(results.first() == results.last(), "{format:?}");
        }
    }
    assert_eq!(results[0][99].0, Duration::from_millis(99));
}

#[test]
fn a_cut_capture_is_played_up_to_the_cut() {
    let node = node();
    for pcapng in [false, true] {
        let file =
            Format { pcapng, big_endian: false, nanoseconds: false, link: Format::ETHERNET }.file(&frames()[..50]);
        fs::write(node.path("cut"), &file[..file.len() - 30]).unwrap();
        let output = node.run("replay cut --json");
        assert_says(&String::from_utf8_lossy(&output.stderr), &["WARN", "cut"]);
        let report: Value = serde_json::from_str(&stdout(output)).unwrap();
        assert_eq!((&report["forwarded"], report["warnings"].as_array().unwrap().len()), (&json!(49), 1));
    }
}

#[test]
fn bad_files_are_named_and_no_input_is_overwritten() {
    let node = node();
    fs::write(node.path("empty"), "").unwrap();
    let cases = [
        ("nonesuch", "nonesuch"),
        ("empty", "empty"),
        ("node.toml", "pcap"),
        ("in.pcap --out in.pcap", "choose another name"),
        ("in.pcap --drops node.toml", "choose another name"),
        ("in.pcap --out both --drops both", "choose another name"),
        ("in.pcap --out no/such/out.pcap", "no/such/out.pcap"),
        ("in.pcap --out /dev/full", "/dev/full"),
        ("- --loop 2", "pipe"),
    ];
    for (arguments, part) in cases {
        let input = File::open(node.path("in.pcap")).unwrap();
        assert_says(&complaint(node.command(&format!("replay {arguments}")).stdin(input).output().unwrap()), &[part]);
    }
    assert_played(&node.replay("in.pcap"), 1);
}

#[test]
fn a_pipe_is_read_as_it_comes() {
    let node = node();
    let mut replay = node.command("replay - --json").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut pipe = replay.stdin.take().unwrap();
    fs::read(node.path("in.pcap")).unwrap().chunks(7).for_each(|chunk| pipe.write_all(chunk).unwrap());
    drop(pipe);
    assert_played(&serde_json::from_str(&stdout(replay.wait_with_output().unwrap())).unwrap(), 1);
}

#[test]
fn rate_limits_follow_the_captures_clock() {
    let config =
        CONFIG.and(NEIGHBORS).after(r#""198.51.100.1""#, "rate-limit = { rate = '1 Mbit/s', burst = '10 kB' }");
    let (node, packet) = (Node::new(&config), packet_to("10.0.0.2").with_ip_len(1000));
    // The burst is 10 packets, and the rate one every 8 ms.
    for (gap, forwarded) in [(0, 10), (1, 10 + 199 / 8), (8, 200), (3_600_000, 200)] {
        let frames = (0..200).map(|n| (Duration::from_millis(gap) * n, packet.numbered(n + 1).frame()));
        pcap::write_timed(&node.path("in.pcap"), frames);
        assert_eq!(node.replay("in.pcap")["forwarded"], forwarded, "{gap} ms apart");
    }
}

#[test]
fn each_loop_has_fresh_replay_windows() {
    let node = node();
    let report = node.replay("in.pcap --loop 3 --out out.pcap");
    assert_played(&report, 3);
    assert_eq!((&report["passes"], pcap::read(&node.path("out.pcap")).len()), (&json!(3), 300));
}

#[test]
fn an_endless_loop_prints_its_counts_and_reports_when_interrupted() {
    let node = node();
    let mut replay = node.command("replay in.pcap --json --stats-period 0.05 --loop");
    let mut replay = replay.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(replay.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert_says(
        &lines.by_ref().filter(|line| line.contains("Mpps")).nth(2).unwrap(),
        &["received", "forwarded", "dropped"],
    );
    kill_process(Pid::from_child(&replay), Signal::INT).unwrap();
    let report: Value = serde_json::from_str(&stdout(replay.wait_with_output().unwrap())).unwrap();
    assert!(report["forwarded"].as_u64().unwrap() > 0);
}

#[test]
fn a_long_replay_has_a_progress_bar_on_a_terminal() {
    let node = node();
    let line = format!("exec '{}' replay -c node.toml in.pcap --loop 100000000", program("stitch-fwd").display());
    let mut script = Command::new("timeout");
    script.args(["90", "script", "--quiet", "--return", "--command", &line, "/dev/null"]).env("TERM", "xterm");
    let mut script = script.current_dir(node.path("")).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut screen, mut output) = (Vec::new(), BufReader::new(script.stdout.take().unwrap()));
    while !screen.ends_with(b" left") {
        assert!(output.read_until(b't', &mut screen).unwrap() > 0, "no bar in {}", String::from_utf8_lossy(&screen));
    }
    script.stdin.as_ref().unwrap().write_all(b"\x03").unwrap();
    output.read_to_end(&mut screen).unwrap();
    assert!(script.wait().unwrap().success());
    assert_says(&String::from_utf8_lossy(&screen), &["forwarded in"]);
}

#[test]
fn dropped_packets_are_written_whole_with_the_reason_as_a_comment() {
    let node = node();
    node.replay("in.pcap --drops drops.pcapng");
    let (file, mut at, mut drops) = (fs::read(node.path("drops.pcapng")).unwrap(), 0, Vec::new());
    let word = |at: usize| u32::from_le_bytes(file[at..at + 4].try_into().unwrap()) as usize;
    while at < file.len() {
        if word(at) == 6 {
            let option = at + 28 + word(at + 20).next_multiple_of(4);
            assert_eq!(word(option) & 0xffff, 1, "the option is a comment");
            drops.push((&file[at + 28..][..word(at + 20)], &file[option + 4..][..word(option) >> 16]));
        }
        at += word(at + 4);
    }
    let frames = frames();
    assert_eq!(drops, [(&frames[100][..], &b"replayed"[..]), (&frames[101][..], &b"auth_failed"[..])]);
    assert_eq!(node.replay("drops.pcapng")["received"], 2);
}

#[test]
fn eal_arguments_reach_eal_and_keep_out_of_the_json() {
    let node = node();
    let output = node.run("replay in.pcap --json -- --no-huge -m 256 --log-level lib.eal:debug");
    assert_says(&String::from_utf8_lossy(&output.stderr), &["EAL: "]);
    assert_played(&serde_json::from_str(&stdout(output)).unwrap(), 1);
    assert_says(&complaint(node.run("replay in.pcap -- --nonesuch")), &["cannot start EAL", "--nonesuch"]);
}

#[test]
fn neighbors_can_be_assumed() {
    let node = node();
    node.configure(CONFIG);
    let output = node.run("replay in.pcap");
    assert_says(&String::from_utf8_lossy(&output.stderr), &["--assume-neighbors"]);
    assert_says(&stdout(output), &["no_neighbor", "0 of 102 forwarded"]);
    assert_played(&node.replay("in.pcap --assume-neighbors"), 1);
}

#[test]
fn state_can_come_from_a_running_agent() {
    let node = node();
    pcap::write(&node.path("in.pcap"), [packet_to("10.0.0.5").frame()]);
    assert_says(&complaint(node.run("replay in.pcap --from-agent")), &["is stitch-bgp running"]);

    let agent = node.agent();
    let mut peer = Peer::connect(ip("127.0.0.2"), agent.address("listen"));
    peer.announce(7, ip("10.0.0.5"), "203.0.113.5:0".parse().unwrap());
    wait_until("the edge", || agent.show("status")["edges"] == 1);
    assert_eq!(node.replay("in.pcap --from-agent")["forwarded"], 1);
    assert_eq!(node.replay("in.pcap")["dropped"], json!({ "unknown_endpoint": 1 }));

    stdout(node.run("generate --from-agent --packets 600 --out in.pcap"));
    assert_eq!(node.replay("in.pcap --from-agent")["forwarded"], 600);
    assert!(node.replay("in.pcap")["forwarded"].as_u64().unwrap() < 600);
}
