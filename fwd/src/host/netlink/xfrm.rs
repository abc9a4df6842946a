//! The kernel's IPsec tables. The layouts are those of `<linux/xfrm.h>` on a 64-bit machine.

use std::io;
use std::net::IpAddr;
use std::time::SystemTime;

use ipnet::IpNet;
use rtnetlink::packet_core::{Emitable, NLM_F_DUMP, NLM_F_REPLACE, NlasIterator};
use rtnetlink::sys::protocols::NETLINK_XFRM;
use stitch_shared::auth::Secret;
use stitch_shared::ipsec::{Algorithm, Cipher, Suite};

use super::{Netlink, Subscription};
use crate::ike::{Amount, Counters, Direction, Kernel, Policy, Selector, State, Tunnel};
use crate::wire::octets;

const GET_SA: u16 = 18;
const GET_POLICY: u16 = 21;
const EXPIRE: u16 = 24;
const NEW_AE: u16 = 30;
/// Expiries, SAs and policies.
const GROUPS: u32 = 0b1110;

const CRYPT: u16 = 2;
const ENCAP: u16 = 4;
const TEMPLATE: u16 = 5;
const LIFETIME: u16 = 9;
const REPLAY: u16 = 10;
const AEAD: u16 = 18;
const AUTH: u16 = 20;
const MARK: u16 = 21;
const REPLAY_ESN: u16 = 23;
const EXTRA_FLAGS: u16 = 24;
const OFFLOAD: u16 = 28;
const IF_ID: u16 = 31;

/// The sizes of `xfrm_usersa_info`, `xfrm_userpolicy_info` and `xfrm_user_tmpl`.
const SA_INFO: usize = 224;
const POLICY_INFO: usize = 168;
const TEMPLATE_INFO: usize = 64;
const ALGORITHM_NAME: usize = 64;
const ESP: u8 = 50;
const TUNNEL_MODE: u8 = 1;
const ESP_IN_UDP: u16 = 2;
const HAS_ESN: u8 = 128;
const MAY_WRAP: u32 = 2;

/// A socket for those tables.
pub struct Xfrm(Netlink);

impl Xfrm {
    /// That, and one that turns readable when they change.
    pub fn open() -> io::Result<(Self, Subscription)> {
        Ok((Self(Netlink::speaking(NETLINK_XFRM)?), Subscription::to(NETLINK_XFRM, GROUPS)?))
    }

    fn ask<T>(&self, kind: u16, flags: u16, body: &[u8], read: impl Fn(&[u8]) -> Option<T>) -> io::Result<Vec<T>> {
        let mut all = Vec::new();
        self.0.ask(kind, flags, &Body(body), |message| all.extend(read(message.payload())))?;
        Ok(all)
    }

    /// Replaces one attribute of an SA's running state.
    fn set(&self, state: &State, kind: u16, value: &[u8]) -> io::Result<()> {
        let (source, reqid) = (address_octets(state.tunnel.source), state.tunnel.reqid.to_ne_bytes());
        let attribute = [4 + value.len() as u16, kind].map(u16::to_ne_bytes);
        let body = [&id(state)[..], &source, &[0; 4], &reqid, attribute.as_flattened(), value].concat();
        self.ask(NEW_AE, NLM_F_REPLACE, &body, |_| None::<()>).map(drop)
    }
}

impl Kernel for Xfrm {
    fn states(&self) -> io::Result<Vec<State>> {
        self.ask(GET_SA, NLM_F_DUMP, &[], State::decode)
    }

    fn policies(&self) -> io::Result<Vec<Policy>> {
        self.ask(GET_POLICY, NLM_F_DUMP, &[], Policy::decode)
    }

    fn retire(&self, state: &State, direction: Direction) -> io::Result<State> {
        let Counters { sent, received, window, .. } = state.counters.retired(direction);
        let seen = if direction == Direction::In { u32::MAX } else { 0 };
        let (kind, words) = match window {
            None => (REPLAY, vec![sent as u32, received as u32, seen]),
            Some([size, words]) => {
                let fixed = [words, sent as u32, received as u32, (sent >> 32) as u32, (received >> 32) as u32, size];
                (REPLAY_ESN, fixed.into_iter().chain((0..words).map(|_| seen)).collect())
            }
        };
        self.set(state, kind, &Vec::from_iter(words.into_iter().flat_map(u32::to_ne_bytes)))?;
        self.ask(GET_SA, 0, &id(state), State::decode)?.pop().ok_or(io::ErrorKind::NotFound.into())
    }

