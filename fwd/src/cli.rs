//! The command line.

use std::path::{Path, PathBuf};

use clap::Parser;
use serde_json::Value;
use stitch_shared::cli::{self, Target};
use stitch_shared::control::{Program, call};
use stitch_shared::table::Table;

use crate::control::show::View;
use crate::control::{self, Request};
use crate::replay::Replay;
use crate::replay::generate::Generate;
use crate::report::Report;
use crate::{load_config, print};

/// Stitch's forwarder: authenticates GENEVE and steers ESP on DPDK, without decrypting it
#[derive(Debug, Parser)]
#[command(name = "stitch-fwd", version)]
pub enum Command {
    /// Forwards until SIGTERM; SIGHUP reloads the config
    Run {
        /// The node's config
        #[arg(long, short, value_name = "FILE")]
        config: PathBuf,
        /// Arguments for DPDK's EAL
        #[arg(last = true, value_name = "EAL ARGUMENTS")]
        eal: Vec<String>,
    },
    /// Checks a config, without touching any device
    Check {
        /// The node's config
        #[arg(long, short, value_name = "FILE")]
        config: PathBuf,
    },
    /// Shows what the running forwarder knows
    Show {
        /// What to show
        #[arg(value_enum)]
        view: View,
        /// Print JSON rather than a table
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        #[allow(missing_docs)]
        target: Target,
    },
    /// Has the running forwarder read its config again; a rejected config changes nothing
    Reload(Target),
    /// Runs a capture through the forwarder
    Replay(Replay),
    /// Writes traffic that a config forwards, to replay
    Generate(Generate),
}

impl Command {
    /// Carries the command out.
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Run { config, eal } => control::run(&config, &eal),
            Self::Check { config } => check(&config),
            Self::Show { view, json, target } => show(view, json, &target),
            Self::Reload(target) => {
                call::<_, ()>(target.run_dir()?, Program::Forwarder, &Request::Reload)?;
                print("The forwarder has reloaded its config.\n")
            }
            Self::Replay(replay) => replay.run(),
            Self::Generate(generate) => generate.run(),
        }
    }
}

fn check(path: &Path) -> anyhow::Result<()> {
    let (config, file) = (load_config(path)?, path.display());
    config.warnings().iter().for_each(|warning| eprintln!("warning: {file}: {warning}"));
    let (ports, tenants, edges, gateways) =
        (config.ports.len(), config.tenants.len(), config.edges.len(), config.gateways.len());
    print(format_args!("{file} is valid (ports: {ports}, tenants: {tenants}, edges: {edges}, gateways: {gateways}).\n"))
}

fn show(view: View, json: bool, target: &Target) -> anyhow::Result<()> {
    let answer: Value = call(target.run_dir()?, Program::Forwarder, &Request::Show(view))?;
    match answer {
        _ if json => Ok(cli::print_json(&answer)?),
        _ if view == View::Counters => print(serde_json::from_value::<Report>(answer)?),
        Value::Array(rows) => {
            let Some(Value::Object(first)) = rows.first() else { return print("There are none.\n") };
            let mut table = Table::new(first.keys().map(|key| heading(key)));
            rows.iter().filter_map(Value::as_object).for_each(|row| _ = table.row(row.values().map(cell)));
            print(table)
        }
        answer => {
            let mut table = Table::new(["Item", "Value"]);
            answer
                .as_object()
                .into_iter()
                .flatten()
                .for_each(|(key, value)| _ = table.row([heading(key), cell(value)]));
            print(table)
        }
    }
}

/// `cache_hits` as `Cache hits`, and `vni` as `VNI`.
fn heading(key: &str) -> String {
    let words = key.split('_').enumerate().map(|(index, word)| match word {
        "id" | "vni" | "vlan" | "mac" | "mtu" | "cpu" | "sha" => word.to_uppercase(),
        "cpus" => "CPUs".into(),
        _ if index == 0 => word.chars().take(1).flat_map(char::to_uppercase).chain(word.chars().skip(1)).collect(),
        _ => word.into(),
    });
    words.collect::<Vec<_>>().join(" ")
}

fn cell(value: &Value) -> String {
    let join = |values: Vec<&Value>, gap| values.into_iter().map(cell).collect::<Vec<_>>().join(gap);
    match value {
        Value::Null => "-".into(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
        Value::Number(number) => number.to_string(),
        Value::String(text) => text.clone(),
        Value::Array(values) if values.is_empty() => "-".into(),
        Value::Array(values) => join(values.iter().collect(), ", "),
        // A locator or a next hop, without the parts that it does not have.
        Value::Object(fields) => join(fields.values().filter(|&field| !field.is_null() && *field != 0).collect(), " "),
    }
}
