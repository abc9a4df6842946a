//! Puts a tunnel's fragments together again (RFC 791 §3.2, RFC 8200 §4.5), in memory that is fixed and small.
//!
//! Fragments cannot be authenticated, so anyone can fill the table. Room is then taken from the source that has the
//! most, and a flood from one address costs the others nothing.

use std::ops::Range;

use crate::wire::fragment::{self, Identity, Piece};
use crate::{Nanos, SECOND};

/// Packets in progress, and how long each may take.
const PLACES: usize = 128;
const PATIENCE: Nanos = SECOND;
const MOST_PIECES: usize = 32;
/// The largest MTU of a port.
const LONGEST: usize = 9600;

struct Partial {
    identity: Identity,
    since: Nanos,
    /// The headers of the first piece, once it has come.
    headers: Option<Vec<u8>>,
    payload: Vec<u8>,
    /// What has come. No two overlap.
    pieces: Vec<Range<usize>>,
    /// Whether the last piece has, and so `payload` has its whole length.
    has_end: bool,
    /// Which of the four ECN fields the pieces have had.
    ecn: [bool; 4],
}

/// What became of a fragment.
#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It is kept. It is known to be a tunnel's if the first of its packet has come.
    Kept {
        /// Whether that is so.
        has_first: bool,
    },
    /// It completes this frame.
    Whole(Vec<u8>),
    /// It overlaps another (RFC 5722), makes too long a packet or clashes in its ECN field. The packet is given up.
    Refused,
}

/// One worker's packets in progress. NICs spread fragments by their addresses alone, so all of one come to one worker.
#[derive(Default)]
pub struct Reassembly {
    /// The oldest first.
    partials: Vec<Partial>,
}

impl Reassembly {
    /// Takes the fragment `piece` of `frame`. `given_up` is told how many packets were never completed.
    pub fn add(&mut self, frame: &[u8], piece: &Piece, now: Nanos, given_up: impl FnOnce(u64)) -> Outcome {
        let mut lost = self.partials.extract_if(.., |partial| now.saturating_sub(partial.since) >= PATIENCE).count();
        let index = self.partials.iter().position(|partial| partial.identity == piece.identity).unwrap_or_else(|| {
            lost += usize::from(self.make_room());
            let (headers, payload, pieces) = Default::default();
            self.partials.push(Partial {
                identity: piece.identity,
                since: now,
                headers,
                payload,
                pieces,
                has_end: false,
                ecn: [false; 4],
            });
            self.partials.len() - 1
        });
        given_up(lost as u64);

        let partial = &mut self.partials[index];
        match partial.add(frame, piece) {
            Some(false) => Outcome::Kept { has_first: partial.headers.is_some() },
            outcome => {
                let Partial { headers, payload, ecn, .. } = self.partials.remove(index);
                outcome
                    .and(headers)
                    .and_then(|it| fragment::keep_congestion(it, ecn))
                    .and_then(|it| fragment::join(it, &payload))
                    .map_or(Outcome::Refused, Outcome::Whole)
            }
        }
    }

    /// Returns whether a packet had to be given up.
    fn make_room(&mut self) -> bool {
        if self.partials.len() < PLACES {
            return false;
        }
        let mut sources: Vec<_> =
            self.partials.iter().enumerate().map(|(index, it)| (it.identity.source.0, index)).collect();
        sources.sort_unstable();
        let greediest = sources.chunk_by(|a, b| a.0 == b.0).max_by_key(|all| (all.len(), std::cmp::Reverse(all[0].1)));
        greediest.map(|all| self.partials.remove(all[0].1)).is_some()
    }
}