    fn report(&self, state: &State, Amount { octets, packets }: Amount) -> io::Result<()> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        self.set(state, LIFETIME, [octets, packets, state.added, now].map(u64::to_ne_bytes).as_flattened())
    }

    fn expire(&self, state: &State, is_hard: bool) -> io::Result<()> {
        // `xfrm_user_expire`, of which the kernel reads only what names the SA.
        let (mut body, id) = ([0; SA_INFO + 8], id(state));
        body[56..76].copy_from_slice(&id[..20]);
        body[212..214].copy_from_slice(&id[20..22]);
        (body[76], body[SA_INFO]) = (ESP, is_hard.into());
        self.ask(EXPIRE, 0, &body, |_| None::<()>).map(drop)
    }
}

struct Body<'a>(&'a [u8]);

impl Emitable for Body<'_> {
    fn buffer_len(&self) -> usize {
        self.0.len()
    }

    fn emit(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(self.0);
    }
}

/// `xfrm_usersa_id`.
fn id(State { tunnel: Tunnel { destination, .. }, spi, .. }: &State) -> Vec<u8> {
    let family = if destination.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 } as u16;
    [&address_octets(*destination)[..], &spi.to_be_bytes(), &family.to_ne_bytes(), &[ESP, 0]].concat()
}

fn address_octets(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(v4) => (u128::from(v4.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(v6) => v6.octets(),
    }
}

/// A structure, whose fields are read by their offsets.
#[derive(Clone, Copy)]
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn u16(self, at: usize) -> Option<u16> {
        octets(self.0, at).copied().map(u16::from_ne_bytes)
    }

    fn u32(self, at: usize) -> Option<u32> {
        octets(self.0, at).copied().map(u32::from_ne_bytes)
    }

    fn u64(self, at: usize) -> Option<u64> {
        octets(self.0, at).copied().map(u64::from_ne_bytes)
    }

    fn port(self, at: usize) -> Option<u16> {
        self.u16(at).map(u16::from_be)
    }

    fn address(self, at: usize, family_at: usize) -> Option<IpAddr> {
        match self.u16(family_at)?.into() {
            libc::AF_INET => octets::<4>(self.0, at).copied().map(IpAddr::from),
            libc::AF_INET6 => octets::<16>(self.0, at).copied().map(IpAddr::from),
            _ => None,
        }
    }

    /// The attribute of that `kind`, among those that start at `at`.
    fn attribute(self, at: usize, kind: u16) -> Option<Self> {
        let found = NlasIterator::new(self.0.get(at..)?).map_while(Result::ok).find(|it| it.kind() == kind)?;
        let len = found.length().into();
        found.into_inner().get(4..len).map(Self)
    }

    /// An algorithm's name and key, where the key starts at `at`.
    fn algorithm(self, at: usize) -> Option<(&'a str, &'a [u8])> {
        let name = self.0.get(..ALGORITHM_NAME)?.split(|&octet| octet == 0).next()?;
        Some((str::from_utf8(name).ok()?, self.0.get(at..)?.get(..self.u32(ALGORITHM_NAME)? as usize / 8)?))
    }
}

impl State {
    /// Reads the payload of an `XFRM_MSG_NEWSA`, unless [`Kernel::states`] would leave that SA out.
    pub fn decode(payload: &[u8]) -> Option<Self> {
        let (info, &[mode, _, flags]) = (Fields(payload), octets(payload, 214)?);
        let (attribute, esn) = (|kind| info.attribute(SA_INFO, kind), flags & HAS_ESN != 0);
        attribute(AEAD).or(attribute(CRYPT)).filter(|_| payload[76] == ESP)?;
        let counters = match (attribute(REPLAY_ESN), attribute(REPLAY)) {
            (Some(long), _) => {
                let number = |low, high| Some(u64::from(long.u32(high)?) << 32 | u64::from(long.u32(low)?));
                let window = Some([long.u32(20)?, long.u32(0)?]);
                Counters { sent: number(4, 12)?, received: number(8, 16)?, esn, window }
            }
            (None, short) => {
                Counters { sent: short?.u32(0)?.into(), received: short?.u32(4)?.into(), esn, window: None }
            }
        };
        let encapsulation = attribute(ENCAP);
        let may_wrap = attribute(EXTRA_FLAGS).and_then(|flags| flags.u32(0)).is_some_and(|it| it & MAY_WRAP != 0);
        let keys = if mode != TUNNEL_MODE {
            Err("it is not in tunnel mode (set mode = tunnel)".into())
        } else if attribute(MARK).or(attribute(OFFLOAD)).is_some() || may_wrap {
            Err("it has a mark, is offloaded or may wrap (leave those out)".into())
        } else if encapsulation.is_some_and(|it| it.u16(0) != Some(ESP_IN_UDP)) {
            Err("it is wrapped in something other than UDP".into())
        } else {
            keys(attribute(AEAD), attribute(CRYPT), attribute(AUTH))
                .map(|(algorithm, key)| (Suite { algorithm, esn }, key))
        };
        let amount = |octets, packets| Some(Amount { octets: info.u64(octets)?, packets: info.u64(packets)? });
        let (source, destination) = (info.address(80, 212)?, info.address(56, 212)?);
        Some(Self {
            tunnel: Tunnel { if_id: attribute(IF_ID)?.u32(0)?, reqid: info.u32(208)?, source, destination },
            spi: u32::from_be(info.u32(72)?),
            ports: encapsulation.and_then(|it| Some([it.port(2)?, it.port(4)?])),
            keys,
            counters,
            carried: amount(160, 168)?,
            limits: [amount(96, 112)?, amount(104, 120)?],
            added: info.u64(176)?,
        })
    }
}

