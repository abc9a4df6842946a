//! The command line of `stitch-bgp`.

mod tables;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand, ValueEnum};
use serde::Serialize;
use serde::de::DeserializeOwned;
use stitch_shared::cli::{self, Target};
use stitch_shared::control::{self, Program};
use stitch_shared::table::Table;

use crate::agent::report::Request;
use crate::agent::{self, Setup};

/// Stitch's BGP agent: learns SD-WAN edges and gateways, and hands them to the forwarder
#[derive(Parser)]
#[command(name = "stitch-bgp", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the agent until SIGTERM. SIGHUP reloads the config
    Run(ConfigFile),
    /// Check a config without running it
    Check(ConfigFile),
    /// Show what the running agent knows
    Show {
        /// What to show
        what: Subject,
        /// Print JSON in place of a table
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Make the running agent read its config again and apply the difference
    Reload(Target),
}

#[derive(clap::Args)]
struct ConfigFile {
    /// The node's TOML file
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
}

#[derive(Clone, Copy, ValueEnum)]
enum Subject {
    /// The agent's addresses and totals
    Status,
    /// Sessions, each with its last error
    Peers,
    /// Learned edges, and what they were refused
    Edges,
    /// Learned gateways
    Gateways,
    /// Every route received, with its sub-TLVs
    Routes,
}

/// The whole program.
pub fn main() -> ExitCode {
    cli::exit(match Arguments::parse().command {
        Command::Run(file) => run(&file.config),
        Command::Check(file) => check(&file.config),
        Command::Show { what: Subject::Status, json, target } => show(&target, Request::Status, json, tables::status),
        Command::Show { what: Subject::Peers, json, target } => show(&target, Request::Peers, json, tables::peers),
        Command::Show { what: Subject::Edges, json, target } => show(&target, Request::Edges, json, tables::edges),
        Command::Show { what: Subject::Gateways, json, target } => {
            show(&target, Request::Gateways, json, tables::gateways)
        }
        Command::Show { what: Subject::Routes, json, target } => show(&target, Request::Routes, json, tables::routes),
        Command::Reload(target) => reload(&target),
    })
}

fn run(path: &Path) -> Result<()> {
    cli::init_logging();
    // On one thread, a route gets from socket to ring without a wake-up. The other cores are the forwarder's.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(agent::run(path));
    runtime.shutdown_background();
    result
}

fn check(path: &Path) -> Result<()> {
    print_warnings(&Setup::load(path)?.warnings)?;
    Ok(writeln!(io::stdout(), "{}: ok", path.display())?)
}

fn reload(target: &Target) -> Result<()> {
    print_warnings(&call::<Vec<String>>(target, Request::Reload)?)?;
    Ok(writeln!(io::stdout(), "reloaded")?)
}

fn show<T: Serialize + DeserializeOwned>(
    target: &Target,
    request: Request,
    json: bool,
    table: fn(T) -> Table,
) -> Result<()> {
    let answer: T = call(target, request)?;
    Ok(if json { cli::print_json(&answer) } else { table(answer).print() }?)
}

fn call<T: DeserializeOwned>(target: &Target, request: Request) -> Result<T> {
    Ok(control::call(target.run_dir()?, Program::Agent, &request)?)
}

fn print_warnings(warnings: &[String]) -> io::Result<()> {
    warnings.iter().try_for_each(|warning| writeln!(io::stderr(), "warning: {warning}"))
}
