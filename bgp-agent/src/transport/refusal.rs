//! Why TLS did not let a peer in, in words for an operator and under a label for a counter.

use std::io;

use rustls::{AlertDescription as Alert, CertificateError};

use super::x509::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    NotTls,
    Protocol,
    NoCertificate,
    Untrusted,
    Expired,
    Revoked,
    WrongName,
    RefusedByPeer,
    Closed,
    Timeout,
    SourceLimit,
    Limit,
}

impl Reason {
    /// Indexed by the reason.
    pub const LABELS: [&str; Self::Limit as usize + 1] = [
        "not_tls",
        "protocol",
        "no_certificate",
        "untrusted",
        "expired",
        "revoked",
        "wrong_name",
        "refused_by_peer",
        "closed",
        "timeout",
        "source_limit",
        "limit",
    ];

    pub fn because(self, text: impl Into<String>) -> Refusal {
        Refusal { reason: self, text: text.into() }
    }
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{text}")]
pub struct Refusal {
    pub reason: Reason,
    text: String,
}

impl Refusal {
    /// The refusal in an error from [`dial`](super::dial) or from a stream.
    pub fn within(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }

    /// What is wrong with a certificate, to follow words that say whose it is.
    pub(super) fn of_certificate(error: webpki::Error) -> Self {
        use webpki::Error::*;
        match error {
            CertExpired { not_after, .. } => Self::expired(not_after.into()),
            CertNotValidYet { not_before, .. } => {
                Reason::Expired.because(format!("is not valid until {} (check the clock)", Time::from(not_before)))
            }
            CertRevoked => Reason::Revoked.because("is revoked (issue a new one)"),
            _ => Reason::Untrusted.because(match error {
                UnknownIssuer | InvalidSignatureForPublicKey => {
                    "is not signed by a trusted CA (check ca in [bgp.tls], and that any intermediates follow it)".into()
                }
                RequiredEkuNotFoundContext(_) => {
                    "is not meant for this use (issue one for both serverAuth and clientAuth)".into()
                }
                CaUsedAsEndEntity => "is a CA's (issue one for the node)".into(),
                UnsupportedCertVersion => "is not X.509 version 3 (issue one with a subjectAltName)".into(),
                InvalidCrlSignatureForPublicKey | IssuerNotCrlSigner => {
                    "has an issuer whose CRL is not validly signed (check crl in [bgp.tls])".into()
                }
                // The context that some errors carry is the peer's to choose.
                _ => format!("cannot be verified: {:.80} (issue a new one)", error.to_string()),
            }),
        }
    }

    pub(super) fn expired(at: Time) -> Self {
        Reason::Expired.because(format!("expired at {at} (renew it, or the CA that has expired)"))
    }

    pub(super) fn of_peer(self) -> Self {
        self.reason.because(format!("the peer's certificate {self}"))
    }

    /// Why a handshake failed, if it was not for our verdict on a certificate.
    pub(super) fn of_handshake(error: &io::Error) -> Self {
        Self::by_peer(error).unwrap_or_else(|| match error.get_ref().and_then(|error| error.downcast_ref()) {
            None => Reason::Closed.because(format!("the handshake was cut off: {error} (does the peer expect TLS?)")),
            Some(rustls::Error::NoCertificatesPresented) => {
                Reason::NoCertificate.because("the peer sent no certificate (give it one)")
            }
            Some(rustls::Error::InvalidMessage(rustls::InvalidMessage::InvalidContentType)) => {
                Reason::NotTls.because("the peer does not speak TLS (at its end, give this node a name)")
            }
            Some(rustls::Error::PeerIncompatible(why)) => {
                Reason::Protocol.because(format!("the peer offers nothing that we accept: {why:?} (it needs TLS 1.3)"))
            }
            Some(error) => Reason::Protocol.because(format!("the handshake failed: {:.200}", error.to_string())),
        })
    }

    /// The peer's verdict on us. In TLS 1.3 the side that dialled hears it only after its own handshake is over.
    pub(super) fn by_peer(error: &io::Error) -> Option<Self> {
        let rustls::Error::AlertReceived(alert) = error.get_ref()?.downcast_ref()? else { return None };
        let cause = match alert {
            Alert::CertificateRevoked => "it is revoked (issue a new one)",
            Alert::CertificateExpired => "it is expired or not yet valid (renew it, or check both clocks)",
            Alert::UnknownCA => "it does not trust it (check the peer's ca)",
            Alert::AccessDenied => "it expects another name (check name in the peer's [[bgp.peer]])",
            Alert::BadCertificate | Alert::UnsupportedCertificate | Alert::CertificateUnknown => "its log may say why",
            _ => return None,
        };
        Some(Reason::RefusedByPeer.because(format!("the peer refuses our certificate: {cause}")))
    }

    /// The error that makes rustls send the alert which [`Refusal::by_peer`] reads.
    pub(super) fn alert(&self) -> rustls::Error {
        rustls::Error::InvalidCertificate(match self.reason {
            Reason::Revoked => CertificateError::Revoked,
            Reason::Expired => CertificateError::Expired,
            Reason::WrongName => CertificateError::ApplicationVerificationFailure,
            _ => CertificateError::UnknownIssuer,
        })
    }
}
