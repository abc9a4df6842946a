//! Whether the workers are near their NICs, and have their CPUs to themselves.

use std::collections::BTreeSet;
use std::fs;

use stitch_shared::cli::shell_word;
use stitch_shared::config::Idle;

use super::machine::Cpus;
use super::{Finding, Patient, Status};

pub struct Workers {
    present: Cpus,
    /// Where they belong. Both checks' fixes lead here, so that they can be run together.
    planned: Cpus,
    is_configured: bool,
    /// Those of the NICs.
    nodes: BTreeSet<usize>,
}

impl Workers {
    pub fn of(patient: &Patient) -> Self {
        let machine = &patient.machine;
        let online = machine.cpus("cpu/online");
        let configured: Cpus = patient.config.iter().flat_map(|(config, _)| config.forwarder.workers.clone()).collect();
        let is_configured = !configured.is_empty();
        let present = if is_configured {
            configured
        } else {
            (&online - &machine.cpus("cpu/isolated")).pop_last().into_iter().collect()
        };

        let nodes: BTreeSet<_> = patient.nics().iter().filter_map(|slot| machine.node(slot)).collect();
        let near: Cpus = nodes.iter().flat_map(|node| machine.cpus(&format!("node/node{node}/cpulist"))).collect();
        let near = if near.is_empty() { online } else { &near & &online };
        let mut planned = &present & &near;
        // A core each, and not the first, which has the kernel's own work.
        for &cpu in near.iter().rev() {
            let core = machine.core(cpu);
            if planned.len() < present.len() && core.is_disjoint(&planned) && !core.contains(&0) {
                planned.insert(cpu);
            }
        }
        Self { present, planned, is_configured, nodes }
    }

    pub fn count(&self) -> usize {
        self.present.len()
    }

    pub fn placement(&self, patient: &Patient) -> Finding {
        let finding = |status, detail| Finding::new("numa", status, detail);
        let (cpus, nodes) = (list(&self.present, ", "), list(&self.nodes, " and "));
        let absent = &self.present - &patient.machine.cpus("cpu/online");
        let wrong = if !absent.is_empty() {
            finding(Status::Fail, format!("`workers` has CPU {}, which this machine does not", list(&absent, ", ")))
        } else if self.planned != self.present {
            finding(
                Status::Warn,
                format!(
                    "the NICs are on node {nodes}, but CPU {} is not",
                    list(&(&self.present - &self.planned), ", ")
                ),
            )
        } else if self.nodes.len() > 1 {
            let advice = "every worker polls every NIC, so put the cards in slots of one CPU socket";
            return finding(Status::Warn, format!("the NICs are on nodes {nodes} ({advice})"));
        } else if self.nodes.is_empty() {
            return finding(Status::Ok, "no device is nearer to some CPUs than to others".into());
        } else {
            return finding(Status::Ok, format!("the NICs and CPU {cpus} are on node {nodes}"));
        };
        if self.planned.len() < self.present.len() { wrong } else { self.fixed_by_pinning(wrong, patient) }
    }

    pub fn isolation(&self, patient: &Patient) -> Finding {
        let finding = |status, detail| Finding::new("isolation", status, detail);
        let machine = &patient.machine;
        let spins = patient.config.is_some_and(|(config, _)| config.forwarder.idle == Idle::Spin);
        if patient.nics().is_empty() && !spins {
            return finding(Status::Ok, "only workers that poll a NIC or spin need CPUs to themselves".into());
        }
        let workers = if self.planned.len() == self.present.len() { &self.planned } else { &self.present };
        let cores: Cpus = workers.iter().flat_map(|&cpu| machine.core(cpu)).collect();
        let isolated = machine.cpus("cpu/isolated");
        if cores.is_subset(&isolated) {
            return finding(Status::Ok, format!("Linux runs nothing else on CPU {}", list(&cores, ", ")));
        }
        let detail = format!("other programs can take CPU {} from a worker", list(&(&cores - &isolated), ", "));
        if cores.contains(&0) || !cores.is_subset(&machine.cpus("cpu/online")) {
            return finding(Status::Warn, format!("{detail} (to isolate them, keep `workers` off CPU 0's core)"));
        }
        let mut finding = finding(Status::Warn, detail);
        // By default a worker would move to a CPU that is not isolated.
        if !self.is_configured && self.planned == self.present {
            finding = self.fixed_by_pinning(finding, patient);
        }
        let all = list(&(&cores | &isolated), ",");
        finding.fixed_by_booting_with(
            machine,
            &format!("isolcpus=managed_irq,domain,{all} nohz_full={all} rcu_nocbs={all}"),
        )
    }

    /// Adds the command that sets `workers`, if the file has one of the usual shapes.
    fn fixed_by_pinning(&self, mut finding: Finding, patient: &Patient) -> Finding {
        let Some((_, path)) = patient.config else { return finding };
        let (text, file) = (fs::read_to_string(path).unwrap_or_default(), shell_word(path));
        let setting = format!("workers = [{}]", list(&self.planned, ", "));
        let settings = || text.lines().map(|line| line.split('#').next().unwrap_or(line).trim_end());
        let command = if self.is_configured {
            let is_one_line = settings().any(|line| line.starts_with("workers = [") && line.ends_with(']'));
            is_one_line.then(|| format!(r"sed -i 's/^workers = \[[^]]*\]/{setting}/' {file}"))
        } else if settings().any(|line| line == "[forwarder]") {
            Some(format!(r"sed -i '/^\[forwarder\]/a {setting}' {file}"))
        } else {
            let has_no_section = !text.is_empty() && !settings().any(|line| line.contains("forwarder"));
            has_no_section.then(|| format!(r"printf '\n[forwarder]\n{setting}\n' >>{file}"))
        };
        if command.is_none() {
            finding.detail += &format!(" (set `{setting}` in [forwarder])");
        }
        finding.fixed_by(command)
    }
}

fn list(numbers: &BTreeSet<usize>, separator: &str) -> String {
    numbers.iter().map(usize::to_string).collect::<Vec<_>>().join(separator)
}
