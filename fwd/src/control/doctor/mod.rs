//! `doctor`: whether this machine is fit for a config, and the commands that would make it so. It changes nothing.
//!
//! A fix lasts across reboots, and is one that can be pasted unread: none is given that could cut the host off.

mod cpus;
mod crypto;
mod devices;
mod machine;
mod memory;
#[cfg(test)]
mod tests;

use std::fmt;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::Value;
use stitch_shared::cli;
use stitch_shared::config::{Config, Device};
use stitch_shared::control::{Program, call};
use stitch_shared::init::DEFAULT_CONFIG;

use self::crypto::Crypto;
use self::machine::Machine;
use crate::control::Request;
use crate::control::show::View;
use crate::{load_config, print};

const GRUB: &str = "etc/default/grub";

/// The arguments of `doctor`.
#[derive(Debug, clap::Args)]
pub struct Doctor {
    /// The node's config [default: /etc/stitch/node.toml; if there is none, only the machine is checked]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print JSON rather than text
    #[arg(long)]
    json: bool,
}

/// What is examined.
struct Patient<'a> {
    machine: Machine,
    crypto: Crypto,
    config: Option<(&'a Config, &'a Path)>,
    /// Whether the config's forwarder is running, and has its hugepages already.
    holds_hugepages: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Status {
    Ok,
    /// It works, but could be faster.
    Warn,
    Fail,
}

#[derive(Debug, Serialize)]
struct Finding {
    check: &'static str,
    status: Status,
    detail: String,
    /// Shell commands for root, in order.
    fix: Vec<String>,
    /// Whether they take effect only at the next boot.
    reboot: bool,
}

#[derive(Serialize)]
struct Diagnosis {
    findings: Vec<Finding>,
}

impl Doctor {
    /// Prints the findings, and fails if any is a failure.
    pub fn run(&self) -> anyhow::Result<()> {
        let default = Some(Path::new(DEFAULT_CONFIG)).filter(|path| path.try_exists().unwrap_or(true));
        let path = self.config.as_deref().or(default);
        let config = path.map(load_config).transpose()?;
        let status = |config: &Config| call(&config.node.run_dir, Program::Forwarder, &Request::Show(View::Status));
        let status: Option<Value> = config.as_ref().and_then(|config| status(config).ok());
        let patient = Patient {
            machine: Machine::at("/"),
            crypto: Crypto::in_use(),
            config: config.as_ref().zip(path),
            holds_hugepages: status.is_some_and(|status| status["hugepages"] == true),
        };
        let diagnosis = patient.examine()?;
        if self.json {
            cli::print_json(&diagnosis)?;
        } else if path.is_some() {
            print(&diagnosis)?;
        } else {
            print(format_args!("{diagnosis}\nThere is no {DEFAULT_CONFIG}, so no port was checked (see `init`).\n"))?;
        }
        let failed = diagnosis.findings.iter().filter(|finding| finding.status == Status::Fail).count();
        anyhow::ensure!(failed == 0, "{failed} of {} checks failed", diagnosis.findings.len());
        Ok(())
    }
}

impl Patient<'_> {
    fn examine(&self) -> anyhow::Result<Diagnosis> {
        let workers = cpus::Workers::of(self);
        let mut findings = vec![memory::hugepages(self, workers.count())?];
        findings.extend(devices::iommu(self));
        findings.extend(self.devices().into_iter().map(|device| devices::driver(&self.machine, device)));
        findings.extend([workers.placement(self), workers.isolation(self)]);
        findings.extend(self.crypto.findings(self));
        Ok(Diagnosis { findings })
    }

    fn devices(&self) -> Vec<&Device> {
        self.config.map_or_else(Vec::new, |(config, _)| crate::devices::distinct(config))
    }

    /// The addresses of the config's PCI devices.
    fn nics(&self) -> Vec<&str> {
        self.devices().into_iter().filter_map(slot).collect()
    }
}

fn slot(device: &Device) -> Option<&str> {
    let Device::Pci(text) = device else { return None };
    text.split(',').next()
}

impl Finding {
    fn new(check: &'static str, status: Status, detail: impl Into<String>) -> Self {
        Self { check, status, detail: detail.into(), fix: Vec::new(), reboot: false }
    }

    fn fixed_by(mut self, commands: impl IntoIterator<Item = String>) -> Self {
        self.fix.extend(commands);
        self
    }

    /// Adds the commands that give Linux more arguments. They go into a file for this check alone.
    fn fixed_by_booting_with(mut self, machine: &Machine, arguments: &str) -> Self {
        if !machine.has(GRUB) {
            self.detail += &format!(" (add `{arguments}` to the kernel's command line)");
            return self;
        }
        self.reboot = true;
        let file = format!("/etc/default/grub.d/stitch-{}.cfg", self.check);
        let folder = (!machine.has("etc/default/grub.d")).then(|| "mkdir -p /etc/default/grub.d".into());
        let line = format!("echo 'GRUB_CMDLINE_LINUX=\"$GRUB_CMDLINE_LINUX {arguments}\"' >{file}");
        self.fixed_by(folder).fixed_by([line, "update-grub".into()])
    }
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Finding { check, status, detail, fix, .. } in &self.findings {
            let status = match status {
                Status::Ok => "ok",
                Status::Warn => "warn",
                Status::Fail => "FAIL",
            };
            writeln!(f, "{status:<6}{check:<11}{detail}")?;
            fix.iter().try_for_each(|command| writeln!(f, "{:21}{command}", ""))?;
        }
        if self.findings.iter().any(|finding| !finding.fix.is_empty()) {
            let reboot = if self.findings.iter().any(|finding| finding.reboot) { " reboot," } else { "" };
            writeln!(f, "\nRun the commands as root,{reboot} and check again.")?;
        }
        Ok(())
    }
}
