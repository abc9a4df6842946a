//! Builds `stitch-fwd`'s bindings to the installed DPDK and intel-ipsec-mb, and the C shim over DPDK's inline functions.

use std::path::PathBuf;
use std::process::{Command, exit};

const HEADER: &str = "src/dpdk/shim.h";
const SHIM: &str = "src/dpdk/shim.c";

const FUNCTIONS: &str = "stitch_.*|rte_(eal_(init|cleanup)|dev_(probe|remove)|strerror|version|thread_(un)?register\
    |ring_(create|free)|mempool_(avail_count|free)|eth_(from_rings|(rx|tx)_queue_setup|macaddr_get|stats_get\
    |link_get_nowait|promiscuous_(en|dis)able|allmulticast_enable|dev_(get_port_by_name|info_get|socket_id|configure\
    |adjust_nb_rx_tx_desc|default_mac_addr_set|start|stop|close)))";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed={HEADER}");
    println!("cargo::rerun-if-changed={SHIM}");

    // The `pkg-config` crate drops `-march`, which DPDK's headers need.
    let flags = Command::new("pkg-config").args(["--cflags", "libdpdk"]).output();
    let found = pkg_config::Config::new().atleast_version("22.11").cargo_metadata(false).probe("libdpdk");
    let (Ok(flags), Ok(dpdk)) = (flags, found) else {
        eprintln!("DPDK 22.11 or later was not found. On Debian: apt-get install libdpdk-dev libclang-dev pkgconf");
        exit(1);
    };
    let flags = String::from_utf8(flags.stdout)?;

    let mut shim = cc::Build::new();
    flags
        .split_whitespace()
        .fold(&mut shim, |shim, flag| shim.flag(flag))
        .file(SHIM)
        .opt_level(3)
        .try_compile("shim")?;

    for path in &dpdk.link_paths {
        println!("cargo::rustc-link-search=native={}", path.display());
    }
    // EAL loads the other drivers. `replay` makes its devices with a call into the ring driver.
    for library in ["rte_eal", "rte_ethdev", "rte_mbuf", "rte_mempool", "rte_ring", "rte_net_ring"] {
        println!("cargo::rustc-link-lib={library}");
    }

    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    bindgen::builder()
        .header(HEADER)
        .clang_args(flags.split_whitespace())
        .allowlist_function(FUNCTIONS)
        .allowlist_var("STITCH_.*")
        .opaque_type("rte_(mbuf|mempool|ring|device)")
        .derive_default(true)
        .generate_comments(false)
        .prepend_enum_name(false)
        .generate()?
        .write_to_file(out.join("dpdk.rs"))?;

    println!("cargo::rustc-link-lib=IPSec_MB");
    bindgen::builder()
        .header_contents("ipsec_mb.h", "#include <intel-ipsec-mb.h>")
        // Without it, the header leaves out the alignment that the library counts on.
        .clang_arg("-DLINUX")
        .allowlist_function("alloc_mb_mgr|init_mb_mgr_auto|imb_get_version|imb_clear_mem")
        .opaque_type("IMB_JOB")
        .derive_default(true)
        .generate_comments(false)
        .generate()
        .map_err(|error| format!("{error}. On Debian: apt-get install libipsec-mb-dev"))?
        .write_to_file(out.join("ipsec_mb.rs"))?;
    Ok(())
}
