//! Notes who sent the packets whose drops are security events. It reads only frames that are being dropped, so the
//! stages know nothing of it, and all that it notes is what a frame claims.

use std::net::IpAddr;

use etherparse::IpNumber;
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use stitch_shared::id::Vni;

use crate::drop::DropReason::{self, *};
use crate::stats::WorkerStats;
use crate::wire::geneve::Header;
use crate::wire::outer::Link;
use crate::wire::{GENEVE_PORT, PROTOCOL_UDP, UDP_HEADER, octets};
use crate::{MILLISECOND, Nanos};

/// The drops that are events.
pub const WATCHED: [DropReason; 11] = [
    AuthFailed,
    UnknownSource,
    WrongTenant,
    WrongOriginator,
    Replayed,
    TtlExpired,
    TransitPolicy,
    UnknownSpi,
    DecryptFailed,
    WrongVpn,
    UntrustedSource,
];
/// The suspects that each reason tells apart between two reports. As many again are known by their address alone.
const SUSPECTS: usize = 32;
/// The most sightings of one report.
pub const SIGHTINGS: usize = WATCHED.len() * (2 * SUSPECTS + 1);
const GAP: Nanos = 100 * MILLISECOND;

/// What tells senders apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Suspect {
    /// The source address.
    pub address: Option<IpAddr>,
    /// The VNI and the Originator, if it sent GENEVE.
    pub claim: Option<(Vni, Option<IpAddr>)>,
}

/// What more the first of a suspect's packets said.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    /// Its UDP source port, or zero.
    pub port: u16,
    /// Its Endpoint.
    pub endpoint: Option<IpAddr>,
    /// Its SPI.
    pub spi: Option<u32>,
}

/// The packets of one suspect that were dropped for one reason.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Sighting {
    pub reason: DropReason,
    pub suspect: Suspect,
    pub sample: Sample,
    pub packets: u64,
}

pub struct Witness {
    seen: IndexMap<(DropReason, Suspect), Sighting, RandomState>,
    /// How many of those each of [`WATCHED`] has.
    suspects: [usize; WATCHED.len()],
    due_at: Nanos,
}

impl Default for Witness {
    fn default() -> Self {
        Self {
            seen: IndexMap::with_capacity_and_hasher(SIGHTINGS, RandomState::default()),
            suspects: [0; _],
            due_at: 0,
        }
    }
}

impl Witness {
    pub fn saw(&mut self, frame: &[u8], reason: DropReason) {
        let Some(index) = WATCHED.iter().position(|&watched| watched == reason) else { return };
        let (mut suspect, mut sample) = Default::default();
        read(frame, &mut suspect, &mut sample);
        let choices =
            [(suspect, SUSPECTS), (Suspect { claim: None, ..suspect }, 2 * SUSPECTS), (Suspect::default(), !0)];
        for (suspect, room) in choices {
            if let Some(sighting) = self.seen.get_mut(&(reason, suspect)) {
                return sighting.packets += 1;
            }
            if self.suspects[index] < room {
                self.suspects[index] += 1;
                self.seen.insert((reason, suspect), Sighting { reason, suspect, sample, packets: 1 });
                return;
            }
        }
    }

    /// Hands in what it has seen, if it is time and the last report has been taken.
    #[inline(always)]
    pub fn report(&mut self, stats: &WorkerStats, now: Nanos) {
        if !self.seen.is_empty() && now >= self.due_at && stats.sightings.len() <= SIGHTINGS {
            self.due_at = now + GAP;
            self.hand_in(stats);
        }
    }

    /// The queue holds three reports, so there is always room for one that is due and for the last of all.
    #[cold]
    pub fn hand_in(&mut self, stats: &WorkerStats) {
        self.seen.drain(..).for_each(|(_, sighting)| _ = stats.sightings.push(sighting));
        self.suspects = [0; _];
    }
}

/// Fills in as much as the frame has.
fn read(frame: &[u8], suspect: &mut Suspect, sample: &mut Sample) -> Option<()> {
    let link = Link::parse(frame).ok()?;
    let ip = link.ip(frame, true)?;
    suspect.address = Some(ip.source.into());
    let mut esp = frame
        .get(ip.transport..ip.end)
        .filter(|_| ip.protocol == PROTOCOL_UDP || IpNumber(ip.protocol) == IpNumber::ENCAPSULATING_SECURITY_PAYLOAD)?;
    if ip.protocol == PROTOCOL_UDP {
        let (&[a, b, c, d, ..], datagram) = esp.split_first_chunk::<UDP_HEADER>()?;
        (sample.port, esp) = (u16::from_be_bytes([a, b]), datagram);
        if u16::from_be_bytes([c, d]) == GENEVE_PORT {
            let header = Header::parse(datagram).ok()?;
            (suspect.claim, sample.endpoint) =
                (Some((header.repr.vni, header.repr.originator)), Some(header.repr.endpoint));
            esp = datagram.get(header.shape.len.into()..).filter(|_| header.carries_esp())?;
        }
    }
    sample.spi = Some(u32::from_be_bytes(*octets(esp, 0)?));
    Some(())
}
