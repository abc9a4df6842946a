//! The headers that ESP leaves in: made once for a flow or a path, put on each packet, and signed by the burst.

use std::net::IpAddr;
use std::sync::Arc;

use arrayvec::ArrayVec;
use stitch_shared::auth::MacLength;

use crate::datapath::{BURST, Frame};
use crate::drop::DropReason;
use crate::jacket::{Fitted, Jacket};
use crate::mac::kernel::{self, Prepared, Suffix};
use crate::mac::{HopKeys, Mac};
use crate::tables::Credentials;
use crate::tables::underlay::{Hop, Underlay};
use crate::wire::UDP_HEADER;
use crate::wire::envelope::{Envelope, Layout, MAX_ENVELOPE, Transport};
use crate::wire::geneve::{HeaderBytes, MAX_HEADER, Shape};

/// What goes into the MAC's place in the new header.
#[derive(Default)]
enum Seal {
    /// Nothing: there is no such place, or the ready header has the `header` MAC in it.
    #[default]
    Ready,
    /// The MAC that the packet came with, because the next hop has no key.
    Keep,
    /// A `packet` MAC, by the burst.
    Kernel(Box<Prepared>),
    /// A `packet` MAC, where the kernel cannot.
    Portable(Arc<HopKeys>),
    /// As `Keep`, and AH or ESP-NULL then goes around it all.
    Jacket(Box<Fitted>),
}

/// A GENEVE header, and how each packet gets its MAC. The default is no header at all.
#[derive(Default)]
pub struct Sealed(HeaderBytes, Shape, Seal, Option<Arc<Jacket>>);

impl Sealed {
    /// The header that `make` gives, with room for the MAC of a neighbour that has these credentials.
    pub fn new(
        credentials: &Credentials,
        make: impl FnOnce(Option<MacLength>) -> Result<(HeaderBytes, Shape), DropReason>,
    ) -> Result<Self, DropReason> {
        if let Credentials::Jacket(jacket) = credentials {
            return make(None).map(|(header, shape)| Self(header, shape, Seal::Keep, Some(jacket.clone())));
        }
        let keys = credentials.signing()?;
        let (mut header, shape) = make(keys.map(|keys| keys.length()))?;
        let seal = match keys {
            None => Seal::Keep,
            Some(keys) if keys.per_packet() => {
                keys.prepare(keys.signing(), &header, shape).map_or_else(|| Seal::Portable(keys.clone()), Seal::Kernel)
            }
            Some(keys) => {
                keys.sign(&header, shape).write(&mut header[shape.mac()]);
                Seal::Ready
            }
        };
        Ok(Self(header, shape, seal, None))
    }
}

/// Everything in front of ESP. What each packet needs comes first.
#[repr(C)]
pub struct Outfit {
    seal: Seal,
    layout: Layout,
    /// The GENEVE header, which ends the headers.
    shape: Shape,
    /// The index of the port that they leave by.
    pub port: u16,
    /// The longest ESP that fits the port's MTU.
    pub most_payload: u16,
    sums_udp: bool,
    len: u16,
    /// Headers that are short enough lie right behind their length.
    short: [u8; 138],
    long: Box<[u8]>,
}

impl Outfit {
    /// How many octets at the start of an outfit every packet reads, if its headers are short.
    pub const HOT: usize = std::mem::offset_of!(Self, len) + 48;

    /// The headers for `destination`, which `hop` leads to. If that lacks its Ethernet address, so do they.
    pub fn new(underlay: &Underlay, hop: Hop, destination: IpAddr, transport: Transport, geneve: Sealed) -> Self {
        let (port, Sealed(geneve, shape, seal, jacket)) = (&underlay.ports()[hop.port], geneve);
        let fitted = jacket.map(|jacket| Fitted::new(&jacket, [hop.source, destination], transport));
        let (seal, transport) = fitted.map_or((seal, transport), |(it, inside)| (Seal::Jacket(it.into()), inside));
        let envelope = Envelope {
            source_mac: port.attachment.mac,
            destination_mac: hop.mac.unwrap_or_default(),
            vlan: port.vlan,
            source: hop.source,
            destination,
            transport,
        };
        let mut headers = ArrayVec::<u8, { MAX_ENVELOPE + MAX_HEADER }>::new();
        let layout = envelope.emit(&mut headers);
        headers.extend(geneve);

        let (len, sums_udp) = (headers.len() as u16, port.attachment.sums_udp);
        let (short, long, most_payload) = ([0; _], Box::default(), u16::MAX);
        let mut own = Self { seal, layout, shape, port: hop.port as u16, most_payload, sums_udp, len, short, long };
        own.most_payload = own.room(port.mtu);
        match own.short.get_mut(..headers.len()) {
            Some(short) => short.copy_from_slice(&headers),
            None => own.long = headers[..].into(),
        }
        own
    }

    /// The same for a frame that no NIC will be told about.
    pub fn without_offload(self) -> Self {
        Self { sums_udp: false, ..self }
    }

    /// The headers.
    #[inline(always)]
    pub fn headers(&self) -> &[u8] {
        #[expect(clippy::unnecessary_lazy_evaluations, reason = "a short header should not load `long`")]
        self.short.get(..self.len.into()).unwrap_or_else(|| &self.long)
    }

