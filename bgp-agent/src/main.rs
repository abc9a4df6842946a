//! `stitch-bgp`, Stitch's BGP agent.

#![forbid(unsafe_code)]

fn main() -> std::process::ExitCode {
    stitch_bgp::cli::main()
}
