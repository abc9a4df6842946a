//! Passes the probes that neighbours address to this gateway on to the prober.

use super::admit::{Sender, sender};
use super::{Fate, Frame, Packet};
use crate::Nanos;
use crate::drop::DropReason;
use crate::probe::{Course, Far, Mailbox, Neighbor, Path};
use crate::tables::Tables;
use crate::wire::GENEVE_PORT;
use crate::wire::geneve::Header;

#[cold]
pub fn run<F: Frame>(
    packets: &mut [Packet],
    frames: &[F],
    tables: &Tables,
    mailbox: &Mailbox,
    now: impl Fn(&F) -> Nanos,
) {
    for (packet, frame) in packets.iter_mut().zip(frames).filter(|(packet, _)| packet.fate == Some(Fate::Taken)) {
        if let Err(reason) = take(packet, frame.bytes(), tables, mailbox, now(frame)) {
            packet.drop(reason);
        }
    }
}

fn take(packet: &Packet, frame: &[u8], tables: &Tables, mailbox: &Mailbox, now: Nanos) -> Result<(), DropReason> {
    let datagram = packet.outer.datagram(frame);
    let header = Header::parse(datagram)?;
    let sender = sender(tables, &packet.outer, &header.repr)?;
    let (far, id, to) = match sender {
        Sender::Gateway(gateway) => (Far::Gateway(gateway.id), gateway.id, (gateway.address, GENEVE_PORT).into()),
        Sender::Edge(edge) if edge.enabled && tables.tenants.get(&edge.key.tenant).is_some_and(|it| it.enabled) => {
            (Far::Edge(edge.key), edge.key.id, packet.outer.sender())
        }
        Sender::Edge(_) => return Err(DropReason::Suspended),
    };
    let neighbor = Neighbor {
        back: Path { far, course: Course { port: None, local_port: GENEVE_PORT, to, through: None } },
        ends: [id, tables.backbone.here()],
        credentials: sender.credentials(),
        allowances: sender.allowances(),
    };
    match packet.jacket {
        0 => mailbox.post_from(&neighbor, datagram, header.shape, now),
        spi if neighbor.credentials.wears(spi) => mailbox.post_checked(&neighbor, datagram, header.shape, true, now),
        _ => Err(DropReason::AuthFailed),
    }
}
