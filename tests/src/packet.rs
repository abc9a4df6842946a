//! Builds what an edge or a gateway sends: ESP in GENEVE with the multi-segment option, in an Ethernet frame.

use std::net::{IpAddr, SocketAddr};

use etherparse::{PacketBuilder, VlanId};
use hmac::{Hmac, Mac};
use sha2::Sha256;

/// GENEVE's UDP port.
pub const GENEVE_PORT: u16 = 6081;
/// The Ethernet address that frames go to unless told otherwise.
pub const GATEWAY_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
/// The Ethernet address that frames come from unless told otherwise.
pub const ROUTER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 0xfe];

pub(crate) const ESP: u8 = 50;
pub(crate) const ENDPOINT: u8 = 1;
pub(crate) const HMAC: u8 = 6;

/// How two neighbours authenticate: the mode, with the key and the MAC's length.
#[derive(Clone, Debug)]
pub enum Auth {
    /// No HMAC sub-TLV.
    None,
    /// The MAC covers the GENEVE header.
    Header(Vec<u8>, usize),
    /// It also covers the payload's length, SPI and sequence number.
    Packet(Vec<u8>, usize),
}

impl Auth {
    /// The MAC of a header from which the HMAC sub-TLV has been cut.
    pub(crate) fn mac(&self, header: &[u8], esp: &[u8]) -> Vec<u8> {
        let (Self::Header(key, len) | Self::Packet(key, len)) = self else { return Vec::new() };
        let mut hmac = Hmac::<Sha256>::new_from_slice(key).unwrap().chain_update(header);
        if let Self::Packet(..) = self {
            hmac = hmac.chain_update((esp.len() as u16).to_be_bytes()).chain_update(&esp[..8]);
        }
        hmac.finalize().into_bytes()[..*len].to_vec()
    }

    fn sub_tlv_len(&self) -> usize {
        match self {
            Self::None => 0,
            Self::Header(_, len) | Self::Packet(_, len) => 4 + len,
        }
    }
}

/// A sub-TLV other than the Endpoint and the HMAC.
#[derive(Clone, Copy, Debug)]
pub enum SubTlv {
    /// The edge that the packet started at.
    Originator(IpAddr),
    /// The gateway at which it leaves the backbone.
    Egress(IpAddr),
    /// A region that it must cross.
    Include(u32),
    /// A region that it must avoid.
    Exclude(u32),
}

impl SubTlv {
    fn octets(self) -> Vec<u8> {
        let mandatory = |kind, region: u32| [[kind, 1, 1, 0x80], region.to_be_bytes()].concat();
        match self {
            Self::Originator(address) => address_sub_tlv(2, 0, address),
            Self::Egress(address) => address_sub_tlv(3, 0, address),
            Self::Include(region) => mandatory(4, region),
            Self::Exclude(region) => mandatory(5, region),
        }
    }
}

fn address_sub_tlv(kind: u8, ttl: u8, address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(v4) => [&[kind, 2, 0, ttl, 0, 1][..], &v4.octets(), &[0, 0]].concat(),
        IpAddr::V6(v6) => [&[kind, 5, 0, ttl, 0, 2][..], &v6.octets(), &[0, 0]].concat(),
    }
}

/// One packet. Start from [`Packet::new`], and change fields at will.
#[derive(Clone, Debug)]
pub struct Packet {
    /// The frame's source.
    pub source_mac: [u8; 6],
    /// The frame's destination.
    pub destination_mac: [u8; 6],
    /// The 802.1Q tag.
    pub vlan: Option<u16>,
    /// The sender's WAN address and UDP port.
    pub source: SocketAddr,
    /// The gateway's WAN address.
    pub gateway: IpAddr,
    /// Whether UDP has a checksum. IPv6 needs one.
    pub udp_checksum: bool,
    /// The tenant.
    pub vni: u32,
    /// The edge that it is for.
    pub endpoint: IpAddr,
    /// How many gateways it may cross.
    pub ttl: u8,
    /// They follow the Endpoint. With an Egress among them the option has type 0x82, and otherwise 0x83.
    pub sub_tlvs: Vec<SubTlv>,
    /// How it is signed.
    pub auth: Auth,
    /// ESP's SPI.
    pub spi: u32,
    /// ESP's sequence number.
    pub sequence: u32,
    /// The length of the ESP packet, at least 8.
    pub esp_len: usize,
}

