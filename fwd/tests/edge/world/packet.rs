//! Builds clients' packets and reads any frame, with etherparse.

use std::net::{IpAddr, SocketAddr};

use etherparse::{
    IpHeaders, Ipv4Header, Ipv6Header, NetSlice, PacketBuilder, PacketBuilderStep, SlicedPacket, TransportSlice,
};

/// Every client's payload starts with this.
pub const MARK: &[u8; 8] = b"PRIVATE!";

pub fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// A packet that is yet to be built.
#[derive(Clone, Copy, Debug)]
pub struct Client {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub tos: u8,
    pub ttl: u8,
    pub may_fragment: bool,
    /// Of the IP packet, if it is to be padded.
    pub size: usize,
}

impl Client {
    pub fn new(source: IpAddr, destination: IpAddr) -> Self {
        Self { source, destination, tos: 0, ttl: 64, may_fragment: false, size: 0 }
    }

    /// From a host of one site to a host of another.
    pub fn v4(from: u8, to: u8) -> Self {
        Self::new([10, from, 1, 2].into(), [10, to, 1, 2].into())
    }

    pub fn v6(from: u8, to: u8) -> Self {
        Self::new(ip(&format!("fd00:{from}::2")), ip(&format!("fd00:{to}::2")))
    }

    /// For the Ethernet address of an edge's port with this index.
    pub fn builder(&self, port: usize) -> PacketBuilderStep<IpHeaders> {
        let headers = match (self.source, self.destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => IpHeaders::Ipv4(
                Ipv4Header {
                    dscp: (self.tos >> 2).try_into().unwrap(),
                    ecn: (self.tos & 3).try_into().unwrap(),
                    dont_fragment: !self.may_fragment,
                    ..Ipv4Header::new(0, self.ttl, 0.into(), source.octets(), destination.octets()).unwrap()
                },
                Default::default(),
            ),
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                let (source, destination) = (source.octets(), destination.octets());
                let (traffic_class, hop_limit) = (self.tos, self.ttl);
                let header = Ipv6Header { traffic_class, hop_limit, source, destination, ..Default::default() };
                IpHeaders::Ipv6(header, Default::default())
            }
            _ => panic!("two IP versions"),
        };
        PacketBuilder::ethernet2([2, 0, 0, 0, 9, 9], [2, 0, 0, 0, 0, port as u8 + 1]).ip(headers)
    }

    /// A UDP datagram.
    pub fn datagram(&self, port: usize, [from, to]: [u16; 2], payload: &[u8]) -> Vec<u8> {
        let mut frame = Vec::new();
        self.builder(port).udp(from, to).write(&mut frame, payload).unwrap();
        frame
    }

    /// A packet of any protocol.
    pub fn raw(&self, port: usize, protocol: u8, payload: &[u8]) -> Vec<u8> {
        let mut frame = Vec::new();
        self.builder(port).write(&mut frame, protocol.into(), payload).unwrap();
        frame
    }

    /// A datagram that has [`MARK`] and `number`.
    pub fn numbered(&self, port: usize, number: u64) -> Vec<u8> {
        let room = self.size.saturating_sub(if self.source.is_ipv6() { 48 } else { 28 }).max(16);
        let payload: Vec<_> = [*MARK, number.to_be_bytes()].into_iter().flatten().cycle().take(room).collect();
        self.datagram(port, [1111, 2222], &payload)
    }
}

/// A frame whose lengths and checksums are right. What has no ports has port 0.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seen {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub protocol: u8,
    pub tos: u8,
    pub ttl: u8,
    /// Of the IP packet.
    pub size: usize,
    /// What follows UDP, or else IP.
    pub payload: Vec<u8>,
    pub frame: Vec<u8>,
}

impl Seen {
    pub fn read(frame: &[u8]) -> Self {
        let sliced = SlicedPacket::from_ethernet(frame).unwrap();
        let (from, to, tos, ttl, size): (IpAddr, IpAddr, _, _, _) = match sliced.net.as_ref().unwrap() {
            NetSlice::Ipv4(ip) => {
                let ip = ip.header().to_header();
                assert_eq!(ip.header_checksum, ip.calc_header_checksum());
                let tos = ip.dscp.value() << 2 | ip.ecn.value();
                (ip.source.into(), ip.destination.into(), tos, ip.time_to_live, ip.total_len)
            }
            NetSlice::Ipv6(ip) => {
                let ip = ip.header().to_header();
                (ip.source.into(), ip.destination.into(), ip.traffic_class, ip.hop_limit, ip.payload_length + 40)
            }
            NetSlice::Arp(_) => panic!("not IP"),
        };
        assert_eq!(frame.len(), 14 + usize::from(size));
        let inner = sliced.ip_payload().unwrap();
        let (protocol, segment) = (inner.ip_number.0, inner.payload);
        let (ports, payload) = match &sliced.transport {
            Some(TransportSlice::Udp(udp)) => ([udp.source_port(), udp.destination_port()], udp.payload()),
            _ => ([0; 2], segment),
        };
        if sliced.transport.is_some() && !(protocol == 17 && from.is_ipv4() && segment[6..8] == [0; 2]) {
            let addresses = if from.is_ipv4() { &frame[26..34] } else { &frame[22..54] };
            let pseudo = [addresses, &[0, protocol], &(segment.len() as u16).to_be_bytes()].concat();
            let sum = etherparse::checksum::Sum16BitWords::new().add_slice(if protocol == 1 { &[] } else { &pseudo });
            assert_eq!(sum.add_slice(segment).ones_complement(), 0, "checksum of {frame:02x?}");
        }
        let (from, to) = ((from, ports[0]).into(), (to, ports[1]).into());
        Self { from, to, protocol, tos, ttl, size: size.into(), payload: payload.into(), frame: frame.into() }
    }

    /// The ESP in it, from the SPI on.
    pub fn esp(&self) -> Option<&[u8]> {
        match (self.protocol, &self.payload[..]) {
            // ESP-NULL, whose SPIs are small here, with GENEVE's port in the clear.
            (50 | 17, [0, 0, _, _, _, _, _, _, _, _, 0x17, 0xc1, _, _, _, _, geneve @ ..]) => {
                (geneve[2..4] == [0, 50]).then(|| &geneve[8 + usize::from(geneve[0] & 63) * 4..])
            }
            (50, esp) => Some(esp),
            (17, [_, _, _, _, 0x21, 0x12, 0xa4, 0x42, ..]) => None,
            (17, esp) if [self.from.port(), self.to.port()].contains(&4500) => Some(esp),
            (17, geneve @ [first, _, 0, 50, ..]) => Some(&geneve[8 + usize::from(first & 63) * 4..]),
            _ => None,
        }
    }

    /// What [`Client::numbered`] was given.
    pub fn number(&self) -> Option<u64> {
        Some(u64::from_be_bytes(*self.payload.strip_prefix(MARK)?.first_chunk()?))
    }

    /// The same UDP datagram, between other ends.
    pub fn readdressed(&self, from: SocketAddr, to: SocketAddr) -> Self {
        let client = Client { tos: self.tos, ..Client::new(from.ip(), to.ip()) };
        Self::read(&client.datagram(0, [from.port(), to.port()], &self.payload))
    }
}
