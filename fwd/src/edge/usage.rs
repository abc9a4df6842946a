//! Counts the clients' packets that are encrypted and decrypted, by VPN and SA.

use arrayvec::ArrayVec;
use stitch_shared::id::NodeId;

use super::route::Exit;
use super::{Packet, Stage};
use crate::datapath::{BURST, Fate};
use crate::tables::overlay::Receiver;
use crate::usage::{Account, Counts, Holder, Leg, Meter};

/// The address of an SA, which stays where it is for the whole burst.
type Sa = usize;

/// The packets of one burst, added up while they have one account. They are entered together at its end, so that their
/// lookups overlap.
#[derive(Default)]
pub struct Runs {
    runs: ArrayVec<((Sa, u8), Account, Counts), { 2 * BURST }>,
    /// The places of the packets that have been opened, each with its SA, its sender and its SPI.
    opened: ArrayVec<(usize, Sa, NodeId, u32), BURST>,
}

impl Runs {
    /// Notes whose SA has opened a packet.
    #[inline(always)]
    pub fn opened(&mut self, place: usize, receiver: &Receiver) {
        self.opened.push((place, std::ptr::from_ref(&*receiver.sa).addr(), receiver.tunnel.0, receiver.sa.spi));
    }

    /// Follows `decrypt`. `holder` is asked for that of a VPN, by its index.
    #[inline]
    pub(super) fn count_decrypted(&mut self, packets: &[Packet], holder: impl Fn(u8) -> Holder) {
        for index in 0..self.opened.len() {
            let (place, sa, from, spi) = self.opened[index];
            if let Stage::Client = packets[place].stage {
                let account =
                    |vpn| Account { holder: holder(vpn), leg: Leg::Decrypted, from: Some(from), to: None, spi };
                self.count(sa, &packets[place], account);
            }
        }
        self.opened.clear();
    }

    /// Follows `depart`.
    #[inline]
    pub(super) fn count_encrypted(
        &mut self,
        packets: &[Packet],
        exits: &[Option<Exit<'_>>],
        holder: impl Fn(u8) -> Holder,
    ) {
        for (packet, exit) in packets.iter().zip(exits) {
            if let (Some(Exit::Tunnel(way, _)), Some(Fate::Forward { .. } | Fate::Parked { .. })) =
                (exit, packet.fate())
            {
                self.count(std::ptr::from_ref(&*way.sa).addr(), packet, |vpn| {
                    let (to, spi) = (Some(way.lining.peer()), way.sa.spi);
                    Account { holder: holder(vpn), leg: Leg::Encrypted, from: None, to, spi }
                });
            }
        }
    }

    #[inline(always)]
    fn count(&mut self, sa: Sa, packet: &Packet, account: impl FnOnce(u8) -> Account) {
        let (Some(vpn), counts) = (packet.tally.vpn, Counts(1, packet.ip.size() as u64)) else { return };
        match self.runs.last_mut() {
            Some((key, _, sum)) if *key == (sa, vpn) => *sum += counts,
            _ => self.runs.push(((sa, vpn), account(vpn), counts)),
        }
    }

    /// Ends the burst.
    #[inline]
    pub fn enter(&mut self, meter: &mut Meter) {
        meter.add_burst(self.runs.iter().map(|(_, account, counts)| (account, *counts)));
        self.runs.clear();
    }
}
