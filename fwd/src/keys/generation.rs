//! One generation of this node's secrets, and the keys that follow from it and a peer's offer (`docs/keys.md`).

use aws_lc_rs::agreement::{self, PrivateKey, UnparsedPublicKey};
use aws_lc_rs::hkdf;
use stitch_shared::auth::Secret;
use stitch_shared::id::NodeId;
use stitch_shared::ipsec::{Algorithm, Group, Mismatch, Offer};

use crate::wire::envelope::id_octets;

const NONCE: usize = 32;
/// What SEC 1 puts before the coordinates of a point.
const UNCOMPRESSED: u8 = 4;

/// The private keys behind an [`Offer`]. They never leave the process.
pub struct Generation {
    /// What is advertised of it.
    pub offer: Offer,
    id: NodeId,
    private_keys: Vec<(Group, PrivateKey)>,
}

/// What two nodes share, as one of them holds it.
pub struct Shared {
    prk: hkdf::Prk,
    /// This node and the other.
    ids: [[u8; 16]; 2],
}

/// Which way a key works.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From this node.
    Send,
    /// To this node.
    Receive,
}

/// What an SA is for, as the label of its derivation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Purpose(&'static str);

impl Purpose {
    /// Clients' traffic.
    pub const DATA: Self = Self("stitch esp v1");
    /// Probes. They take the slow paths too, where they would fall behind the replay window of busy traffic.
    pub const PROBES: Self = Self("stitch probe v1");
}

/// Octets from the system's generator.
pub fn random<const N: usize>() -> [u8; N] {
    let mut octets = [0; N];
    aws_lc_rs::rand::fill(&mut octets).expect("AWS-LC aborts before it would fail to give randomness");
    octets
}

fn curve(group: Group) -> &'static agreement::Algorithm {
    match group {
        Group::X25519 => &agreement::X25519,
        Group::P256 => &agreement::ECDH_P256,
    }
}

impl Generation {
    /// Fresh secrets for the node `id`. `terms` has all of the offer but its nonce and public keys.
    pub fn new(id: NodeId, groups: &[Group], terms: Offer) -> Self {
        let generate = |&group| (group, PrivateKey::generate(curve(group)).expect("both groups can make keys"));
        Self::with(id, groups.iter().map(generate).collect(), Offer { nonce: random::<NONCE>().into(), ..terms })
    }

    fn with(id: NodeId, private_keys: Vec<(Group, PrivateKey)>, offer: Offer) -> Self {
        let public = |(group, key): &(Group, PrivateKey)| {
            let point = key.compute_public_key().expect("a private key has a public one");
            (*group, point.as_ref()[point.as_ref().len() - group.key_octets()..].to_vec())
        };
        Self { offer: Offer { public_keys: private_keys.iter().map(public).collect(), ..offer }, id, private_keys }
    }

    /// What this generation shares with the node `peer`, which has made `offer`.
    pub fn agree(&self, peer: NodeId, offer: &Offer) -> Result<Shared, Mismatch> {
        let group = self.offer.common_group(offer)?;
        let private = self.private_keys.iter().find(|(own, _)| *own == group).map(|(_, key)| key);
        let (private, public) = private.zip(offer.public_key(group)).ok_or(Mismatch::Group)?;
        let prefix = (group == Group::P256).then_some(UNCOMPRESSED);
        let public = UnparsedPublicKey::new(curve(group), [prefix.as_slice(), public].concat());

        let ids = [self.id, peer].map(id_octets);
        let salt = match ids[0].cmp(&ids[1]) {
            std::cmp::Ordering::Less => [&self.offer.nonce[..], &offer.nonce].concat(),
            std::cmp::Ordering::Greater => [&offer.nonce[..], &self.offer.nonce].concat(),
            // Both directions would get one key.
            std::cmp::Ordering::Equal => return Err(Mismatch::NoKeys),
        };
        agreement::agree(private, public, Mismatch::PublicKey, |secret| {
            Ok(Shared { prk: hkdf::Salt::new(hkdf::HKDF_SHA256, &salt).extract(secret), ids })
        })
    }
}

