//! Both programs under a stand-in for systemd. `scripts/test-vm systemd` has the real one.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use stitch_tests::daemon::{Daemon, Signal, complaint, program, stdout};
use stitch_tests::{PATIENCE, wait_for};

use crate::lab::isolated;
use crate::node::{CONFIG, Edit, Node, assert_says};

const FEED: &str = "WATCHDOG=1";

struct Supervised {
    daemon: Daemon,
    socket: UnixDatagram,
    node: Node,
}

impl Supervised {
    /// The forwarder gets a socket in the file system, and the agent an abstract one.
    fn start(name: &str) -> Self {
        let node = Node::new(&config());
        let path = node.path("notify").display().to_string();
        let (address, variable) = match name {
            "stitch-fwd" => (SocketAddr::from_pathname(&path), path),
            _ => (SocketAddr::from_abstract_name(&path), format!("@{path}")),
        };
        let socket = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let environment = [("NOTIFY_SOCKET", variable.as_str()), ("WATCHDOG_USEC", "200000")];
        let daemon = Daemon::spawn(&program(name), &node.path("node.toml"), &[], &environment);
        let supervised = Self { daemon, socket, node };
        assert_eq!(supervised.next().unwrap(), "READY=1");
        // Ready means that it answers, with no second try.
        supervised.daemon.show("status");
        supervised
    }

    fn next(&self) -> Option<String> {
        let mut buffer = [0; 4096];
        self.socket.recv(&mut buffer).ok().map(|len| String::from_utf8_lossy(&buffer[..len]).into())
    }

    /// The next notice that starts so.
    fn skip_to(&self, start: &str) -> String {
        wait_for(start, || Some(self.next().unwrap()).filter(|notice| notice.starts_with(start)))
    }

    /// Runs `action` while reading, as systemd would, up to the next notice that starts so.
    fn hears(&self, start: &str, action: impl FnOnce(&Daemon) + Send) -> String {
        std::thread::scope(|scope| {
            scope.spawn(|| action(&self.daemon));
            self.skip_to(start)
        })
    }

    /// Stops just the thread of that name, until the result is dropped.
    fn freeze(&self, name: &str) -> Frozen {
        let tasks = fs::read_dir(format!("/proc/{}/task", self.daemon.id())).unwrap().map(|task| task.unwrap().path());
        let mut named = tasks.filter(|task| fs::read_to_string(task.join("comm")).is_ok_and(|it| it.trim() == name));
        let thread = named.next().unwrap().file_name().unwrap().to_str().unwrap().parse().unwrap();
        trace(libc::PTRACE_SEIZE, thread);
        trace(libc::PTRACE_INTERRUPT, thread);
        // SAFETY: it may be given no place for the status.
        #[allow(unsafe_code)]
        let stopped = unsafe { libc::waitpid(thread, std::ptr::null_mut(), libc::__WALL) };
        assert_eq!(stopped, thread);
        Frozen(thread)
    }
}

struct Frozen(i32);

impl Drop for Frozen {
    fn drop(&mut self) {
        trace(libc::PTRACE_DETACH, self.0);
    }
}

#[allow(unsafe_code)]
fn trace(request: u32, thread: i32) {
    // SAFETY: none of the requests that it is given reads or writes memory.
    assert_eq!(unsafe { libc::ptrace(request, thread, 0usize, 0usize) }, 0, "{}", std::io::Error::last_os_error());
}

fn config() -> String {
    CONFIG.swap(r#"device = "wan0""#, "device = 'net_ring0'").after("[forwarder]", "workers = [0, 1]")
}

#[test]
fn systemd_hears_of_the_start_of_each_reload_and_of_the_stop() {
    isolated(|| {
        for name in ["stitch-fwd", "stitch-bgp"] {
            let supervised = Supervised::start(name);
            supervised.node.configure(&config().and("[nonsense]"));
            let began = supervised.hears("RELOADING=1\n", |daemon| _ = complaint(daemon.command(&["reload"])));
            assert!(began.split_once("MONOTONIC_USEC=").unwrap().1.parse::<u64>().unwrap() > 0);
            assert_says(&supervised.next().unwrap(), &["READY=1\nSTATUS=the last reload was rejected", "nonsense"]);

            supervised.node.configure(&config());
            supervised.hears("RELOADING=1\n", |daemon| _ = stdout(daemon.command(&["reload"])));
            assert_eq!(supervised.next().unwrap(), "READY=1\nSTATUS=");
            supervised.hears("RELOADING=1\n", |daemon| daemon.signal(Signal::HUP));
            assert_eq!(supervised.next().unwrap(), "READY=1\nSTATUS=");
            supervised.hears("STOPPING=1", |daemon| daemon.signal(Signal::TERM));
        }
    });
}

#[test]
fn the_watchdog_starves_while_any_worker_is_stuck() {
    isolated(|| {
        let supervised = Supervised::start("stitch-fwd");
        for worker in [0, 1] {
            let (frozen, stuck) = (supervised.freeze(&format!("worker-{worker}")), format!("STATUS=worker {worker} "));
            supervised.skip_to(&stuck);
            (0..4).for_each(|_| assert_says(&supervised.next().unwrap(), &["STATUS=worker", "has stopped polling"]));
            drop(frozen);
            supervised.skip_to(FEED);
        }
    });
}

#[test]
fn the_watchdog_starves_while_the_main_loop_is_stuck() {
    isolated(|| {
        for name in ["stitch-fwd", "stitch-bgp"] {
            let supervised = Supervised::start(name);
            supervised.skip_to(FEED);
            let frozen = supervised.freeze(name);
            // A feed is due every 50 ms, so if another thread fed it there would never be such a silence.
            supervised.socket.set_read_timeout(Some(Duration::from_millis(300))).unwrap();
            wait_for("silence", || supervised.next().is_none().then_some(()));
            drop(frozen);
            supervised.socket.set_read_timeout(Some(PATIENCE)).unwrap();
            supervised.skip_to(FEED);
        }
    });
}
