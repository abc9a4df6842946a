//! An interface's settings under `/proc/sys/net`, which always shows the calling thread's namespace.

use std::{fs, io};

use super::error::Error;

/// A family's directory and a setting's name.
#[derive(Clone, Copy)]
pub struct Sysctl(pub &'static str, pub &'static str);

pub const DISABLE_IPV6: Sysctl = Sysctl("ipv6", "disable_ipv6");

impl Sysctl {
    /// `None` if there is no such setting, as when the kernel has no IPv6 or the MTU is too small for it.
    pub fn get(self, interface: &str) -> Result<Option<i32>, Error> {
        let path = self.path(interface);
        match fs::read_to_string(&path) {
            Ok(text) => Ok(text.trim().parse().ok()),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(Error::Sysctl { path, cause }),
        }
    }

    /// Writes only if the setting exists and differs, since a write has side effects and may not be allowed.
    pub fn set(self, interface: &str, value: i32) -> Result<(), Error> {
        if self.get(interface)?.is_none_or(|current| current == value) {
            return Ok(());
        }
        let path = self.path(interface);
        fs::write(&path, value.to_string()).map_err(|cause| Error::Sysctl { path, cause })
    }

    fn path(self, interface: &str) -> String {
        format!("/proc/sys/net/{}/conf/{interface}/{}", self.0, self.1)
    }
}
