//! What Linux says of the machine in `/sys` and `/proc`. A file that cannot be read counts as empty.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

pub type Cpus = BTreeSet<usize>;

const PCI: &str = "sys/bus/pci/devices";

pub struct Machine {
    root: PathBuf,
}

impl Machine {
    pub fn at(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into() }
    }

    pub fn has(&self, path: &str) -> bool {
        self.root.join(path).exists()
    }

    pub fn text(&self, path: &str) -> String {
        fs::read_to_string(self.root.join(path)).unwrap_or_default().trim().into()
    }

    pub fn number(&self, path: &str) -> Option<usize> {
        self.text(path).parse().ok()
    }

    /// The names in a directory, in order.
    pub fn list(&self, path: &str) -> Vec<String> {
        let entries = fs::read_dir(self.root.join(path)).into_iter().flatten().flatten();
        BTreeSet::from_iter(entries.filter_map(|entry| entry.file_name().into_string().ok())).into_iter().collect()
    }

    /// The last part of where a link leads.
    pub fn link(&self, path: &str) -> Option<String> {
        Some(fs::read_link(self.root.join(path)).ok()?.file_name()?.to_str()?.into())
    }

    /// A list such as `0-3,8`, from a file under `/sys/devices/system`.
    pub fn cpus(&self, path: &str) -> Cpus {
        let range = |text: &str| {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            Some(first.parse().ok()?..=last.parse().ok()?)
        };
        self.text(&format!("sys/devices/system/{path}")).split(',').filter_map(range).flatten().collect()
    }

    /// The CPUs that share a core with this one, and itself.
    pub fn core(&self, cpu: usize) -> Cpus {
        &self.cpus(&format!("cpu/cpu{cpu}/topology/thread_siblings_list")) | &Cpus::from([cpu])
    }

    /// How many NUMA nodes have memory.
    pub fn nodes(&self) -> usize {
        self.cpus("node/has_memory").len().max(1)
    }

    pub fn has_device(&self, slot: &str) -> bool {
        self.has(&format!("{PCI}/{slot}"))
    }

    /// A PCI device's NUMA node, if it is nearer to one than to the others.
    pub fn node(&self, slot: &str) -> Option<usize> {
        self.number(&format!("{PCI}/{slot}/numa_node")).filter(|_| self.nodes() > 1)
    }

    pub fn driver(&self, slot: &str) -> Option<String> {
        self.link(&format!("{PCI}/{slot}/driver"))
    }

    pub fn is_nic(&self, slot: &str) -> bool {
        self.text(&format!("{PCI}/{slot}/class")).starts_with("0x02")
    }

    pub fn nics(&self) -> Vec<String> {
        self.list(PCI).into_iter().filter(|slot| self.is_nic(slot)).collect()
    }

    /// The devices that the IOMMU cannot tell from this one, and itself. Without an IOMMU there are none.
    pub fn iommu_group(&self, slot: &str) -> Vec<String> {
        self.list(&format!("{PCI}/{slot}/iommu_group/devices"))
    }

    /// The Linux interfaces of a PCI device. Virtio's are one level down.
    pub fn interfaces(&self, slot: &str) -> Vec<String> {
        let virtio = self.list(&format!("{PCI}/{slot}")).into_iter().filter(|name| name.starts_with("virtio"));
        virtio.chain([".".into()]).flat_map(|below| self.list(&format!("{PCI}/{slot}/{below}/net"))).collect()
    }

    /// Whether somebody has brought an interface up, and so may depend on it.
    pub fn is_up(&self, interface: &str) -> bool {
        let flags = self.text(&format!("sys/class/net/{interface}/flags"));
        // In doubt, it is.
        i32::from_str_radix(flags.trim_start_matches("0x"), 16).map_or(true, |flags| flags & libc::IFF_UP != 0)
    }
}
