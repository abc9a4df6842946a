//! What certificates and revocation lists say. Nothing here decides whether to believe it.

use std::fmt;

use rustls::pki_types::{CertificateDer, UnixTime};
use serde::{Serialize, Serializer};
use stitch_shared::config::Identity;
use time::OffsetDateTime;
use x509_parser::prelude::{CertificateRevocationList, GeneralName, X509Name};

/// Seconds since 1970. It is shown as in RFC 3339.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub i64);

impl Time {
    pub fn now() -> Self {
        Self(OffsetDateTime::now_utc().unix_timestamp())
    }

    pub fn plus_days(self, days: u32) -> Self {
        Self(self.0 + i64::from(days) * 86_400)
    }
}

impl From<UnixTime> for Time {
    fn from(time: UnixTime) -> Self {
        Self(time.as_secs().try_into().unwrap_or(i64::MAX))
    }
}

impl From<Time> for OffsetDateTime {
    fn from(time: Time) -> Self {
        Self::from_unix_timestamp(time.0).unwrap_or(Self::UNIX_EPOCH)
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = OffsetDateTime::from(*self);
        write!(f, "{}T{:02}:{:02}:{:02}Z", time.date(), time.hour(), time.minute(), time.second())
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Certificate {
    pub der: CertificateDer<'static>,
    pub subject: String,
    pub issuer: String,
    /// The DNS names among its subject alternative names. A wildcard is not a name.
    pub names: Vec<Identity>,
    /// Without leading zeros.
    pub serial: Vec<u8>,
    pub not_before: Time,
    pub not_after: Time,
    pub is_ca: bool,
}

impl Certificate {
    pub fn parse(der: CertificateDer<'static>) -> Option<Self> {
        let (_, parsed) = x509_parser::parse_x509_certificate(&der).ok()?;
        let alternatives = parsed.subject_alternative_name().ok()?;
        let names = alternatives.iter().flat_map(|names| &names.value.general_names).filter_map(|name| match name {
            GeneralName::DNSName(name) => Identity::name(name).ok(),
            _ => None,
        });
        Some(Self {
            subject: printable(parsed.subject()),
            issuer: printable(parsed.issuer()),
            names: names.collect(),
            serial: parsed.serial.to_bytes_be(),
            not_before: Time(parsed.validity().not_before.timestamp()),
            not_after: Time(parsed.validity().not_after.timestamp()),
            is_ca: parsed.is_ca(),
            der,
        })
    }

    /// Its first name, or else its subject.
    pub fn title(&self) -> String {
        self.names.first().map_or_else(|| self.subject.clone(), Identity::to_string)
    }

    /// Whether this certificate's key signed `crl`.
    pub fn signed(&self, crl: &CertificateRevocationList) -> bool {
        x509_parser::parse_x509_certificate(&self.der)
            .is_ok_and(|(_, own)| crl.verify_signature(own.public_key()).is_ok())
    }
}

/// A name that is fit for a log or a terminal.
pub fn printable(name: &X509Name) -> String {
    name.to_string().chars().filter(|c| !c.is_control()).take(200).collect()
}
