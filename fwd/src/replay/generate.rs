//! `stitch-fwd generate`: traffic that a config forwards. Each packet is tried on the real pipeline before it is
//! written, so a replay of the file drops none.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{bail, ensure};
use stitch_shared::auth::Protocol;
use stitch_shared::id::{NodeId, Vni};
use tracing::info;

use super::{offline_tables, unused};
use crate::datapath::{Fate, Pipeline};
use crate::drop::DropReason;
use crate::esp::Outbound;
use crate::jacket::{Fitted, Jacket};
use crate::mac::HopKeys;
use crate::stats::WorkerStats;
use crate::tables::edges::Edge;
use crate::tables::{Credentials, Tables};
use crate::wire::envelope::{Envelope, Transport, ethernet_len};
use crate::wire::geneve::{HeaderBytes, Kind, Repr, Shape};
use crate::wire::{ESP_HEADER, ESP_UDP_PORT, GENEVE_PORT, UDP_HEADER};
use crate::{Nanos, SECOND, capture, devices, load_config};

/// The first packet's time, so that the same command writes the same file.
const START: Duration = Duration::from_secs(1_700_000_000);
const MICROSECOND: Nanos = 1000;
const TTL: u8 = 16;
const FIRST_SPI: u32 = 0x1000;
const SOURCE_PORT: u16 = 49_152;
/// Seven small, four medium and one large. The large leave room for longer headers within an MTU of 1,500.
const IMIX: &[usize] = &[128, 594, 128, 128, 594, 128, 1450, 128, 594, 128, 128, 594];
/// How many pairs of a sender and an endpoint to try, beyond one for each flow.
const SPARE_TRIES: usize = 100_000;

/// The arguments of `generate`.
#[derive(Debug, clap::Args)]
pub struct Generate {
    /// The node's config
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
    /// The pcap file to write
    #[arg(long, short, value_name = "FILE")]
    out: PathBuf,
    /// How many packets
    #[arg(long, visible_alias = "count", value_name = "N", default_value_t = 10_000)]
    packets: u64,
    /// How many SAs to spread them over
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = clap::value_parser!(u32).range(1..=1 << 20))]
    flows: u32,
    /// The octets of each Ethernet frame, or imix; a frame is never shorter than its headers
    #[arg(long, value_name = "OCTETS", default_value = "128", value_parser = sizes)]
    size: Sizes,
    /// Packets a second, by the file's clock; fewer where rate limits ask for it
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
    rate: u64,
    /// Also use the edges and gateways that the running stitch-bgp has learned
    #[arg(long)]
    from_agent: bool,
}

#[derive(Clone, Debug)]
struct Sizes(Vec<usize>);

fn sizes(text: &str) -> Result<Sizes, String> {
    match text.parse() {
        Ok(size @ 60..=9618) => Ok(Sizes(vec![size])),
        _ if text.eq_ignore_ascii_case("imix") => Ok(Sizes(IMIX.into())),
        _ => Err("give 60 to 9618, or imix".into()),
    }
}

/// An attached edge or a neighbouring gateway.
struct Sender<'a> {
    address: IpAddr,
    port: u16,
    credentials: &'a Credentials,
    edge: Option<&'a Edge>,
    /// Its own end of the SAs that this node has with it, if it uses AH or ESP-NULL.
    jacket: Option<Jacket>,
}

impl<'a> Sender<'a> {
    fn new(address: IpAddr, port: u16, credentials: &'a Credentials, edge: Option<&'a Edge>) -> Self {
        let jacket = if let Credentials::Jacket(jacket) = credentials { Some(jacket.terms.clone()) } else { None };
        let jacket = jacket.map(|terms| {
            let outbound = Outbound::null(terms.receive.spi, terms.hash, terms.receive.key.expose(), terms.esn).into();
            Jacket { terms, outbound, inbound: Vec::new() }
        });
        let is_in_udp = jacket.as_ref().is_some_and(|it| it.terms.protocol == Protocol::EspNullInUdp);
        Self { address, port: if is_in_udp { ESP_UDP_PORT } else { port }, credentials, edge, jacket }
    }
}

