//! Whether there are enough hugepages, on the nodes where the pools will be.

use std::collections::BTreeMap;

use super::{Finding, Machine, Patient, Status, slot};
use crate::control::pool_sizes;
use crate::dpdk::Eal;

const CHECK: &str = "hugepages";
const KIBIBYTE: usize = 1 << 10;
const MEBIBYTE: usize = 1 << 20;

pub fn hugepages(patient: &Patient, workers: usize) -> anyhow::Result<Finding> {
    let machine = &patient.machine;
    let ok = |detail: String| Ok(Finding::new(CHECK, Status::Ok, detail));
    let free_in_all = free(machine, None) / MEBIBYTE;
    let Some((config, _)) = patient.config.filter(|_| !patient.nics().is_empty()) else {
        return ok(format!("{free_in_all} MiB are free; only PCI devices need any"));
    };
    if patient.holds_hugepages {
        return ok(format!("the running forwarder has its own, and {free_in_all} MiB more are free"));
    }

    // By node, and for the whole machine under `None`.
    let mut needs = BTreeMap::new();
    for (device, size) in patient.devices().into_iter().zip(pool_sizes(config, workers as u16)?) {
        for place in slot(device).and_then(|slot| machine.node(slot)).map(Some).into_iter().chain([None]) {
            *needs.entry(place).or_insert(Eal::OVERHEAD) += size;
        }
    }
    let Some((&node, need)) = needs.iter().rfind(|&(&node, &need)| free(machine, node) < need) else {
        return ok(format!("{} MiB are needed, and {free_in_all} are free", needs[&None].div_ceil(MEBIBYTE)));
    };
    let place = node.map_or_else(String::new, |node| format!(" on NUMA node {node}"));
    let (need, free) = (need.div_ceil(MEBIBYTE), free(machine, node) / MEBIBYTE);
    let finding = Finding::new(CHECK, Status::Fail, format!("{need} MiB are needed{place}, and {free} are free"));

    // The setting counts pages of the default size, and Linux deals them out evenly to the nodes. Those that there are
    // stay, since they may be another program's.
    let size = default_size(machine).unwrap_or(2 * MEBIBYTE);
    let pages = machine.number("proc/sys/vm/nr_hugepages").unwrap_or(0) + machine.nodes() * needs[&None].div_ceil(size);
    let file = "/etc/sysctl.d/80-stitch.conf";
    Ok(finding.fixed_by([format!("echo vm.nr_hugepages={pages} >{file}"), format!("sysctl --load {file}")]))
}

/// The free octets in pages of one size, since EAL is not started with a mix.
fn free(machine: &Machine, node: Option<usize>) -> usize {
    let place = node.map_or_else(|| "sys/kernel/mm".into(), |node| format!("sys/devices/system/node/node{node}"));
    let of_size = |size: usize| {
        let pages = machine.number(&format!("{place}/hugepages/hugepages-{}kB/free_hugepages", size / KIBIBYTE));
        pages.unwrap_or(0).saturating_mul(size)
    };
    of_size(2 * MEBIBYTE).max(of_size(1024 * MEBIBYTE))
}

fn default_size(machine: &Machine) -> Option<usize> {
    let text = machine.text("proc/meminfo");
    let kibibytes: usize = text.split_once("Hugepagesize:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes * KIBIBYTE)
}
