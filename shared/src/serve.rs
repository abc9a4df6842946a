//! The accept loop of the control socket and of the metrics server.
//!
//! Each connection has its own task and a deadline. When there are too many the oldest goes, so that clients which
//! connect and then stall never keep a new one out.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

/// The most connections that one server holds.
pub const MAX_CONNECTIONS: usize = 64;
/// The longest that a connection lives.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// A task that ends when this is dropped.
#[derive(Debug)]
pub struct Task(JoinHandle<()>);

impl Task {
    pub fn spawn(future: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(tokio::spawn(future))
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Runs `answer` on each connection that `accept` yields, for ever.
pub async fn connections<Stream, Address, Accept, Answer>(
    accept: impl Fn() -> Accept,
    answer: impl Fn(Stream) -> Answer,
) where
    Accept: Future<Output = io::Result<(Stream, Address)>>,
    Answer: Future<Output = io::Result<()>> + Send + 'static,
{
    let mut open = VecDeque::<Task>::new();
    loop {
        let accepted = accept().await.map(|(stream, _)| timeout(DEADLINE, answer(stream)));
        match accepted {
            Ok(answer) => {
                open.retain(|task| !task.0.is_finished());
                if open.len() == MAX_CONNECTIONS {
                    open.pop_front();
                }
                open.push_back(Task::spawn(async {
                    if let Err(error) = answer.await.unwrap_or_else(|late| Err(late.into())) {
                        tracing::debug!(%error, "a client went unanswered");
                    }
                }));
            }
            // Most likely out of descriptors, which trying again at once would not cure.
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_secs(1)).await;
            }
        }
    }
}
