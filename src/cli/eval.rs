//! `proxfold eval`.

use std::path::PathBuf;

use serde_json::json;

use super::Context;
use crate::Result;
use crate::experiment::{Config, Using};
use crate::io::DataFiles;
use crate::model::Model;

/// Score a model on the test samples of its own scenario, or on a file
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  proxfold eval alpgm-mm.safetensors --set scenario.snr_db=20\n  \
                        proxfold eval alpgm-mm.safetensors --data test.npz")]
pub(super) struct Arguments {
    /// A file from `proxfold train`
    model: PathBuf,
    /// Arrays Y and X to score on
    #[arg(long, value_name = "FILE")]
    data: Option<PathBuf>,
    /// The file is in other units than the training data: match their power
    #[arg(long)]
    rescale: bool,
    /// Write a report, with the score after each layer, to this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    files: DataFiles,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let model = Model::load(&self.model)?;
        let files = DataFiles { file: self.data, ..self.files };
        let config = if files.is_empty() { model.config() } else { Config::from_tree("eval", json!({})) };
        let config =
            config.set("title", self.model.to_string_lossy()).set("evaluate.by_layer", self.out.is_some());
        let config = config.assign(&context.options.set)?;
        let results = if files.is_empty() {
            context.workbench.evaluate(&model, &config)?
        } else {
            context.workbench.evaluate_files(&Using::model(&model).rescaled(self.rescale), &files, &config)?
        };
        context.finish(&results, self.out.as_deref())
    }
}
