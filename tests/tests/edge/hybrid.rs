//! Figure 1 of edge-discovery-04: two edges, a private network between one pair of ports, and the Internet between two.
//!
//! | The draft's | Port | Routing domain | The router's interface at edge 2 |
//! |---|---|---|---|
//! | A1 and B1 | `mpls`, trusted | 9 | `mpls2` |
//! | A2 and B2 | `wan` | 0 | `net2` |
//! | A3 and B3 | `cable` | 3 | `net12` |

use serde_json::json;
use stitch_tests::namespace::{Namespace, isolated, sh};
use stitch_tests::wait_until;

use crate::capture::{Capture, is_cleartext};
use crate::flow::Flow;
use crate::net::{Net, QUICK, Site, WAN, lan};
use crate::node::AGENT;

const MPLS: &str = "name = 'mpls'";
const CABLE: &str = "name = 'cable'";
/// The label of the VPN `corp`, whose ID is 1.
const LABEL: u32 = 17;

/// How a flow's datagram looks on a wire.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Seen {
    /// Readable, in MPLS in GRE with this label.
    Clear(u32),
    /// In ESP with this SPI.
    Sealed(u32),
}

/// Sites 1 and 2 have the VPN `cards` beside `corp`, and always encrypt it. DSCPs 2 and 3 pick the ports of that number.
fn site(net: &Net, number: u8) -> (Site, Namespace) {
    let mut site = net.site(number);
    let cable = net.uplink(10 + number, &site.space, "cable");
    site.add(&format!("[[port]]\n{CABLE}\ndevice = 'cable'\nrouting-domain = 3\n{cable}"));
    net.second_port(&mut site);
    site.set(MPLS, "trusted = 'mpls-in-gre'");
    site.add(
        "[[vpn]]\nname = 'cards'\nid = 2\nroute-targets = '65000:200'\nalways-encrypt = true
        [[policy]]\nname = 'two'\ndscp = 2\nout = 'wan'\n[[policy]]\nname = 'three'\ndscp = 3\nout = 'cable'
        [forwarder]\nmetrics = '127.0.0.1:0'",
    );
    site.swap(QUICK.0, QUICK.1);
    let till = lan(&mut site.edge, number, "cards");
    site.start();
    (site, till)
}

/// The label of a readable frame, which must be MPLS in GRE in IPv4.
fn label(frame: &[u8]) -> u32 {
    assert_eq!((frame[23], &frame[34..38]), (47, &[0, 0, 0x88, 0x47][..]), "{frame:02x?}");
    u32::from_be_bytes(*frame[38..].first_chunk().unwrap()) >> 12
}

/// Waits until a datagram of `flow` arrives by this interface alone, in this form.
#[track_caller]
fn goes(net: &Net, flow: &mut Flow, interface: &str, form: impl Fn() -> Seen) {
    wait_until(&format!("traffic on {interface}"), || {
        let captures = ["mpls2", "net2", "net12"].map(|name| (name, Capture::on(&net.here, name)));
        flow.opens();
        let seen = captures.iter().flat_map(|(name, capture)| {
            let clear = capture.frames().into_iter().filter(|it| is_cleartext(it)).map(|it| Seen::Clear(label(&it)));
            let sealed = capture.data().into_iter().map(|it| u32::from_be_bytes(*it.esp.first_chunk().unwrap()));
            clear.chain(sealed.map(Seen::Sealed)).map(move |seen| (*name, seen))
        });
        seen.eq([(interface, form())])
    });
}

/// Under the SA that a site has with the other node as a whole.
fn of_node(site: &Site) -> Seen {
    let row = site.shows("tunnels", json!({ "ports": "all", "state": "up" }));
    Seen::Sealed(u32::from_str_radix(&row["spi_out"].as_str().unwrap()[2..], 16).unwrap())
}

fn received(site: &Site, port: &str) -> u64 {
    let counters = site.forwarder().show("counters");
    counters["ports"].as_array().unwrap().iter().find(|row| row["name"] == port).unwrap()["received"].as_u64().unwrap()
}

/// Gives a port an SA of its own with the other site, which site S sends on with the SPI 0xIDS00.
fn give_sa(site: &mut Site, port: &str, id: u8) {
    let [send, receive] = [site.number, 3 - site.number]
        .map(|from| format!("{{ spi = 0x{id}{from}00, key = '{}' }}", format!("{id}{from}").repeat(20)));
    let other = 3 - site.number;
    site.set(port, &format!("sas = {id}"));
    site.add(&format!(
        "[[sa]]\nid = {id}\nedge = '10.0.0.{other}'\ntransform = 'aes128-gcm'\nsend = {send}\nreceive = {receive}"
    ));
}

