//! `proxfold completions`.

use clap::CommandFactory;
use clap_complete::Shell;

use crate::Result;

/// Print a completion script for a shell
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  proxfold completions bash > ~/.local/share/bash-completion/completions/proxfold"
)]
pub(super) struct Arguments {
    shell: Shell,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut super::Cli::command(), "proxfold", &mut script);
        super::print(String::from_utf8_lossy(&script))
    }
}
