//! Frames at an edge, and what its ESP may hold. Whatever it sends by its WAN port must be a tunnel's packet, and
//! only its trusted port may send GRE, of the one VPN that may go in clear.

use std::cell::RefCell;
use std::sync::Arc;

use etherparse::{PacketBuilder, SlicedPacket, TcpOptionElement, TransportSlice};
use stitch_fwd::datapath::Fate;
use stitch_fwd::edge::Pipeline;
use stitch_fwd::esp::Outbound;
use stitch_fwd::keys::Established;
use stitch_fwd::stats::WorkerStats;
use stitch_fwd::tables::{Tables, Writer};
use stitch_fwd::wire::envelope::Transport;
use stitch_fwd::wire::geneve::{Kind, Repr};
use stitch_fwd::wire::inner::Lining;
use stitch_fwd::wire::ip::Ip;
use stitch_fwd::wire::probe::{Body, Echo, Probe};
use stitch_fwd::wire::{fragment, gre};
use stitch_shared::ipsec::{Algorithm, Mode, Suite};
use stitch_shared::state::{ClearForm, Inner};

use crate::gateway::{self, wrap};
use crate::mend;

const LAN: usize = 0;
const WAN: usize = 1;
const TRUSTED: usize = 3;
/// Ports 0 and 2 share a device.
const TRUSTED_DEVICE: usize = 2;
const LAN_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

const CONFIG: &str = r#"
node = { role = "edge", id = "10.0.0.1", vni = 7 }
vpn = [{ name = "corp", id = 1 }, { name = "guests", id = 2, always-encrypt = true }]
port = [
    { name = "lan", device = "net_null0", vpn = "corp", addresses = ["10.1.1.1/24", "fd00:1::1/64"], mtu = 1280 },
    { name = "wan", device = "net_null1", addresses = ["192.0.2.1/24", "2001:db8::1/64"], mtu = 1280 },
    { name = "guests", device = "net_null0", vlan = 2, vpn = "guests", addresses = ["10.1.1.1/24"] },
    { name = "mpls", device = "net_null2", addresses = ["172.16.0.1/24"], trusted = true, mtu = 1280 },
]
gateway = [{ id = "10.255.0.1", address = "192.0.2.254", auth = { mode = "none" } }]
edge = [
    { id = "10.0.0.2", address = "192.0.2.2", gateways = ["10.255.0.1"] },
    { id = "10.0.0.3", trusted = { address = "172.16.0.3" } },
]
route = [
    { vpn = "corp", prefix = "10.2.0.0/16", edge = "10.0.0.2" },
    { vpn = "corp", prefix = "fd00:2::/32", edge = "10.0.0.2" },
    { vpn = "corp", prefix = "10.3.0.0/16", edge = "10.0.0.3" },
    { vpn = "corp", prefix = "fd00:3::/32", edge = "10.0.0.3" },
    { vpn = "guests", prefix = "10.3.0.0/16", edge = "10.0.0.3" },
]
policy = [{ name = "web", protocol = "tcp", port = 443, dscp = 0, path = ["direct", "trusted"] }]

[[sa]]
id = 1
edge = "10.0.0.2"
transform = "aes128-gcm"
esn = true
send = { spi = 4096, key = "0101010101010101010101010101010101010101" }
receive = { spi = 4097, key = "0202020202020202020202020202020202020202" }
"#;

pub fn writer() -> Writer {
    let (config, mut writer) = gateway::writer(CONFIG);
    writer.establish(Established::default().open(&config).unwrap());
    writer
}

pub fn pipeline() -> Pipeline {
    Pipeline::new(0, Arc::new(WorkerStats::new(4)), Arc::default())
}

thread_local! {
    static EDGE: RefCell<(Tables, Pipeline, u64)> = RefCell::new((writer().tables().clone(), pipeline(), 0));
    static PEER: Outbound = {
        let suite = Suite { algorithm: Algorithm::named("aes128-gcm").unwrap(), esn: true };
        Outbound::new(4097, suite, &[2; 20], Default::default())
    };
}

/// Returns whether the frame led to anything.
pub fn process(tables: &Tables, pipeline: &mut Pipeline, device: usize, frame: Vec<u8>, now: u64) -> bool {
    let mut frames = [frame];
    pipeline.process(tables, device, &mut frames, now);
    pipeline.count(tables);
    match pipeline.fate(0) {
        Fate::Forward { port } if usize::from(port) == WAN => {
            let packet = SlicedPacket::from_ethernet(&frames[0]).unwrap();
            let is_esp = packet.ip_payload().is_some_and(|payload| payload.ip_number.0 == 50);
            let is_tunnel = |port| [4500, 6081].contains(&port);
            assert!(
                is_esp || matches!(packet.transport, Some(TransportSlice::Udp(udp)) if is_tunnel(udp.source_port()))
            );
            assert!(frames[0].len() <= 14 + 1280);
        }
        Fate::Forward { port } if usize::from(port) == TRUSTED => {
            assert_eq!((frames[0][23], pipeline.tally(0).vpn), (47, Some(0)));
            assert!(frames[0].len() <= 14 + 1280);
        }
        Fate::Split { fits, .. } => _ = fragment::split(&frames[0], fits.into(), None, |_| {}),
        Fate::Drop(_) => return false,
        _ => {}
    }
    true
}

fn arrive(device: usize, mut frame: Vec<u8>) -> bool {
    mend(&mut frame, 14);
    EDGE.with_borrow_mut(|(tables, pipeline, now)| {
        // So that no rate limit hides a path.
        *now += 10_000_000;
        process(tables, pipeline, device, frame, *now)
    })
}

