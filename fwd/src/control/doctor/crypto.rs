//! Which code does the cryptography on this CPU. Any CPU works, so a slow path is only a warning.

use super::{Finding, Patient, Status};
use crate::{esp, mac};

#[derive(Clone, Copy)]
pub struct Crypto {
    pub fast_mac: bool,
    pub fast_gcm: bool,
}

impl Crypto {
    /// What the datapath itself picks.
    pub fn in_use() -> Self {
        Self { fast_mac: mac::kernel::is_available(), fast_gcm: esp::has_fast_gcm() }
    }

    pub fn findings(self, patient: &Patient) -> [Finding; 2] {
        let finding = |status, detail: &str| Finding::new("crypto", status, detail);
        let is_virtual = patient.machine.text("proc/cpuinfo").split_whitespace().any(|flag| flag == "hypervisor");
        let remedy =
            |on_metal| if is_virtual { "give the VM its host's CPU model, as with QEMU's -cpu host" } else { on_metal };
        let mac = if self.fast_mac {
            finding(Status::Ok, "HMAC-SHA-256 uses the SHA extensions")
        } else {
            let remedy = remedy("AMD's CPUs have them since Zen, and Xeons since Ice Lake");
            finding(Status::Warn, &format!("HMAC-SHA-256 uses portable code, for lack of SHA extensions ({remedy})"))
        };
        let gcm = if self.fast_gcm {
            let long = if esp::has_long_gcm() { ", and ring with VAES for long packets" } else { "" };
            finding(Status::Ok, &format!("AES-GCM uses intel-ipsec-mb with AES-NI{long}"))
        } else {
            let is_idle = patient.config.is_some_and(|(config, _)| config.site.is_none());
            let remedy =
                if is_idle { "this gateway does not decrypt" } else { remedy("turn it on in the firmware's setup") };
            let status = if is_idle { Status::Ok } else { Status::Warn };
            finding(status, &format!("AES-GCM uses AWS-LC's portable code, for lack of AES-NI ({remedy})"))
        };
        [mac, gcm]
    }
}
