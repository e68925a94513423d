//! `proxfold compare`.

use std::path::PathBuf;

use super::Context;
use crate::Result;

/// Train what is missing, and score every method of a config on the same samples
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  proxfold compare reference --set scenario.pilots=gaussian --out results/gaussian"
)]
pub(super) struct Arguments {
    /// A TOML or JSON file, or a name from `proxfold configs`
    config: PathBuf,
    /// The folder for models and the report [default: results/CONFIG]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Check the config, and run nothing
    #[arg(long)]
    check: bool,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let config = context.config(&self.config)?;
        if self.check {
            let resolved = context.workbench.check(&config)?;
            return context
                .print("the config is in order; --json shows it with every default filled in", &resolved);
        }
        if config.tree.get("sweep").is_some() {
            context.note(
                "this config has a [sweep], which `proxfold sweep` runs; comparing at its base setting",
            );
        }
        let folder = self.out.unwrap_or_else(|| super::default_folder(&config));
        context.finish(&context.workbench.compare(&config, &folder)?, Some(&folder))
    }
}
