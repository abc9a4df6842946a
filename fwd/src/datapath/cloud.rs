//! Picks out, of what transit has had no use for, the frames that end in a tenant's VPN on this gateway.
//!
//! It runs last and only on those frames, so transit costs the same beside a cloud as without one.
//!
//! | Transit has found | It is taken if it is |
//! |---|---|
//! | a port on the cloud's side | anything |
//! | no tunnel traffic | ESP, bare or in UDP, for an address of this gateway |
//! | no multi-segment option | ESP in GENEVE, with the VNI of a tenant that has a VPN here |
//! | an authentic header that steering has ended here | anything |
//! | a payload that is not ESP | cleartext from a private edge, by its own port and with its MAC |

use arrayvec::ArrayVec;
use stitch_shared::id::NodeId;
use stitch_shared::state::Delivery;

use super::admit::{Sender, sender};
use super::unwrap::Unrecorded;
use super::{BURST, Fate, Frame, Packet};
use crate::drop::DropReason;
use crate::edge::cloud::{Arrival, Load, Setting, Stages};
use crate::jacket::Opened;
use crate::tables::Tables;
use crate::tables::cloud::{Cloud, Clouds};
use crate::tables::edges::Edge;
use crate::tap::Witness;
use crate::wire::NAT_KEEPALIVE;
use crate::wire::geneve::{self, Header, Kind, Repr, Rule};
use crate::wire::outer::{Checked, Link, Outer};

/// A frame's tenant, what it holds, and the edge that it names; or the fate that it has instead.
type Claim<'a> = Result<(&'a Cloud, Load<'a>, Option<NodeId>), Fate>;

/// Has `stages` deal with the frames that are for a cloud. Those are left with no fate here.
#[inline(never)]
pub fn run<F: Frame>(
    packets: &mut [Packet],
    frames: &mut [F],
    (clouds, jacketed): (&Clouds, &Unrecorded<'_>),
    stages: &mut Stages,
    setting: Setting<'_>,
    witness: &mut impl Witness,
) {
    let (mut arrivals, tables) = (ArrayVec::<_, BURST>::new(), setting.tables);
    for (index, (packet, frame)) in packets.iter_mut().zip(&*frames).enumerate() {
        let Some(fate) = packet.fate else { continue };
        let datagram = || packet.outer.datagram(frame.bytes());
        let claim = match (fate, clouds.by_port[usize::from(packet.port)]) {
            (Fate::Host | Fate::Drop(DropReason::NotTunnel), Some(tenant)) => {
                clouds.get(tenant).map(|cloud| Ok((cloud, Load::Lan, None)))
            }
            (Fate::Host | Fate::Drop(DropReason::NotTunnel), None) => esp(packet, frame, clouds, tables),
            (Fate::Drop(DropReason::NoSdwanOption), _) if packet.jacket == 0 => {
                unmarked(packet.outer, datagram(), clouds)
            }
            (Fate::Drop(DropReason::UnknownSpi), _) if packet.authentic => ended(packet, datagram(), clouds, tables),
            (Fate::Drop(DropReason::BadPayload), _) if !packet.authentic => {
                let jacket = jacketed.iter().find(|&&(place, _)| place == index).map(|(_, opened)| opened);
                cleartext(packet, datagram(), jacket, clouds, tables)
            }
            _ => None,
        };
        packet.fate = match claim {
            Some(Ok((cloud, load, endpoint))) => {
                arrivals.push(Arrival { index, port: packet.port, cloud, load, endpoint });
                None
            }
            Some(Err(fate)) => Some(fate),
            None => continue,
        };
    }
    stages.process(setting, &arrivals, frames, witness);
}

/// The SPI alone tells the tenant. The sender's address proves nothing, and a NAT may change it.
fn esp<'a>(packet: &Packet, frame: &impl Frame, clouds: &'a Clouds, tables: &Tables) -> Option<Claim<'a>> {
    const TAKEN: [Delivery; 2] = [Delivery::EspUdp, Delivery::Esp];
    let maybe_unfinished = tables.underlay.ports()[usize::from(packet.port)].attachment.is_linux;
    let (checked, frame, local) =
        (Checked { maybe_unfinished, ..frame.checked() }, frame.bytes(), tables.underlay.local());
    let usual = TAKEN.into_iter().find_map(|it| Some((Outer::usual_as(it, frame, || checked, local)?, it)));
    let in_full = || Outer::accepting(frame, Link::parse(frame)?, checked, local, &TAKEN);
    let (outer, delivery) = match usual.map_or_else(in_full, Ok) {
        Ok(found) => found,
        Err(reason @ (DropReason::Fragmented | DropReason::BadChecksum)) => return Some(Err(Fate::Drop(reason))),
        Err(_) => return None,
    };
    let tenants = match (delivery, outer.datagram(frame)) {
        (Delivery::EspUdp, datagram) if datagram == NAT_KEEPALIVE => return Some(Err(Fate::Taken)),
        // RFC 3948 §2.2: it is IKE.
        (Delivery::EspUdp, [0, 0, 0, 0, ..]) => return None,
        (_, &[a, b, c, d, ..]) => clouds.by_spi.get(&u32::from_be_bytes([a, b, c, d])),
        _ => return Some(Err(Fate::Drop(DropReason::BadEsp))),
    };
    let found = tenants.and_then(|tenants| tenants.split_first());
    let claim = found.and_then(|(&first, others)| Some((clouds.get(first)?, Load::Esp(outer, delivery, others), None)));
    Some(claim.ok_or(Fate::Drop(DropReason::UnknownSpi)))
}

