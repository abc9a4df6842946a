//! The traffic selectors that IKE has agreed for an SA (RFC 4301 §4.4.1.1), and the count of what has passed them.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ipnet::IpNet;

use crate::wire::ip::Ip;

/// The packets that an SA may carry. The default is none.
#[derive(Debug, Default)]
pub struct Scope {
    /// A packet must match one.
    pub selectors: Box<[Selector]>,
    /// It outlasts a change of them.
    pub usage: Arc<Usage>,
}

/// Some packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Selector {
    /// Where they come from.
    pub source: IpNet,
    /// Where they go.
    pub destination: IpNet,
    /// Their protocol, or 0 for any.
    pub protocol: u8,
    /// A value and a mask for the source port, and for the destination's. ICMP has its type and its code there.
    pub ports: [(u16, u16); 2],
}

/// The packets and the octets that an SA has carried.
#[derive(Debug, Default)]
pub struct Usage([AtomicU64; 2]);

impl Usage {
    /// Counts a client's packet.
    #[inline(never)]
    pub fn add(&self, len: usize) {
        self.0[0].fetch_add(1, Relaxed);
        self.0[1].fetch_add(len as u64, Relaxed);
    }

    /// The packets, and the octets.
    pub fn get(&self) -> [u64; 2] {
        self.0.each_ref().map(|count| count.load(Relaxed))
    }
}

impl Scope {
    /// Whether it holds the packet `ip` of `frame`. One that shows no ports, as a later fragment does not, matches only
    /// a selector that takes any (RFC 4301 §7).
    pub fn holds(&self, ip: &Ip, frame: &[u8]) -> bool {
        self.fit(ip, frame).is_some()
    }

    /// How narrow its narrowest selector for that packet is, if it has any. They rank as strongSwan ranks its policies,
    /// since the peer refuses a packet that comes by another SA than the one that it would choose.
    #[inline(never)]
    pub fn fit(&self, ip: &Ip, frame: &[u8]) -> Option<impl Ord + use<>> {
        let [source, destination] = [ip.source, ip.destination].map(IpAddr::from);
        let ports = ip.ports(frame).or_else(|| Some(ip.icmp_kind(frame)?.map(u16::from)));
        let matching = self.selectors.iter().filter(|it| {
            let has_port = |side: usize| {
                let (port, mask) = it.ports[side];
                mask == 0 || ports.is_some_and(|ports| (ports[side] ^ port) & mask == 0)
            };
            it.source.contains(&source)
                && it.destination.contains(&destination)
                && [0, ip.protocol].contains(&it.protocol)
                && has_port(0)
                && has_port(1)
        });
        let narrowness = |it: &Selector| {
            let address_bits = u16::from(it.source.prefix_len()) + u16::from(it.destination.prefix_len());
            (address_bits, it.ports[0].1.count_ones() + it.ports[1].1.count_ones(), it.protocol != 0)
        };
        matching.map(narrowness).max()
    }
}

/// As in `10.1.0.0/16 > 10.2.0.0/16:443 protocol 6`.
impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [from, to] = self.ports.map(|(port, mask)| match mask {
            0 => String::new(),
            u16::MAX => format!(":{port}"),
            _ => format!(":{}-{}", port & mask, port | !mask),
        });
        write!(f, "{}{from} > {}{to}", self.source, self.destination)?;
        if self.protocol == 0 { Ok(()) } else { write!(f, " protocol {}", self.protocol) }
    }
}
