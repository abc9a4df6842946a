//! A connection that is ready for BGP. One with TLS fails, as a lost connection does, when the peer's certificate expires.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};
use tokio_rustls::TlsStream;

use super::security::Epoch;
use super::trust::Chain;
use super::x509::Time;
use super::{Refusal, Security};

/// The wall clock may be stepped, so even a silent connection looks at it this often.
const CLOCK_CHECK_SECONDS: u64 = 600;

/// What is written may stay in a buffer until it is flushed.
pub struct Stream {
    kind: Kind,
    remote: SocketAddr,
}

enum Kind {
    Tcp(TcpStream),
    Tls(Box<(TlsStream<TcpStream>, Proof)>),
}

/// The terms on which the peer's certificate was accepted.
pub struct Proof {
    security: Security,
    epoch: Epoch,
    chain: Arc<Chain>,
    expires: Time,
    opened: Instant,
    alarm: Option<Pin<Box<Sleep>>>,
}

impl Proof {
    pub fn new(security: Security, epoch: Epoch, chain: Arc<Chain>, expires: Time, opened: Instant) -> Self {
        Self { security, epoch, chain, expires, opened, alarm: None }
    }

    /// Ready once the last second of the certificate has passed.
    fn poll_expired(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while let Ok(left) = u64::try_from(self.expires.0 - Time::now().0) {
            let wait = Duration::from_secs(left.clamp(1, CLOCK_CHECK_SECONDS));
            ready!(self.alarm.get_or_insert_with(|| Box::pin(sleep(wait))).as_mut().poll(cx));
            self.alarm = None;
        }
        Poll::Ready(())
    }
}

impl Stream {
    pub fn tcp(tcp: TcpStream, remote: SocketAddr) -> Self {
        Self { kind: Kind::Tcp(tcp), remote }
    }

    pub(super) fn tls(tls: TlsStream<TcpStream>, remote: SocketAddr, proof: Proof) -> Self {
        Self { kind: Kind::Tls(Box::new((tls, proof))), remote }
    }

    pub fn remote(&self) -> SocketAddr {
        self.remote
    }

    /// This end's address.
    pub fn local(&self) -> Option<IpAddr> {
        let tcp = match &self.kind {
            Kind::Tcp(tcp) => tcp,
            Kind::Tls(both) => both.0.get_ref().0,
        };
        tcp.local_addr().ok().map(|local| local.ip().to_canonical())
    }

    pub fn chain(&self) -> Option<Arc<Chain>> {
        self.proof().map(|proof| Arc::clone(&proof.chain))
    }

    /// When the peer's certificate expires, or one above it.
    pub fn expires(&self) -> Option<Time> {
        self.proof().map(|proof| proof.expires)
    }

    /// When TCP connected, if the peer has since proved who it is.
    pub fn proved_since(&self) -> Option<Instant> {
        self.proof().map(|proof| proof.opened)
    }

    /// Judges the peer's certificate again, if the CAs or the CRLs have changed since the last time.
    pub fn review(&mut self) -> Result<(), Refusal> {
        let Kind::Tls(both) = &mut self.kind else { return Ok(()) };
        let (_, proof) = &mut **both;
        let (credentials, epoch) = proof.security.current()?;
        if epoch != proof.epoch {
            proof.expires = credentials.verify(&proof.chain)?;
            (proof.epoch, proof.alarm) = (epoch, None);
        }
        Ok(())
    }

    fn proof(&self) -> Option<&Proof> {
        match &self.kind {
            Kind::Tcp(_) => None,
            Kind::Tls(both) => Some(&both.1),
        }
    }

    fn writer(&mut self) -> Pin<&mut (dyn AsyncWrite + Unpin)> {
        Pin::new(match &mut self.kind {
            Kind::Tcp(tcp) => tcp,
            Kind::Tls(both) => &mut both.0,
        })
    }
}

impl AsyncRead for Stream {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (tls, proof) = match &mut self.kind {
            Kind::Tcp(tcp) => return Pin::new(tcp).poll_read(cx, buffer),
            Kind::Tls(both) => &mut **both,
        };
        if proof.poll_expired(cx).is_ready() {
            return Poll::Ready(Err(io::Error::other(Refusal::expired(proof.expires).of_peer().to_string())));
        }
        Poll::Ready(match ready!(Pin::new(tls).poll_read(cx, buffer)) {
            Ok(()) => Ok(()),
            // BGP has its own framing, so a close without close_notify hides nothing.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(()),
            Err(error) => Err(Refusal::by_peer(&error).map_or(error, |refusal| proof.security.fail(refusal))),
        })
    }
}

impl AsyncWrite for Stream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, octets: &[u8]) -> Poll<io::Result<usize>> {
        self.writer().poll_write(cx, octets)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writer().poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writer().poll_shutdown(cx)
    }
}