impl Shared {
    /// The SPI and the keying material of an SA.
    pub fn esp(&self, purpose: Purpose, algorithm: Algorithm, direction: Direction) -> (u32, Secret) {
        let (id, bits) = (algorithm.cipher().transform().id, 8 * algorithm.cipher().key_octets() as u16);
        let label = [purpose.0.as_bytes(), &id.to_be_bytes(), &bits.to_be_bytes()].concat();
        let output = self.expand(&label, direction, 4 + algorithm.key_octets());
        let spi = match purpose {
            Purpose::DATA => u32::from_be_bytes([output[0] | 0x80, output[1], output[2], output[3]]),
            // Gateways spread SAs by all but this bit, so probes take the links that their traffic does.
            _ => self.esp(Purpose::DATA, algorithm, direction).0 ^ 1,
        };
        (spi, Secret::new(&output[4..]))
    }

    /// The key of the MAC between two neighbours.
    pub fn hop(&self, direction: Direction) -> Secret {
        Secret::new(&self.expand(b"stitch hop v1", direction, 32))
    }

    fn expand(&self, label: &[u8], direction: Direction, len: usize) -> Vec<u8> {
        struct Len(usize);
        impl hkdf::KeyType for Len {
            fn len(&self) -> usize {
                self.0
            }
        }
        let [own, other] = &self.ids;
        let [sender, receiver] = if direction == Direction::Send { [own, other] } else { [other, own] };
        let (info, mut output) = ([label, sender, receiver], vec![0; len]);
        self.prk.expand(&info, Len(len)).and_then(|okm| okm.fill(&mut output)).expect("keys are short enough for HKDF");
        output
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn terms(nonce: u8) -> Offer {
        let (public_keys, transforms) = Default::default();
        Offer {
            counter: 1,
            initial_contact: true,
            nonce: vec![nonce; 16],
            public_keys,
            lifetime: 0,
            transforms,
            mode: None,
        }
    }

    fn fixed(id: &str, private: u8, nonce: u8) -> Generation {
        let key = PrivateKey::from_private_key(&agreement::X25519, &[private; 32]).unwrap();
        Generation::with(id.parse().unwrap(), vec![(Group::X25519, key)], terms(nonce))
    }

    #[test]
    fn both_ends_derive_the_conformance_vector() {
        let (a, b) = (fixed("10.0.0.1", 0x11, 0xaa), fixed("10.0.0.2", 0x22, 0xbb));
        let public = "7b4e909bbe7ffe44c465a220037d608ee35897d31ef972f07f74892cb0f73f13";
        assert_eq!(hex::encode(&a.offer.public_keys[0].1), public);
        for (own, other, direction) in [(&a, &b, Direction::Send), (&b, &a, Direction::Receive)] {
            let shared = own.agree(other.id, &other.offer).unwrap();
            let (spi, key) = shared.esp(Purpose::DATA, Algorithm::named("aes256-gcm").unwrap(), direction);
            assert_eq!(spi, 0xad38_5a70);
            let expected = concat!("81ddb5a598ac67dac1e00533632b08da511738f532e9090a8ca54f7934802de1", "dba8de4a");
            assert_eq!(hex::encode(key.expose()), expected);
            let expected = "db3816efa5fbf9f2f0a29745c1fa06b2daccdd4a35fb00a0f162e7765d8a54aa";
            assert_eq!(hex::encode(shared.hop(direction).expose()), expected);
        }
    }

    #[test]
    fn p256_is_the_second_choice_and_bad_points_are_refused() {
        let both = Generation::new("10.0.0.1".parse().unwrap(), &Group::ALL, terms(0));
        let p256 = Generation::new("2001:db8::2".parse().unwrap(), &[Group::P256], terms(0));
        let (one, two) = (both.agree(p256.id, &p256.offer).unwrap(), p256.agree(both.id, &both.offer).unwrap());
        assert_eq!(one.hop(Direction::Send), two.hop(Direction::Receive));
        assert_ne!(one.hop(Direction::Send), one.hop(Direction::Receive));

        let refusal = |own: &Generation, group, key: Vec<u8>| {
            own.agree("10.0.0.9".parse().unwrap(), &Offer { public_keys: vec![(group, key)], ..terms(1) }).err()
        };
        assert_eq!(refusal(&both, Group::X25519, vec![0; 32]), Some(Mismatch::PublicKey));
        assert_eq!(refusal(&both, Group::P256, vec![1; 64]), Some(Mismatch::PublicKey));
        assert_eq!(refusal(&p256, Group::X25519, vec![9; 32]), Some(Mismatch::Group));
        assert_eq!(both.agree(both.id, &p256.offer).err(), Some(Mismatch::NoKeys));
    }
}