/// One SA.
#[derive(Clone)]
struct Flow {
    device: usize,
    envelope: Envelope,
    header: (HeaderBytes, Shape),
    keys: Option<Arc<HopKeys>>,
    jacket: Option<Arc<Fitted>>,
    spi: u32,
    sequence: u32,
}

impl Generate {
    /// Writes the file.
    pub fn run(&self) -> anyhow::Result<()> {
        let config = load_config(&self.config)?;
        let tables = Tables { windows: None, ..offline_tables(&config, self.from_agent, true)? };
        let mut pipeline = Pipeline::new(0, self.flows as usize, Arc::new(WorkerStats::new(config.ports.len())));
        let mut send = |flow: &Flow, size: usize, now: Nanos| {
            let frame = match flow.frame(size) {
                Ok(frame) => frame,
                Err(reason) => return (Fate::Drop(reason), Vec::new()),
            };
            pipeline.process(&tables, flow.device, &mut [frame.clone()], |_| now);
            (pipeline.fate(0), frame)
        };
        let largest = self.size.0.iter().copied().max().unwrap_or_default();
        let mut flows = self.choose_flows(&tables, |flow| send(flow, largest, 0).0)?;

        let mut out = capture::Writer::create(unused(&self.out, &[&self.config])?)?;
        // The trials have used up some of the rate limits' bursts, which leaves a replay only better off.
        let (mut now, mut turns) = (SECOND, (0..flows.len()).cycle());
        for packet in 0..self.packets {
            let size = self.size.0[packet as usize % self.size.0.len()];
            for (refused, turn) in turns.by_ref().enumerate() {
                let (fate, frame) = send(&flows[turn], size, now);
                if let Fate::Forward { .. } = fate {
                    out.write(START + Duration::from_nanos(now - SECOND), &frame)?;
                    flows[turn].sequence = flows[turn].sequence.wrapping_add(1);
                    break;
                }
                ensure!(fate == Fate::Drop(DropReason::RateLimited), "a flow that passed is now refused: {fate:?}");
                now += MICROSECOND << (refused / 4).min(20);
            }
            // In whole microseconds, as the file has them.
            let due = |packet: u64| packet * 1_000_000 / self.rate;
            now += MICROSECOND * (due(packet + 1) - due(packet));
        }
        out.finish()?;
        info!("{}: {} packets in {} flows", self.out.display(), self.packets, flows.len());
        Ok(())
    }

    /// Spreads the flows over the pairs of a sender and an endpoint that `fate` lets through.
    fn choose_flows(&self, tables: &Tables, mut fate: impl FnMut(&Flow) -> Fate) -> anyhow::Result<Vec<Flow>> {
        let (wanted, mut flows, mut reasons) = (self.flows as usize, Vec::new(), BTreeSet::new());
        for flow in pairs(tables).take(wanted + SPARE_TRIES) {
            match fate(&flow) {
                Fate::Forward { .. } | Fate::Drop(DropReason::RateLimited) => flows.push(flow),
                Fate::Drop(reason) => _ = reasons.insert(reason.name()),
                _ => _ = reasons.insert(DropReason::TooBig.name()),
            }
            if flows.len() == wanted {
                break;
            }
        }
        let file = self.config.display();
        match Vec::from_iter(reasons).join(", ") {
            _ if !flows.is_empty() => {}
            reasons if reasons.is_empty() => {
                bail!("{file}: no edge has another to send to (add some, or pass --from-agent)")
            }
            reasons => bail!("{file}: every packet would be dropped, as {reasons}"),
        }
        Ok(flows.iter().cycle().zip(FIRST_SPI..).take(wanted).map(|(flow, spi)| Flow { spi, ..flow.clone() }).collect())
    }
}

