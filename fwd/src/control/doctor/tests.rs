//! The checks on made-up machines. `scripts/test-vm doctor` runs the fixes on a real kernel.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use tempfile::TempDir;

use super::*;

const NIC: &str = "0000:3b:00.0";
const OTHER: &str = "0000:3b:00.1";
const NODE_1_PAGES: &str = "sys/devices/system/node/node1/hugepages/hugepages-2048kB/free_hugepages";
const ALL_PAGES: &str = "sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages";

/// Two sockets of four cores with two threads each, and a NIC on the second. As it is made, nothing is wrong with it.
struct Server(TempDir);

impl Server {
    fn new() -> Self {
        let server = Self(tempfile::tempdir().unwrap());
        for (path, text) in [
            ("cpu/online", "0-15"),
            ("cpu/isolated", "7,15"),
            ("node/has_memory", "0-1"),
            ("node/node0/cpulist", "0-3,8-11"),
            ("node/node1/cpulist", "4-7,12-15"),
        ] {
            server.set(&format!("sys/devices/system/{path}"), text);
        }
        for cpu in 0..16 {
            let path = format!("sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
            server.set(&path, &format!("{},{}", cpu % 8, cpu % 8 + 8));
        }
        for path in
            ["sys/class/iommu/dmar0", "sys/firmware/acpi/tables/DMAR", "etc/default/grub", "etc/default/grub.d/x"]
        {
            server.set(path, "");
        }
        server.set("usr/sbin/driverctl", "").set(NODE_1_PAGES, "512").set(ALL_PAGES, "1024");
        server.plug(NIC, "vfio-pci").configure(NIC, "[forwarder]\nworkers = [7] # mine");
        server
    }

    fn set(&self, path: &str, text: &str) -> &Self {
        let path = self.0.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, format!("{text}\n")).unwrap();
        self
    }

    fn remove(&self, path: &str) -> &Self {
        let path = self.0.path().join(path);
        fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).unwrap();
        self
    }

    fn plug(&self, slot: &str, driver: &str) -> &Self {
        let device = format!("sys/bus/pci/devices/{slot}");
        self.set(&format!("{device}/class"), "0x020000").set(&format!("{device}/numa_node"), "1");
        let link = self.0.path().join(&device).join("driver");
        let _ = fs::remove_file(&link);
        symlink(format!("../../drivers/{driver}"), link).unwrap();
        self.set(&format!("{device}/iommu_group/devices/{slot}"), "")
    }

    fn interface(&self, slot: &str, flags: &str) -> &Self {
        self.set(&format!("sys/bus/pci/devices/{slot}/net/eno1"), "").set("sys/class/net/eno1/flags", flags)
    }

    fn configure(&self, device: &str, more: &str) -> &Self {
        let port = format!("[[port]]\nname = 'wan'\ndevice = '{device}'\naddresses = ['192.0.2.1/24']");
        self.set("it's.toml", &format!("[node]\nrole = 'gateway'\nid = '10.255.0.1'\n{port}\n{more}"))
    }

    fn examine(&self, change: impl FnOnce(&mut Patient)) -> Vec<Finding> {
        let path = self.0.path().join("it's.toml");
        let config = load_config(&path).unwrap();
        let mut patient = Patient {
            machine: Machine::at(self.0.path()),
            crypto: Crypto { fast_mac: true, fast_gcm: true },
            config: Some((&config, &path)),
            holds_hugepages: false,
        };
        change(&mut patient);
        patient.examine().unwrap().findings.into_iter().filter(|finding| finding.status != Status::Ok).collect()
    }

    fn troubles(&self) -> Vec<Finding> {
        self.examine(|_| {})
    }

    /// Asserts that just one thing is wrong, and returns its fix.
    #[track_caller]
    fn trouble(&self, check: &str, status: Status, words: &str) -> Vec<String> {
        let [finding] = <[_; 1]>::try_from(self.troubles()).unwrap();
        assert!(finding.check == check && finding.status == status && finding.detail.contains(words), "{finding:?}");
        finding.fix
    }

    /// Runs a command that edits the config, and returns the workers that it then has.
    fn workers_after(&self, command: &str) -> Vec<usize> {
        assert!(Command::new("sh").args(["-c", command]).status().unwrap().success());
        load_config(&self.0.path().join("it's.toml")).unwrap().forwarder.workers
    }
}

#[test]
fn hugepages_must_be_on_the_nics_node_and_those_of_others_stay() {
    let server = Server::new();
    assert!(server.troubles().is_empty());
    server.set(NODE_1_PAGES, "3").set("proc/sys/vm/nr_hugepages", "1000");
    let fix = server.trouble("hugepages", Status::Fail, "on NUMA node 1, and 6 are free");
    let pages: usize = fix[0].split(['=', ' ']).nth(2).unwrap().parse().unwrap();
    assert!(server.examine(|patient| patient.holds_hugepages = true).is_empty());

    server.set("proc/meminfo", "Hugepagesize:    1048576 kB").set("proc/sys/vm/nr_hugepages", "0");
    assert_eq!(
        server.trouble("hugepages", Status::Fail, "")[0],
        "echo vm.nr_hugepages=2 >/etc/sysctl.d/80-stitch.conf"
    );

    let each = (pages - 1000) / 2;
    server.set(NODE_1_PAGES, &(each - 1).to_string()).trouble("hugepages", Status::Fail, "");
    assert!(server.set(NODE_1_PAGES, &each.to_string()).troubles().is_empty());
}

