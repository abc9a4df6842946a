//! The sockets in the run directory are their owner's alone.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::thread;

use rustix::process::{Uid, geteuid};
use serde_json::Value;
use stitch_shared::control::{self, Error, Program};

use crate::rig::*;

fn as_nobody<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let work = || rustix::thread::set_thread_uid(Uid::from_raw(65534)).map(|()| work()).unwrap();
    thread::scope(|scope| scope.spawn(work).join().unwrap())
}

#[tokio::test]
async fn no_other_user_is_answered() {
    let agent = Agent::start(CONFIG).await;
    let (directory, ask) = (agent.dir.path(), || control::call::<_, Value>(agent.dir.path(), Program::Agent, "status"));
    let sockets = ["bgp.sock", "ring.sock"].map(|name| directory.join(name));
    for metadata in sockets.iter().map(|socket| socket.metadata().unwrap()) {
        assert_eq!((metadata.mode() & 0o777, metadata.uid()), (0o600, geteuid().as_raw()));
    }
    // Only root can be somebody else, and so see that the modes work, and that the agent does not rest on them.
    if geteuid().is_root() {
        fs::set_permissions(directory, Permissions::from_mode(0o755)).unwrap();
        assert!(matches!(as_nobody(ask), Err(Error::Denied { .. })));
        assert_eq!(as_nobody(|| UnixStream::connect(&sockets[1])).unwrap_err().kind(), ErrorKind::PermissionDenied);
        fs::set_permissions(&sockets[0], Permissions::from_mode(0o666)).unwrap();
        assert!(matches!(as_nobody(ask), Err(Error::NoAnswer { .. })));
    }
    assert_eq!(ask().unwrap()["role"], "gateway");
}
