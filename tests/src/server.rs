//! Other people's servers, beside Stitch's programs.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;

use rustix::process::{Pid, Signal, kill_process};

use crate::wait_for;

/// Somebody else's server. Dropping this kills it, and in a panic prints its log.
pub struct Server(Child, PathBuf);

impl Server {
    /// Runs `command` in `directory`, where its log goes too.
    pub fn start(directory: &Path, command: &str) -> Self {
        let mut words = command.split_whitespace();
        let name = words.next().unwrap();
        let log = directory.join(name).with_extension("log");
        let (file, mut command) = (File::create(&log).unwrap(), Command::new(name));
        command.args(words).current_dir(directory).stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file);
        Self(command.spawn().unwrap_or_else(|error| panic!("{name}: {error} (run scripts/install test)")), log)
    }

    /// Lets it finish its work, and waits for it to exit.
    pub fn stop(&mut self) {
        kill_process(Pid::from_child(&self.0), Signal::TERM).unwrap();
        wait_for("a server to exit", || self.0.try_wait().unwrap());
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
        if thread::panicking() {
            eprintln!("--- {}\n{}", self.1.display(), fs::read_to_string(&self.1).unwrap_or_default());
        }
    }
}
