//! DPDK behind safe owners. Every call into it is in this module.
//!
//! EAL starts once and its pools last as long as the process, so an [`Mbuf`] needs no lifetime. A [`Queue`] keeps its
//! device open until it is recalled, and there is only one of each, which is what lets a worker use it without a lock.
#![allow(unsafe_code)]

mod device;
mod eal;
mod log;
mod mbuf;
mod port;
mod queue;
mod ring;

pub use self::device::{Device, DeviceOptions, NicStats};
pub use self::eal::{Eal, EalOptions};
pub use self::mbuf::{Burst, Mbuf, Pool};
pub use self::queue::Queue;
pub use self::ring::RingDevice;

#[allow(warnings, clippy::all, clippy::undocumented_unsafe_blocks, clippy::unwrap_used, unnecessary_transmutes)]
mod sys {
    include!(concat!(env!("OUT_DIR"), "/dpdk.rs"));
}

use std::ffi::{CStr, CString, c_int};

/// A call that DPDK refused.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action}: {cause}")]
pub struct Error {
    action: String,
    cause: String,
}

const NO_DRIVER: &str = "no DPDK driver took it";

impl Error {
    /// Whether a device could not be found or made.
    pub fn is_no_driver(&self) -> bool {
        self.cause == NO_DRIVER
    }

    fn new(action: impl Into<String>, cause: impl Into<String>) -> Self {
        Self { action: action.into(), cause: cause.into() }
    }

    fn from_errno(action: impl Into<String>, errno: c_int) -> Self {
        // SAFETY: the text is this thread's own, and is copied before the next call.
        Self::new(action, unsafe { CStr::from_ptr(sys::rte_strerror(errno)) }.to_string_lossy())
    }

    /// For a call that left its reason in `rte_errno`.
    fn last(action: impl Into<String>) -> Self {
        // SAFETY: it reads a thread-local integer.
        Self::from_errno(action, unsafe { sys::stitch_errno() })
    }
}

/// For a call that returns a negative error number.
fn check(action: &str, result: c_int) -> Result<(), Error> {
    if result < 0 { Err(Error::from_errno(action, -result)) } else { Ok(()) }
}

fn c_string(text: &str) -> Result<CString, Error> {
    CString::new(text).map_err(|_| Error::new(format!("pass {text:?} to DPDK"), "it holds a NUL"))
}
