//! Reads what the gateway sends with etherparse, and insists on right lengths and checksums.

use std::net::IpAddr;

use etherparse::{Ethernet2Header, NetSlice, SlicedPacket, TransportSlice};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sent {
    pub source_mac: [u8; 6],
    pub destination_mac: [u8; 6],
    pub vlan: Option<u16>,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub tos: u8,
    pub protocol: u8,
    pub ip_len: usize,
    /// The UDP source and destination.
    pub ports: Option<(u16, u16)>,
    /// What follows UDP, or else IP.
    pub payload: Vec<u8>,
    pub frame: Vec<u8>,
}

impl Sent {
    pub fn read(frame: &[u8]) -> Self {
        let (ethernet, _) = Ethernet2Header::from_slice(frame).unwrap();
        let sliced = SlicedPacket::from_ethernet(frame).unwrap();
        let (source, destination, tos, ip_len): (IpAddr, IpAddr, _, _) = match sliced.net.as_ref().unwrap() {
            NetSlice::Ipv4(ip) => {
                let ip = ip.header().to_header();
                assert_eq!(ip.header_checksum, ip.calc_header_checksum());
                assert!(ip.dont_fragment && ip.time_to_live == 64, "{ip:?}");
                (ip.source.into(), ip.destination.into(), ip.dscp.value() << 2 | ip.ecn.value(), ip.total_len)
            }
            NetSlice::Ipv6(ip) => {
                let ip = ip.header().to_header();
                assert_eq!(ip.hop_limit, 64);
                (ip.source.into(), ip.destination.into(), ip.traffic_class, ip.payload_length + 40)
            }
            NetSlice::Arp(_) => panic!("not IP"),
        };
        let vlan = sliced.vlan_ids().first().map(|id| id.value());
        assert_eq!(frame.len(), usize::from(ip_len) + if vlan.is_some() { 18 } else { 14 });

        let carried = sliced.ip_payload().unwrap();
        let (ports, payload) = match &sliced.transport {
            Some(TransportSlice::Udp(udp)) => {
                assert_eq!(usize::from(udp.length()), carried.payload.len());
                let sum = if source.is_ipv4() { 0 } else { udp_checksum(source, destination, udp) };
                assert_eq!(udp.checksum(), sum);
                (Some((udp.source_port(), udp.destination_port())), udp.payload())
            }
            _ => (None, carried.payload),
        };
        Self {
            source_mac: ethernet.source,
            destination_mac: ethernet.destination,
            vlan,
            source,
            destination,
            tos,
            protocol: carried.ip_number.0,
            ip_len: ip_len.into(),
            ports,
            payload: payload.to_vec(),
            frame: frame.to_vec(),
        }
    }
}

pub fn udp_checksum(source: IpAddr, destination: IpAddr, udp: &etherparse::UdpSlice<'_>) -> u16 {
    let (header, payload) = (udp.to_header(), udp.payload());
    match (source, destination) {
        (IpAddr::V4(from), IpAddr::V4(to)) => header.calc_checksum_ipv4_raw(from.octets(), to.octets(), payload),
        (IpAddr::V6(from), IpAddr::V6(to)) => header.calc_checksum_ipv6_raw(from.octets(), to.octets(), payload),
        _ => panic!("the addresses are of two families"),
    }
    .unwrap()
}