impl Packet {
    /// The first packet of a flow from the WAN address `source`.
    pub fn new(source: IpAddr, gateway: IpAddr, vni: u32, endpoint: IpAddr, auth: Auth) -> Self {
        Self {
            source_mac: ROUTER_MAC,
            destination_mac: GATEWAY_MAC,
            vlan: None,
            source: (source, GENEVE_PORT).into(),
            gateway,
            udp_checksum: true,
            vni,
            endpoint,
            ttl: 8,
            sub_tlvs: Vec::new(),
            auth,
            spi: 0x1000,
            sequence: 1,
            esp_len: 64,
        }
    }

    /// The same with another sequence number.
    pub fn numbered(&self, sequence: u32) -> Self {
        Self { sequence, ..self.clone() }
    }

    /// The same with as much ESP as makes an IP packet of `len` octets.
    pub fn with_ip_len(&self, len: usize) -> Self {
        let overhead = self.frame().len() - self.esp_len - if self.vlan.is_some() { 18 } else { 14 };
        Self { esp_len: len - overhead, ..self.clone() }
    }

    /// The ESP packet. Its stand-in for ciphertext differs from one packet to the next.
    pub fn esp(&self) -> Vec<u8> {
        let body = (8..self.esp_len).map(|at| (at as u32).wrapping_add(self.sequence) as u8);
        self.spi.to_be_bytes().into_iter().chain(self.sequence.to_be_bytes()).chain(body).collect()
    }

    /// The UDP payload.
    pub fn geneve(&self) -> Vec<u8> {
        let mut sub_tlvs = address_sub_tlv(ENDPOINT, self.ttl, self.endpoint);
        sub_tlvs.extend(self.sub_tlvs.iter().flat_map(|sub_tlv| sub_tlv.octets()));
        let words = ((sub_tlvs.len() + self.auth.sub_tlv_len()) / 4) as u8;
        let kind = if self.sub_tlvs.iter().any(|sub_tlv| matches!(sub_tlv, SubTlv::Egress(_))) { 0x82 } else { 0x83 };
        let fixed = [[words + 1, 0x40, 0, ESP], (self.vni << 8).to_be_bytes(), [0x01, 0x63, kind, words]];

        let (mut octets, esp) = ([fixed.concat(), sub_tlvs].concat(), self.esp());
        let mac = self.auth.mac(&octets, &esp);
        if !mac.is_empty() {
            octets.extend([HMAC, mac.len() as u8 + 2, 0, 0]);
        }
        [octets, mac, esp].concat()
    }

    /// The Ethernet frame.
    pub fn frame(&self) -> Vec<u8> {
        macro_rules! over_ip {
            ($link:expr) => {
                match (self.source.ip(), self.gateway) {
                    (IpAddr::V4(from), IpAddr::V4(to)) => $link.ipv4(from.octets(), to.octets(), 64),
                    (IpAddr::V6(from), IpAddr::V6(to)) => $link.ipv6(from.octets(), to.octets(), 64),
                    (from, to) => panic!("{from} cannot send to {to}"),
                }
            };
        }
        let ethernet = PacketBuilder::ethernet2(self.source_mac, self.destination_mac);
        let ip = match self.vlan {
            Some(vlan) => over_ip!(ethernet.single_vlan(VlanId::try_new(vlan).unwrap())),
            None => over_ip!(ethernet),
        };
        let (mut frame, payload) = (Vec::new(), self.geneve());
        ip.udp(self.source.port(), GENEVE_PORT).write(&mut frame, &payload).unwrap();
        if !self.udp_checksum {
            let end = frame.len() - payload.len();
            frame[end - 2..end].fill(0);
        }
        frame
    }
}