/// Each sender with an endpoint, then each with another, and so on.
fn pairs(tables: &Tables) -> impl Iterator<Item = Flow> {
    let all: Vec<&Edge> = tables.edges.iter().collect();
    let mut tenants = BTreeMap::<Vni, Vec<&Edge>>::new();
    all.iter().for_each(|edge| tenants.entry(edge.key.tenant).or_default().push(edge));
    let edges = all.iter().filter(|edge| edge.attached).filter_map(|&edge| {
        let locator = edge.locators.first()?;
        let port = if locator.port == 0 { SOURCE_PORT } else { locator.port };
        Some(Sender::new(locator.address, port, &edge.credentials, Some(edge)))
    });
    let gateways: BTreeMap<&NodeId, _> = tables.adjacencies.by_id.iter().collect();
    let gateways = gateways.into_values().map(|it| Sender::new(it.address, SOURCE_PORT, &it.credentials, None));
    let senders: Vec<_> = edges.chain(gateways).collect();

    (0..senders.len() * all.len()).take(SPARE_TRIES << 6).filter_map(move |turn| {
        let (index, round) = (turn % senders.len(), turn / senders.len());
        let sender = &senders[index];
        let endpoints = sender.edge.map_or(&all, |edge| &tenants[&edge.key.tenant]);
        let endpoint = endpoints.get(round).map(|_| endpoints[(index + round + 1) % endpoints.len()])?;
        // Gateways send to the edges that are attached here, and to others only if there are none.
        let plausible =
            sender.edge.map_or(endpoint.attached || senders[0].edge.is_none(), |edge| edge.key != endpoint.key);
        plausible.then(|| Flow::new(tables, sender, endpoint)).flatten()
    })
}

impl Flow {
    fn new(tables: &Tables, sender: &Sender<'_>, endpoint: &Edge) -> Option<Self> {
        let (ports, back) = (tables.underlay.ports(), tables.underlay.hop(sender.address).ok());
        let (port, destination) = back.map(|hop| (&ports[hop.port], hop.source)).or_else(|| {
            let mut addresses = ports.iter().flat_map(|port| port.addresses.iter().map(move |own| (port, own.addr())));
            addresses.find(|(_, own)| own.is_ipv4() == sender.address.is_ipv4())
        })?;
        let transport = Transport::Udp { from: sender.port, to: GENEVE_PORT };
        let jacket =
            sender.jacket.as_ref().map(|it| Arc::new(Fitted::new(it, [sender.address, destination], transport).0));
        let envelope = Envelope {
            source_mac: back.and_then(|hop| hop.mac).unwrap_or(devices::ASSUMED_NEIGHBOR),
            destination_mac: port.attachment.mac,
            vlan: port.vlan,
            source: sender.address,
            destination,
            transport,
        };

        let kind = if endpoint.attached && sender.edge.is_some() { Kind::SingleHop } else { Kind::AnyEgress };
        let mut repr = Repr::new(endpoint.key.tenant, kind, endpoint.key.id, TTL);
        let is_ambiguous =
            |edge: &&Edge| tables.edges.sender(sender.address, sender.port, edge.key.tenant, None).is_err();
        repr.originator = sender.edge.filter(is_ambiguous).map(|edge| edge.key.id);
        let keys = if let Credentials::Keys(keys) = sender.credentials { Some(keys.clone()) } else { None };
        let header = repr.emit(keys.as_ref().map(|keys| keys.length())).ok()?;
        Some(Self { device: port.attachment.device, envelope, header, keys, jacket, spi: FIRST_SPI, sequence: 1 })
    }

    /// Its next packet.
    fn frame(&self, size: usize) -> Result<Vec<u8>, DropReason> {
        let (header, shape) = &self.header;
        let (ip, bare) = (ethernet_len(self.envelope.vlan), self.envelope.wrap(&[], 0).len());
        let udp = bare - UDP_HEADER;
        let room = match &self.jacket {
            Some(jacket) => jacket.room(size.saturating_sub(ip) as u16).into(),
            None => size.saturating_sub(udp),
        };
        let esp = room.saturating_sub(UDP_HEADER + header.len()).max(ESP_HEADER);
        let noise = (0..).map(|at: u32| ((at ^ self.sequence << 16 ^ self.spi).wrapping_mul(0x9e37_79b9) >> 24) as u8);
        let esp = [self.spi, self.sequence].into_iter().flat_map(u32::to_be_bytes).chain(noise).take(esp);
        let mut datagram: Vec<u8> = header.iter().copied().chain(esp).collect();
        if let Some(keys) = &self.keys {
            keys.sign(&datagram, *shape).write(&mut datagram[shape.mac()]);
        }
        let mut frame = self.envelope.wrap(&datagram, 0);
        self.jacket.iter().try_for_each(|jacket| jacket.put_on(&mut frame, [ip, udp], 0).map(drop))?;
        Ok(frame)
    }
}
