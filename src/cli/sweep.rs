//! `proxfold sweep`.

use std::path::PathBuf;

use super::Context;
use crate::Result;
use crate::experiment::Shard;

/// Compare the methods at every point of a config's axes; a killed sweep continues
#[derive(clap::Args)]
#[command(after_help = "Example:\n  proxfold sweep unfolding/fig8 --out results/snr")]
pub(super) struct Arguments {
    /// A TOML or JSON file, or a name from `proxfold configs`
    config: PathBuf,
    /// The folder for finished points, models and the report [default: results/CONFIG]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Run part I of N, counted from 1, for `proxfold merge` to join
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,
    /// Check every point, and run none
    #[arg(long)]
    check: bool,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let config = context.config(&self.config)?;
        if self.check {
            let points = context.workbench.check_sweep(&config)?;
            return context.print(
                format_args!("{points} points, all in order"),
                &serde_json::json!({ "points": points }),
            );
        }
        let folder = self.out.unwrap_or_else(|| super::default_folder(&config));
        let results = context.workbench.sweep_shard(&config, &folder, self.shard)?;
        if let Some(shard) = self.shard {
            let path = folder.join(shard.file_name());
            results.write_json(&path)?;
            context.note(format_args!("wrote {}", path.display()));
        }
        context.finish(&results, self.shard.is_none().then_some(&folder))
    }
}