#[test]
fn an_iommu_is_off_in_linux_or_in_the_firmware() {
    let server = Server::new();
    let line = r#"echo 'GRUB_CMDLINE_LINUX="$GRUB_CMDLINE_LINUX intel_iommu=on iommu=pt"' >/etc/default/grub.d/stitch-iommu.cfg"#;
    assert_eq!(server.remove("sys/class/iommu").trouble("iommu", Status::Fail, "Linux has not"), [line, "update-grub"]);
    assert!(server.troubles()[0].reboot);
    assert!(server.remove("etc/default/grub").trouble("iommu", Status::Fail, "add `intel_iommu=on").is_empty());
    assert!(server.remove("sys/firmware").trouble("iommu", Status::Fail, "VT-d or AMD-Vi").is_empty());
    server.set("proc/cmdline", "quiet amd_iommu=off").trouble("iommu", Status::Fail, "without `amd_iommu=off`");
    let fix = server.set(GRUB, "GRUB_CMDLINE_LINUX=amd_iommu=off").trouble("iommu", Status::Fail, "booted with");
    assert_eq!([&fix[0], &fix[2]], [r"sed -i 's/\bamd_iommu=off//g' /etc/default/grub", "update-grub"]);
    assert!(server.plug(NIC, "mlx5_core").troubles().is_empty());
}

#[test]
fn a_nic_is_bound_only_if_the_host_does_not_use_it() {
    let server = Server::new();
    let bind = "driverctl set-override 0000:3b:00.0 vfio-pci";
    server.plug(NIC, "ixgbe").interface(NIC, "0x1002");
    assert_eq!(server.trouble("driver", Status::Fail, "bound to ixgbe"), [bind]);
    assert_eq!(server.remove("usr/sbin").trouble("driver", Status::Fail, ""), ["apt-get install driverctl", bind]);
    assert!(server.interface(NIC, "0x1003").trouble("driver", Status::Fail, "eno1 is up").is_empty());
    server.set("sys/bus/pci/devices/0000:3b:00.0/class", "0x010802");
    assert!(server.trouble("driver", Status::Fail, "not a NIC").is_empty());
}

#[test]
fn so_are_the_others_in_its_group() {
    let server = Server::new();
    server.set(&format!("sys/bus/pci/devices/{NIC}/iommu_group/devices/{OTHER}"), "");
    assert!(server.plug(OTHER, "pcieport").troubles().is_empty());
    let fix = server.plug(OTHER, "ixgbe").trouble("iommu", Status::Fail, "one group with 0000:3b:00.1");
    assert_eq!(fix, ["driverctl set-override 0000:3b:00.1 vfio-pci"]);
    assert!(server.interface(OTHER, "0x1003").trouble("iommu", Status::Fail, "another slot").is_empty());
}

#[test]
fn a_missing_device_is_answered_with_those_that_exist() {
    let server = Server::new();
    server.interface(NIC, "0x1002").configure("eth9", "");
    server.trouble("driver", Status::Fail, "eth9 does not exist (the NICs are 0000:3b:00.0 = eno1)");
    // A Linux interface needs nothing of the machine.
    assert!(server.configure("eno1", "").remove("sys/class/iommu").remove("sys/kernel").troubles().is_empty());
}

#[test]
fn far_workers_move_to_whole_cores_by_the_nic_and_those_are_isolated() {
    let server = Server::new();
    server.configure(NIC, "[forwarder]\nworkers = [1, 2, 7] # [mine]");
    let [far, shared] = <[_; 2]>::try_from(server.troubles()).unwrap();
    assert_eq!(far.detail, "the NICs are on node 1, but CPU 1, 2 is not");
    assert_eq!(server.workers_after(&far.fix[0]), [7, 13, 14]);
    assert!(shared.fix[0].contains("isolcpus=managed_irq,domain,5,6,7,13,14,15 "), "{shared:?}");
    assert!(server.set("sys/devices/system/cpu/isolated", "5-7,13-15").troubles().is_empty());

    server.configure(NIC, "[forwarder]\nworkers = [\n  1,\n]");
    assert!(server.trouble("numa", Status::Warn, "set `workers = [15]`").is_empty());
    let fix = server.configure(NIC, "[forwarder]\nworkers = [16]").trouble("numa", Status::Fail, "has CPU 16");
    assert_eq!(server.workers_after(&fix[0]), [15]);
}

#[test]
fn a_default_worker_is_pinned_before_its_cpu_is_isolated() {
    let server = Server::new();
    server.set("sys/devices/system/cpu/isolated", "");
    for section in ["", "[forwarder] # mine\nidle = 'spin'"] {
        let fix = server.configure(NIC, section).trouble("isolation", Status::Warn, "CPU 7, 15");
        assert_eq!(server.workers_after(&fix[0]), [15]);
    }
    server.set(&format!("sys/bus/pci/devices/{NIC}/numa_node"), "-1").configure(NIC, "[forwarder]\nworkers = [8]");
    assert!(server.trouble("isolation", Status::Warn, "off CPU 0's core").is_empty());
}

#[test]
fn slow_cryptography_is_a_warning_where_it_is_used() {
    let server = Server::new();
    let slow = Crypto { fast_mac: false, fast_gcm: false };
    let [mac] = <[_; 1]>::try_from(server.examine(|patient| patient.crypto = slow)).unwrap();
    assert!(mac.status == Status::Warn && mac.detail.contains("since Zen"), "{mac:?}");
    server.set("proc/cpuinfo", "flags : fpu hypervisor sse4_2");
    let both = server.examine(|patient| (patient.crypto, patient.config) = (slow, None));
    assert!(both.len() == 2 && both.iter().all(|finding| finding.detail.contains("-cpu host")), "{both:?}");
}

#[test]
fn a_machine_that_shows_nothing_fails_without_a_panic() {
    let checks: Vec<_> = Server::new().remove("sys").troubles().iter().map(|finding| finding.check).collect();
    assert_eq!(checks, ["hugepages", "iommu", "driver", "numa", "isolation"]);
}
