//! Namespaces that need no root, from which no packet can leave, and which go when the test does.

use std::fs::{self, File};
use std::io::Read;
use std::os::fd::{AsFd, AsRawFd};
use std::process::{self, Command, Stdio};
use std::{env, panic, thread};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use socket2::{SockAddr, SockAddrStorage, Socket};

use crate::daemon::stdout;

/// Holds the namespace that the tests were started in, which none may run in.
const OUTSIDE: &str = "STITCH_TEST_OUTSIDE";

/// Runs the calling test again in a new network namespace, and there runs its body.
pub fn isolated(body: impl FnOnce()) {
    unshared(&[], body);
}

/// The same, where it also has `/run` and the process IDs to itself.
pub fn contained(body: impl FnOnce()) {
    unshared(&["--mount", "--pid", "--kill-child", "--mount-proc"], || {
        assert_eq!(process::id(), 1);
        sh("mount -n -t tmpfs tmpfs /run");
        body();
    });
}

fn unshared(more: &[&str], body: impl FnOnce()) {
    let namespace = fs::read_link("/proc/self/ns/net").unwrap();
    if let Some(outside) = env::var_os(OUTSIDE) {
        assert_ne!(outside, namespace);
        sh("ip link set lo up");
        return body();
    }
    // A user's own path lacks the administrator's tools.
    let path = format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap());
    let mut unshare = Command::new("unshare");
    unshare.args(["--map-root-user", "--net"]).args(more).arg(env::current_exe().unwrap()).env("PATH", path);
    let output = unshare.args(["--exact", thread::current().name().unwrap()]).env(OUTSIDE, namespace).output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains("ok. 1 passed"), "{report}{}", String::from_utf8_lossy(&output.stderr));
}

/// Runs a script that must succeed, and returns what it printed.
#[track_caller]
pub fn sh(script: &str) -> String {
    stdout(Command::new("sh").args(["-exc", script]).output().unwrap())
}

/// Another network namespace.
pub struct Namespace(File);

impl Namespace {
    /// One with only its loopback interface, which lasts as long as anything uses it.
    #[allow(clippy::new_without_default)]
    pub fn new() -> Self {
        let mut holder = Command::new("unshare");
        holder.args(["--net", "sh", "-c", "ip link set lo up; echo; exec cat"]);
        let mut holder = holder.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        holder.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
        let namespace = Self::at(&format!("/proc/{}/ns/net", holder.id()));
        // This closes its input first.
        holder.wait().unwrap();
        namespace
    }

    /// One that exists.
    pub fn at(path: &str) -> Self {
        Self(File::open(path).unwrap())
    }

    /// What `ip` takes after `netns`.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.0.as_raw_fd())
    }

    /// Runs `work` in the namespace. The sockets that it opens and the programs that it starts stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join()).unwrap_or_else(|cause| panic::resume_unwind(cause))
    }

    /// [`sh`] in the namespace.
    pub fn sh(&self, script: &str) -> String {
        self.enter(|| sh(script))
    }
}

/// Binds a packet socket to all that an interface sends and receives.
pub fn hear_every_frame(socket: &Socket, interface: &str) {
    socket.bind(&every_frame_of(rustix::net::netdevice::name_to_index(socket, interface).unwrap())).unwrap();
}

#[allow(unsafe_code)]
fn every_frame_of(interface: u32) -> SockAddr {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: `sockaddr_ll` is a socket address, valid when zeroed, and it is given its own family and length.
    unsafe {
        let address = storage.view_as::<libc::sockaddr_ll>();
        address.sll_family = libc::AF_PACKET as u16;
        address.sll_protocol = (libc::ETH_P_ALL as u16).to_be();
        address.sll_ifindex = interface as i32;
        SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as u32)
    }
}
