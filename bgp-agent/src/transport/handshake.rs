//! One TLS 1.3 handshake, from either side. Both sides show a certificate, and no session is ever resumed, so each
//! connection is judged against the CRLs of the moment.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use std::{fmt, io};

use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::NoServerSessionStorage;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::version::TLS13;
use rustls::{ClientConfig, DigitallySignedStruct, DistinguishedName, ServerConfig, SignatureScheme};
use stitch_shared::config::Identity;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{timeout, timeout_at};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::security::Epoch;
use super::stream::Proof;
use super::trust::{Chain, PROVIDER, Side};
use super::x509::{Certificate, Time};
use super::{Credentials, Reason, Refusal, Security, Stream};

pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A handshake that is not begun by then is not begun at all. Under overload, work would otherwise go to peers that have
/// given up by the time that their turn comes, and nobody would get in.
const START_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a refused peer has to read the alert that says why.
const LINGER: Duration = Duration::from_secs(1);

/// The end of a handshake that a peer began.
pub enum Arrival {
    Admitted(Identity, Stream),
    /// `claimed` is the peer that the certificate named. Anyone can claim to be any peer.
    Refused {
        from: SocketAddr,
        claimed: Option<Identity>,
        refusal: Refusal,
    },
}

/// Answers a connection that was accepted at `opened`.
pub async fn accept(tcp: TcpStream, from: SocketAddr, opened: Instant, security: Security) -> Arrival {
    let judge = match await_start(&tcp, opened).await.and_then(|()| Judge::new(&security, None)) {
        Ok(judge) => judge,
        Err(refusal) => return Arrival::Refused { from, claimed: None, refusal },
    };
    let mut config = ServerConfig::builder_with_provider(Arc::clone(&PROVIDER))
        .with_protocol_versions(&[&TLS13])
        .expect("ring has TLS 1.3")
        .with_client_cert_verifier(judge.clone())
        .with_cert_resolver(judge.own_certificate());
    (config.session_storage, config.send_tls13_tickets) = (Arc::new(NoServerSessionStorage {}), 0);

    let accept = TlsAcceptor::from(Arc::new(config)).accept(tcp).into_fallible();
    match judge.finish(accept, from, opened, &security).await {
        Ok((identity, stream)) => Arrival::Admitted(identity, stream),
        Err(refusal) => Arrival::Refused { from, claimed: judge.claimed.get().cloned(), refusal },
    }
}

async fn await_start(tcp: &TcpStream, opened: Instant) -> Result<(), Refusal> {
    // An error on the socket is left for the handshake to report.
    match timeout_at((opened + START_TIMEOUT).into(), tcp.readable()).await {
        Ok(_) if opened.elapsed() < START_TIMEOUT => Ok(()),
        Ok(_) => Err(Reason::Timeout.because(format!("its turn did not come in {START_TIMEOUT:?} (the node is busy)"))),
        Err(_) => {
            Err(Reason::Timeout.because(format!("the peer sent nothing in {START_TIMEOUT:?} (does it use TLS?)")))
        }
    }
}

/// Succeeds only if the far end proves that it is `name`.
pub async fn connect(tcp: TcpStream, to: SocketAddr, name: Identity, security: &Security) -> Result<Stream, Refusal> {
    let server = ServerName::try_from(name.to_string()).unwrap_or(to.ip().into());
    let judge = Judge::new(security, Some(name))?;
    let mut config = ClientConfig::builder_with_provider(Arc::clone(&PROVIDER))
        .with_protocol_versions(&[&TLS13])
        .expect("ring has TLS 1.3")
        .dangerous()
        .with_custom_certificate_verifier(judge.clone())
        .with_client_cert_resolver(judge.own_certificate());
    config.resumption = Resumption::disabled();

    let connect = TlsConnector::from(Arc::new(config)).connect(server, tcp).into_fallible();
    Ok(judge.finish(connect, to, Instant::now(), security).await?.1)
}

/// Judges the certificate of one handshake. Unlike rustls's own verifiers it wants an exact name, and it remembers what
/// it saw, so that a refusal can be shown on the peer that it concerns.
struct Judge {
    credentials: Arc<Credentials>,
    epoch: Epoch,
    /// The peer that was dialled. Otherwise any configured name will do.
    expected: Option<Identity>,
    claimed: OnceLock<Identity>,
    verdict: OnceLock<Verdict>,
}

