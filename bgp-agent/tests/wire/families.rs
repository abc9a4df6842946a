//! The unicast, VPN and RT constraint families, and the capabilities, against octets laid out from their RFCs.

use stitch_bgp::wire::*;

use crate::{message, octets, update};

const MANDATORY: &str = "400101 00  400200";
const RD: &str = "0000 fde8 00000001";
const V6_HOP: &str = "fd000000000000000000000000000001";

fn decode(message: &[u8]) -> Result<Message, Malformed> {
    Message::decode(message, Dialect::default())
}

fn announcement(next_hop: &str, nlri: impl Into<Nlri>) -> Announcement {
    let attributes = Attributes { local_pref: None, ..Attributes::new(next_hop.parse().expect("an address")) };
    Announcement { attributes, nlri: vec![nlri.into()] }
}

fn unicast(prefix: &str) -> Nlri {
    Nlri::Unicast(prefix.parse().expect("a prefix"))
}

fn vpn(prefix: &str, label: u32) -> VpnNlri {
    VpnNlri { rd: RouteDistinguisher::from_asn(65000, 1), prefix: prefix.parse().expect("a prefix"), label }
}

fn reach(value: &str) -> Vec<u8> {
    update(&octets(&format!("{MANDATORY} 800e{:02x} {value}", octets(value).len())))
}

#[track_caller]
fn assert_both_ways(message: &[u8], meaning: impl Into<Update>) {
    let meaning = Message::Update(meaning.into());
    assert_eq!(decode(message).as_ref(), Ok(&meaning));
    assert_eq!(meaning.to_vec(Dialect::default()).as_deref(), Ok(message));
}

#[test]
fn each_family_has_its_layout() {
    let (zero, target) = ("0000000000000000", "65000:7".parse().unwrap());
    let mapped = "00000000000000000000ffff0a000001";
    for (value, meaning) in [
        (format!("0001 01 10 {V6_HOP} 00  18 c00002"), announcement("fd00::1", unicast("192.0.2.0/24"))),
        (format!("0002 01 10 {V6_HOP} 00  00"), announcement("fd00::1", unicast("::/0"))),
        (
            format!("0001 80 0c {zero} 0a000001 00  69 000641 {RD} c00080"),
            announcement("10.0.0.1", vpn("192.0.128.0/17", 100)),
        ),
        (format!("0001 80 18 {zero} {V6_HOP} 00  58 fffff1 {RD}"), announcement("fd00::1", vpn("0.0.0.0/0", 0xfffff))),
        (
            format!("0002 80 18 {zero} {mapped} 00  78 000101 {RD} 20010db8"),
            announcement("::ffff:10.0.0.1", vpn("2001:db8::/32", 16)),
        ),
        (
            "0001 84 04 0a000001 00  60 0000fde8 0002fde800000007".into(),
            announcement("10.0.0.1", Membership::new(65000, target)),
        ),
        (
            "0001 84 04 0a000001 00  40 0000fde8 0002fde8".into(),
            announcement("10.0.0.1", Membership::partial(65000, target.community(), 32)),
        ),
        ("0001 84 04 0a000001 00  00".into(), announcement("10.0.0.1", Membership::DEFAULT)),
    ] {
        assert_both_ways(&reach(&value), meaning);
    }
    let classic = message(2, &octets(&format!("0000 000e {MANDATORY} 400304 0a000001  18 c00002")));
    assert_both_ways(&classic, announcement("10.0.0.1", unicast("192.0.2.0/24")));
    assert_both_ways(&message(2, &octets("0004 18c00002 0000")), Update::withdraw([unicast("192.0.2.0/24")]));
    let withdrawal = update(&octets(&format!("800f10 0001 80  60 800000 {RD} 0a")));
    assert_both_ways(&withdrawal, Update::withdraw([vpn("10.0.0.0/8", 0)]));
}

#[test]
fn padding_bits_and_link_local_next_hops_are_left_out() {
    let padded = reach(&format!("0002 01 20 {V6_HOP} fe800000000000000000000000000001 00  09 20ff"));
    assert_eq!(decode(&padded), Ok(Message::Update(announcement("fd00::1", unicast("2080::/9")).into())));
}

/// RFC 8277 §2.2 and §2.4.
#[test]
fn the_bits_beside_a_label_and_the_label_of_a_withdrawal_are_ignored() {
    let announced = reach(&format!("0001 80 0c 0000000000000000 0a000001 00  60 00064e {RD} 0a"));
    assert_eq!(decode(&announced), Ok(Message::Update(announcement("10.0.0.1", vpn("10.0.0.0/8", 100)).into())));
    let withdrawn = update(&octets(&format!("800f10 0001 80  60 000641 {RD} 0a")));
    assert_eq!(decode(&withdrawn), Ok(Message::Update(Update::withdraw([vpn("10.0.0.0/8", 0)]))));
}

