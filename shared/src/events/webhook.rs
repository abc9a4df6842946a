//! Events as JSON in an HTTP POST. No error quotes the request, or the answer, which may echo it.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::sync::Arc;

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use serde_json::json;

use super::connection::Connection;
use super::outlet::Receiver;
use super::{Event, Origin};
use crate::config::{Server, Webhook};
use crate::text::printable_json;

/// The most of an answer that is read.
const LONGEST_ANSWER: u64 = 16 * 1024;

impl Receiver for Webhook {
    fn server(&self) -> &Server {
        &self.server
    }

    fn deliver(&self, origin: Origin, events: &[Event]) -> io::Result<()> {
        let (request, connection) = (request(self, origin, events), Connection::open(&self.server)?);
        let Some(roots) = self.authorities.clone() else { return post(connection, &request) };
        #[allow(deprecated, reason = "rustls frowns on ring for having no post-quantum key exchange")]
        let provider = rustls::crypto::ring::default_provider();
        let config = ClientConfig::builder_with_provider(Arc::new(provider))
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .with_root_certificates(RootCertStore { roots })
            .with_no_client_auth();
        let name = ServerName::try_from(self.server.host.clone()).map_err(io::Error::other)?;
        let tls = ClientConnection::new(Arc::new(config), name).map_err(io::Error::other)?;
        post(StreamOwned::new(tls, connection), &request)
    }
}

fn request(webhook: &Webhook, Origin { node, program }: Origin, events: &[Event]) -> Vec<u8> {
    // Chat services show `text` and read markup in it, so it has no name that came from outside.
    let kinds = events.chunk_by(|a, b| a.kind == b.kind);
    let kinds = kinds.map(|same| format!("{} ({})", same[0].kind.name, same.iter().map(|it| it.count).sum::<u64>()));
    let body = json!({
        "text": format!("{program} on {node}: {}", kinds.collect::<Vec<_>>().join(", ")),
        "node": node,
        "program": program.to_string(),
        "events": events.iter().map(Event::json).collect::<Vec<_>>(),
    });
    let body = printable_json(&body.to_string()).into_owned();
    let (server, default_port) =
        (webhook.server.to_string(), if webhook.authorities.is_some() { ":443" } else { ":80" });
    let headers = format!(
        " HTTP/1.1\r\nHost: {}\r\nUser-Agent: {program}/{}\r\nConnection: close\r\n\
         Content-Type: application/json\r\nContent-Length: {}\r\n",
        server.strip_suffix(default_port).unwrap_or(&server),
        env!("CARGO_PKG_VERSION"),
        body.len(),
    );
    let token = webhook.token.as_ref().map(|token| [b"Authorization: Bearer ", token.expose(), b"\r\n"].concat());
    [b"POST ", webhook.target.expose(), headers.as_bytes(), &token.unwrap_or_default(), b"\r\n", body.as_bytes()]
        .concat()
}

/// A redirection is a failure, since following it would take the token elsewhere.
fn post(mut stream: impl Read + Write, request: &[u8]) -> io::Result<()> {
    stream.write_all(request)?;
    stream.flush()?;
    let mut lines = BufReader::new(stream.take(LONGEST_ANSWER)).lines();
    loop {
        let line = lines.next().transpose()?.unwrap_or_default();
        match line.strip_prefix("HTTP/1.").and_then(|rest| rest.split(' ').nth(1)?.parse::<u16>().ok()) {
            // RFC 9110 §15.2: the real answer follows the empty line.
            Some(100..200) => drop(lines.find(|line| !matches!(line, Ok(line) if !line.is_empty()))),
            Some(200..300) => return Ok(()),
            Some(status) => return Err(io::Error::other(format!("it answered with status {status}"))),
            None => return Err(io::Error::other("it did not answer in HTTP")),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;

    fn outcome(answer: &str) -> Result<(), String> {
        let (client, mut server) = UnixStream::pair().unwrap();
        server.write_all(answer.as_bytes()).and_then(|()| server.shutdown(std::net::Shutdown::Write)).unwrap();
        post(client, b"POST /secret").map_err(|error| error.to_string())
    }

    #[test]
    fn only_a_success_is_a_delivery() {
        assert_eq!(outcome("HTTP/1.0 204\r\n\r\n"), Ok(()));
        assert_eq!(outcome("HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK\r\n"), Ok(()));
        assert_eq!(outcome("HTTP/1.1 302 /secret has moved\r\n"), Err("it answered with status 302".into()));
        for answer in ["", "POST /secret\r\n", "HTTP/1.1 100 Continue\r\n\r\n"] {
            assert_eq!(outcome(answer), Err("it did not answer in HTTP".into()));
        }
    }
}
