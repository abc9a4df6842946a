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
    pub fn run(self, mut program: clap::Command) -> anyhow::Result<()> {
        let name = program.get_name().to_owned();
        match self {
            Self::Completions { shell } => {
                // Given standard output, it would panic on a closed pipe.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut program, name, &mut script);
                Ok(io::stdout().write_all(&script)?)
            }
            Self::Manual { directory } => fs::create_dir_all(&directory)
                .and_then(|()| clap_mangen::generate_to(program, &directory))
                .with_context(|| format!("cannot write to {}", directory.display())),
        }
    }
}
