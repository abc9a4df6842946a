//! What is done to Linux, and that it is undone.

use std::fs;
use std::net::UdpSocket;

use stitch_fwd::host::{Error, Host, PortSpec, interface_mac, prepare_interface};
use stitch_shared::id::MacAddr;

use crate::lab::*;

/// Everything that a forwarder might leave behind.
fn snapshot() -> String {
    sh("ip -o link | sed 's/<.*> mtu/mtu/; s/qdisc.*group//'; ip -o address show scope global; ip route
        ip -6 route show proto 83; ip neighbor show nud permanent
        cd /proc/sys/net; grep . ipv4/conf/*/rp_filter ipv4/conf/*/arp_ignore ipv6/conf/*/disable_ipv6")
}

fn on_eth1() -> PortSpec {
    PortSpec { interface: Some("eth1".into()), ..wan() }
}

async fn refusal(ports: Vec<PortSpec>) -> Error {
    Host::start(ports, &[], &[]).await.err().expect("an error")
}

/// How many UDP datagrams have found no socket, and so were called unreachable.
fn unreachable_datagrams() -> u32 {
    let counters = fs::read_to_string("/proc/net/snmp").unwrap();
    let udp = counters.lines().rfind(|line| line.starts_with("Udp:")).unwrap();
    udp.split(' ').nth(2).unwrap().parse().unwrap()
}

/// Sends a datagram. The cable keeps order, so it has arrived once a ping is answered.
fn send_udp(far: &FarEnd, port: u16) {
    far.run(&format!("bash -c 'echo > /dev/udp/192.0.2.1/{port}; ping -c 1 -w 60 192.0.2.1'"));
}

#[test]
fn a_twin_has_the_ports_settings_and_answers() {
    isolated(async {
        let routes = [route("0.0.0.0/0", "192.0.2.254"), route("::/0", "2001:db8::fe")];
        let forwarder = Forwarder::start(vec![PortSpec { mtu: 1400, ..wan() }], &routes, &[]).await;
        UdpSocket::bind("[2001:db8::1]:0").expect("an address that is usable at once");
        assert_eq!(interface_mac("st-wan").unwrap(), MAC);
        assert!(sh("ip link show st-wan").contains("mtu 1400"));
        assert_eq!(sh("cat /proc/sys/net/ipv6/conf/st-wan/accept_ra"), "0\n");
        assert!(sh("ip route get 203.0.113.1").contains("via 192.0.2.254 dev st-wan"));
        let far = FarEnd::cabled_to(&[forwarder.tap()]).await;
        assert!(!far.hears_double("192.0.2.1") && !far.hears_double("2001:db8::1"));
    });
}

#[test]
fn a_twin_goes_at_the_stop_and_never_takes_the_default_route() {
    isolated(async {
        let _management = nic("eth0", FAR_MAC).await;
        sh("ip address add 198.51.100.2/24 dev eth0; ip route add default via 198.51.100.1 metric 20000");
        let before = snapshot();
        let mut forwarder = Forwarder::start(vec![wan()], &[route("0.0.0.0/0", "192.0.2.254")], &[]).await;
        assert!(sh("ip route get 203.0.113.1").contains("dev eth0"));
        forwarder.has_route("0.0.0.0/0", &[(0, "192.0.2.254")]).await;
        forwarder.host.stop().await;
        drop(forwarder.taps);
        assert_eq!(snapshot(), before);
    });
}

#[test]
fn without_twins_nothing_is_touched() {
    isolated(async {
        let _cable = nic("eth1", MAC).await;
        let before = snapshot();
        let ports = vec![PortSpec { twin: None, ..on_eth1() }];
        let forwarder = Forwarder::start(ports, &[route("0.0.0.0/0", "192.0.2.254")], &[]).await;
        assert!(matches!(forwarder.taps[..], [None]));
        assert_eq!(snapshot(), before);
    });
}

#[test]
fn an_unused_interface_is_muted() {
    isolated(async {
        let cable = nic("eth1", MAC).await;
        let forwarder = Forwarder::start(vec![on_eth1()], &[], &[]).await;
        let far = FarEnd::cabled_to(&[&cable, forwarder.tap()]).await;
        assert!(!far.hears_double("192.0.2.1") && !far.hears_double("2001:db8::1"));
        send_udp(&far, 6081);
        assert_eq!(unreachable_datagrams(), 1, "only the copy that the stand-in gives the twin");
        let sent = sh("awk '/eth1:/ { print $11 }' /proc/net/dev");
        far.run("ip neighbor flush all");
        assert!(!far.hears_double("192.0.2.1"));
        assert_eq!(sh("awk '/eth1:/ { print $11 }' /proc/net/dev"), sent, "eth1 answered ARP");

        forwarder.host.stop().await;
        assert!(far.hears_double("192.0.2.1"), "unmuted, the kernel hears each ping twice");
    });
}

#[test]
fn a_muted_interface_is_restored_even_after_a_kill() {
    isolated(async {
        sh("ip link show eth1 2>&1 || { ip link add eth1 type veth peer name eth2; ip link set eth1 alias 'to; rack 4'
            echo 2 > /proc/sys/net/ipv4/conf/eth1/rp_filter; }");
        let before = snapshot();
        killed_after(Forwarder::start(vec![on_eth1()], &[], &[])).await;
        assert_ne!(snapshot(), before);
        let tagged = PortSpec { interface: Some("eth1".into()), vlan: Some(7), ..port("seven", &["10.7.0.1/24"]) };
        drop(Forwarder::start(vec![on_eth1(), tagged], &[], &[]).await);
        assert_eq!(snapshot(), before);
    });
}

#[test]
fn an_interface_in_use_is_its_own_twin() {
    isolated(async {
        let cable = nic("eth1", MAC).await;
        sh("ip address add 192.0.2.1/24 dev eth1");
        let before = snapshot();
        let error = refusal(vec![PortSpec { mac: FAR_MAC, ..on_eth1() }]).await;
        assert!(matches!(error, Error::MacMismatch { .. }), "{error}");

        let tagged = PortSpec { interface: Some("eth1".into()), vlan: Some(7), ..port("seven", &["10.7.0.1/24"]) };
        let ports = vec![PortSpec { mtu: 1600, ..on_eth1() }, tagged];
        let mut forwarder = Forwarder::start(ports, &[route("0.0.0.0/0", "192.0.2.254")], &[]).await;
        assert!(matches!(forwarder.taps[..], [None, Some(_)]));
        let error = refusal(vec![on_eth1()]).await;
        assert!(matches!(error, Error::UdpInUse { number: 6081, .. }), "{error}");
        let far = FarEnd::cabled_to(&[&cable]).await;
        forwarder.has_neighbor("192.0.2.254", Some(FAR_MAC)).await;
        assert!(!far.hears_double("2001:db8::1"));
        send_udp(&far, 6081);
        assert_eq!(unreachable_datagrams(), 0);
        send_udp(&far, 6082);
        assert_eq!(unreachable_datagrams(), 1);
        drop(forwarder);
        assert_eq!(snapshot(), before);
    });
}

#[test]
fn an_interface_in_use_is_restored_even_after_a_kill() {
    isolated(async {
        sh("ip link show eth1 2>&1 || { ip link add eth1 up address 02:00:00:00:00:01 type veth peer name eth2
            ip link set eth2 up; ip address add 192.0.2.1/24 dev eth1
            ip neighbor add 192.0.2.8 lladdr 02:00:00:00:00:08 dev eth1; }");
        let before = snapshot();
        let routes =
            [route("0.0.0.0/0", "192.0.2.254"), route("::/0", "2001:db8::fe"), route("10.0.0.0/8", "10.0.0.1")];
        let neighbors = [neighbor("192.0.2.8", FAR_MAC), neighbor("192.0.2.9", FAR_MAC)];
        killed_after(Forwarder::start(vec![on_eth1()], &routes, &neighbors)).await;
        assert!(sh("ip route").contains("10.0.0.0/8"));
        let forwarder = Forwarder::start(vec![on_eth1()], &routes[..2], &[]).await;
        assert!(!sh("ip route").contains("10.0.0.0/8"));
        drop(forwarder);
        assert_eq!(snapshot(), before);
    });
}

#[test]
fn reconfiguring_applies_the_difference_or_nothing() {
    isolated(async {
        let routes = [route("0.0.0.0/0", "192.0.2.254"), route("::/0", "2001:db8::fe")];
        let neighbors = [neighbor("192.0.2.8", FAR_MAC), neighbor("192.0.2.9", FAR_MAC)];
        let mut forwarder = Forwarder::start(vec![wan()], &routes, &neighbors).await;
        forwarder.has_neighbor("192.0.2.8", Some(FAR_MAC)).await;
        sh("ip route add 10.0.0.0/8 via 192.0.2.7");

        let moved = || vec![PortSpec { mtu: 9000, ..port("wan", &["192.0.2.2/24", "2001:db8::1/56"]) }];
        let routes = [route("0.0.0.0/0", "2001:db8::fe"), route("::/0", "2001:db8::fd")];
        forwarder.host.reconfigure(moved(), &routes, &[neighbor("192.0.2.9", MAC)]).await.unwrap();
        forwarder.has_route("0.0.0.0/0", &[(0, "2001:db8::fe")]).await;
        forwarder.has_route("::/0", &[(0, "2001:db8::fd")]).await;
        forwarder.has_route("2001:db8::/56", &[(0, "")]).await;
        forwarder.has_neighbor("192.0.2.8", None).await;
        forwarder.has_neighbor("192.0.2.9", Some(MAC)).await;
        let before = snapshot();
        assert!(["mtu 9000", "192.0.2.2/24", "10.0.0.0/8"].iter().all(|text| before.contains(text)), "{before}");
        assert!(!before.contains("192.0.2.1/24") && !before.contains("::1/64"), "{before}");

        let through_itself = [route("::/0", "2001:db8::1")];
        let error = forwarder.host.reconfigure(moved(), &through_itself, &[]).await.unwrap_err();
        assert!(error.to_string().contains("route ::/0 via 2001:db8::1"), "{error}");
        assert_eq!(snapshot(), before);
    });
}

#[test]
fn errors_name_the_cause_and_leave_nothing() {
    isolated(async {
        let _cable = nic("eth1", MAC).await;
        let before = snapshot();
        let named = |twin: &str| PortSpec { twin: Some(twin.into()), ..port("lan", &["10.0.0.1/24"]) };
        assert!(matches!(refusal(vec![on_eth1(), named("eth1")]).await, Error::NameTaken { .. }));
        assert!(matches!(refusal(vec![named("st-far-too-long-a-name")]).await, Error::BadName { .. }));
        assert!(matches!(interface_mac("eth9"), Err(Error::NoInterface(_))));
        assert!(matches!(interface_mac("lo"), Err(Error::NotEthernet(_))));
        assert!(matches!(prepare_interface("eth1", u16::MAX).await, Err(Error::Mtu { .. })));
        assert_eq!(snapshot(), before);

        let mut capabilities = rustix::thread::capabilities(None).unwrap();
        capabilities.effective.remove(rustix::thread::CapabilitySet::NET_ADMIN);
        rustix::thread::set_capabilities(None, capabilities).unwrap();
        assert!(refusal(vec![wan()]).await.to_string().contains("CAP_NET_ADMIN"));
    });
}

#[test]
fn preparing_an_interface_only_raises_its_mtu() {
    isolated(async {
        sh("ip link add eth1 address 02:00:00:00:00:07 type veth peer name eth2");
        assert_eq!(interface_mac("eth1").unwrap(), MacAddr([2, 0, 0, 0, 0, 7]));
        prepare_interface("eth1", 9000).await.unwrap();
        prepare_interface("eth1", 1400).await.unwrap();
        assert!(sh("ip link show eth1 up").contains("mtu 9000"));
    });
}
