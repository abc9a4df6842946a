//! `stitch-fwd`.

use std::process::ExitCode;

use clap::Parser;
use stitch_shared::cli;

fn main() -> ExitCode {
    let command = stitch_fwd::cli::Command::parse();
    cli::init_logging();
    cli::exit(command.run())
}