/// With no option there is no MAC, and ESP's own check is all there is.
fn unmarked<'a>(outer: Outer, datagram: &[u8], clouds: &'a Clouds) -> Option<Claim<'a>> {
    let (tenant, len) = geneve::unmarked_esp(datagram)?;
    Some(Ok((clouds.get(tenant)?, Load::Esp(past(outer, len), Delivery::Geneve, &[]), None)))
}

fn ended<'a>(packet: &Packet, datagram: &[u8], clouds: &'a Clouds, tables: &Tables) -> Option<Claim<'a>> {
    let Header { repr, shape, .. } = Header::parse(datagram).ok()?;
    let endpoint = match tables.is_named(repr.endpoint) {
        true => None,
        false => Some(tables.edges.named(repr.vni, repr.endpoint)?.key.id),
    };
    Some(Ok((clouds.get(repr.vni)?, Load::Esp(past(packet.outer, shape.len), Delivery::Geneve, &[]), endpoint)))
}

/// Admission has got as far as the payload, so the sender is known and enabled, and its Originator is right.
fn cleartext<'a>(
    packet: &Packet,
    datagram: &[u8],
    jacket: Option<&Opened<'_>>,
    clouds: &'a Clouds,
    tables: &Tables,
) -> Option<Claim<'a>> {
    let header = Header::parse(datagram).ok()?;
    let (ipv6, cloud) = (header.cleartext()?, clouds.get(header.repr.vni)?);
    let Sender::Edge(edge) = sender(tables, &packet.outer, &header.repr).ok()? else { return None };
    let member = cloud.overlay.member(edge.key.id).filter(|member| member.enabled)?;
    member.private.filter(|private| private.port == packet.port)?;
    let proof = match (jacket, edge.credentials.signing()) {
        (Some(Opened { sa, number, .. }), _) if edge.credentials.wears(sa.spi) => sa.accept(*number),
        (None, Ok(keys)) if keys.is_none_or(|keys| keys.verify(datagram, header.shape).is_some()) => Ok(()),
        _ => Err(DropReason::AuthFailed),
    };
    if let Err(reason) = proof {
        return Some(Err(Fate::Drop(reason)));
    }
    Some(Ok(match endpoint(&header.repr, edge, cloud, tables) {
        Ok(endpoint) => (cloud, Load::Clear(past(packet.outer, header.shape.len), ipv6, member), endpoint),
        Err(reason) => (cloud, Load::Refused(reason), None),
    }))
}

/// The edge that cleartext is for, or none if it is for this gateway to route. Its header ends here, so what that asks
/// of the path must hold whichever way the gateway then sends it.
fn endpoint(header: &Repr, from: &Edge, cloud: &Cloud, tables: &Tables) -> Result<Option<NodeId>, DropReason> {
    let ttl = header.ttl.checked_sub(1).ok_or(DropReason::TtlExpired)?;
    let (id, is_last) = match tables.edges.named(header.vni, header.endpoint) {
        _ if tables.is_named(header.endpoint) => (None, true),
        Some(edge) if edge.key == from.key => return Err(DropReason::UnknownEndpoint),
        Some(edge) if !edge.enabled => return Err(DropReason::Suspended),
        Some(edge) => (Some(edge.key.id), edge.attached),
        // The gateway may know an IPsec peer by its SAs alone.
        None if cloud.overlay.tunnels.contains_key(&(header.endpoint, 0))
            || cloud.overlay.member(header.endpoint).is_some() =>
        {
            (Some(header.endpoint), true)
        }
        None => return Err(DropReason::UnknownEndpoint),
    };
    let is_met = |rule: &Rule| {
        let is_here = tables.backbone.is_here(rule.transit);
        !rule.mandatory || if rule.include { is_here } else { !is_here && is_last }
    };
    if !is_last && header.kind == Kind::SingleHop {
        Err(DropReason::NoPath)
    } else if !is_last && ttl == 0 {
        Err(DropReason::TtlExpired)
    } else if !header.rules.iter().all(is_met)
        || header.egress.is_some_and(|it| !is_last || it != tables.backbone.here())
    {
        Err(DropReason::TransitPolicy)
    } else {
        Ok(id)
    }
}

fn past(outer: Outer, header_len: u16) -> Outer {
    Outer { start: outer.start + header_len, ..outer }
}
