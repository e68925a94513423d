//! `proxfold generate`.

use std::path::PathBuf;

use serde_json::json;

use super::Context;
use crate::scenario::Split;
use crate::{Result, io};

/// Write samples of a config's scenario to a file
#[derive(clap::Args)]
#[command(after_help = "Example:\n  proxfold generate reference --samples 1000 --out datasets/reference.npz")]
pub(super) struct Arguments {
    /// A TOML or JSON file, or a name from `proxfold configs`
    config: PathBuf,
    /// Where to write S, Y and X: .npz, .mat, .safetensors or .csv
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// How many samples [default: evaluate.samples]
    #[arg(long, value_name = "T")]
    samples: Option<usize>,
    /// Replaces the config's seed, from which random pilots are drawn too
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Which of the scenario's three disjoint streams
    #[arg(long, value_enum, default_value = "test")]
    split: Split,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let mut config = context.config(&self.config)?;
        if let Some(seed) = self.seed {
            config = config.set("seed", seed);
        }
        io::check_array_output(&self.out)?;
        let arrays = context.workbench.generate_split(&config, self.split, self.samples)?;
        let named: Vec<_> = arrays.iter().map(|(name, array)| (*name, array)).collect();
        let written: Vec<String> =
            io::write_arrays(&self.out, &named)?.iter().map(|path| path.display().to_string()).collect();

        let listed = named.iter().filter(|(_, array)| !array.shape().is_empty());
        let shapes: Vec<String> =
            listed.clone().map(|(name, array)| format!("{name} {:?}", array.shape())).collect();
        let by_name: serde_json::Map<_, _> =
            listed.map(|(name, array)| ((*name).to_owned(), json!(array.shape()))).collect();
        context.print(
            format_args!("wrote {}: {}", written.join(", "), shapes.join(", ")),
            &json!({ "files": written, "shapes": by_name }),
        )
    }
}
