//! Headless Chromium, driven by WebDriver. It must run in a network namespace, so that it can reach nothing else.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, geteuid, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{http, wait_for, wait_until};

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
    --disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1440,900";

/// One window. Each call must come from the namespace that it was started in. Dropping this ends the browser.
pub struct Browser {
    driver: Child,
    address: SocketAddr,
    session: String,
    _profile: TempDir,
}

impl Browser {
    /// Starts it, and opens the page at `server`.
    pub fn open(server: SocketAddr) -> Self {
        let profile = tempfile::tempdir().unwrap();
        let log = profile.path().join("driver.log");
        let mut driver = Command::new("chromedriver");
        driver.arg("--port=0").envs(["HOME", "TMPDIR"].map(|name| (name, profile.path()))).process_group(0);
        let driver = driver.stdin(Stdio::null()).stdout(File::create(&log).unwrap()).stderr(Stdio::null()).spawn();
        let driver = driver.expect("chromedriver runs (scripts/install test installs it)");
        let port = wait_for("chromedriver to listen", || {
            fs::read_to_string(&log).ok()?.split_once("successfully on port ")?.1.split_once('.')?.0.parse().ok()
        });

        let mut flags: Vec<_> = FLAGS.split_whitespace().map(String::from).collect();
        flags.push(format!("--user-data-dir={}", profile.path().join("profile").display()));
        // Behind a default route that leads nowhere, its own look-ups would hold the first page up.
        flags.push("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1".into());
        // Its sandbox does not start as root.
        flags.extend(geteuid().is_root().then(|| "--no-sandbox".into()));
        let wanted = json!({ "goog:chromeOptions": { "args": flags }, "goog:loggingPrefs": { "browser": "ALL" } });
        let address = SocketAddr::from(([127, 0, 0, 1], port));
        let mut browser = Self { driver, address, session: String::new(), _profile: profile };
        let session = browser.post("", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        browser.post("/url", json!({ "url": format!("http://{server}/") }));
        browser
    }

    fn try_post(&self, path: &str, body: Value) -> Result<Value, String> {
        let line = format!("POST /session{}{path}", self.session);
        let response = http::request(self.address, &line, "localhost", &body.to_string());
        if response.status == 200 { Ok(response.json()["value"].take()) } else { Err(response.body) }
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        self.try_post(path, body).unwrap()
    }

    /// The text of each element that `selector` finds.
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let script = "return [...document.querySelectorAll(arguments[0])].map((it) => it.textContent)";
        serde_json::from_value(self.post("/execute/sync", json!({ "script": script, "args": [selector] }))).unwrap()
    }

    /// Waits until an element that `selector` finds has `text` in it.
    #[track_caller]
    pub fn shows(&self, selector: &str, text: &str) {
        wait_until(&format!("{text:?} in {selector}"), || self.texts(selector).iter().any(|it| it.contains(text)));
    }

    /// Clicks an element with the mouse.
    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.act(selector, "click", json!({}));
    }

    /// Types into an element.
    #[track_caller]
    pub fn type_into(&self, selector: &str, text: &str) {
        self.act(selector, "value", json!({ "text": text }));
    }

    /// The page may draw an element anew between its being found and its being used.
    #[track_caller]
    fn act(&self, selector: &str, action: &str, body: Value) {
        wait_for(&format!("{action} on {selector}"), || {
            let found = self.try_post("/element", json!({ "using": "css selector", "value": selector })).ok()?;
            let id = found.as_object()?.values().next()?.as_str()?;
            self.try_post(&format!("/element/{id}/{action}"), body.clone()).ok()
        });
    }

    /// The errors of scripts, the violations of the policy and the failed requests, since the last call.
    pub fn complaints(&self) -> Vec<Value> {
        serde_json::from_value(self.post("/se/log", json!({ "type": "browser" }))).unwrap()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.driver), Signal::KILL);
        let _ = self.driver.wait();
    }
}
