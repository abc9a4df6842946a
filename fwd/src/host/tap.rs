//! A TAP device. It is not persistent, so it goes with the process however that ends.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use super::error::{Context, Error};

/// The forwarder's end of a twin. It carries untagged Ethernet frames and never blocks. Clones share the device.
#[derive(Clone, Debug)]
pub struct Tap(Arc<File>);

impl Tap {
    pub(super) fn create(port: &str, name: &str) -> Result<Self, Error> {
        if !is_interface_name(name) {
            return Err(Error::BadName { port: port.into(), twin: name.into() });
        }
        let file = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun");
        let file = file.map_err(|cause| Error::NoTun { port: port.into(), cause })?;
        match attach(&file, name) {
            Err(cause) if cause.raw_os_error() == Some(libc::EBUSY) => {
                Err(Error::NameTaken { port: port.into(), twin: name.into() })
            }
            outcome => outcome.context(|| format!("create {name}, the twin of port {port}")),
        }?;
        Ok(Self(Arc::new(file)))
    }

    /// Takes a frame that Linux sends, or fails with [`io::ErrorKind::WouldBlock`]. `frame` must hold the MTU plus 14.
    pub fn read(&self, frame: &mut [u8]) -> io::Result<usize> {
        (&*self.0).read(frame)
    }

    /// Gives Linux a frame, which it takes whole or not at all.
    pub fn write(&self, frame: &[u8]) -> io::Result<()> {
        (&*self.0).write(frame).map(drop)
    }
}

impl AsFd for Tap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// The kernel's rule, and no `%`, which it would take for a pattern.
fn is_interface_name(name: &str) -> bool {
    (1..libc::IFNAMSIZ).contains(&name.len())
        && !matches!(name, "." | ".." | "all" | "default")
        && !name.contains(|c: char| c.is_whitespace() || matches!(c, '/' | ':' | '%' | '\0'))
}

#[allow(unsafe_code)]
fn attach(file: &File, name: &str) -> io::Result<()> {
    // SAFETY: `ifreq` holds only integers and raw pointers, for which zero is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (slot, octet) in request.ifr_name.iter_mut().zip(name.bytes()) {
        *slot = octet as libc::c_char;
    }
    // Exclusive, so that it never takes over somebody's persistent TAP.
    request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_TUN_EXCL) as libc::c_short;
    // SAFETY: the descriptor is open, and TUNSETIFF reads and writes one `ifreq` and keeps no pointer to it.
    match unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