#[test]
fn all_four_paths_carry_traffic_and_only_the_private_one_in_clear() {
    isolated(|| {
        let net = Net::new();
        let [(mut one, till1), (mut two, till2)] = [1, 2].map(|number| site(&net, number));
        let internet = ["net1", "net2", "net11", "net12"].map(|name| Capture::on(&net.here, name));
        let private = Capture::on(&net.here, "mpls1");
        let mut corp = one.flow_to(&two);
        let mut cards = Flow::new(&till1, &till2, "10.2.1.2:0");
        let [mut by_two, mut by_three] = [2, 3].map(|dscp| one.flow_to(&two).marked(dscp));

        // a) MPLS in GRE.
        let row = one.shows("paths", json!({ "kind": "trusted", "state": "up", "policies": ["default"] }));
        assert_eq!([&row["port"], &row["to"]], ["mpls", "198.19.2.2 mpls-in-gre"]);
        goes(&net, &mut corp, "mpls2", || Seen::Clear(LABEL));
        one.meets(&two);
        wait_until("the way back to be in clear too", || {
            two.flow_to(&one).opens();
            one.forwarder().show("counters")["cleartext"][0]["received"].as_u64() > Some(0)
        });
        let learned = &one.daemon(AGENT).show("edges")[0]["trusted_ports"][0];
        assert_eq!([&learned["addresses"], &learned["encrypted_vpns"]], [&json!(["198.19.2.2"]), &json!([2])]);

        // b) The node's SA, to either of its Internet ports.
        goes(&net, &mut by_two, "net2", || of_node(&one));
        goes(&net, &mut by_three, "net12", || of_node(&one));
        goes(&net, &mut cards, "net2", || of_node(&one));

        // The private network fails where no link shows it, and comes back.
        net.spoil("iifname \"mpls*\" drop");
        goes(&net, &mut corp, "net2", || of_node(&one));
        one.shows("paths", json!({ "kind": "trusted", "state": "down", "policies": [] }));
        net.mend();
        goes(&net, &mut corp, "mpls2", || Seen::Clear(LABEL));

        // c) and d) An SA for each pair of ports.
        for site in [&mut one, &mut two] {
            give_sa(site, WAN, 2);
            give_sa(site, CABLE, 3);
            site.reload();
        }
        goes(&net, &mut by_two, "net2", || Seen::Sealed(0x2100));
        goes(&net, &mut by_three, "net12", || Seen::Sealed(0x3100));

        // With only the private network left, one VPN goes on and the other stops.
        sh("ip link set net1 down; ip link set net11 down");
        one.forgets("paths", "direct");
        cards.is_dropped(|| one.dropped("must_encrypt"));
        corp.opens();

        internet.iter().for_each(Capture::saw_no_cleartext);
        let readable: Vec<_> = private.frames().into_iter().filter(|frame| is_cleartext(frame)).collect();
        assert!(readable.iter().all(|frame| label(frame) == LABEL));
        let counters = &one.forwarder().show("counters")["cleartext"];
        assert_eq!(counters[1], json!({ "vpn": "cards", "sent": 0, "received": 0 }));
        let metrics = one.space.enter(|| one.forwarder().metrics());
        let counted = ["sent", "received"].map(|way| metrics.sum(&format!("stitch_vpn_clear_{way}_packets_total")));
        assert!(counted.iter().all(|&count| count > 0), "{counted:?}");
        assert_eq!(metrics.sum_where("stitch_paths", &[("kind", "trusted")]), 1);

        // A frame that edge 2 takes from the private network is not taken from the Internet.
        let mut frame = readable.into_iter().rfind(|frame| frame[26..30] == [198, 19, 1, 2]).unwrap();
        let lan = Capture::on(&two.host, "eth0");
        for (interface, port, copies) in [("net2", "wan", 8), ("mpls2", "mpls", 1)] {
            let mac = two.shows("ports", json!({ "name": port }))["mac"].as_str().unwrap().replace(':', "");
            frame[..6].copy_from_slice(&u64::from_str_radix(&mac, 16).unwrap().to_be_bytes()[2..]);
            let (wire, received) = (Capture::on(&net.here, interface), || received(&two, port));
            let expected = received() + copies;
            (0..copies).for_each(|_| wire.send(&frame));
            wait_until("the copies to be counted", || received() >= expected);
        }
        let taken = || lan.frames().iter().filter(|frame| is_cleartext(frame) && frame[23] == 17).count();
        wait_until("the private network's copy", || taken() > 0);
        assert_eq!(taken(), 1);
    });
}
