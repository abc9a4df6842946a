//! Frames at a gateway whose neighbours need no MAC, and fragments on their way to being one frame.

use std::cell::RefCell;
use std::sync::Arc;

use stitch_fwd::datapath::{Fate, Pipeline};
use stitch_fwd::devices;
use stitch_fwd::stats::WorkerStats;
use stitch_fwd::tables::{Tables, Writer};
use stitch_fwd::wire::envelope::{Envelope, Transport};
use stitch_fwd::wire::fragment::{self, Piece};
use stitch_fwd::wire::geneve::{Kind, Repr, Rule, Transit};
use stitch_fwd::wire::icmp;
use stitch_fwd::worker::{Outcome, Reassembly};
use stitch_shared::auth::MacLength;
use stitch_shared::config::Config;

use crate::{joined, mend, pieces};

pub const CONFIG: &str = r#"
node = { role = "gateway", id = "10.255.0.1", region = 1 }
forwarder = { flow-cache = 64, replay-window = 0 }
port = [{ name = "wan", device = "net_null0", addresses = ["192.0.2.1/24", "2001:db8::1/64"], mtu = 1280 }]
tenant = [{ name = "acme", vni = 7, auth = { mode = "none" } }, { name = "derived", vni = 8 }]
edge = [
    { id = "10.0.0.1", tenant = "acme", address = "192.0.2.11" },
    { id = "10.0.0.2", tenant = "acme", address = "2001:db8::12", deliver = "geneve" },
    { id = "10.0.0.3", tenant = "acme", gateways = ["10.255.0.3"] },
]
gateway = [
    { id = "10.255.0.2", region = 2, address = "192.0.2.2", auth = { mode = "packet", key = "00112233445566778899aabbccddeeff" } },
    { id = "10.255.0.3", region = 3, address = "192.0.2.3", auth = { mode = "none" }, cost = 50 },
]
link = [{ between = ["10.255.0.2", "10.255.0.3"] }]
"#;

pub fn writer(config: &str) -> (Config, Writer) {
    let config = Config::parse(config.as_bytes(), "fuzz.toml".as_ref()).unwrap();
    let (writer, _) = Writer::new(&config, devices::detached(&config, true), 1);
    (config, writer)
}

thread_local! {
    static GATEWAY: RefCell<(Tables, Pipeline)> =
        RefCell::new((writer(CONFIG).1.tables().clone(), Pipeline::new(0, 64, Arc::new(WorkerStats::new(1)))));
}

/// The input is a frame. It is sent twice, so that the second takes the cached path, and both must end alike.
pub fn run(data: &[u8]) -> bool {
    let mut frame = data.to_vec();
    mend(&mut frame, 14);
    GATEWAY.with_borrow_mut(|(tables, pipeline)| {
        let [first, second] = [(); 2].map(|()| {
            let mut frames = [frame.clone()];
            pipeline.process(tables, 0, &mut frames, |_| 0);
            pipeline.count();
            let [frame] = frames;
            match pipeline.fate(0) {
                Fate::TooBig { fits } => icmp::too_big(&frame, Default::default(), fits).and(None),
                Fate::Cut { .. } => fragment::split(&frame, 1280, Some(1), |_| {}).map(|()| frame),
                fate => matches!(fate, Fate::Forward { .. }).then_some(frame),
            }
        });
        assert_eq!(first, second);
        first.inspect(|frame| _ = etherparse::SlicedPacket::from_ethernet(frame).unwrap()).is_some()
    })
}

/// A frame from `source` to 192.0.2.1, or to 2001:db8::1.
pub fn wrap(source: &str, transport: Transport, payload: &[u8]) -> Vec<u8> {
    let source: std::net::IpAddr = source.parse().unwrap();
    let destination = if source.is_ipv4() { "192.0.2.1" } else { "2001:db8::1" }.parse().unwrap();
    let (source_mac, destination_mac) = Default::default();
    Envelope { source_mac, destination_mac, vlan: 0, source, destination, transport }.wrap(payload, 0)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |(source, endpoint, rules): (&str, &str, usize)| {
        let rule = Rule { include: true, mandatory: false, visited: false, transit: Transit::Region(2) };
        let mut repr = Repr::new(7.try_into().unwrap(), Kind::AnyEgress, endpoint.parse().unwrap(), 9);
        repr.rules.extend([rule].repeat(rules));
        let (header, _) = repr.emit(Some(MacLength::Eight)).unwrap();
        wrap(source, Transport::Udp { from: 1, to: 6081 }, &[&header[..], &[7; 24]].concat())
    };
    [("192.0.2.11", "10.0.0.2", 0), ("2001:db8::12", "10.0.0.3", 2), ("192.0.2.3", "10.0.0.1", 0)].map(seed).into()
}

/// The input is a series of frames.
pub fn fragments(data: &[u8]) -> bool {
    let (mut table, mut completed) = (Reassembly::default(), false);
    for mut frame in pieces(data).map(<[u8]>::to_vec) {
        mend(&mut frame, 14);
        fragment::split(&frame, 68, None, |piece| assert!(piece.len() <= 18 + 68));
        if let Some(Outcome::Whole(whole)) = Piece::of(&frame).map(|piece| table.add(&frame, &piece, 0, |_| {})) {
            run(&whole);
            completed = true;
        }
    }
    completed
}

pub fn fragment_seeds() -> Vec<Vec<u8>> {
    let mut pieces = Vec::new();
    fragment::split(&seeds()[0], 44, Some(1), |piece| pieces.push(piece.to_vec())).unwrap();
    vec![joined(pieces)]
}
