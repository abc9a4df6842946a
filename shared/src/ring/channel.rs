//! Typed messages over the two queues. What is read is first copied out of the shared memory, then decoded, then
//! validated, so the peer cannot change it after it has been checked.

use std::io;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::UnixStream;
use tokio::task::coop::consume_budget;

use super::doorbell::Doorbell;
use super::memory::{Direction, Memory};
use super::queue::{Consumer, Producer};
use super::{Error, MAX_MESSAGE, SendError};
use crate::state::{Batch, Change, Event, Invalid};

/// What can cross the ring.
pub trait Message: Serialize + DeserializeOwned {
    /// Checks what decoding does not.
    fn validate(&self) -> Result<(), Invalid> {
        Ok(())
    }
}

impl Message for Batch {
    fn validate(&self) -> Result<(), Invalid> {
        self.0.iter().try_for_each(Change::validate)
    }
}

impl Message for Event {}

#[derive(Debug)]
struct Shared {
    memory: Memory,
    doorbell: Doorbell,
}

/// One end of a ring. The peer sees it close when both of its halves have been dropped.
#[derive(Debug)]
pub struct Channel<Tx, Rx>(Sender<Tx>, Receiver<Rx>);

impl<Tx, Rx> Channel<Tx, Rx> {
    pub(super) fn new(memory: Memory, stream: UnixStream, out: Direction, back: Direction) -> Self {
        let shared = Arc::new(Shared { memory, doorbell: Doorbell::new(stream) });
        Self(
            Sender { shared: shared.clone(), direction: out, producer: Producer::default(), message: PhantomData },
            Receiver { shared, direction: back, consumer: Consumer::default(), copy: Vec::new(), message: PhantomData },
        )
    }

    /// The two halves, which may go to different tasks.
    pub fn split(self) -> (Sender<Tx>, Receiver<Rx>) {
        (self.0, self.1)
    }
}

/// The half that writes.
#[derive(Debug)]
pub struct Sender<T> {
    shared: Arc<Shared>,
    direction: Direction,
    producer: Producer,
    message: PhantomData<fn(T)>,
}

impl<T: Message> Sender<T> {
    /// Sends `message` if there is room now. A dead peer is noticed only once the ring is full; the [`Receiver`]
    /// notices at once.
    pub fn try_send(&mut self, message: &T) -> Result<(), SendError> {
        let octets = encode(message).ok_or(SendError::TooLarge)?;
        if self.push(&octets).map_err(SendError::Closed)? { Ok(()) } else { Err(SendError::Full) }
    }

    /// Waits for room and sends `message`. If it is cancelled, nothing has been sent.
    pub async fn send(&mut self, message: &T) -> Result<(), Error> {
        let octets = encode(message).ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, SendError::TooLarge))?;
        let shared = self.shared.clone();
        loop {
            consume_budget().await;
            if self.push(&octets)? {
                return Ok(());
            }
            let listening = shared.doorbell.listen();
            shared.memory.queue(self.direction).producer.request_wake();
            if self.push(&octets)? {
                return Ok(());
            }
            shared.doorbell.wait(listening).await?;
        }
    }

    /// Octets that the peer has yet to read.
    pub fn depth(&self) -> usize {
        self.producer.depth(&self.shared.memory.queue(self.direction))
    }

    fn push(&mut self, octets: &[u8]) -> Result<bool, Error> {
        let Shared { memory, doorbell } = &*self.shared;
        let queue = memory.queue(self.direction);
        if !self.producer.push(&queue, octets)? {
            return if doorbell.is_closed() { Err(Error::Closed) } else { Ok(false) };
        }
        if queue.consumer.take_wake_request() {
            doorbell.ring();
        }
        Ok(true)
    }
}

/// The half that reads.
#[derive(Debug)]
pub struct Receiver<T> {
    shared: Arc<Shared>,
    direction: Direction,
    consumer: Consumer,
    copy: Vec<u8>,
    message: PhantomData<fn() -> T>,
}

impl<T: Message> Receiver<T> {
    /// The next message, if there is one now. [`Error::Closed`] comes only after all that the peer sent.
    pub fn try_recv(&mut self) -> Result<Option<T>, Error> {
        match self.pop()? {
            // The peer may have written between the look at the queue and its end.
            None if self.shared.doorbell.is_closed() => self.pop()?.map(Some).ok_or(Error::Closed),
            message => Ok(message),
        }
    }

    /// Waits for the next message. If it is cancelled, nothing has been lost.
    pub async fn recv(&mut self) -> Result<T, Error> {
        let shared = self.shared.clone();
        loop {
            // Lets other tasks run, however fast the peer writes.
            consume_budget().await;
            if let Some(message) = self.pop()? {
                return Ok(message);
            }
            let listening = shared.doorbell.listen();
            shared.memory.queue(self.direction).consumer.request_wake();
            if let Some(message) = self.try_recv()? {
                return Ok(message);
            }
            shared.doorbell.wait(listening).await?;
        }
    }

    /// Octets waiting to be read.
    pub fn depth(&self) -> usize {
        self.consumer.depth(&self.shared.memory.queue(self.direction))
    }

    fn pop(&mut self) -> Result<Option<T>, Error> {
        let queue = self.shared.memory.queue(self.direction);
        if !self.consumer.pop(&queue, &mut self.copy, MAX_MESSAGE)? {
            return Ok(None);
        }
        if queue.producer.take_wake_request() {
            self.shared.doorbell.ring();
        }
        decode(&self.copy).map(Some)
    }
}

/// A message's octets on the ring. `None` if it is too large.
pub fn encode(message: &impl Message) -> Option<Vec<u8>> {
    let octets = postcard::to_stdvec(message).expect("messages hold nothing that postcard cannot encode");
    (octets.len() <= MAX_MESSAGE).then_some(octets)
}

/// The message in `octets`, if it is a valid one.
pub fn decode<T: Message>(octets: &[u8]) -> Result<T, Error> {
    let (message, rest) = postcard::take_from_bytes::<T>(octets)
        .map_err(|error| Error::Corrupt(format!("a message does not decode: {error}")))?;
    if !rest.is_empty() {
        return Err(Error::Corrupt("a message has octets left over".into()));
    }
    message.validate().map_err(|invalid| Error::Corrupt(invalid.to_string()))?;
    Ok(message)
}
