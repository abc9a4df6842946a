//! The world outside the gateway of `scripts/demo`: its BGP peer, the edges that send, and those that receive.

use std::collections::BTreeMap;
use std::error::Error;
use std::path::Path;
use std::{env, io};

use stitch_tests::bgp::{ASN, Peer};
use stitch_tests::delivered::Delivered;
use stitch_tests::packet::{Auth, GENEVE_PORT, Packet};
use stitch_tests::{ip, pcap};

type Outcome = Result<(), Box<dyn Error>>;

fn main() -> Outcome {
    let arguments: Vec<_> = env::args().skip(1).collect();
    match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        ["peer", agent] => peer(Peer::connect(ip("127.0.0.2"), agent.parse()?))?,
        ["capture", file] => capture(Path::new(file)),
        ["describe", file] => describe(Path::new(file)),
        _ => Err("usage: stitch-demo peer ADDRESS:PORT | capture FILE | describe FILE")?,
    }
    Ok(())
}

/// Sends an UPDATE for each line of standard input.
fn peer(mut peer: Peer) -> Outcome {
    for line in io::stdin().lines() {
        match Vec::from_iter(line?.split_whitespace())[..] {
            ["announce", target, id, wan] => {
                peer.announce(target.trim_start_matches(&format!("{ASN}:")).parse()?, id.parse()?, wan.parse()?);
            }
            ["withdraw", id] => peer.withdraw(id.parse()?),
            _ => Err("say `announce 65000:TARGET ID ADDRESS:PORT` or `withdraw ID`")?,
        }
    }
    Ok(())
}

fn capture(file: &Path) {
    let key = |octet| Auth::Packet(vec![octet; 16], 8);
    let acme = |from, to| Packet::new(ip(from), ip("192.0.2.1"), 7, ip(to), key(0xa0));
    let (one_to_two, one_to_three) = (acme("198.51.100.1", "10.0.0.2"), acme("198.51.100.1", "10.0.0.3"));
    let kinds = [
        (500, "from 10.0.0.1 to 10.0.0.2", one_to_two),
        (300, "from 10.0.0.1 to 10.0.0.3", one_to_three.clone()),
        (
            200,
            "from 10.0.0.3 to 10.0.0.1",
            Packet { source: ([198, 51, 100, 3], 4500).into(), ..acme("198.51.100.3", "10.0.0.1") },
        ),
        (40, "copies of earlier packets", one_to_three.clone()),
        (30, "signed with a wrong key", Packet { auth: key(0x66), ..one_to_three }),
        (20, "from an address that no edge has", acme("203.0.113.66", "10.0.0.3")),
        (10, "from globex's edge into acme's network", Packet { auth: key(0xb0), ..acme("203.0.113.9", "10.0.0.3") }),
    ];
    kinds.iter().for_each(|(count, what, _)| println!("{count:5} {what}"));
    pcap::write(file, kinds.iter().flat_map(|(count, _, packet)| (1..=*count).map(|n| packet.numbered(n).frame())));
}

fn describe(file: &Path) {
    let mut counts = BTreeMap::<_, u32>::new();
    for packet in pcap::read(file).iter().filter_map(|(_, frame)| Delivered::parse(frame)) {
        *counts.entry((packet.destination, packet.port)).or_default() += 1;
    }
    println!("{} holds:", file.display());
    for ((address, port), count) in counts {
        match port {
            None => println!("{count:5} to {address} as bare ESP"),
            Some(GENEVE_PORT) => println!("{count:5} to {address} as ESP in GENEVE"),
            Some(port) => println!("{count:5} to {address} as ESP in UDP port {port}"),
        }
    }
}
