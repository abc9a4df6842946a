//! What the programs tell systemd, by the protocol of sd_notify(3). Without `NOTIFY_SOCKET` it all does nothing.

use std::env;
use std::future::pending;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use tokio::time::{Interval, MissedTickBehavior, interval};
use tracing::{error, info, warn};

/// How long a notice that will not be repeated may wait for room in systemd's queue.
const PATIENCE: Duration = Duration::from_secs(1);
/// So that a feed or two may be late.
const FEEDS_PER_TIMEOUT: u32 = 4;

/// The program has started, and answers on its control socket.
pub fn ready() {
    notify("READY=1");
}

/// The program has begun to stop.
pub fn stopping() {
    notify("STOPPING=1");
}

/// Runs `reload` between the two notices that enclose one. `systemctl status` shows its error until one succeeds.
pub async fn reloading<T>(reload: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let now = clock_gettime(ClockId::Monotonic);
    notify(&format!("RELOADING=1\nMONOTONIC_USEC={}", now.tv_sec * 1_000_000 + now.tv_nsec / 1000));
    let outcome = reload.await;
    let complaint = outcome.as_ref().err().map(|error| format!("the last reload was rejected: {error:#}"));
    notify(&format!("READY=1\n{}", status(&complaint.unwrap_or_default())));
    outcome
}

/// systemd restarts a program that stops feeding this. It has no thread of its own, so that a loop which awaits
/// [`Self::due`] among its other work feeds it only as long as that loop turns.
#[derive(Debug)]
pub struct Watchdog {
    timer: Option<Interval>,
    is_starving: bool,
}

impl Watchdog {
    /// The one that systemd has set for this process, or one that is never due.
    pub fn from_environment() -> Self {
        let [timeout, owner] = ["WATCHDOG_USEC", "WATCHDOG_PID"].map(|name| env::var(name).ok());
        let mut timer = period(timeout.as_deref(), owner.as_deref(), std::process::id()).map(interval);
        timer.iter_mut().for_each(|timer| timer.set_missed_tick_behavior(MissedTickBehavior::Delay));
        Self { timer, is_starving: false }
    }

    /// Waits for the next feeding time. Cancel-safe.
    pub async fn due(&mut self) {
        match &mut self.timer {
            Some(timer) => _ = timer.tick().await,
            None => pending().await,
        }
    }

    /// Says that all is well.
    pub fn feed(&mut self) {
        if std::mem::take(&mut self.is_starving) {
            info!("the watchdog is fed again");
            notify(&status(""));
        }
        // If this one is lost, the next may not be.
        let _ = send("WATCHDOG=1", None);
    }

    /// Says what is stuck, in place of a feed.
    pub fn starve(&mut self, why: &str) {
        if !std::mem::replace(&mut self.is_starving, true) {
            error!("{why}, so the watchdog is not fed");
        }
        let _ = send(&status(why), None);
    }
}

fn period(timeout: Option<&str>, owner: Option<&str>, process: u32) -> Option<Duration> {
    let is_ours = owner.is_none_or(|owner| owner.parse() == Ok(process));
    let period = Duration::from_micros(timeout?.parse().ok()?) / FEEDS_PER_TIMEOUT;
    (is_ours && !period.is_zero()).then_some(period)
}

/// The text may quote a file. A second line would be a notice of its own, and systemd ignores a long message whole.
fn status(text: &str) -> String {
    format!("STATUS={}", text.replace(char::is_control, " ").chars().take(500).collect::<String>())
}

fn notify(message: &str) {
    if let Err(error) = send(message, Some(PATIENCE)) {
        warn!("cannot notify systemd at NOTIFY_SOCKET: {error}");
    }
}

fn send(message: &str, patience: Option<Duration>) -> io::Result<()> {
    let Some(name) = env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else { return Ok(()) };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(name)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(patience.is_none())?;
    socket.set_write_timeout(patience)?;
    socket.send_to_addr(message.as_bytes(), &address).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_watchdog_that_is_meant_for_this_process_is_fed() {
        assert_eq!(period(Some("20000000"), None, 7), Some(Duration::from_secs(5)));
        assert_eq!(period(Some("20000000"), Some("7"), 7), Some(Duration::from_secs(5)));
        assert_eq!(period(Some("20000000"), Some("8"), 7), None);
        for timeout in [None, Some("0"), Some("soon"), Some("-1")] {
            assert_eq!(period(timeout, None, 7), None);
        }
    }

    #[test]
    fn a_status_is_one_short_line() {
        assert_eq!(status("a\nSTOPPING=1\0"), "STATUS=a STOPPING=1 ");
        assert!(status(&"𝄞".repeat(5000)).len() < 4000);
    }
}