fn keys(
    aead: Option<Fields<'_>>,
    crypt: Option<Fields<'_>>,
    auth: Option<Fields<'_>>,
) -> Result<(Algorithm, Secret), String> {
    // An AEAD and an HMAC have the ICV's length between the key's length and the key.
    let (cipher, key) = aead.map_or_else(|| crypt?.algorithm(68), |aead| aead.algorithm(72)).unwrap_or_default();
    let (hmac, hmac_key) = auth.and_then(|auth| auth.algorithm(72)).unwrap_or_default();
    let icv = aead.or(auth).and_then(|it| it.u32(68)).unwrap_or(0) as usize;
    let is_meant = |algorithm: &Algorithm| {
        let own = match algorithm.cipher() {
            Cipher::Aes128Gcm | Cipher::Aes256Gcm => "rfc4106(gcm(aes))",
            Cipher::ChaCha20Poly1305 => "rfc7539esp(chacha20,poly1305)",
            Cipher::Aes128Cbc | Cipher::Aes256Cbc => "cbc(aes)",
        };
        let octets = algorithm.integrity().map(|integrity| integrity.key_octets());
        let has_hmac = |octets: usize| (hmac, hmac_key.len()) == (&format!("hmac(sha{})", 8 * octets), octets);
        (own, algorithm.key_octets(), octets.map_or(128, |it| 4 * it)) == (cipher, key.len() + hmac_key.len(), icv)
            && octets.map_or(hmac.is_empty(), has_hmac)
    };
    let Some(algorithm) = Algorithm::all().find(is_meant) else {
        let fix = "propose aes256gcm16, aes128gcm16, chacha20poly1305, or aes128 or aes256 with SHA-2";
        return Err(format!("{} with an ICV of {icv} bits is not carried ({fix})", [cipher, hmac].join(" ").trim()));
    };
    if key.iter().all(|&octet| octet == 0) {
        return Err("the kernel hides its key (boot without lockdown=confidentiality)".into());
    }
    Ok((algorithm, Secret::new(&[key, hmac_key].concat())))
}

impl Policy {
    /// Reads the payload of an `XFRM_MSG_NEWPOLICY`, unless [`Kernel::policies`] would leave that policy out.
    pub fn decode(payload: &[u8]) -> Option<Self> {
        let (info, &[direction, action]) = (Fields(payload), octets(payload, 160)?);
        let direction = *[Direction::In, Direction::Out].get(usize::from(direction)).filter(|_| action == 0)?;
        let template = info.attribute(POLICY_INFO, TEMPLATE).filter(|it| it.0.len() == TEMPLATE_INFO)?;
        let (source, destination) = (template.address(28, 24)?, template.address(0, 24)?);
        let (if_id, reqid) = (info.attribute(POLICY_INFO, IF_ID)?.u32(0)?, template.u32(44)?);
        let prefix = |at, len_at: usize| IpNet::new(info.address(at, 40)?, payload[len_at]).ok();
        let selector = Selector {
            source: prefix(16, 43)?,
            destination: prefix(0, 42)?,
            protocol: payload[44],
            ports: [(info.port(36)?, info.port(38)?), (info.port(32)?, info.port(34)?)],
        };
        let (tunnel, spi) = (Tunnel { if_id, reqid, source, destination }, u32::from_be(template.u32(16)?));
        ((template.0[20], template.0[48]) == (ESP, TUNNEL_MODE)).then_some(Self { tunnel, direction, spi, selector })
    }
}
