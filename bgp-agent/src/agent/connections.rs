//! Gives each connection that arrives to the session that it belongs to.

use std::io;
use std::net::SocketAddr;

use stitch_shared::config::Identity;
use tokio::net::TcpStream;

use super::Agent;
use crate::transport::Stream;

impl Agent {
    pub(super) fn handle_connection(&mut self, accepted: io::Result<(TcpStream, SocketAddr)>) {
        let (tcp, from) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => return self.stranger_log.warn(format_args!("cannot accept a connection: {error}")),
        };
        if let Some(id) = self.peer_ids.get(&Identity::Address(from.ip())) {
            self.peers[id].session.accept(Stream::tcp(tcp, from));
        } else {
            self.counters.unknown_connections += 1;
            let from = from.ip();
            self.stranger_log.warn(format_args!("refused a connection from {from}: no [[bgp.peer]] has that address"));
        }
    }
}