impl Partial {
    /// Returns whether the packet is complete, or `None` if it never can be.
    fn add(&mut self, frame: &[u8], piece: &Piece) -> Option<bool> {
        let data = &frame[piece.data.clone()];
        let range = piece.offset..piece.offset + data.len();
        // A network may duplicate a fragment (RFC 8200 §4.5).
        if self.pieces.contains(&range) && self.payload[range.clone()] == *data {
            return Some(false);
        }
        let overlaps = self.pieces.iter().any(|other| other.start < range.end && range.start < other.end);
        let misplaces_end =
            self.has_end && range.end > self.payload.len() || piece.is_last && range.end < self.payload.len();
        if overlaps || misplaces_end || range.is_empty() || range.end > LONGEST || self.pieces.len() == MOST_PIECES {
            return None;
        }
        self.payload.resize(self.payload.len().max(range.end), 0);
        self.payload[range.clone()].copy_from_slice(data);
        if range.start == 0 {
            self.headers = Some(piece.headers(frame));
        }
        self.pieces.push(range);
        self.has_end |= piece.is_last;
        self.ecn[usize::from(piece.ecn())] = true;
        Some(self.has_end && self.pieces.iter().map(Range::len).sum::<usize>() == self.payload.len())
    }
}

#[cfg(test)]
mod tests {
    use etherparse::{IpNumber, PacketBuilder};
    use proptest::prelude::*;

    use super::*;

    fn whole(source: u8, len: usize) -> Vec<u8> {
        let packet = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([192, 0, 2, source], [192, 0, 2, 1], 9);
        let mut frame = Vec::new();
        packet.udp(1, 6081).write(&mut frame, &(0..len).map(|index| index as u8).collect::<Vec<_>>()).unwrap();
        frame
    }

    fn pieces(source: u8, id: u16, len: usize, mtu: usize) -> Vec<Vec<u8>> {
        let mut pieces = Vec::new();
        fragment::split(&whole(source, len), mtu, Some(id), |piece| pieces.push(piece.to_vec())).unwrap();
        pieces
    }

    fn add(table: &mut Reassembly, frame: &[u8], now: Nanos) -> Outcome {
        table.add(frame, &Piece::of(frame).unwrap(), now, |_| {})
    }

