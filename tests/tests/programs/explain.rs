//! `explain` on a gateway, where the agent knows why the forwarder lacks an edge.

use stitch_tests::packet::{Auth, Packet};
use stitch_tests::{ip, wait_until};

use crate::lab::{Lab, isolated};
use crate::node::{CONFIG, packet_to};

#[test]
fn the_agent_tells_why_the_forwarder_lacks_an_edge() {
    isolated(|| {
        let lab = Lab::start(CONFIG);
        let says = |status, words: &str| {
            wait_until(words, || {
                let output = lab.forwarder.command(&["explain", "198.51.100.1", "10.0.0.3"]);
                eprintln!("{output:?}");
                output.status.code() == Some(status) && String::from_utf8_lossy(&output.stdout).contains(words)
            });
        };
        says(3, "MISSING  agent     stitch-bgp is not running");
        let (_agent, mut peer) = lab.agent();
        says(3, "the session with 127.0.0.2 is up, and has brought no such route");

        for (target, address, words, reason) in [
            (9, "198.51.100.3:0", "Route Target 65000:9, but no Route Target names a tenant", "unknown_endpoint"),
            (7, "192.0.2.1:0", "is refused 192.0.2.1 esp: held by gateway 10.255.0.1", "no_path"),
        ] {
            peer.announce(target, ip("10.0.0.3"), address.parse().unwrap());
            says(3, words);
            says(3, &format!("drops it as {reason}"));
            lab.drops(&packet_to("10.0.0.3"), reason);
        }
        peer.announce(7, ip("10.0.0.3"), "198.51.100.3:0".parse().unwrap());
        says(0, "to edge 10.0.0.3 at 198.51.100.3 esp");

        // Only the sender knows that its key is wrong, so the counter has to speak.
        let auth = Auth::Packet(vec![0xa1; 16], 8);
        lab.drops(&Packet { auth, ..packet_to("10.0.0.3") }, "auth_failed");
        says(0, "of all traffic: auth_failed 1");
    });
}
