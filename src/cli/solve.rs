//! `proxfold solve`.

use std::path::PathBuf;
use std::time::Instant;

use serde_json::json;

use super::{Context, check_distinct, data_paths};
use crate::error::ensure;
use crate::experiment::{Config, Source};
use crate::io::{self, Array, DataFiles};
use crate::model::Model;
use crate::{Result, report};

/// Recover X from the measurements in a file
#[derive(clap::Args)]
#[command(
    after_help = "Here --set takes the method's own keys.\n\nExamples:\n  proxfold solve received.mat --out estimate.mat\n  \
                        proxfold solve received.npz --model alpgm-mm.safetensors --out estimate.npz\n  \
                        proxfold solve y.csv --matrix pilots.mat:Phi --method fista-gs --set lambda=0.05 --out x.csv"
)]
pub(super) struct Arguments {
    /// Arrays Y and, unless the model holds it, S
    file: Option<PathBuf>,
    /// A file from `proxfold train`
    #[arg(long, conflicts_with = "method")]
    model: Option<PathBuf>,
    /// A solver from `proxfold methods`, run with its default constants
    #[arg(long, value_name = "NAME", default_value = "vamp")]
    method: String,
    /// Where to write X_hat and active: .npz, .mat, .safetensors or .csv
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Iterations of the solver
    #[arg(long, value_name = "K", conflicts_with = "model")]
    iterations: Option<usize>,
    /// Finish with an MMSE step on the detected support
    #[arg(long)]
    refit: bool,
    /// The file is in other units than the model's training data: match their power
    #[arg(long, requires = "model")]
    rescale: bool,
    #[command(flatten)]
    files: DataFiles,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let files = DataFiles { file: self.file, ..self.files };
        ensure!(
            !files.is_empty(),
            "there is nothing to solve; name a file, or pass --matrix and --measurements"
        );
        io::check_array_output(&self.out)?;
        check_distinct(&self.out, data_paths(&files).iter().chain(&self.model).map(PathBuf::as_path))?;
        let model = self.model.map(Model::load).transpose()?;
        let (source, name) = match &model {
            Some(model) => (Source::Model { model, rescale: self.rescale }, model.method()),
            None => (Source::Method(&self.method), self.method.as_str()),
        };
        // The spelling of a config, method.NAME.key, works too.
        let prefix = format!("method.{name}.");
        let keys: Vec<String> = context
            .options
            .set
            .iter()
            .map(|key| key.strip_prefix(&prefix).unwrap_or(key).to_owned())
            .collect();
        let mut options = Config::from_tree("solve", json!({})).assign(&keys)?;
        if let Some(iterations) = self.iterations {
            options = options.set("iterations", iterations);
        }
        if self.refit {
            options = options.set("refit", true);
        }

        let start = Instant::now();
        let solved = context.workbench.solve_with(&source, &files, &options.tree)?;
        let seconds = start.elapsed().as_secs_f64();
        let version = Array::scalar(io::FORMAT_VERSION.into());
        let mut arrays = vec![("X_hat", &solved.estimate), ("active", &solved.active)];
        arrays.extend(solved.probability.as_ref().map(|probability| ("probability", probability)));
        arrays.extend(solved.symbols.as_ref().map(|symbols| ("symbols", symbols)));
        // The mark promises proxfold's own axis order.
        arrays.extend((solved.layout == "TLM").then_some((io::FORMAT_NAME, &version)));
        let written: Vec<String> =
            io::write_arrays(&self.out, &arrays)?.iter().map(|path| path.display().to_string()).collect();

        let samples = solved.active.shape()[0];
        let detected =
            (0..solved.active.len()).map(|at| solved.active.get(at).re).sum::<f64>() / samples as f64;
        let activity = if solved.symbols.is_some() {
            String::new()
        } else {
            format!(", {detected:.1} active devices on average")
        };
        let plural = if samples == 1 { "" } else { "s" };
        context.print(
            format_args!(
                "{name}: {samples} sample{plural} in {}{activity}; wrote {}",
                report::duration(seconds),
                written.join(", ")
            ),
            &json!({
                "method": name, "samples": samples, "iterations": solved.iterations,
                "mean_active": detected, "seconds": seconds, "files": written,
            }),
        )
    }
}