    fn payload(outcome: Outcome) -> Vec<u8> {
        let Outcome::Whole(frame) = outcome else { panic!("{outcome:?}") };
        let packet = etherparse::SlicedPacket::from_ethernet(&frame).unwrap();
        if let Some(etherparse::NetSlice::Ipv4(ip)) = &packet.net {
            assert_eq!(ip.header().header_checksum(), ip.header().to_header().calc_header_checksum());
        }
        let Some(etherparse::TransportSlice::Udp(udp)) = packet.transport else { panic!("{packet:?}") };
        udp.payload().to_vec()
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(128))]

        #[test]
        fn pieces_in_any_order_make_the_packet(len in 600..3000usize, mtu in 200..600usize, seed: u64) {
            let (mut pieces, mut table) = (pieces(9, 7, len, mtu), Reassembly::default());
            prop_assert!(pieces.iter().all(|piece| piece.len() <= 14 + mtu));
            fastrand::Rng::with_seed(seed).shuffle(&mut pieces);
            let last = pieces.pop().unwrap();
            for piece in pieces.iter().chain(&pieces[..1]) {
                let is_kept = matches!(add(&mut table, piece, 0), Outcome::Kept { .. });
                prop_assert!(is_kept);
            }
            prop_assert_eq!(payload(add(&mut table, &last, 0)), &whole(9, len)[42..]);
            prop_assert!(table.partials.is_empty());
        }
    }

    #[test]
    fn ipv6_loses_its_fragment_header() {
        let datagram = &whole(9, 100)[34..];
        let piece = |range: Range<usize>, more: bool| {
            let fragment = [IpNumber::UDP.0, 0, 0, range.start as u8 | u8::from(more), 0, 0, 0, 7];
            let mut frame = Vec::new();
            let packet = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv6([0x20; 16], [0x21; 16], 9);
            packet
                .write(&mut frame, IpNumber::IPV6_FRAGMENTATION_HEADER, &[&fragment, &datagram[range]].concat())
                .unwrap();
            frame
        };
        let mut table = Reassembly::default();
        assert_eq!(add(&mut table, &piece(64..108, false), 0), Outcome::Kept { has_first: false });
        assert_eq!(payload(add(&mut table, &piece(0..64, true), 0)), &datagram[8..]);
    }

    /// RFC 3168 §5.3.
    #[test]
    fn a_congestion_mark_on_any_piece_is_kept_or_ends_the_packet() {
        let piece = |ipv6: bool, is_last: bool, ecn: u8| {
            let (mut frame, data) = (Vec::new(), [7; 8]);
            let ethernet = PacketBuilder::ethernet2([2; 6], [4; 6]);
            if ipv6 {
                let fragment = [50, 0, 0, if is_last { 8 } else { 1 }, 0, 0, 0, 7];
                let (packet, next) = (ethernet.ipv6([0x20; 16], [0x21; 16], 9), IpNumber::IPV6_FRAGMENTATION_HEADER);
                packet.write(&mut frame, next, &[fragment, data].concat()).unwrap();
                frame[15] |= ecn << 4;
            } else {
                let mut ip = etherparse::Ipv4Header::new(8, 9, 50.into(), [192, 0, 2, 9], [192, 0, 2, 1]).unwrap();
                (ip.dont_fragment, ip.more_fragments, ip.ecn) = (false, !is_last, ecn.try_into().unwrap());
                ip.fragment_offset = u16::from(is_last).try_into().unwrap();
                let packet = ethernet.ip(etherparse::IpHeaders::Ipv4(ip, Default::default()));
                packet.write(&mut frame, 50.into(), &data).unwrap();
            }
            frame
        };
        let cases = [(2, 2, Some(2)), (2, 3, Some(3)), (3, 1, Some(3)), (0, 0, Some(0)), (0, 3, None), (3, 0, None)];
        for (ipv6, (first, last, expected)) in cases.into_iter().flat_map(|case| [(false, case), (true, case)]) {
            let mut table = Reassembly::default();
            add(&mut table, &piece(ipv6, false, first), 0);
            let ecn = match add(&mut table, &piece(ipv6, true, last), 0) {
                Outcome::Whole(frame) => Some(frame[15] >> if ipv6 { 4 } else { 0 }),
                _ => None,
            };
            assert_eq!((ecn, table.partials.len()), (expected, 0), "{first} and {last}, IPv6: {ipv6}");
        }
    }

    #[test]
    fn an_overlap_or_a_long_wait_ends_the_packet() {
        let (mut table, [first, last]) = (Reassembly::default(), &pieces(9, 7, 700, 500)[..]) else { panic!() };
        add(&mut table, first, 0);
        assert_eq!(add(&mut table, &pieces(9, 7, 700, 300)[1], 0), Outcome::Refused);
        assert_eq!(add(&mut table, last, 0), Outcome::Kept { has_first: false });
        let outcome = table.add(first, &Piece::of(first).unwrap(), SECOND, |lost| assert_eq!(lost, 1));
        assert_eq!(outcome, Outcome::Kept { has_first: true });
        assert_eq!(add(&mut table, pieces(9, 8, 12_000, 1500).last().unwrap(), SECOND), Outcome::Refused);
    }

    #[test]
    fn pieces_that_came_by_different_devices_do_not_mix() {
        let (mut table, [first, last]) = (Reassembly::default(), &pieces(9, 7, 700, 500)[..]) else { panic!() };
        let mut add = |frame, device| table.add(frame, &Piece::of(frame).unwrap().by(device), 0, |_| {});
        add(first, 0);
        assert_eq!(add(last, 1), Outcome::Kept { has_first: false });
        assert_eq!(payload(add(last, 0)).len(), 700);
    }

    #[test]
    fn a_flood_takes_only_its_own_places() {
        let (mut table, honest) = (Reassembly::default(), pieces(9, 7, 700, 500));
        add(&mut table, &honest[0], 0);
        (0..1000).for_each(|id| _ = add(&mut table, &pieces(66, id, 700, 500)[0], 0));
        assert_eq!(table.partials.len(), PLACES);
        assert_eq!(payload(add(&mut table, &honest[1], 0)).len(), 700);
    }
}
