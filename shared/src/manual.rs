//! Manual pages and shell completions. Both are made from a program's clap definitions, and so cannot fall behind.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Context;
use clap_complete::Shell;

#[derive(Debug, clap::Subcommand)]
#[allow(missing_docs)]
pub enum Manual {
    /// Prints the completions for a shell
    Completions {
        /// The shell
        shell: Shell,
    },
    /// Writes a manual page for the program, and one for each command
    Manual {
        /// Where to put them
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
}

impl Manual {
    /// Describes `program`.
    pub fn run(self, program: clap::Command) -> anyhow::Result<()> {
        match self {
            Self::Completions { shell } => Ok(io::stdout().write_all(completions(shell, program).as_bytes())?),
            Self::Manual { directory } => fs::create_dir_all(&directory)
                .and_then(|()| clap_mangen::generate_to(program, &directory))
                .with_context(|| format!("cannot write to {}", directory.display())),
        }
    }
}

fn completions(shell: Shell, mut program: clap::Command) -> String {
    let name = program.get_name().to_owned();
    // For bash, clap_complete 4.6 spells a hyphen in the name in two ways, and then completes nothing after a command.
    let alias = if shell == Shell::Bash { name.replace('-', "_") } else { name.clone() };
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut program, &alias, &mut script);
    String::from_utf8_lossy(&script).replace(&format!(" {alias}\n"), &format!(" {name}\n"))
}
