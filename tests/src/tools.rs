//! Runs `stitch-fwd trace` and `capture` beside a test, and reads captures with tshark.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::path::Path;
use std::process::{Child, Command, Output, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::daemon::{Daemon, stdout};
use crate::{wait_for, wait_until};

/// A trace or a capture that is running. Dropping this kills it.
#[derive(Debug)]
pub struct Tap {
    /// The command.
    pub child: Child,
    out: NamedTempFile,
    log: NamedTempFile,
}

impl Tap {
    /// Runs one of `forwarder`'s commands, and returns when its tap is open.
    #[track_caller]
    pub fn start(forwarder: &Daemon, words: &str) -> Self {
        Self::start_with(forwarder, words, Stdio::from)
    }

    /// The same, with standard output going elsewhere than to the file that is offered.
    #[track_caller]
    pub fn start_with(forwarder: &Daemon, words: &str, stdout: impl FnOnce(File) -> Stdio) -> Self {
        let [out, log] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        let mut command = forwarder.prepare(&Vec::from_iter(words.split_whitespace()));
        let child = command.stdout(stdout(out.reopen().unwrap())).stderr(log.reopen().unwrap()).spawn().unwrap();
        let tap = Self { child, out, log };
        wait_until("a tap to open", || {
            let log = fs::read_to_string(&tap.log).unwrap();
            assert!(!log.contains("error"), "{words}: {log}");
            log.contains("has started")
        });
        tap
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Waits for it to end.
    #[track_caller]
    pub fn output(mut self) -> Output {
        let mut stdout = Vec::new();
        self.child.stdout.iter_mut().for_each(|pipe| _ = pipe.read_to_end(&mut stdout).unwrap());
        let status = wait_for("a tap to end", || self.child.try_wait().unwrap());
        stdout.extend(fs::read(&self.out).unwrap());
        Output { status, stdout, stderr: fs::read(&self.log).unwrap() }
    }

    /// What it printed with `--json`, once it has ended well.
    #[track_caller]
    pub fn traces(self) -> Vec<Value> {
        json_lines(&stdout(self.output()))
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// Parses the JSON values that follow each other in `text`.
#[track_caller]
pub fn json_lines(text: &str) -> Vec<Value> {
    serde_json::Deserializer::from_str(text).into_iter().map(Result::unwrap).collect()
}

/// Each stage of a trace, as `name: what it says`.
pub fn stages(trace: &Value) -> Vec<String> {
    let text = |stage: &Value, key| stage[key].as_str().unwrap().to_owned();
    trace["stages"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| format!("{}: {}", text(it, "stage"), text(it, "says")))
        .collect()
}

/// For each packet of `file`, the values that tshark with our dissector finds for `fields`, joined by commas.
#[track_caller]
pub fn tshark(file: &Path, fields: &[&str]) -> Vec<BTreeMap<String, String>> {
    let script = concat!("lua_script:", env!("CARGO_MANIFEST_DIR"), "/../scripts/wireshark/stitch.lua");
    let (mut command, home) = (Command::new("tshark"), tempfile::tempdir().unwrap());
    command.env("HOME", home.path()).args(["-n", "-X", script, "-T", "fields", "-r"]).arg(file);
    command.args(fields.iter().flat_map(|field| ["-e", field]));
    let output = command.output().unwrap_or_else(|error| panic!("tshark: {error} (run scripts/install test)"));
    let row = |line: &str| {
        let values = fields.iter().zip(line.split('\t')).filter(|(_, value)| !value.is_empty());
        values.map(|(&field, value)| (field.into(), value.into())).collect()
    };
    stdout(output).lines().map(row).collect()
}
