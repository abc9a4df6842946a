//! The socket of an open channel. An octet on it means "look at the queues", and its end means that the peer is gone.
//!
//! A channel's sender and receiver share the socket, so whichever of them takes an octet wakes the other too.

use std::io;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{self, RecvFlags, SendFlags};
use tokio::io::Interest;
use tokio::net::UnixStream;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

#[derive(Debug)]
pub struct Doorbell {
    stream: UnixStream,
    heard: Notify,
}

impl Doorbell {
    pub fn new(stream: UnixStream) -> Self {
        Self { stream, heard: Notify::new() }
    }

    /// Wakes the peer. A failure needs no handling: a full socket will wake it anyway, and a dead peer is noticed by
    /// [`Self::is_closed`].
    pub fn ring(&self) {
        let _ = net::send(&self.stream, &[0], SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
    }

    /// Whether the peer has gone. All that it wrote before is then in the queues.
    pub fn is_closed(&self) -> bool {
        let mut fds = [PollFd::new(&self.stream, PollFlags::RDHUP)];
        poll(&mut fds, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
    }

    /// Starts to listen. Call it before the last look at the queue, and give the result to [`Self::wait`].
    pub fn listen(&self) -> Notified<'_> {
        self.heard.notified()
    }

    /// Returns when the bell has rung since `listening` began, when the peer has gone, or for no reason.
    pub async fn wait(&self, listening: Notified<'_>) -> io::Result<()> {
        tokio::select! {
            () = listening => Ok(()),
            taken = self.stream.async_io(Interest::READABLE, || self.take()) => taken,
        }
    }

    fn take(&self) -> io::Result<()> {
        match net::recv(&self.stream, &mut [0; 256], RecvFlags::DONTWAIT) {
            // A peer that dies with octets unread resets the connection.
            Ok(_) | Err(Errno::CONNRESET | Errno::INTR) => {
                self.heard.notify_waiters();
                Ok(())
            }
            Err(error) => Err(error.into()),
        }
    }
}
