//! A BGP message: whatever is accepted can be shown, and encodes to messages that decode.

use stitch_bgp::wire::tunnel::{AssociatedGateway, ExtendedPort, Nonce, Proposal, PublicKey, SimplifiedSa, SubTlv};
use stitch_bgp::wire::{Announcement, Attributes, Dialect, Family, HEADER_LEN, Malformed, Membership, Message, Nlri};
use stitch_bgp::wire::{NlriForm, Open, SdWanNlri};

/// The marker and the length, which the session has checked before the decoder sees them.
const FRAMING: usize = HEADER_LEN - 1;

/// The input is the dialect, and then a message from its type on.
pub fn run(data: &[u8]) -> bool {
    let Some((&flags, body)) = data.split_first() else { return false };
    let nlri = if flags & 8 == 0 { NlriForm::Classic } else { NlriForm::Typed };
    let dialect = Dialect { four_octet_as: flags & 1 == 0, external: flags & 2 != 0, extended: flags & 4 != 0, nlri };
    let message = [&[0xff; 16][..], &((FRAMING + body.len()) as u16).to_be_bytes(), body].concat();
    if Message::frame_in(&message, dialect) != Ok(Some(message.len())) {
        return false;
    }
    let decoded = Message::decode(&message, dialect);
    let is_sound = decoded.is_ok();
    let accepted = decoded.unwrap_or_else(|malformed| match malformed {
        Malformed::Discard { update, .. } | Malformed::Withdraw { update, .. } => Message::Update(update),
        Malformed::Reset(notification) => Message::Notification(notification),
    });
    if let Message::Update(update) = &accepted {
        for announcement in &update.announced {
            serde_json::to_string(&announcement.attributes).unwrap();
            announcement.nlri.iter().for_each(|nlri| drop(nlri.to_string()));
        }
    }
    // Attributes that filled their message may leave no room once they are written in full.
    let encoded = accepted.to_vec(Dialect { extended: true, ..dialect }).unwrap();
    let (dialect, mut rest) = (Dialect { extended: true, ..dialect }, &encoded[..]);
    while let Some(len) = Message::frame_in(rest, dialect).unwrap() {
        Message::decode(&rest[..len], dialect).unwrap();
        rest = &rest[len..];
    }
    assert!(rest.is_empty());
    is_sound
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (node, target, key) = ([10, 0, 0, 1].into(), "65000:7".parse().unwrap(), vec![9; 32]);
    let (public_key, nonce) = (key.clone(), key.clone());
    let sub_tlvs = vec![
        SubTlv::EgressEndpoint { address: Some(node) },
        SubTlv::ExtendedPort(ExtendedPort::new(([192, 0, 2, 1], 6081).into())),
        SubTlv::SaIds { ids: vec![1, 2] },
        SubTlv::Nonce(Nonce { initial_contact: true, rekey_counter: 1, sa_id: 5, nonce: key.clone() }),
        SubTlv::PublicKey(PublicKey { group: 31, public_key: key, lifetime: 3600 }),
        SubTlv::Proposal(Proposal { transform_type: 1, transform_id: 20, attributes: vec![0x80, 14, 1, 0] }),
        SubTlv::SimplifiedSa(SimplifiedSa {
            transform: 2,
            mode: 1,
            ah_algorithm: 0,
            esp_algorithm: 20,
            rekey_counter: 1,
            public_key,
            nonce,
            lifetime: 60,
        }),
        SubTlv::AssociatedGateway(AssociatedGateway::link(node, 10)),
    ];
    let plain = |nlri: Nlri| Announcement { attributes: Attributes::new(node), nlri: vec![nlri] };
    let updates = [
        Announcement::sdwan(SdWanNlri::new(node, 0, 100), target, sub_tlvs).unwrap(),
        plain(Nlri::Unicast("10.1.0.0/16".parse().unwrap())),
        plain(Membership::new(65000, target).into()),
    ];
    let others = [
        Message::Open(Open::new(65000, [10, 0, 0, 1].into(), 90, &Family::ALL)),
        Message::RouteRefresh(Family::IPV4_VPN),
    ];
    let messages = updates.into_iter().map(|announcement| Message::Update(announcement.into())).chain(others);
    messages.map(|message| [&[0], &message.to_vec(Dialect::default()).unwrap()[FRAMING..]].concat()).collect()
}
