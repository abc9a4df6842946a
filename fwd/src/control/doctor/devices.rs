//! Whether DPDK can have the config's devices: the IOMMU, and each device's driver.

use stitch_shared::config::Device;

use super::{Finding, GRUB, Machine, Patient, Status, slot};

const VFIO: &str = "vfio-pci";
/// DPDK works through these kernel drivers, and needs neither VFIO nor an IOMMU for them.
const BIFURCATED: [&str; 3] = ["mlx4_core", "mlx5_core", "mana"];
const UIO: [&str; 2] = ["uio_pci_generic", "igb_uio"];
/// The drivers that VFIO allows in a group, since they do no DMA.
const HARMLESS: [&str; 3] = [VFIO, "pci-stub", "pcieport"];

pub fn iommu(patient: &Patient) -> Vec<Finding> {
    let machine = &patient.machine;
    let finding = |status, detail: &str| Finding::new("iommu", status, detail);
    let does_without = |driver: String| BIFURCATED.contains(&&*driver) || UIO.contains(&&*driver);
    let mut nics = patient.nics();
    nics.retain(|slot| !machine.driver(slot).is_some_and(does_without));

    if !machine.list("sys/class/iommu").is_empty() {
        let shared: Vec<_> = nics.iter().filter_map(|slot| shared_group(machine, slot, &nics)).collect();
        return if shared.is_empty() { vec![finding(Status::Ok, "it is on")] } else { shared };
    }
    if nics.is_empty() && patient.config.is_some() {
        return vec![finding(Status::Ok, "it is off, and no port needs it")];
    }
    if machine.text("sys/module/vfio/parameters/enable_unsafe_noiommu_mode") == "Y" {
        return vec![finding(
            Status::Warn,
            "VFIO runs without one, so the forwarder must be root, and a NIC can write anywhere",
        )];
    }
    vec![turned_off(machine, if patient.config.is_some() { Status::Fail } else { Status::Warn })]
}

fn turned_off(machine: &Machine, status: Status) -> Finding {
    let finding = |detail: &str| Finding::new("iommu", status, detail);
    // Linux turns AMD's on whenever the firmware shows it, and Intel's only if it was built or is told to.
    let is_intel = machine.has("sys/firmware/acpi/tables/DMAR");
    let arguments = if is_intel { "intel_iommu=on iommu=pt" } else { "iommu=pt" };
    let command_line = machine.text("proc/cmdline");
    match command_line.split(' ').find(|it| ["iommu=off", "intel_iommu=off", "amd_iommu=off"].contains(it)) {
        Some(off) if machine.text(GRUB).contains(off) => finding(&format!("Linux was booted with {off}"))
            .fixed_by([format!("sed -i 's/\\b{off}//g' /{GRUB}")])
            .fixed_by_booting_with(machine, arguments),
        Some(off) => finding(&format!("it is turned off (reboot without `{off}` on the kernel's command line)")),
        None if is_intel => finding("Linux has not turned it on").fixed_by_booting_with(machine, arguments),
        None => finding("the firmware shows none (turn on VT-d or AMD-Vi in its setup, or give the VM a virtual one)"),
    }
}

/// VFIO takes a whole group or none of it.
fn shared_group(machine: &Machine, slot: &str, ours: &[&str]) -> Option<Finding> {
    let mut others = machine.iommu_group(slot);
    others
        .retain(|other| !ours.contains(&&**other) && machine.driver(other).is_some_and(|it| !HARMLESS.contains(&&*it)));
    if others.is_empty() {
        return None;
    }
    let detail = format!("{slot} is in one group with {}, which Linux drives", others.join(", "));
    Some(if others.iter().all(|other| machine.is_nic(other) && in_use(machine, other).is_none()) {
        Finding::new("iommu", Status::Fail, detail).fixed_by(others.iter().map(|other| bind(other)))
    } else {
        Finding::new("iommu", Status::Fail, format!("{detail} and may need (move the card to another slot)"))
    })
}

pub fn driver(machine: &Machine, device: &Device) -> Finding {
    let name = slot(device).unwrap_or(device.as_str());
    let finding = |status, detail: &str| Finding::new("driver", status, format!("{name} {detail}"));
    match (device, machine.driver(name)) {
        (Device::Vdev(_), _) => finding(Status::Ok, "is one of DPDK's virtual devices"),
        (Device::Interface(_), _) if machine.has(&format!("sys/class/net/{name}")) => {
            finding(Status::Ok, "goes through af_packet; a PCI address as the device is faster")
        }
        (Device::Interface(_), _) => finding(Status::Fail, &missing(machine)),
        _ if !machine.has_device(name) => finding(Status::Fail, &missing(machine)),
        _ if !machine.is_nic(name) => finding(Status::Fail, "is not a NIC (`lspci -D` lists the devices)"),
        (_, Some(driver)) if driver == VFIO => finding(Status::Ok, "is bound to vfio-pci"),
        (_, Some(driver)) if BIFURCATED.contains(&&*driver) => {
            finding(Status::Ok, &format!("is bound to {driver}, through which DPDK works"))
        }
        (_, Some(driver)) if UIO.contains(&&*driver) => {
            finding(Status::Warn, &format!("is bound to {driver}, so the forwarder must be root (vfio-pci is safer)"))
        }
        (_, driver) => {
            let state = format!("is bound to {}, not vfio-pci", driver.as_deref().unwrap_or("no driver"));
            if let Some(interface) = in_use(machine, name) {
                let advice =
                    format!("if this host can do without it, run `ip link set {interface} down`, and check again");
                return finding(Status::Fail, &format!("{state}, and {interface} is up ({advice})"));
            }
            if machine.iommu_group(name).is_empty() {
                return finding(Status::Fail, &format!("{state} (turn the IOMMU on first)"));
            }
            let has_tool = ["usr/sbin/driverctl", "sbin/driverctl"].iter().any(|path| machine.has(path));
            let install = (!has_tool).then(|| "apt-get install driverctl".into());
            finding(Status::Fail, &state).fixed_by(install).fixed_by([bind(name)])
        }
    }
}

fn in_use(machine: &Machine, slot: &str) -> Option<String> {
    machine.interfaces(slot).into_iter().find(|interface| machine.is_up(interface))
}

fn bind(slot: &str) -> String {
    format!("driverctl set-override {slot} {VFIO}")
}

fn missing(machine: &Machine) -> String {
    let describe =
        |slot: String| [slot.clone()].into_iter().chain(machine.interfaces(&slot)).collect::<Vec<_>>().join(" = ");
    let nics: Vec<_> = machine.nics().into_iter().map(describe).collect();
    if nics.is_empty() {
        return "does not exist (`ip link` lists the interfaces)".into();
    }
    format!("does not exist (the NICs are {})", nics.join(", "))
}
