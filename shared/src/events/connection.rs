//! A TCP connection that has a deadline for all that is done on it, so that a receiver gains nothing by trickling.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use crate::config::Server;

const PATIENCE: Duration = Duration::from_secs(5);

/// Tries the server's addresses until one works. Its name is looked up each time, as it may have moved.
pub fn reach<T>(server: &Server, mut attempt: impl FnMut(SocketAddr) -> io::Result<T>) -> io::Result<T> {
    let mut outcome = Err(io::Error::other("it has no address"));
    for address in (server.host.as_str(), server.port).to_socket_addrs()? {
        outcome = outcome.or_else(|_| attempt(address));
    }
    outcome
}

pub struct Connection {
    stream: TcpStream,
    deadline: Instant,
}

impl Connection {
    pub fn open(server: &Server) -> io::Result<Self> {
        let stream = reach(server, |address| TcpStream::connect_timeout(&address, PATIENCE))?;
        Ok(Self { stream, deadline: Instant::now() + PATIENCE })
    }

    fn in_time(&mut self, mut work: impl FnMut(&mut TcpStream) -> io::Result<usize>) -> io::Result<usize> {
        while let Some(left) = self.deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero()) {
            self.stream.set_read_timeout(Some(left))?;
            self.stream.set_write_timeout(Some(left))?;
            match work(&mut self.stream) {
                Err(error) if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {}
                outcome => return outcome,
            }
        }
        Err(io::Error::new(ErrorKind::TimedOut, format!("it did not answer within {PATIENCE:?}")))
    }
}

impl Read for Connection {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.in_time(|stream| stream.read(buffer))
    }
}

impl Write for Connection {
    fn write(&mut self, octets: &[u8]) -> io::Result<usize> {
        self.in_time(|stream| stream.write(octets))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
