//! The command, which is the same in both programs: it asks whichever of them run.

use std::io::{self, Write};
use std::net::{IpAddr, ToSocketAddrs};
use std::path::Path;
use std::process;
use std::time::Duration;

use anyhow::{Result, anyhow};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Answer, Explanation, Missing, Outcome, Question, Unclear};
use crate::cli::{self, Target};
use crate::control::{self, Error, Program};

/// How long each program has to answer the command.
const PATIENCE: Duration = Duration::from_secs(20);

/// What an agent is asked.
#[derive(Debug, Serialize, Deserialize)]
pub struct Request {
    /// The question.
    pub question: Question,
    /// What the forwarder has found, or why it could not be asked.
    pub found: Result<Explanation, String>,
}

// A doc comment here would replace the command's own help.
#[derive(Debug, clap::Args)]
#[command(
    after_help = "The exit status is 0 if nothing is missing, 3 if something is, and 4 if this node cannot tell."
)]
#[allow(missing_docs)]
pub struct Command {
    /// Print JSON rather than words
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    question: Question,
}

impl Command {
    /// Prints the explanation. Unless the traffic passes, it ends the process with the status that says so.
    pub fn run(mut self) -> Result<()> {
        let run_dir = self.target.run_dir()?;
        let explanation = loop {
            let unclear = match ask(&run_dir, &self.question, PATIENCE)? {
                Ok(explanation) => break explanation,
                Err(unclear) => unclear,
            };
            let Question { from, to, .. } = &mut self.question;
            match &unclear {
                Unclear::Name { name, .. } if name == from => *from = resolve(name, to).ok_or(unclear)?.to_string(),
                Unclear::Name { name, .. } if name == to => *to = resolve(name, from).ok_or(unclear)?.to_string(),
                _ => return Err(unclear.into()),
            }
        };
        let printed = if self.json { cli::print_json(&explanation) } else { write!(io::stdout(), "{explanation}") };
        match explanation.outcome {
            Outcome::Passes => Ok(printed?),
            Outcome::Blocked => process::exit(3),
            Outcome::Unsure => process::exit(4),
        }
    }
}

/// A host's address from the system's resolver: of the other end's IP version if it has one, and else IPv4.
fn resolve(name: &str, other: &str) -> Option<IpAddr> {
    let ipv6 = other.parse().is_ok_and(|other: IpAddr| other.is_ipv6());
    let addresses = (name, 0).to_socket_addrs().ok().filter(|_| name.parse::<IpAddr>().is_err())?;
    addresses.map(|address| address.ip()).min_by_key(|address| address.is_ipv6() != ipv6)
}

/// Asks the forwarder and then the agent, and waits for each no longer than `patience`. Fails if neither answers.
pub fn ask(run_dir: &Path, question: &Question, patience: Duration) -> Result<Answer> {
    let found = match control::call_within(patience, run_dir, Program::Forwarder, &json!({ "explain": question })) {
        Ok(Answer::Ok(explanation)) => Ok(explanation),
        Ok(unclear) => return Ok(unclear),
        Err(error @ (Error::NotRunning { .. } | Error::NoAnswer { .. })) => Err(error.to_string()),
        Err(error) => return Err(error.into()),
    };
    let request = Request { question: question.clone(), found };
    match (control::call_within(patience, run_dir, Program::Agent, &json!({ "explain": request })), request.found) {
        (Ok(answer), _) => Ok(answer),
        (Err(error), Err(also)) => Err(anyhow!("{also}\n{error}")),
        (Err(error), Ok(explanation)) => Ok(Ok(without_agent(explanation, &error))),
    }
}

fn without_agent(mut explanation: Explanation, error: &Error) -> Explanation {
    let text = match error {
        Error::NotRunning { .. } => "stitch-bgp is not running, so the forwarder learns nothing new".into(),
        error => format!("stitch-bgp could not be asked: {error}"),
    };
    match explanation.lack {
        Some(_) => explanation.end(Err(Missing::new("agent", text, "run stitch-bgp, or configure what is missing"))),
        None => explanation.note("agent", text),
    }
    explanation
}
