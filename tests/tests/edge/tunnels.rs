//! Every form that a tunnel can take.

use serde_json::json;
use stitch_shared::ipsec::Algorithm;
use stitch_tests::delivered::Delivered;
use stitch_tests::namespace::isolated;
use stitch_tests::{ip, wait_until};

use crate::capture::Capture;
use crate::flow::{BURST, PAYLOAD};
use crate::net::{IPSEC, Net, Outside, Site, WAN};

/// A flow's IPv4 packet.
const CLIENT: usize = 20 + 8 + PAYLOAD;

/// One of a burst from the first site, as it reaches the second.
#[track_caller]
fn sample(net: &Net, [one, two]: &[Site; 2]) -> Delivered {
    one.meets(two);
    let mut flow = one.flow_to(two);
    let capture = Capture::on(&net.here, "net2");
    flow.carries();
    capture.saw_no_cleartext();
    let mut data = capture.data();
    assert_eq!(data.len(), BURST as usize);
    assert!(data.iter().all(|packet| packet.checksums_hold));
    data.remove(0)
}

/// The length of ESP with an AEAD around so many octets (RFC 4303 §2, RFC 4106).
fn sealed(octets: usize) -> usize {
    8 + 8 + (octets + 2).next_multiple_of(4) + 16
}

/// Replaces the keys of each site's `[ipsec]`.
fn reconfigure(sites: &mut [Site; 2], keys: [&str; 2]) {
    for (site, keys) in sites.iter_mut().zip(keys) {
        let section = site.config.find(IPSEC).unwrap() + IPSEC.len()..site.config.find("[probes]").unwrap();
        site.config.replace_range(section, &format!("\n{keys}\n"));
        site.reload();
    }
}

#[track_caller]
fn agree_on(sites: &[Site; 2], transform: &str, esn: bool) {
    for site in sites {
        site.shows("tunnels", json!({ "state": "up", "transform": transform, "esn": esn }));
    }
}

fn goes_direct(outside: Outside, accept: &str, port: Option<u16>) {
    let net = Net::over(outside);
    let sites = net.pair(|site| site.set(WAN, &format!("accept = '{accept}'")));
    let packet = sample(&net, &sites);
    assert_eq!((packet.source, packet.destination), (ip(&net.address(1, 2)), ip(&net.address(2, 2))));
    assert_eq!((packet.port, packet.geneve.len(), packet.esp.len()), (port, 0, sealed(CLIENT)));
    sites[0].shows("paths", json!({ "edge": "10.0.0.2", "kind": "direct", "state": "up" }));
    sites[0].host.sh("for edge in 10.1.1.1 fd00:1::1 10.2.1.1 fd00:2::1; do ping -c 1 -w 90 $edge; done");
}

#[test]
fn bare_esp() {
    isolated(|| goes_direct(Outside::V4, "esp", None));
}

#[test]
fn esp_in_udp() {
    isolated(|| goes_direct(Outside::V4, "esp-udp", Some(4500)));
}

#[test]
fn bare_esp_in_ipv6() {
    isolated(|| goes_direct(Outside::V6, "esp", None));
}

#[test]
fn esp_in_udp_in_ipv6() {
    isolated(|| goes_direct(Outside::V6, "esp-udp", Some(4500)));
}

#[test]
fn geneve_in_ipv6() {
    isolated(|| {
        let net = Net::over(Outside::V6);
        let mut gateway = net.gateway(1, &[]);
        gateway.start();
        let packet = sample(&net, &net.pair(|site| site.only_through(1)));
        assert_eq!((packet.source, packet.port, packet.ttl()), (ip("2001:db8:101::2"), Some(6081), Some(15)));
    });
}

#[test]
fn each_algorithm() {
    isolated(|| {
        let net = Net::new();
        let mut sites = net.pair(|_| ());
        for (algorithm, esn) in Algorithm::all().zip([true, false].into_iter().cycle()) {
            let keys = format!("transforms = '{algorithm}'");
            reconfigure(&mut sites, [&keys, &format!("{keys}\nesn = {esn}")]);
            agree_on(&sites, &algorithm.to_string(), esn);
            let expected = algorithm
                .integrity()
                .map_or(sealed(CLIENT), |hmac| 8 + 16 + (CLIENT + 2).next_multiple_of(16) + hmac.key_octets() / 2);
            assert_eq!(sample(&net, &sites).esp.len(), expected, "{algorithm}");
        }
    });
}

#[test]
fn gre_and_vxlan_in_both_modes() {
    isolated(|| {
        let net = Net::new();
        let mut sites = net.pair(|_| ());
        let (gre, vxlan) = (8, 8 + 8 + 14);
        for (encapsulation, mode, headers) in [
            ("gre", "tunnel", 20 + gre),
            ("gre", "transport", gre),
            ("vxlan", "tunnel", 20 + vxlan),
            ("vxlan", "transport", vxlan),
        ] {
            let keys = format!("encapsulation = '{encapsulation}'\nmode = '{mode}'");
            reconfigure(&mut sites, [&keys, &keys]);
            let (mut flow, capture) = (sites[0].flow_to(&sites[1]), Capture::on(&net.here, "net2"));
            wait_until(&keys, || {
                flow.opens();
                capture.data().last().unwrap().esp.len() == sealed(headers + CLIENT)
            });
            sites[0].meets(&sites[1]);
        }
    });
}

#[test]
fn the_simplified_form_and_p256() {
    isolated(|| {
        let net = Net::new();
        let mut sites = net.pair(|_| ());
        let simplified = |keys| format!("form = 'simplified'\n{keys}");
        let (cbc, p256) = (simplified("transforms = 'aes256-cbc-sha384'"), simplified("groups = 'p256'"));
        let chacha = "groups = 'p256'\ntransforms = 'chacha20-poly1305'";
        for (keys, transform, esn) in [
            ([&*simplified(""), ""], "aes256-gcm", false),
            ([&cbc, &cbc], "aes256-cbc-sha384", false),
            ([&p256, "groups = ['x25519', 'p256']"], "aes256-gcm", false),
            ([chacha, "groups = 'p256'"], "chacha20-poly1305", true),
        ] {
            reconfigure(&mut sites, keys);
            agree_on(&sites, transform, esn);
            sample(&net, &sites);
        }
    });
}

#[test]
fn with_nothing_in_common_there_is_no_tunnel_and_no_leak() {
    isolated(|| {
        let net = Net::new();
        let transforms = ["transforms = 'aes256-gcm'", "transforms = 'aes128-gcm'"];
        let mut sites = net.pair(|site| {
            let keys = transforms[usize::from(site.number) - 1];
            site.set(IPSEC, keys);
        });
        let (mut flow, capture) = (sites[0].flow_to(&sites[1]), Capture::on(&net.here, "net1"));
        sites[0].shows("vpn-routes", json!({ "prefix": "10.2.1.0/24" }));
        let mut is_refused = |sites: &[Site; 2], reason| {
            for site in sites {
                site.shows("tunnels", json!({ "state": "no-sa", "reason": reason }));
            }
            flow.is_dropped(|| sites[0].dropped("no_sa"));
        };
        is_refused(&sites, "no transform in common");
        reconfigure(&mut sites, ["groups = 'p256'", "groups = 'x25519'"]);
        is_refused(&sites, "no Diffie-Hellman group in common");
        assert_eq!(capture.data(), []);

        reconfigure(&mut sites, ["", ""]);
        flow.opens();
        capture.saw_no_cleartext();
    });
}
