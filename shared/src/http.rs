//! The HTTP server under the metrics, the health routes and the agent's page. Every route is a `GET`.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;

use crate::serve::{self, Task};

/// Dropping this stops the server. The port is free once the runtime has next run its tasks.
#[derive(Debug)]
#[must_use = "the server stops when this is dropped"]
pub struct Guard {
    address: SocketAddr,
    _task: Task,
}

impl Guard {
    /// Where the server listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

/// Serves `router` on the current tokio runtime. An error calls it `what`.
pub fn serve(what: &str, address: SocketAddr, router: Router) -> io::Result<Guard> {
    let listener = std::net::TcpListener::bind(address).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot serve {what} on {address}: {error} (choose another address)"))
    })?;
    listener.set_nonblocking(true)?;
    let listener = TcpListener::from_std(listener)?;
    let address = listener.local_addr()?;
    let task = Task::spawn(async move {
        serve::connections(|| listener.accept(), |stream| answer(stream, router.clone())).await;
    });
    Ok(Guard { address, _task: task })
}

async fn answer(stream: TcpStream, router: Router) -> io::Result<()> {
    // One request a connection, so that the connection's deadline is the request's.
    http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router))
        .await
        .map_err(io::Error::other)
}

/// Runs the blocking work of a route on another thread, one request at a time. However many clients ask, the program's
/// control socket then has one caller, and its main task one question.
#[derive(Debug, Default)]
pub struct Turns<T = ()>(Arc<Mutex<T>>);

impl<T> Clone for Turns<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Send + 'static> Turns<T> {
    /// Waits for its turn, and then for `work`. A turn lasts as long as its work, even if the client leaves.
    pub async fn take<R: Send + 'static>(&self, work: impl FnOnce(&mut T) -> R + Send + 'static) -> Option<R> {
        let mut state = self.0.clone().lock_owned().await;
        spawn_blocking(move || work(&mut state)).await.ok()
    }
}
