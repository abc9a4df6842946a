//! Divides the CPUs between the workers and everything else.

use anyhow::{Context, ensure};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// Returns the workers' CPUs, and moves the calling thread, and so all that it starts, off them if any CPU is left.
pub fn divide(configured: &[usize]) -> anyhow::Result<Vec<usize>> {
    let allowed = sched_getaffinity(None).context("cannot read this process's CPUs")?;
    let last = (0..CpuSet::MAX_CPU).rfind(|&cpu| allowed.is_set(cpu));
    let workers = if configured.is_empty() { last.into_iter().collect() } else { configured.to_vec() };

    let mut rest = allowed;
    for &cpu in &workers {
        // An isolated CPU is not among those allowed, yet can be asked for. Only trying tells.
        let exists = cpu < CpuSet::MAX_CPU && {
            let mut only = CpuSet::new();
            only.set(cpu);
            sched_setaffinity(None, &only).is_ok()
        };
        ensure!(exists, "[forwarder] workers: this process cannot run on CPU {cpu} (`lscpu` lists the CPUs)");
        rest.unset(cpu);
    }
    sched_setaffinity(None, if rest.count() > 0 { &rest } else { &allowed })
        .context("cannot set this process's CPUs")?;
    Ok(workers)
}