#[test]
fn impossible_lengths_reset() {
    for value in [
        "0001 01 04 0a000001 00  21 0a00000000".into(),
        "0002 01 04 0a000001 00  00".into(),
        format!("0001 80 04 0a000001 00  58 000641 {RD}"),
        format!("0001 80 0c 0000000000000000 0a000001 00  57 000641 {RD}"),
        "0001 84 04 0a000001 00  10 0000".into(),
        "0001 84 04 0a000001 00  61 0000fde8 0002fde800000007 00".into(),
    ] {
        assert!(matches!(decode(&reach(&value)), Err(Malformed::Reset(_))), "{value}");
    }
}

#[test]
fn plain_ipv4_routes_need_a_next_hop() {
    let verdict = decode(&message(2, &octets(&format!("0000 0007 {MANDATORY} 18 c00002"))));
    assert!(
        matches!(verdict, Err(Malformed::Withdraw { update, .. }) if update.withdrawn == [unicast("192.0.2.0/24")])
    );
}

#[test]
fn capabilities_refreshes_and_shutdown_texts() {
    let restart = GracefulRestart { restarting: true, time: 120, families: vec![(Family::IPV4_VPN, true)] };
    let capabilities = vec![
        Capability::RouteRefresh,
        Capability::ExtendedMessage,
        Capability::ExtendedNextHop(vec![Family::IPV4_VPN]),
        Capability::GracefulRestart(restart),
    ];
    let open = Open { my_as: 1, hold_time: 90, router_id: [1; 4].into(), capabilities };
    assert_eq!(
        Family::ALL.into_iter().filter(|&family| open.offers(family)).collect::<Vec<_>>(),
        [Family::IPV4_UNICAST]
    );
    for (kind, body, meaning) in [
        (
            1,
            "04 0001 005a 01010101 16 0214  0200  0600  0506 0001 0080 0002  4006 8078 0001 80 80",
            Message::Open(open),
        ),
        (5, "0002 00 80", Message::RouteRefresh(Family::IPV6_VPN)),
        (3, "0602 02 6869", Message::Notification(ErrorCode::SHUTDOWN.saying("hi"))),
    ] {
        let message = message(kind, &octets(body));
        assert_eq!((meaning.to_vec(Dialect::default()).as_ref(), decode(&message)), (Ok(&message), Ok(meaning)));
    }
    assert_eq!(ErrorCode::RESET.saying(&"é".repeat(200)).text(), Some(&*"é".repeat(127)));
    assert_eq!([&[2, 0xff, 0xff][..], &[5, b'a']].map(|data| ErrorCode::RESET.with(data).text().is_some()), [false; 2]);
}

/// Routers put NEXT_HOP 0.0.0.0 beside memberships, cut those anywhere, and withdraw them with attributes attached.
#[test]
fn memberships_as_routers_send_them() {
    let attributes = format!("{MANDATORY} 400304 00000000");
    for (nlri, first, last) in [
        ("20 0000fde8", 0, u64::MAX),
        ("30 0000fde8 0102", 0x0102 << 48, 0x0102_ffff_ffff_ffff),
        ("50 0000fde8 0202 00030d40", 0x0202_0003_0d40_0000, 0x0202_0003_0d40_ffff),
        ("55 0000fde8 0102 c0000201 a8", 0x0102_c000_0201_a800, 0x0102_c000_0201_afff),
    ] {
        let with = |code: &str, value: String| {
            decode(&update(&octets(&format!("{attributes} 80{code}{:02x} {value}", octets(&value).len()))))
        };
        let Ok(Message::Update(Update { announced, .. })) = with("0e", format!("0001 84 04 0a000001 00 {nlri}")) else {
            panic!("{nlri} is refused");
        };
        let Nlri::Membership(membership) = announced[0].nlri[0] else { panic!("{announced:?}") };
        assert_eq!(membership.communities(), first..=last);
        assert_eq!(announced, [announcement("10.0.0.1", membership)]);
        assert_eq!(with("0f", format!("0001 84 {nlri}")), Ok(Message::Update(Update::withdraw([membership]))));
    }
}

/// ATTR_SET (RFC 6368) holds a customer's own attributes, which say nothing about the route in the provider's network.
#[test]
fn the_attributes_inside_attr_set_stay_there() {
    let inner = "0000fc00  400101 02  400504 00000005  800904 c0000209  800a04 c0000209";
    let route = format!("0001 80 0c 0000000000000000 0a000001 00  60 000641 {RD} 0a");
    let mut meaning = announcement("10.0.0.1", vpn("10.0.0.0/8", 100));
    meaning.attributes.unknown.push(OpaqueAttribute { flags: 0xc0, code: 128, value: octets(inner) });
    assert_both_ways(&update(&octets(&format!("{MANDATORY} 800e1e {route} c0801d {inner}"))), meaning);
}
