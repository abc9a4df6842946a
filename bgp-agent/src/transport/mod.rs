//! How the octets of a session travel, and who may send them.

mod listener;
mod md5;
mod stream;

use std::io;
use std::net::SocketAddr;

pub use listener::Listener;
use stitch_shared::config::{Identity, Peer};
pub use stream::Stream;
use tokio::net::TcpSocket;

/// What protects a peer's session.
pub fn name(peer: &Peer) -> &'static str {
    match (&peer.identity, &peer.password) {
        (Identity::Name(_), _) => "tls",
        (Identity::Address(_), Some(_)) => "md5",
        (Identity::Address(_), None) => "tcp",
    }
}

/// Connects to a peer.
pub async fn dial(peer: Peer) -> io::Result<Stream> {
    let Identity::Address(address) = peer.identity else { return Err(io::ErrorKind::Unsupported.into()) };
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if let Some(local) = peer.local_address {
        socket.bind(SocketAddr::new(local, 0))?;
    }
    if let Some(password) = &peer.password {
        md5::set_password(&socket, address, Some(password))?;
    }
    let remote = SocketAddr::new(address, peer.port);
    Ok(Stream::tcp(socket.connect(remote).await?, remote))
}
