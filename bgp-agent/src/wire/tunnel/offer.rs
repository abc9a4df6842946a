//! A node's [`Offer`] as sub-TLVs, in the full form (67 to 69) and in the simplified one (70).
//!
//! Whatever is read passes [`Offer::problem`], and whatever is written reads back as the same keys and transforms.

use stitch_shared::ipsec::{Algorithm, Group, MAX_TRANSFORMS, Mode, Offer, Transform};

use super::{Nonce, Proposal, PublicKey, SimplifiedSa, SubTlv};

/// The Key Length attribute, in the fixed-length format (RFC 7296 §3.3.5).
const KEY_LENGTH: [u8; 2] = [0x80, 14];
/// The value of a simplified SA's transform that asks for ESP alone.
const ESP: u8 = 2;

/// The offer among the sub-TLVs of one route. The full form wins if there are both.
pub fn read_offer(sub_tlvs: &[SubTlv]) -> Option<Offer> {
    let simplified = sub_tlvs.iter().filter_map(|it| if let SubTlv::SimplifiedSa(sa) = it { Some(sa) } else { None });
    read_full(sub_tlvs).into_iter().chain(simplified.map(read_simplified)).find(|offer| offer.problem().is_none())
}

fn read_full(sub_tlvs: &[SubTlv]) -> Option<Offer> {
    let nonce = sub_tlvs.iter().find_map(|it| if let SubTlv::Nonce(nonce) = it { Some(nonce) } else { None })?;
    let mut offer = Offer {
        counter: nonce.rekey_counter,
        initial_contact: nonce.initial_contact,
        nonce: nonce.nonce.clone(),
        public_keys: Vec::new(),
        lifetime: 0,
        transforms: Vec::new(),
        mode: None,
    };
    let mut unusable = Vec::new();
    for sub_tlv in sub_tlvs {
        match sub_tlv {
            SubTlv::PublicKey(key) => {
                let Some(group) = Group::numbered(key.group).filter(|&it| offer.public_key(it).is_none()) else {
                    continue;
                };
                offer.public_keys.push((group, key.public_key.clone()));
                offer.lifetime = [offer.lifetime, key.lifetime].into_iter().filter(|&it| it > 0).min().unwrap_or(0);
            }
            SubTlv::Proposal(proposal) => {
                let transform = read_transform(proposal);
                let list = if is_usable(transform) { &mut offer.transforms } else { &mut unusable };
                if list.len() < MAX_TRANSFORMS && !list.contains(&transform) {
                    list.push(transform);
                }
            }
            _ => {}
        }
    }
    // These only explain a mismatch, so they must not crowd out one that would match.
    offer.transforms.extend(unusable);
    offer.transforms.truncate(MAX_TRANSFORMS);
    Some(offer)
}

fn is_usable(transform: Transform) -> bool {
    transform.kind == Transform::ESN.kind && transform.id <= 1 && transform.key_bits == 0
        || Algorithm::all().flat_map(Algorithm::transforms).any(|known| known == transform)
}

fn read_transform(proposal: &Proposal) -> Transform {
    let (mut rest, mut key_bits) = (&proposal.attributes[..], 0);
    while let [a, b, high, low, after @ ..] = rest {
        let value = u16::from_be_bytes([*high, *low]);
        if [*a, *b] == KEY_LENGTH {
            key_bits = value;
        }
        rest = if a & KEY_LENGTH[0] == 0 { after.get(value.into()..).unwrap_or_default() } else { after };
    }
    Transform { kind: proposal.transform_type, id: proposal.transform_id, key_bits }
}

fn read_simplified(sa: &SimplifiedSa) -> Offer {
    let group = Group::ALL.into_iter().find(|group| group.key_octets() == sa.public_key.len());
    let mut transforms = Transform::simplified(sa.esp_algorithm, sa.ah_algorithm);
    transforms.extend((sa.transform != ESP).then_some(Transform::AH));
    Offer {
        counter: sa.rekey_counter.into(),
        initial_contact: false,
        nonce: sa.nonce.clone(),
        public_keys: group.map(|group| (group, sa.public_key.clone())).into_iter().collect(),
        lifetime: sa.lifetime,
        transforms,
        mode: [Mode::Tunnel, Mode::Transport].into_iter().find(|&mode| mode as u8 == sa.mode),
    }
}

/// The full form: a nonce, each public key and each transform.
pub fn full_offer(offer: &Offer) -> Vec<SubTlv> {
    let &Offer { initial_contact, counter: rekey_counter, lifetime, .. } = offer;
    let nonce = SubTlv::Nonce(Nonce { initial_contact, rekey_counter, sa_id: 0, nonce: offer.nonce.clone() });
    let key = |(group, key): &(Group, Vec<u8>)| {
        SubTlv::PublicKey(PublicKey { group: *group as u16, public_key: key.clone(), lifetime })
    };
    let proposal = |&Transform { kind, id, key_bits }: &Transform| {
        let attributes = if key_bits == 0 { Vec::new() } else { [KEY_LENGTH, key_bits.to_be_bytes()].concat() };
        SubTlv::Proposal(Proposal { transform_type: kind, transform_id: id, attributes })
    };
    [nonce].into_iter().chain(offer.public_keys.iter().map(key)).chain(offer.transforms.iter().map(proposal)).collect()
}

/// The simplified form. `None` if the offer has more in it than that form can say.
pub fn simplified_offer(offer: &Offer, mode: Mode) -> Option<SubTlv> {
    let [(_, public_key)] = &offer.public_keys[..] else { return None };
    let id = |kind| offer.transforms.iter().find(|it| it.kind == kind).map_or(Some(0), |it| u8::try_from(it.id).ok());
    let (esp_algorithm, ah_algorithm) = (id(Transform::ENCRYPTION)?, id(Transform::INTEGRITY)?);
    let said = Transform::simplified(esp_algorithm, ah_algorithm);
    offer.transforms.iter().all(|it| said.contains(it) || *it == Transform::NO_ESN).then_some(())?;
    Some(SubTlv::SimplifiedSa(SimplifiedSa {
        transform: ESP,
        mode: mode as u8,
        ah_algorithm,
        esp_algorithm,
        rekey_counter: offer.counter.try_into().ok()?,
        public_key: public_key.clone(),
        nonce: offer.nonce.clone(),
        lifetime: offer.lifetime,
    }))
}