/// Who the peer is, until when, and on what evidence.
type Verdict = Result<(Identity, Time, Arc<Chain>), Refusal>;

impl Judge {
    fn new(security: &Security, expected: Option<Identity>) -> Result<Arc<Self>, Refusal> {
        let (credentials, epoch) = security.current()?;
        Ok(Arc::new(Self { credentials, epoch, expected, claimed: OnceLock::new(), verdict: OnceLock::new() }))
    }

    fn own_certificate(&self) -> Arc<SingleCertAndKey> {
        Arc::new(Arc::clone(&self.credentials.key).into())
    }

    fn judge(&self, leaf: &CertificateDer, intermediates: &[CertificateDer]) -> Result<(), rustls::Error> {
        let side = if self.expected.is_some() { Side::Server } else { Side::Client };
        let verdict = self.examine(Chain::new(leaf, intermediates, side)).map_err(Refusal::of_peer);
        let result = verdict.as_ref().map(drop).map_err(Refusal::alert);
        self.verdict.get_or_init(|| verdict);
        result
    }

    fn examine(&self, chain: Chain) -> Verdict {
        let names = Certificate::parse(chain.leaf.clone()).map(|leaf| leaf.names).unwrap_or_default();
        let name = names.iter().find(|&name| match &self.expected {
            Some(expected) => name == expected,
            None => self.credentials.names.contains(name),
        });
        if let Some(name) = name {
            self.claimed.get_or_init(|| name.clone());
        }
        let expires = self.credentials.trust.verify(&chain)?;
        let wrong = || match (names.first(), &self.expected) {
            (None, _) => "names no node (give it a DNS subjectAltName that is not a wildcard)".into(),
            (Some(name), Some(expected)) => format!("is for {name}, not {expected} (check name and address)"),
            (Some(name), None) => format!("is for {name}, and no [[bgp.peer]] has that name (add one)"),
        };
        Ok((name.cloned().ok_or_else(|| Reason::WrongName.because(wrong()))?, expires, chain.into()))
    }

    /// Runs the handshake. A good verdict counts only once that is over, since it proves that the peer has the key.
    async fn finish(
        &self,
        handshake: impl Future<Output = Result<impl Into<TlsStream<TcpStream>>, (io::Error, TcpStream)>>,
        remote: SocketAddr,
        opened: Instant,
        security: &Security,
    ) -> Result<(Identity, Stream), Refusal> {
        let late = |_| Reason::Timeout.because(format!("the handshake took more than {HANDSHAKE_TIMEOUT:?}"));
        let outcome = timeout(HANDSHAKE_TIMEOUT, handshake).await.map_err(late)?;
        let verdict = self.verdict.get().cloned();
        match outcome {
            Ok(tls) => {
                let (identity, expires, chain) =
                    verdict.ok_or_else(|| Reason::NoCertificate.because("no certificate"))??;
                let proof = Proof::new(security.clone(), self.epoch, chain, expires, opened);
                Ok((identity, Stream::tls(tls.into(), remote, proof)))
            }
            Err((error, tcp)) => {
                let _ = timeout(LINGER, drain(tcp)).await;
                Err(verdict.and_then(Result::err).unwrap_or_else(|| Refusal::of_handshake(&error)))
            }
        }
    }

    fn check_signature(
        message: &[u8],
        leaf: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        rustls::crypto::verify_tls13_signature(message, leaf, signature, &PROVIDER.signature_verification_algorithms)
    }
}

/// Closing a socket with unread input resets it, and the peer may then never see the alert.
async fn drain(mut tcp: TcpStream) -> io::Result<u64> {
    tcp.shutdown().await?;
    tokio::io::copy(&mut tcp.take(64 << 10), &mut tokio::io::sink()).await
}

/// The methods that the two verifier traits have in common.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            Err(rustls::PeerIncompatible::Tls12NotOfferedOrEnabled.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            Self::check_signature(message, leaf, signature)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            PROVIDER.signature_verification_algorithms.supported_schemes()
        }
    };
}

impl ClientCertVerifier for Judge {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        self.judge(leaf, intermediates).map(|()| ClientCertVerified::assertion())
    }

    signature_checks!();
}

impl ServerCertVerifier for Judge {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.judge(leaf, intermediates).map(|()| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl fmt::Debug for Judge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Judge").field("expected", &self.expected).finish_non_exhaustive()
    }
}
