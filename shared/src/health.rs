//! `/healthz` and `/readyz`. Both put their question to the program's own control socket, so an answer shows that its
//! main loop turns.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use serde::{Deserialize, Serialize};

use crate::control::{self, Program};
use crate::http::Turns;
use crate::text::printable;

/// A main loop that is silent for this long is taken to be stuck.
const PATIENCE: Duration = Duration::from_secs(10);

/// One thing that a program needs to do its job. It answers the request `"readiness"` with a list of them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Check {
    /// Which, in a word.
    pub name: String,
    /// Whether it is there.
    pub ok: bool,
    /// What was found.
    pub text: String,
}

impl Check {
    /// A check, and how it came out.
    pub fn new(name: &str, ok: bool, text: impl Into<String>) -> Self {
        Self { name: name.into(), ok, text: text.into() }
    }
}

#[derive(Clone)]
struct Subject {
    run_dir: PathBuf,
    program: Program,
    turns: Turns,
}

/// The two routes of the `program` that runs in `run_dir`.
pub fn routes(run_dir: &Path, program: Program) -> Router {
    let subject = Subject { run_dir: run_dir.into(), program, turns: Turns::default() };
    Router::new().route("/healthz", get(health)).route("/readyz", get(readiness)).with_state(subject)
}

async fn health(State(subject): State<Subject>) -> (StatusCode, String) {
    let answers = Check::new("main loop", true, format!("{} answers", subject.program));
    report("healthy", &[checks(subject).await.map_or_else(|failure| failure, |_| answers)])
}

async fn readiness(State(subject): State<Subject>) -> (StatusCode, String) {
    report("ready", &checks(subject).await.unwrap_or_else(|failure| vec![failure]))
}

async fn checks(Subject { run_dir, program, turns }: Subject) -> Result<Vec<Check>, Check> {
    match turns.take(move |()| control::call_within(PATIENCE, run_dir, program, "readiness")).await {
        Some(answer) => answer.map_err(|error| Check::new("main loop", false, error.to_string())),
        None => Err(Check::new("main loop", false, format!("{program} is stopping"))),
    }
}

fn report(word: &str, checks: &[Check]) -> (StatusCode, String) {
    let (status, mut body) = match checks.iter().all(|check| check.ok) {
        true => (StatusCode::OK, format!("{word}\n")),
        false => (StatusCode::SERVICE_UNAVAILABLE, format!("not {word}\n")),
    };
    for Check { name, ok, text } in checks {
        let _ = writeln!(body, "{} {name}: {}", if *ok { "ok  " } else { "FAIL" }, printable(text));
    }
    (status, body)
}
