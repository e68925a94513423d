//! `proxfold export`.

use std::path::PathBuf;

use serde_json::json;

use super::{Context, check_distinct};
use crate::Result;
use crate::model::Model;

/// Write a model's weights for NumPy, MATLAB or ONNX
#[derive(clap::Args)]
#[command(after_help = "Example:\n  proxfold export alpgm-mm.safetensors --out alpgm-mm.mat")]
pub(super) struct Arguments {
    /// A file from `proxfold train`
    model: PathBuf,
    /// The file to write: .npz, .mat, .json, .safetensors or .onnx
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        check_distinct(&self.out, [self.model.as_path()])?;
        let written = context.workbench.export(&Model::load(&self.model)?, &self.out)?;
        let written: Vec<String> = written.iter().map(|path| path.display().to_string()).collect();
        context.print(format_args!("wrote {}", written.join(", ")), &json!({ "files": written }))
    }
}
