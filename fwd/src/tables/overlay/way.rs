//! All that it takes to send a client's packet along one path, made ready.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;

use super::{ClearLane, Overlay};
use crate::datapath::Frame;
use crate::drop::DropReason;
use crate::esp::{Outbound, Sizes};
use crate::ike::Scope;
use crate::mac::Mac;
use crate::mac::kernel::Suffix;
use crate::outfit::{Outfit, Sealed, Signer};
use crate::probe::{Course, Health, Through};
use crate::tables::underlay::Underlay;
use crate::wire::ESP_HEADER;
use crate::wire::envelope::Transport;
use crate::wire::geneve::{Kind, Repr, Rule};
use crate::wire::inner::Lining;
use crate::wire::ip::Ip;

/// One path's SA and headers. What each packet needs comes first.
#[repr(C)]
pub struct Way {
    /// The SA.
    pub sa: Arc<Outbound>,
    /// The largest client packet that fits.
    pub mtu: u16,
    sizes: Sizes,
    /// All that it may carry, if the SA comes from IKE.
    pub scope: Option<Arc<Scope>>,
    /// The neighbour whose Ethernet address the outfit lacks.
    pub awaited: Option<IpAddr>,
    /// What goes in front of ESP.
    pub outfit: Outfit,
    /// What goes inside it.
    pub lining: Lining,
}

/// The encrypted ways that one policy has chosen to one edge.
#[repr(C)]
pub struct Lane {
    /// Of the first way's path.
    pub health: Health,
    /// What comes before all these, for the VPNs that may go in clear.
    pub clear: Option<Box<ClearLane>>,
    /// The other ways that share the traffic, each with where its share starts among the values of a `u16`.
    /// Ways that have scopes share it by those instead.
    pub others: Box<[(u16, Way)]>,
    /// The best way, or why there is none.
    pub first: Result<Way, DropReason>,
}

impl Lane {
    /// The way for a flow with this hash.
    #[inline(always)]
    pub fn way(&self, flow: impl FnOnce() -> u16) -> Result<&Way, DropReason> {
        let first = self.first.as_ref().map_err(|&reason| reason);
        if self.others.is_empty() {
            return first;
        }
        let flow = flow();
        self.others.iter().rfind(|(from, _)| flow >= *from).map_or(first, |(_, way)| Ok(way))
    }

    /// The way for the packet `ip` of `frame`, whose flow has this hash.
    #[inline(always)]
    pub fn way_for(&self, ip: &Ip, frame: &[u8], flow: impl FnOnce() -> u16) -> Result<&Way, DropReason> {
        match &self.first {
            Ok(first @ Way { scope: Some(_), .. }) => self.narrowest(first, ip, frame),
            _ => self.way(flow),
        }
    }

    /// Of equals, the first.
    #[inline(never)]
    fn narrowest<'a>(&'a self, first: &'a Way, ip: &Ip, frame: &[u8]) -> Result<&'a Way, DropReason> {
        let ways = [first].into_iter().chain(self.others.iter().map(|(_, way)| way));
        let fitting = ways.filter_map(|way| Some((way.scope.as_ref()?.fit(ip, frame)?, way)));
        fitting.rev().max_by(|a, b| a.0.cmp(&b.0)).map(|(_, way)| way).ok_or(DropReason::OutsideSelectors)
    }
}

impl Overlay {
    /// The way along `course`, for a path that takes outer packets of up to `mtu` if that is less than its port does.
    pub fn way(
        &self,
        underlay: &Underlay,
        course: &Course,
        sa: Arc<Outbound>,
        lining: Lining,
        mtu: Option<u16>,
    ) -> Result<Way, DropReason> {
        let (course, geneve) = match course.through {
            Some(through) if self.members.is_some() => self.as_transit(through.endpoint)?,
            through => (*course, through.map(|through| self.geneve(through)).transpose()?.unwrap_or_default()),
        };
        let hop = underlay.hop_by(course.port, course.to.ip())?;
        let transport = Transport::between(course.local_port, course.to.port());
        let outfit = Outfit::new(underlay, hop, course.to.ip(), transport, geneve);
        let payload = sa.sizes.most_payload(outfit.room(mtu.unwrap_or(u16::MAX)).into());
        let (mtu, awaited) = (payload.saturating_sub(lining.size()) as u16, hop.mac.is_none().then_some(hop.neighbor));
        Ok(Way { sizes: sa.sizes, sa, mtu, scope: None, awaited, outfit, lining })
    }

    fn geneve(&self, through: Through) -> Result<Sealed, DropReason> {
        let (uplink, repr) = self.uplink(through.gateway).zip(self.header(through)).ok_or(DropReason::NoTunnel)?;
        Sealed::new(&uplink.credentials, |mac| repr.emit(mac)).map_err(|_| DropReason::NoTunnel)
    }

    /// What the backbone is told. The Originator lets the gateway know this edge behind any NAT, and keeps apart two
    /// SAs that have one SPI.
    pub fn header(&self, Through { endpoint, policy, .. }: Through) -> Option<Repr> {
        let steering = self.site.steerings.get(policy)?;
        let kind = if steering.egress.is_some() { Kind::NamedEgress } else { Kind::AnyEgress };
        let rules = steering.rules.iter();
        let rules =
            rules.map(|it| Rule { include: it.include, mandatory: it.mandatory, visited: false, transit: it.transit });
        Some(Repr {
            originator: Some(self.site.id),
            egress: steering.egress,
            rules: rules.collect(),
            ..Repr::new(self.site.vni, kind, endpoint, steering.ttl)
        })
    }
}

impl Way {
    /// The same for a frame that no NIC will be told about.
    pub fn without_offload(self) -> Self {
        Self { outfit: self.outfit.without_offload(), ..self }
    }

    /// The same for only those packets.
    pub fn within(self, scope: Arc<Scope>) -> Self {
        Self { scope: Some(scope), ..self }
    }

    /// Makes `frame` the tunnel's packet for what it holds at `packet`, and returns its length. `line` writes the inner
    /// headers in front of that, and gives ESP's Next Header. After an error the frame is fit only to be dropped.
    #[inline(always)]
    pub fn seal<'a, F: Frame>(
        &'a self,
        frame: &'a mut F,
        packet: Range<usize>,
        tos: u8,
        line: impl FnOnce(&mut [u8]) -> u8,
        signer: &mut Signer<'a, F>,
    ) -> Result<u16, DropReason> {
        let (outer, head) = (self.outfit.headers().len(), usize::from(self.sizes.head));
        let len = self.lining.size() + packet.len();
        let bytes = frame.make_room(outer + head + self.lining.size(), packet, self.sizes.tail(len));
        let bytes = bytes.ok_or(DropReason::BadFrame)?;
        let esp = &mut bytes[outer..];
        let next_header = line(&mut esp[head..head + len]);
        self.sa.seal(esp, len, next_header)?;
        if let Some(scope) = &self.scope {
            scope.usage.add(len);
        }
        let suffix = Suffix::new(esp.len() as u16, *esp.first_chunk::<ESP_HEADER>().ok_or(DropReason::BadFrame)?);
        self.outfit.put_on(bytes, tos);
        let sent_len = bytes.len() as u16;
        if self.outfit.has_jacket() {
            return self.outfit.close_in_jacket(frame, Mac::default(), tos);
        }
        signer.close(frame, &self.outfit, suffix, &Mac::default());
        Ok(sent_len)
    }
}
