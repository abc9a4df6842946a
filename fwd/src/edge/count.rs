//! Counts frames whose fates are final. Each is counted once as received, and once for what became of it.

use super::Packet;
use crate::datapath::Fate;
use crate::drop::DropReason;
use crate::stats::WorkerStats;
use crate::tables::Tables;

/// What it takes to count a frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// The port that it came by.
    pub port: u16,
    /// Its length then.
    pub len: u16,
    /// The index of its VPN, once it has been let into one.
    pub vpn: Option<u8>,
    /// Why it was dropped, if an ICMP error has taken its place.
    pub answered: Option<DropReason>,
    /// Whether its VPN took it unencrypted from a trusted port.
    pub came_in_clear: bool,
    /// Whether it, or that error, leaves so by one.
    pub left_in_clear: bool,
}

impl Tally {
    /// Counts `frames` frames like this one, which had `received` octets in all and now have `sent`.
    #[inline(always)]
    pub fn count(
        self,
        fate: Fate,
        [frames, received, sent]: [u64; 3],
        tables: &Tables,
        stats: &WorkerStats,
        worker: usize,
    ) {
        let came_by = &stats.ports[usize::from(self.port)];
        let shares = || self.vpn.map_or(&[][..], |vpn| tables.vpn_stats(vpn)).iter().map(|stats| &stats.0[worker]);
        match (fate, self.answered) {
            (Fate::Parked { .. } | Fate::Split { .. } | Fate::Unresolved | Fate::TooBig { .. }, _) => return,
            (_, Some(reason)) | (Fate::Drop(reason), None) => {
                came_by.dropped[reason as usize].add(frames, received);
                shares().for_each(|share| share.dropped.add(frames, received));
                if let Fate::Forward { port } = fate {
                    stats.ports[usize::from(port)].icmp_errors.add(frames);
                }
            }
            (Fate::Forward { port } | Fate::Cut { port }, None) => {
                stats.ports[usize::from(port)].forwarded.add(frames, sent);
                shares().for_each(|share| share.forwarded.add(frames, sent));
            }
            (Fate::Host | Fate::Taken, None) => came_by.to_host.add(frames, received),
        }
        if self.came_in_clear {
            shares().for_each(|share| share.received_in_clear.add(frames, received));
        }
        if self.left_in_clear && matches!(fate, Fate::Forward { .. }) {
            shares().for_each(|share| share.sent_in_clear.add(frames, sent));
        }
        came_by.received.add(frames, received);
    }
}

#[inline]
pub fn run(packets: &[Packet], tables: &Tables, stats: &WorkerStats, worker: usize) {
    // Packets that share all their counters tend to come in runs, which are added up in registers.
    let class = |packet: &Packet| (packet.fate(), Tally { len: 0, ..packet.tally });
    for run in packets.chunk_by(|a, b| class(a) == class(b)) {
        let add = |[received, sent]: [u64; 2], it: &Packet| {
            [received + u64::from(it.tally.len), sent + u64::from(it.sent_len)]
        };
        let [received, sent] = run.iter().fold([0; 2], add);
        if let Some(fate) = run[0].fate() {
            run[0].tally.count(fate, [run.len() as u64, received, sent], tables, stats, worker);
        }
    }
}
