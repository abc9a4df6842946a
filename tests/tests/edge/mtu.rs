//! TCP meets no black hole when a backbone link is narrower than the edges' ports.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use socket2::SockRef;
use stitch_tests::namespace::{isolated, sh};
use stitch_tests::{PATIENCE, wait_for, wait_until};

use crate::net::{Net, Site, cable};
use crate::node::Node;

const NARROW: u32 = 1400;
/// Outer IPv4, UDP, GENEVE with its Endpoint, Originator and MAC, and ESP with AES-GCM.
const OVERHEAD: u32 = 20 + 8 + (8 + 4 + 12 + 12 + 12) + (8 + 8 + 2 + 16);

/// Sites 1 and 2, at gateways 1 and 2.
fn backbone(net: &Net, edit: impl FnOnce(&mut [Node; 2])) -> ([Site; 2], [Node; 2]) {
    let mut gateways = [net.gateway(1, &[(2, 10)]), net.gateway(2, &[(1, 10)])];
    edit(&mut gateways);
    gateways.iter_mut().for_each(Node::start);
    let sites = net.pair(|site| site.only_through(site.number));
    sites[0].meets(&sites[1]);
    (sites, gateways)
}

/// Sends half a megabyte each way, and returns the segment size.
fn transfer([one, two]: &[Site; 2], address: &str) -> u32 {
    let listener = two.host.enter(|| TcpListener::bind((address, 0)).unwrap());
    let client = one.host.enter(|| TcpStream::connect(listener.local_addr().unwrap()).unwrap());
    let server = listener.accept().unwrap().0;
    let data = Vec::from_iter((0..1_u32 << 17).flat_map(u32::to_be_bytes));
    for (mut from, mut to) in [(&client, &server), (&server, &client)] {
        let mut received = vec![0; data.len()];
        from.set_write_timeout(Some(PATIENCE)).unwrap();
        to.set_read_timeout(Some(PATIENCE)).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| from.write_all(&data).unwrap());
            to.read_exact(&mut received).unwrap();
        });
        assert!(received == data);
    }
    SockRef::from(&client).tcp_mss().unwrap()
}

/// The MTU that ICMP has told a site's host of, after it has sent a packet of this length.
fn told_mtu(site: &Site, address: &str, length: u32) -> Option<u32> {
    let size = length - if address.contains(':') { 48 } else { 28 };
    let route =
        site.host.sh(&format!("ping -c 1 -W 0.1 -M do -s {size} {address} >&2 || true; ip route get {address}"));
    route.split_once(" mtu ")?.1.split_whitespace().next()?.parse().ok()
}

#[test]
fn a_host_is_told_of_a_narrow_link() {
    isolated(|| {
        let net = Net::new();
        let (sites, _gateways) = backbone(&net, |gateways| {
            cable((&gateways[0].space, "core"), (&gateways[1].space, "core"));
            for (gateway, (own, other)) in gateways.iter_mut().zip([(1, 2), (2, 1)]) {
                gateway.swap(&net.address(100 + other, 2), &format!("203.0.113.{other}"));
                gateway.add(&format!(
                    "[[port]]\nname = 'core'\ndevice = 'core'\nmtu = {NARROW}\naddresses = '203.0.113.{own}/24'"
                ));
            }
        });
        for address in ["10.2.1.2", "fd00:2::2"] {
            transfer(&sites, address);
            let fits = |mtu: &u32| *mtu <= NARROW - OVERHEAD;
            let mtu = wait_for("an ICMP error", || told_mtu(&sites[0], address, NARROW - OVERHEAD + 1).filter(fits));
            assert!(mtu >= 1280, "{mtu}");
            let size = mtu - if address.contains(':') { 48 } else { 28 };
            sites[0].host.sh(&format!("ping -c 1 -w 90 -M do -s {size} {address}"));
        }
    });
}

#[test]
fn the_mss_is_clamped_where_no_icmp_gets_through() {
    isolated(|| {
        let net = Net::new();
        let gateways = "{ 198.18.101.2, 198.18.102.2 }";
        sh(&format!(
            "nft 'add table hole; add chain hole forward {{ type filter hook forward priority 0; }}
                add rule hole forward ip saddr {gateways} ip daddr {gateways} ip length > {NARROW} drop'"
        ));
        let (sites, _gateways) = backbone(&net, |_| ());
        for site in &sites {
            site.host.sh("nft 'add table inet deaf; add chain inet deaf input { type filter hook input priority 0; }
                add rule inet deaf input icmp type destination-unreachable drop
                add rule inet deaf input icmpv6 type packet-too-big drop'");
            wait_until("the path's MTU to be found", || {
                let mtu = site.rows("paths")[0]["mtu"].as_u64();
                mtu.is_some_and(|mtu| (1280..=(NARROW - OVERHEAD).into()).contains(&mtu))
            });
        }
        // The kernel reports what is left of a segment beside the timestamps.
        for (address, headers) in [("10.2.1.2", 20 + 20 + 12), ("fd00:2::2", 40 + 20 + 12)] {
            let packet = transfer(&sites, address) + headers;
            assert!((1280..=NARROW - OVERHEAD).contains(&packet), "{packet}");
        }
    });
}
