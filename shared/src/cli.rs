//! What the two command lines share: finding a running program, logging, printing and exiting.

use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use serde::Serialize;

use crate::text::printable_json;
use crate::{config, log};

// Which running program a command talks to. A doc comment here would replace the command's own help.
#[derive(Clone, Debug, Default, clap::Args)]
#[allow(missing_docs)]
pub struct Target {
    /// The running program's config file, which names its run directory
    #[arg(long, short, value_name = "FILE", conflicts_with = "run_dir")]
    pub config: Option<PathBuf>,
    /// The directory of the running program's sockets [default: /run/stitch]
    #[arg(long, value_name = "DIR")]
    pub run_dir: Option<PathBuf>,
}

impl Target {
    /// Where the sockets are. Only `run-dir` is read from a config file, so the rest of it may be broken.
    pub fn run_dir(&self) -> Result<PathBuf, config::Error> {
        match (&self.run_dir, &self.config) {
            (Some(run_dir), _) => Ok(run_dir.clone()),
            (None, Some(file)) => config::run_dir(file),
            (None, None) => Ok(config::DEFAULT_RUN_DIR.into()),
        }
    }
}

/// Logs to standard error, at the level that `STITCH_LOG` names or else at `info`.
pub fn init_logging() {
    log::init();
}

/// Ends `main`: prints any error with its causes. A reader that closed the pipe has seen enough, which is no error.
pub fn exit(result: Result<(), anyhow::Error>) -> ExitCode {
    match result.err().as_ref().and_then(describe) {
        None => ExitCode::SUCCESS,
        Some(text) => {
            let json =
                log::is_json().then(|| log::json_line(tracing::Level::ERROR, [("message".into(), (*text).into())]));
            let _ = writeln!(io::stderr(), "{}", json.unwrap_or_else(|| format!("error: {text}")));
            ExitCode::FAILURE
        }
    }
}

fn describe(error: &anyhow::Error) -> Option<String> {
    let mut text = String::new();
    for cause in error.chain() {
        if cause.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) {
            return None;
        }
        // Some errors both quote their cause and return it as their source.
        let cause = cause.to_string();
        if text.is_empty() {
            text = cause;
        } else if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    Some(text)
}

/// A path as one word of a command that the user may paste into a shell.
pub fn shell_word(path: &Path) -> String {
    let text = if path.to_string_lossy().starts_with('-') { Path::new(".").join(path) } else { path.into() };
    let text = text.to_string_lossy();
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
    if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// Writes indented JSON and a newline to standard output.
pub fn print_json(value: &impl Serialize) -> io::Result<()> {
    writeln!(io::stdout(), "{}", printable_json(&serde_json::to_string_pretty(value)?))
}

/// Writes a view to standard output as CSV, with the names that its fields have in JSON as the first line.
pub fn print_csv(view: &serde_json::Value) -> io::Result<()> {
    io::stdout().write_all(crate::rows::csv(view).as_bytes())
}

/// Writes a view to standard output as a table.
pub fn print_rows(view: &serde_json::Value) -> io::Result<()> {
    crate::rows::table(view).map_or_else(|| writeln!(io::stdout(), "There are none."), |table| table.print())
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Show {
        #[command(flatten)]
        target: Target,
    }

    #[test]
    fn a_target_is_a_file_or_a_directory() {
        let run_dir = |args: &[&str]| Show::try_parse_from(args).map(|show| show.target.run_dir().unwrap());
        assert_eq!(run_dir(&["show"]).unwrap(), PathBuf::from("/run/stitch"));
        assert_eq!(run_dir(&["show", "--run-dir", "lab"]).unwrap(), PathBuf::from("lab"));
        assert!(run_dir(&["show", "--run-dir", "lab", "--config", "a.toml"]).is_err());
    }

    #[test]
    fn each_cause_is_said_once() {
        let error = anyhow::anyhow!("disk full").context("out.pcap: disk full").context("cannot replay");
        assert_eq!(describe(&error).unwrap(), "cannot replay: out.pcap: disk full");
    }

    #[test]
    fn a_closed_pipe_is_no_error() {
        let error = anyhow::Error::from(io::Error::from(ErrorKind::BrokenPipe)).context("cannot print");
        assert_eq!(describe(&error), None);
    }
}