/// The input is a frame.
pub fn from_lan(data: &[u8]) -> bool {
    arrive(LAN, data.to_vec())
}

/// The input is a frame. Its ESP is new each time, so that a seed stays good.
pub fn from_wan(data: &[u8]) -> bool {
    EDGE.with_borrow(|(tables, ..)| tables.rewind());
    arrive(WAN, data.to_vec())
}

/// The input is the GRE that a trusted port gets from another edge's.
pub fn in_clear(data: &[u8]) -> bool {
    let (mut payload, mut frame) = (data.to_vec(), Vec::new());
    [4, 8, 12, 16].into_iter().for_each(|at| mend(&mut payload, at));
    let headers = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([172, 16, 0, 3], [172, 16, 0, 1], 9);
    headers.write(&mut frame, 47.into(), &payload).is_ok() && {
        let is_taken = arrive(TRUSTED_DEVICE, frame);
        assert!(!is_taken || EDGE.with_borrow(|(_, pipeline, _)| pipeline.tally(0).vpn != Some(1)));
        is_taken
    }
}

/// The input is ESP's Next Header and its payload.
pub fn decrypted(data: &[u8]) -> bool {
    let Some((&next_header, payload)) = data.split_first() else { return false };
    let mut payload = payload.to_vec();
    // Where the client's packet starts in each encapsulation.
    [0, 8, 28, 30, 50].into_iter().for_each(|at| mend(&mut payload, at));
    arrive(WAN, wrap("192.0.2.2", Transport::Esp, &seal(&payload, next_header)))
}

fn seal(payload: &[u8], next_header: u8) -> Vec<u8> {
    PEER.with(|sa| {
        let mut packet = [&vec![0; sa.sizes.head.into()], payload, &vec![0; sa.sizes.tail(payload.len())]].concat();
        sa.seal(&mut packet, payload.len(), next_header).unwrap();
        packet
    })
}

/// Frames from a host of site `from` to one of site `to`.
fn clients(from: u8, to: u8) -> Vec<Vec<u8>> {
    let ethernet = || PacketBuilder::ethernet2([2; 6], LAN_MAC);
    let v4 = |host, ttl| ethernet().ipv4([10, from, 1, 2], [10, to, 1, host], ttl);
    let v6 = |site: u8| std::net::Ipv6Addr::new(0xfd00, site.into(), 0, 0, 0, 0, 0, 2).octets();
    let mut frames = vec![Vec::new(); 5];
    let syn =
        v4(2, 9).tcp(1, 443, 1, 1).syn().options(&[TcpOptionElement::Noop, TcpOptionElement::MaximumSegmentSize(1460)]);
    syn.unwrap().write(&mut frames[0], &[]).unwrap();
    v4(1, 9).icmpv4_echo_request(1, 1).write(&mut frames[1], &[1; 8]).unwrap();
    v4(2, 1).udp(1, 2).write(&mut frames[2], &[]).unwrap();
    v4(2, 9).udp(1, 2).write(&mut frames[3], &[0; 1300]).unwrap();
    ethernet().ipv6(v6(from), v6(to), 9).udp(1, 2).write(&mut frames[4], &[]).unwrap();
    frames
}

pub fn lan_seeds() -> Vec<Vec<u8>> {
    [clients(1, 2), clients(1, 3)].concat()
}

pub fn clear_seeds() -> Vec<Vec<u8>> {
    let body = Body::Echo(Echo { asker: 1, number: 1, size: 0, is_answer: false });
    let ends = [[10, 0, 0, 3], [10, 0, 0, 1]].map(Into::into);
    let (probe, _) = Probe { session: 0, body, serial: None, rank: 0 }.emit(ends, 0);
    let seeds = |form| {
        let wrap = move |frame: Vec<u8>| {
            let ip = Ip::parse(&frame, 14, frame[14] >> 4 == 6, false).unwrap();
            [&gre::client_header(form, 1.try_into().unwrap(), &ip, &frame), &frame[14..]].concat()
        };
        clients(3, 1).into_iter().map(wrap).chain([[&gre::probe_header(form, false)[..], &probe].concat()])
    };
    [ClearForm::Gre, ClearForm::MplsInGre].into_iter().flat_map(seeds).collect()
}

pub fn decrypted_seeds() -> Vec<Vec<u8>> {
    let ends = [[10, 0, 0, 2], [10, 0, 0, 1]].map(Into::into);
    let forms = [Inner::None, Inner::Gre, Inner::Vxlan].into_iter();
    let linings = forms.flat_map(|inner| [Mode::Tunnel, Mode::Transport].map(|mode| Lining::new(inner, mode, ends)));
    let line = |lining: &Lining, frame: Vec<u8>| {
        let mut payload = [&vec![0; lining.size()], &frame[14..]].concat();
        let next_header = lining.put(&mut payload, frame[14] >> 4 == 6, 1.try_into().unwrap());
        [&[next_header], &payload[..]].concat()
    };
    linings.flat_map(|lining| clients(2, 1).into_iter().map(move |frame| line(&lining, frame))).collect()
}

pub fn wan_seeds() -> Vec<Vec<u8>> {
    let esp = seal(&clients(2, 1)[0][14..], 4);
    let (header, _) = Repr::new(7.try_into().unwrap(), Kind::AnyEgress, [10, 0, 0, 1].into(), 1).emit(None).unwrap();
    vec![
        wrap("192.0.2.2", Transport::Esp, &esp),
        wrap("2001:db8::2", Transport::Udp { from: 4500, to: 4500 }, &esp),
        wrap("192.0.2.254", Transport::Udp { from: 6081, to: 6081 }, &[&header[..], &esp].concat()),
    ]
}
