//! The sub-TLVs from which two nodes derive their SAs (edge-discovery-04 §6.3 and §7). None of them holds a secret.

use serde::Serialize;

use crate::wire::TooLong;
use crate::wire::octets::{Reader, list, put_prefixed, whole};

/// What sub-TLVs 64 and 67 to 69 start with when sent.
const RESERVED: [u8; 2] = [0; 2];

/// Reads a value that may or may not start with [`RESERVED`].
///
/// Its fields are whole words, so the length modulo 4 tells. The other reading is only for a nonce or attributes of
/// some odd size, which carry a length of their own that must agree.
pub(super) fn padded<T>(value: &[u8], read: impl Fn(&mut Reader<'_>) -> Option<T>) -> Option<T> {
    let skips = if value.len().is_multiple_of(4) { [0, RESERVED.len()] } else { [RESERVED.len(), 0] };
    skips.into_iter().find_map(|skip| whole(value.get(skip..)?, &read))
}

pub(super) fn read_sa_ids(reader: &mut Reader<'_>) -> Option<Vec<u32>> {
    list(std::mem::take(&mut reader.0), u32::from_be_bytes)
}

pub(super) fn encode_sa_ids(ids: &[u32]) -> Vec<u8> {
    RESERVED.into_iter().chain(ids.iter().flat_map(|id| id.to_be_bytes())).collect()
}

fn length_of(value: &[u8]) -> Result<[u8; 2], TooLong> {
    u16::try_from(value.len()).map(u16::to_be_bytes).map_err(|_| TooLong("a sub-TLV"))
}

/// A node's contribution to the salt of its keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Nonce {
    /// The node has no earlier SAs.
    pub initial_contact: bool,
    /// Rises with each rekey.
    pub rekey_counter: u64,
    /// Names the SA that this route describes.
    pub sa_id: u32,
    /// The nonce.
    #[serde(serialize_with = "hex::serialize")]
    pub nonce: Vec<u8>,
}

impl Nonce {
    const ID_LEN: u8 = 4;
    const INITIAL_CONTACT: u8 = 0x80;

    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let (Self::ID_LEN, len, flags) = (reader.u8()?, reader.u16()?, reader.u8()?) else { return None };
        Some(Self {
            initial_contact: flags & Self::INITIAL_CONTACT != 0,
            rekey_counter: u64::from_be_bytes(reader.array()?),
            sa_id: reader.u32()?,
            nonce: reader.take(len.into())?.to_vec(),
        })
    }

    pub(super) fn encode(&self) -> Result<Vec<u8>, TooLong> {
        let [high, low] = length_of(&self.nonce)?;
        let head = [Self::ID_LEN, high, low, if self.initial_contact { Self::INITIAL_CONTACT } else { 0 }];
        Ok([&RESERVED[..], &head, &self.rekey_counter.to_be_bytes(), &self.sa_id.to_be_bytes(), &self.nonce].concat())
    }
}

/// A node's Diffie-Hellman public value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct PublicKey {
    /// The IKEv2 group number.
    pub group: u16,
    /// The public value.
    #[serde(serialize_with = "hex::serialize")]
    pub public_key: Vec<u8>,
    /// How long SAs made from it last, in seconds.
    pub lifetime: u32,
}

impl PublicKey {
    /// The group NIST P-256.
    pub const P256: u16 = 19;
    /// The group Curve25519.
    pub const X25519: u16 = 31;

    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let (group, _reserved) = (reader.u16()?, reader.u16()?);
        let len = match group {
            Self::X25519 => 32,
            Self::P256 => 64,
            _ => reader.0.len().checked_sub(4)? / 4 * 4,
        };
        Some(Self { group, public_key: reader.take(len)?.to_vec(), lifetime: reader.u32()? })
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        [&RESERVED[..], &self.group.to_be_bytes(), &[0; 2], &self.public_key, &self.lifetime.to_be_bytes()].concat()
    }
}

/// One transform that a node accepts (RFC 7296 §3.3.2).
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Proposal {
    /// 1 is encryption.
    pub transform_type: u8,
    /// The algorithm, by its IKEv2 number.
    pub transform_id: u16,
    /// Transform attributes (RFC 7296 §3.3.5), such as the key length.
    #[serde(serialize_with = "hex::serialize")]
    pub attributes: Vec<u8>,
}

impl Proposal {
    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let (len, [transform_type, _], transform_id, _) =
            (reader.u16()?, reader.array()?, reader.u16()?, reader.u16()?);
        Some(Self { transform_type, transform_id, attributes: reader.take(len.into())?.to_vec() })
    }

    pub(super) fn encode(&self) -> Result<Vec<u8>, TooLong> {
        let head =
            [RESERVED, length_of(&self.attributes)?, [self.transform_type, 0], self.transform_id.to_be_bytes(), [0; 2]];
        Ok([head.as_flattened(), &self.attributes].concat())
    }
}

/// A nonce, a public key and one transform in a single sub-TLV.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct SimplifiedSa {
    /// 1 is AH, 2 is ESP and 3 is both.
    pub transform: u8,
    /// 1 is tunnel mode and 2 is transport mode.
    pub mode: u8,
    /// The AH algorithm.
    pub ah_algorithm: u8,
    /// The ESP algorithm, by its IKEv2 number.
    pub esp_algorithm: u8,
    /// Rises with each rekey.
    pub rekey_counter: u32,
    /// The Diffie-Hellman public value.
    #[serde(serialize_with = "hex::serialize")]
    pub public_key: Vec<u8>,
    /// The nonce.
    #[serde(serialize_with = "hex::serialize")]
    pub nonce: Vec<u8>,
    /// How long the SAs last, in seconds.
    pub lifetime: u32,
}

impl SimplifiedSa {
    /// Draft -04 has a second key, which must be empty: anything in it would be a secret. Draft -02 has none.
    pub(super) fn decode(value: &[u8]) -> Option<Self> {
        whole(value, |reader| Self::read(reader, true)).or_else(|| whole(value, |reader| Self::read(reader, false)))
    }

    fn read(reader: &mut Reader<'_>, second_key: bool) -> Option<Self> {
        let [_, _flags, transform, mode, ah_algorithm, esp_algorithm] = reader.array()?;
        let (rekey_counter, public_key) = (reader.u32()?, reader.prefixed(false)?.to_vec());
        if second_key && reader.u8()? != 0 {
            return None;
        }
        let (nonce, lifetime) = (reader.prefixed(false)?.to_vec(), reader.u32()?);
        Some(Self { transform, mode, ah_algorithm, esp_algorithm, rekey_counter, public_key, nonce, lifetime })
    }

    pub(super) fn encode(&self) -> Result<Vec<u8>, TooLong> {
        let mut out = vec![0, 0, self.transform, self.mode, self.ah_algorithm, self.esp_algorithm];
        out.extend(self.rekey_counter.to_be_bytes());
        for field in [&self.public_key[..], &[], &self.nonce] {
            put_prefixed(&mut out, false, field, "a sub-TLV")?;
        }
        out.extend(self.lifetime.to_be_bytes());
        Ok(out)
    }
}
