//! Starts DPDK's Environment Abstraction Layer, in a way that needs no privilege and shares no file with other
//! instances.

use std::ffi::{CStr, c_char};
use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{FallocateFlags, MemfdFlags, fallocate, memfd_create};
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use tracing::{info, warn};

use super::{Error, c_string, sys};

const MEBIBYTE: usize = 1 << 20;

/// What EAL is started with.
#[derive(Debug, Default)]
pub struct EalOptions<'a> {
    /// The octets that the pools will need.
    pub memory: usize,
    /// The PCI devices to probe, and no others.
    pub pci: Vec<&'a str>,
    /// The user's arguments. Where they settle something, ours for it are left out.
    pub extra: &'a [String],
}

/// Proof that EAL has started.
#[derive(Clone, Copy, Debug)]
pub struct Eal {
    hugepages: bool,
}

impl Eal {
    /// The octets that EAL's and the drivers' own tables take, beside the pools.
    pub const OVERHEAD: usize = 32 * MEBIBYTE;

    /// Starts EAL. It leaves the calling thread on the CPUs that it had.
    pub fn start(options: &EalOptions<'_>) -> Result<Self, Error> {
        static STARTED: AtomicBool = AtomicBool::new(false);
        if STARTED.swap(true, Ordering::AcqRel) {
            return Err(Error::new("start EAL", "it starts only once in a process"));
        }
        let memory = options.memory + Self::OVERHEAD;
        let hugepages = !options.has(&["--no-huge"]) && has_hugepages(memory);
        let arguments = options.arguments(hugepages, memory, sched_getcpu());
        tracing::debug!("EAL arguments: {}", arguments.join(" "));

        super::log::divert();
        // EAL keeps pointers into its arguments, so they are never freed.
        let argv: Result<Vec<*mut c_char>, _> = arguments.iter().map(|text| Ok(c_string(text)?.into_raw())).collect();
        let argv = argv?.into_iter().chain([std::ptr::null_mut()]).collect::<Vec<_>>().leak();
        let affinity = sched_getaffinity(None).ok();
        // SAFETY: this is the only call, and `argv` holds that many C strings.
        if unsafe { sys::rte_eal_init(arguments.len() as i32, argv.as_mut_ptr()) } < 0 {
            return Err(Error::last(format!("start EAL with `{}`", arguments[1..].join(" "))));
        }
        affinity.iter().for_each(|cpus| _ = sched_setaffinity(None, cpus));

        // SAFETY: the text is static.
        let version = unsafe { CStr::from_ptr(sys::rte_version()) }.to_string_lossy();
        let pages = memory.div_ceil(2 * MEBIBYTE);
        match (hugepages, options.pci.is_empty()) {
            (true, _) => info!("{version} uses hugepages"),
            (false, true) => info!("{version} runs without hugepages ({pages} free ones of 2 MiB would do)"),
            (false, false) => warn!("{version} runs a NIC without hugepages (reserve {pages}: sysctl vm.nr_hugepages)"),
        }
        Ok(Self { hugepages })
    }

    /// Whether packets live in hugepages.
    pub fn has_hugepages(self) -> bool {
        self.hugepages
    }

    /// Pins the calling thread to `cpu` and makes it an lcore, which has its own cache in each pool.
    pub fn adopt_thread(self, cpu: usize) -> Result<(), Error> {
        let mut only = CpuSet::new();
        only.set(cpu);
        sched_setaffinity(None, &only)
            .map_err(|error| Error::new(format!("pin a worker to CPU {cpu}"), error.to_string()))?;
        // SAFETY: EAL has started.
        if unsafe { sys::rte_thread_register() } < 0 { Err(Error::last("register a worker")) } else { Ok(()) }
    }
}

impl EalOptions<'_> {
    fn has(&self, options: &[&str]) -> bool {
        self.extra.iter().any(|argument| options.iter().any(|option| argument.starts_with(option)))
    }

    fn arguments(&self, hugepages: bool, memory: usize, cpu: usize) -> Vec<String> {
        let mut arguments = vec!["stitch-fwd".to_string()];
        let mut unless = |theirs: &[&str], ours: &[&str]| {
            if !self.has(theirs) {
                arguments.extend(ours.iter().map(|argument| argument.to_string()));
            }
        };
        // Workers are threads of our own, so EAL has only its main lcore.
        unless(&["-l", "-c", "--lcores"], &["--lcores", &format!("0@{cpu}")]);
        unless(&["--log-level"], &["--log-level", "*:warning"]);
        unless(&["--telemetry", "--no-telemetry"], &["--no-telemetry"]);
        let private = ["--in-memory", "--no-shconf", "--file-prefix"];
        if hugepages {
            unless(&[&private[..], &["--huge-", "--legacy-mem"]].concat(), &["--in-memory"]);
        } else {
            unless(&private, &["--no-shconf"]);
            unless(&["--no-huge"], &["--no-huge"]);
            // Twice the need, for the gaps that page boundaries leave. What is not used is never touched.
            unless(&["-m", "--socket-mem"], &["-m", &(2 * memory).div_ceil(MEBIBYTE).to_string()]);
        }
        if self.pci.is_empty() {
            unless(&["-a", "--allow", "--no-pci"], &["--no-pci"]);
            unless(&["--iova-mode"], &["--iova-mode=va"]);
        }
        self.pci.iter().for_each(|address| unless(&[], &["-a", address]));
        arguments.extend_from_slice(self.extra);
        arguments
    }
}

/// Whether that many octets of hugepages are free, and this process may have them.
fn has_hugepages(octets: usize) -> bool {
    let sizes = [(2 * MEBIBYTE, MemfdFlags::HUGE_2MB), (1024 * MEBIBYTE, MemfdFlags::HUGE_1GB)];
    sizes.into_iter().any(|(size, flag)| {
        let free = fs::read_to_string(format!("/sys/kernel/mm/hugepages/hugepages-{}kB/free_hugepages", size / 1024));
        let free: usize = free.ok().and_then(|free| free.trim().parse().ok()).unwrap_or(0);
        let take_one =
            || fallocate(memfd_create("probe", MemfdFlags::HUGETLB | flag)?, FallocateFlags::empty(), 0, size as u64);
        free.saturating_mul(size) >= octets && take_one().is_ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_hugepages_nothing_is_shared_or_probed() {
        let arguments = EalOptions::default().arguments(false, 50 * MEBIBYTE, 3).join(" ");
        let expected =
            "--lcores 0@3 --log-level *:warning --no-telemetry --no-shconf --no-huge -m 100 --no-pci --iova-mode=va";
        assert_eq!(arguments, format!("stitch-fwd {expected}"));
    }

    #[test]
    fn the_users_arguments_replace_ours() {
        let extra = ["-l", "2", "--log-level=debug", "--file-prefix=gw"].map(String::from);
        let arguments =
            EalOptions { memory: 0, pci: vec!["0000:3b:00.0"], extra: &extra }.arguments(true, 0, 0).join(" ");
        assert_eq!(arguments, "stitch-fwd --no-telemetry -a 0000:3b:00.0 -l 2 --log-level=debug --file-prefix=gw");
    }
}
