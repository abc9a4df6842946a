//! AES-GCM from intel-ipsec-mb. AWS-LC has it too, but spends longer setting up for a small packet than encrypting it.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::sync::LazyLock;

use subtle::ConstantTimeEq;

#[allow(warnings, clippy::all, clippy::undocumented_unsafe_blocks, unnecessary_transmutes)]
mod sys {
    include!(concat!(env!("OUT_DIR"), "/ipsec_mb.rs"));
}

use sys::{gcm_context_data as Context, gcm_key_data as Schedule};

pub type Tag = [u8; 16];

type Expand = unsafe extern "C" fn(*const c_void, *mut Schedule);
/// It takes the output, the input, the nonce, the associated data and the tag, and the lengths of all but the nonce.
type Crypt = unsafe extern "C" fn(
    *const Schedule,
    *mut Context,
    *mut u8,
    *const u8,
    u64,
    *const u8,
    *const u8,
    u64,
    *mut u8,
    u64,
);

#[derive(Clone, Copy)]
struct Functions {
    expand: Expand,
    encrypt: Crypt,
    decrypt: Crypt,
}

/// The library's best for this CPU, for keys of 128 and of 256 bits. Its manager is only asked for them, and is kept.
static FUNCTIONS: LazyLock<Option<[Functions; 2]>> = LazyLock::new(|| {
    if !(is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq")) {
        return None;
    }
    // SAFETY: the manager is used only if it was allocated, and by nobody else.
    let manager = unsafe {
        let manager = sys::alloc_mb_mgr(0).as_mut()?;
        sys::init_mb_mgr_auto(manager, std::ptr::null_mut());
        manager
    };
    let short = Functions { expand: manager.gcm128_pre?, encrypt: manager.gcm128_enc?, decrypt: manager.gcm128_dec? };
    let long = Functions { expand: manager.gcm256_pre?, encrypt: manager.gcm256_enc?, decrypt: manager.gcm256_dec? };
    (manager.imb_errno == 0).then_some([short, long])
});

/// Whether AES-GCM comes from intel-ipsec-mb on this CPU, rather than from AWS-LC.
pub fn has_fast_gcm() -> bool {
    FUNCTIONS.is_some()
}

/// A key, ready for use by any number of threads.
#[repr(C)]
pub struct Gcm {
    schedule: Schedule,
    functions: Functions,
}

impl Gcm {
    /// `None` if the library cannot run on this CPU, or `key` has neither 16 nor 32 octets.
    pub fn new(key: &[u8]) -> Option<Self> {
        let functions = FUNCTIONS.as_ref()?[[16, 32].iter().position(|&len| len == key.len())?];
        let mut gcm = Self { schedule: Schedule::default(), functions };
        // SAFETY: `key` has the length that this function reads.
        unsafe { (functions.expand)(key.as_ptr().cast(), &mut gcm.schedule) };
        Some(gcm)
    }

    /// Starts loading what a small packet needs of the key at `place`: the round keys at its start, the hash key's lowest
    /// powers at its end, and what follows them.
    #[inline(always)]
    pub fn prefetch(place: *const Self) {
        for line in [0, 1, 2, 3, 13, 14, 15, 16, 17] {
            crate::prefetch(place.cast::<u8>().wrapping_add(64 * line));
        }
    }

    /// Starts loading the hash key's higher powers, if a text of `len` needs them.
    #[inline(always)]
    pub fn prefetch_rest(place: *const Self, len: usize) {
        if len > 256 {
            (4..13).for_each(|line| crate::prefetch(place.cast::<u8>().wrapping_add(64 * line)));
        }
    }

    /// Encrypts `text` in place.
    #[inline(always)]
    pub fn seal(&self, nonce: &[u8; 12], associated: &[u8], text: &mut [u8], tag: &mut Tag) {
        self.run(self.functions.encrypt, nonce, associated, text, tag);
    }

    /// Decrypts `text` in place. If `tag` is wrong it is erased, for a capture of it would give the key stream away.
    #[inline(always)]
    pub fn open(&self, nonce: &[u8; 12], associated: &[u8], text: &mut [u8], tag: &Tag) -> bool {
        let mut right = Tag::default();
        self.run(self.functions.decrypt, nonce, associated, text, &mut right);
        let is_right = bool::from(u128::from_ne_bytes(right).ct_eq(&u128::from_ne_bytes(*tag)));
        if !is_right {
            text.fill(0);
        }
        is_right
    }

    #[inline(always)]
    fn run(&self, crypt: Crypt, nonce: &[u8; 12], associated: &[u8], text: &mut [u8], tag: &mut Tag) {
        let mut context = std::mem::MaybeUninit::uninit();
        let ((aad, aad_len), (text, len)) =
            ((associated.as_ptr(), associated.len() as u64), (text.as_mut_ptr(), text.len() as u64));
        // SAFETY: each buffer has the length that goes with it. The function fills in the context, may work in place,
        // and only reads the schedule, which was made for it.
        unsafe {
            crypt(
                &self.schedule,
                context.as_mut_ptr(),
                text,
                text,
                len,
                nonce.as_ptr(),
                aad,
                aad_len,
                tag.as_mut_ptr(),
                16,
            );
        }
    }
}

impl Drop for Gcm {
    fn drop(&mut self) {
        // SAFETY: it is given the schedule's own size, and zeros are a valid one.
        unsafe { sys::imb_clear_mem((&raw mut self.schedule).cast(), size_of::<Schedule>()) };
    }
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::aead::{AES_128_GCM, AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

    use super::*;

    #[test]
    fn it_agrees_with_aws_lc_at_every_length_and_erases_a_forgery() {
        let mut random = fastrand::Rng::with_seed(4106);
        let mut octets = |len| Vec::from_iter(std::iter::repeat_with(|| random.u8(..)).take(len));
        for (len, algorithm) in (1..1600).zip([&AES_128_GCM, &AES_256_GCM, &AES_256_GCM].into_iter().cycle()) {
            let (key, plain, associated) = (octets(algorithm.key_len()), octets(len), octets(8 + len % 2 * 4));
            let (nonce, mut expected): ([u8; 12], _) = (octets(12).try_into().unwrap(), plain.clone());
            let other = LessSafeKey::new(UnboundKey::new(algorithm, &key).unwrap());
            other.seal_in_place_append_tag(Nonce::from(&nonce), Aad::from(&associated), &mut expected).unwrap();

            let (gcm, mut text, mut tag) = (Gcm::new(&key).unwrap(), plain.clone(), Tag::default());
            gcm.seal(&nonce, &associated, &mut text, &mut tag);
            assert_eq!([&text[..], &tag].concat(), expected);
            let mut forged = text.clone();
            assert!(gcm.open(&nonce, &associated, &mut text, &tag) && text == plain);
            tag[len % 16] ^= 1;
            assert!(!gcm.open(&nonce, &associated, &mut forged, &tag) && forged == vec![0; len]);
        }
    }
}
