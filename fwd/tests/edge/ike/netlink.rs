//! What Linux 6.1 has answered when asked for its tables, which strongSwan 5.9 and `ip xfrm` had filled. The expected
//! values are those that `ip xfrm` printed.

use stitch_fwd::ike::*;

use crate::world::ip;

fn payloads(kind: &str) -> Vec<Vec<u8>> {
    let lines = include_str!("xfrm.txt").lines();
    lines.filter_map(|line| Some(hex::decode(line.strip_prefix(kind)?.trim()).unwrap())).collect()
}

#[test]
fn states_are_read() {
    let states = Vec::from_iter(payloads("state").iter().map(|payload| State::decode(payload).unwrap()));
    let outline = |State {
                       tunnel: Tunnel { if_id, reqid, source, destination }, spi, ports, keys, counters, ..
                   }: &State| {
        let (suite, key) = keys.as_ref().unwrap();
        let (algorithm, esn, key, window) = (suite.algorithm, suite.esn, hex::encode(key.expose()), counters.window);
        let key = format!("{}..{}", &key[..4], &key[key.len() - 4..]);
        format!("{if_id} {reqid} {source} {destination} {spi:x} {ports:?} {algorithm} {esn} {key} {window:?}")
    };
    assert_eq!(
        Vec::from_iter(states.iter().map(outline)),
        [
            "9 9 2001:db8::1 2001:db8::2 12c None chacha20-poly1305 false 0108..eff6 None",
            "2 2 192.0.2.1 192.0.2.2 c9963516 Some([4500, 23632]) aes128-cbc-sha256 false eeb8..e90b None",
            "1 1 192.0.2.2 192.0.2.1 c86421b2 None aes256-gcm true f50d..98e8 Some([32, 1])",
        ]
    );
    assert_eq!(states[1].limits, [4829, 5500].map(|packets| Amount { octets: u64::MAX, packets }));
}

#[test]
fn what_cannot_be_carried_says_why() {
    let gcm = payloads("state").remove(2);
    let name = gcm.windows(7).position(|it| it == b"rfc4106").unwrap();
    let changes: [(usize, &[u8], &str); 4] = [
        (214, &[0], "not in tunnel mode"),
        (name, b"rfc4309", "rfc4309(gcm(aes)) with an ICV of 128 bits is not carried"),
        (name + 68, &[64], "an ICV of 64 bits"),
        (name + 72, &[0; 36], "the kernel hides its key"),
    ];
    for (at, octets, expected) in changes {
        let mut changed = gcm.clone();
        changed[at..][..octets.len()].copy_from_slice(octets);
        let why = State::decode(&changed).unwrap().keys.unwrap_err();
        assert!(why.contains(expected), "{why}");
    }
}

#[test]
fn policies_are_read_but_for_those_of_forwarding_and_of_sockets() {
    let policies = Vec::from_iter(payloads("policy").iter().map(|payload| Policy::decode(payload)));
    let outline = |it: &Policy| format!("{:?} {:x} {}", it.direction, it.spi, it.selector);
    assert_eq!(
        Vec::from_iter(policies.iter().flatten().map(outline)),
        ["Out c9963516 10.1.1.0/25 > 10.2.1.0/24:53 protocol 17", "In 0 10.2.1.0/24:53 > 10.1.1.0/25 protocol 17"]
    );
    let tunnel = Tunnel { if_id: 2, reqid: 2, source: ip("192.0.2.1"), destination: ip("192.0.2.2") };
    assert_eq!(policies[0].as_ref().unwrap().tunnel, tunnel);
}

#[test]
fn nothing_that_is_cut_short_is_taken_for_less() {
    for payload in payloads("state").into_iter().chain(payloads("policy")) {
        let whole = (State::decode(&payload), Policy::decode(&payload));
        for len in 0..payload.len() {
            assert!(State::decode(&payload[..len]).is_none_or(|it| Some(it) == whole.0));
            assert!(Policy::decode(&payload[..len]).is_none_or(|it| Some(it) == whole.1));
        }
    }
}
