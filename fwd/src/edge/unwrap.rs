//! Lets in the GENEVE that comes in a gateway's AH or ESP-NULL.

use super::verify::{Headers, in_full};
use super::{Packet, Scene, Stage};
use crate::datapath::{Fate, Frame};
use crate::drop::DropReason;
use crate::jacket::Opened;
use crate::tables::overlay::Uplink;

/// Returns whether it has let in any.
#[inline(never)]
pub fn run<F: Frame>(packets: &mut [Packet], frames: &[F], scene: Scene<'_>, headers: &mut Headers) -> bool {
    let (underlay, mut any) = (&scene.tables.underlay, false);
    for (packet, frame) in packets.iter_mut().zip(frames) {
        let may_be =
            matches!(packet.stage, Stage::Esp(_, None) | Stage::Done(Fate::Host | Fate::Drop(DropReason::NotTunnel)));
        if may_be
            && !underlay.ports()[usize::from(packet.tally.port)].is_lan
            && let Some(opened) = scene.tables.jackets.open(frame.bytes(), underlay.local())
        {
            packet.stage =
                opened.and_then(|it| enter(packet, frame.bytes(), &it, scene, headers)).unwrap_or_else(Stage::from);
            any = true;
        }
    }
    any
}

fn enter(
    packet: &mut Packet,
    frame: &[u8],
    &Opened { outer, sa, number }: &Opened<'_>,
    scene: Scene<'_>,
    headers: &mut Headers,
) -> Result<Stage, DropReason> {
    let is_sender = |uplink: &Uplink| uplink.addresses.contains(&outer.source) && uplink.credentials.wears(sa.spi);
    let index = scene.overlay.uplinks.iter().position(is_sender).ok_or(DropReason::UnknownSource)?;
    sa.accept(number)?;
    packet.outer = outer;
    in_full(packet, (index, true), outer.datagram(frame), scene, headers)
}
