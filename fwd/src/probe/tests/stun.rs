//! The STUN client with a server that is plain, silent or wrong. `tests/edge` has the kinds of NAT.

use stitch_shared::state::{Nat, Socket};

use crate::probe::stun::{Asker, Client};
use crate::{Nanos, SECOND};

const INTERVAL: Nanos = 16 * SECOND;
/// XOR-MAPPED-ADDRESS for 192.0.2.1:32853 (RFC 5769 §2.2).
const MAPPED: &str = "002000080001a147e112a643";

fn client() -> Client {
    let [local, server] = ["192.168.0.2:4500", "203.0.113.1:3478"].map(|text| text.parse().unwrap());
    Client::new(Asker { port: 0, local, server })
}

/// Has the client ask, and makes the answer with these attributes.
fn answer(client: &mut Client, attributes: &str) -> Vec<u8> {
    let ((_, request), attributes) =
        (client.poll(client.timeout(), INTERVAL).unwrap(), hex::decode(attributes).unwrap());
    [&[1, 1, 0, attributes.len() as u8], &request[4..20], &attributes].concat()
}

#[test]
fn only_the_answer_to_the_present_request_counts_and_silence_changes_nothing() {
    let mut client = client();
    let good = answer(&mut client, MAPPED);
    let mut foreign = good.clone();
    foreign[19] ^= 1;
    assert_eq!((client.handle(&foreign, 0, INTERVAL), client.socket), (None, None));
    client.handle(&good, 0, INTERVAL);
    let found = Socket { local: client.asker.local, nat: Nat::Unknown, public: "192.0.2.1:32853".parse().ok() };
    assert_eq!((client.socket, client.timeout()), (Some(found), INTERVAL));
    assert_eq!(client.handle(&good, 0, INTERVAL), None);

    let asked = [(); 5].map(|()| (client.timeout() * 4 / SECOND, client.poll(client.timeout(), INTERVAL).is_some()));
    assert_eq!(asked, [(64, true), (65, true), (67, true), (71, false), (87, true)]);
    assert_eq!(client.socket, Some(found));
}

#[test]
fn an_address_that_nobody_could_send_to_is_not_believed() {
    for mapped in ["0001000800010050e0000001", "00010008000100507f000001", "0001000800010000c0000201", ""] {
        let mut client = client();
        let answer = answer(&mut client, mapped);
        assert_eq!((client.handle(&answer, 0, INTERVAL), client.socket), (None, None), "{mapped}");
    }
}

#[test]
fn no_answer_causes_a_panic() {
    let (mut random, mut taken) = (fastrand::Rng::with_seed(5780), 0);
    let attributes = format!("80220003616263000003000400000006{MAPPED}802c001400020d97{}", "20".repeat(16));
    for _ in 0..5000 {
        let mut client = client();
        let mut answer = answer(&mut client, &attributes);
        for _ in 0..random.usize(1..4) {
            let at = random.usize(20..answer.len());
            answer[at] = if random.bool() { random.u8(..) } else { random.u8(..24) };
        }
        answer.truncate(random.usize(20..200));
        answer[3] = answer.len() as u8 - 20;
        taken += usize::from(client.handle(&answer, 0, INTERVAL).is_some());
    }
    assert!(taken > 500, "{taken}");
}
