//! Reads what a gateway sends, as the next hop would.

use std::net::IpAddr;

use etherparse::{LinkSlice, NetSlice, SlicedPacket, TransportSlice};

use crate::packet::{Auth, ENDPOINT, ESP, GENEVE_PORT, HMAC};

/// Where the sub-TLVs start in a header whose only option is ours.
const SUB_TLVS: usize = 12;

/// ESP that left a gateway: bare, in UDP, or in GENEVE.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delivered {
    /// The frame's destination.
    pub destination_mac: [u8; 6],
    /// The 802.1Q tag.
    pub vlan: Option<u16>,
    /// The outer source.
    pub source: IpAddr,
    /// The outer destination.
    pub destination: IpAddr,
    /// The UDP destination port, unless the ESP is bare.
    pub port: Option<u16>,
    /// Whether every checksum is right, or absent where it may be.
    pub checksums_hold: bool,
    /// The GENEVE header with its options, or nothing.
    pub geneve: Vec<u8>,
    /// The ESP packet.
    pub esp: Vec<u8>,
}

impl Delivered {
    /// `None` for a frame that is neither ESP nor UDP.
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let packet = SlicedPacket::from_ethernet(frame).ok()?;
        let (Some(LinkSlice::Ethernet2(ethernet)), Some(net)) = (&packet.link, &packet.net) else { return None };
        let udp = if let Some(TransportSlice::Udp(udp)) = &packet.transport { Some(udp) } else { None };
        let (source, destination, checksums_hold) = match net {
            NetSlice::Ipv4(ip) => {
                let header = ip.header().to_header();
                let udp_holds = udp.is_none_or(|udp| {
                    udp.checksum() == 0
                        || udp.to_header().calc_checksum_ipv4(&header, udp.payload()) == Ok(udp.checksum())
                });
                let holds = udp_holds && header.calc_header_checksum() == header.header_checksum;
                (header.source.into(), header.destination.into(), holds)
            }
            NetSlice::Ipv6(ip) => {
                let header = ip.header().to_header();
                let holds = udp
                    .is_none_or(|udp| udp.to_header().calc_checksum_ipv6(&header, udp.payload()) == Ok(udp.checksum()));
                (header.source.into(), header.destination.into(), holds)
            }
            NetSlice::Arp(_) => return None,
        };
        let (geneve, esp) = match udp {
            Some(udp) if [udp.source_port(), udp.destination_port()].contains(&GENEVE_PORT) => {
                udp.payload().split_at_checked(8 + 4 * usize::from(udp.payload().first()? & 0x3f))?
            }
            Some(udp) => (&[][..], udp.payload()),
            None => (&[][..], net.ip_payload_ref().filter(|ip| ip.ip_number.0 == ESP)?.payload),
        };
        (esp.len() >= 8).then(|| Self {
            destination_mac: ethernet.destination(),
            vlan: packet.vlan_ids().first().map(|vlan| vlan.value()),
            source,
            destination,
            port: udp.map(|udp| udp.destination_port()),
            checksums_hold,
            geneve: geneve.into(),
            esp: esp.into(),
        })
    }

    /// ESP's SPI.
    pub fn spi(&self) -> u32 {
        u32::from_be_bytes(self.esp[..4].try_into().unwrap())
    }

    /// ESP's sequence number.
    pub fn sequence(&self) -> u32 {
        u32::from_be_bytes(self.esp[4..8].try_into().unwrap())
    }

    /// The Endpoint's TTL.
    pub fn ttl(&self) -> Option<u8> {
        self.sub_tlv(ENDPOINT).map(|range| self.geneve[range][3])
    }

    /// Whether it has the MAC that `auth` gives it.
    pub fn is_signed_by(&self, auth: &Auth) -> bool {
        self.sub_tlv(HMAC).is_some_and(|range| {
            let covered = [&self.geneve[..range.start], &self.geneve[range.end..]].concat();
            self.geneve[range][4..] == auth.mac(&covered, &self.esp)
        })
    }

    fn sub_tlv(&self, wanted: u8) -> Option<std::ops::Range<usize>> {
        let mut at = SUB_TLVS;
        loop {
            let &[kind, length] = self.geneve.get(at..)?.first_chunk()?;
            let end = at + if kind == HMAC { 2 + usize::from(length) } else { 4 + 4 * usize::from(length) };
            if kind == wanted {
                return Some(at..end);
            }
            at = end;
        }
    }
}