    /// Whether the IP header is IPv6.
    pub fn is_ipv6(&self) -> bool {
        self.layout.is_ipv6()
    }

    /// The longest ESP that makes an IP packet of at most `mtu`, and fits the port.
    pub fn room(&self, mtu: u16) -> u16 {
        let room = match &self.seal {
            Seal::Jacket(jacket) => jacket.room(mtu).saturating_sub(self.len - self.udp_start() as u16),
            _ => mtu.saturating_sub(self.len - u16::from(self.layout.ip)),
        };
        room.min(self.most_payload)
    }

    /// Whether [`Outfit::close_in_jacket`] is to follow [`Outfit::put_on`], in place of [`Signer::close`].
    #[inline(always)]
    pub fn has_jacket(&self) -> bool {
        matches!(self.seal, Seal::Jacket(_))
    }

    /// Completes a frame that came with the MAC `claimed`, and returns its length. After an error it is to be dropped.
    #[inline(never)]
    pub fn close_in_jacket(&self, frame: &mut impl Frame, claimed: Mac, tos: u8) -> Result<u16, DropReason> {
        let Seal::Jacket(jacket) = &self.seal else { return Err(DropReason::NoSa) };
        claimed.write(&mut frame.bytes_mut()[self.geneve_start()..][self.shape.mac()]);
        if self.layout.needs_udp_checksum() {
            self.layout.sum_udp(frame.bytes_mut(), false);
        }
        jacket.put_on(frame, [self.layout.ip.into(), self.udp_start()], tos)
    }

    fn udp_start(&self) -> usize {
        self.geneve_start() - UDP_HEADER
    }

    /// Writes the headers at the start of `frame`, whose rest is ESP. [`Signer::close`] must follow.
    #[inline(always)]
    pub fn put_on(&self, frame: &mut [u8], tos: u8) {
        // The usual lengths are copied as two overlapping blocks, for less than the cost of a call to `memcpy`.
        #[inline(always)]
        fn ends<const N: usize>(to: &mut [u8], from: &[u8]) {
            to[..N].copy_from_slice(&from[..N]);
            to[from.len() - N..].copy_from_slice(&from[from.len() - N..]);
        }
        let headers = self.headers();
        let to = &mut frame[..headers.len()];
        match headers.len() {
            32..=64 => ends::<32>(to, headers),
            65..=128 => ends::<64>(to, headers),
            _ => to.copy_from_slice(headers),
        }
        self.layout.finish(frame, tos);
    }

    #[inline(always)]
    fn geneve_start(&self) -> usize {
        usize::from(self.len - self.shape.len)
    }

    #[inline(never)]
    fn close_at_once(&self, frame: &mut impl Frame, claimed: Mac) {
        let mac = match &self.seal {
            Seal::Ready | Seal::Kernel(_) => None,
            Seal::Keep | Seal::Jacket(_) => Some(claimed),
            Seal::Portable(keys) => Some(keys.sign(&frame.bytes()[self.geneve_start()..], self.shape)),
        };
        self.close(frame, mac);
    }

    /// Writes the MAC, and then the UDP checksum, which covers it.
    #[inline(always)]
    fn close(&self, frame: &mut impl Frame, mac: Option<Mac>) {
        if let Some(mac) = mac {
            mac.write(&mut frame.bytes_mut()[self.geneve_start()..][self.shape.mac()]);
        }
        if self.layout.needs_udp_checksum() {
            self.layout.sum_udp(frame.bytes_mut(), self.sums_udp);
            if self.sums_udp {
                frame.offload_udp_checksum(self.layout.ip);
            }
        }
    }
}

/// Gives the frames of one burst their MACs and checksums.
pub struct Signer<'a, F> {
    jobs: ArrayVec<(&'a Prepared, Suffix), BURST>,
    unsigned: ArrayVec<(&'a mut F, &'a Outfit), BURST>,
}

impl<F> Default for Signer<'_, F> {
    #[inline(always)]
    fn default() -> Self {
        Self { jobs: ArrayVec::new(), unsigned: ArrayVec::new() }
    }
}

impl<'a, F: Frame> Signer<'a, F> {
    /// Completes a frame that wears `outfit`, now or in [`Signer::finish`]. `claimed` is the MAC that it came with.
    #[inline(always)]
    pub fn close(&mut self, frame: &'a mut F, outfit: &'a Outfit, suffix: Suffix, claimed: &Mac) {
        if let Seal::Kernel(prepared) = &outfit.seal {
            prepared.prefetch();
            self.jobs.push((prepared, suffix));
            self.unsigned.push((frame, outfit));
        } else if !matches!(outfit.seal, Seal::Ready) || outfit.layout.needs_udp_checksum() {
            outfit.close_at_once(frame, *claimed);
        }
    }

    /// Completes the rest.
    #[inline(always)]
    pub fn finish(&mut self) {
        if !self.jobs.is_empty() {
            let mut macs = [Mac::default(); BURST];
            kernel::run(&self.jobs, &mut macs[..self.jobs.len()]);
            for ((frame, outfit), &mac) in self.unsigned.iter_mut().zip(&macs) {
                outfit.close(*frame, Some(mac));
            }
        }
    }
}
