//! `proxfold solve`.

use std::path::PathBuf;
use std::time::Instant;

use serde_json::json;

use super::{Context, check_distinct, data_paths};
use crate::error::ensure;
use crate::experiment::{Config, FitReport, NoiseSource, Using, Written};
use crate::io::{self, DataFiles};
use crate::method::DEFAULT_SOLVER;
use crate::model::Model;
use crate::{Result, report};

/// Recover X from the measurements in a file
#[derive(clap::Args)]
#[command(
    after_help = "Here --set takes the method's own keys.\n\nExamples:\n  proxfold solve received.mat --out estimate.mat --plot fit.png\n  \
                        proxfold solve spectra.npz --set nonnegative=true --out abundances.npz\n  \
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
    #[arg(long, value_name = "NAME", default_value = DEFAULT_SOLVER)]
    method: String,
    /// Where to write X_hat, active and the fit: .npz, .mat, .safetensors or .csv
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Draw the recovered row powers and the fit: .png or .svg
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Iterations of the solver [default: convex solvers run to convergence]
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
        self.plot.as_deref().map(report::check_plot_output).transpose()?;
        let model = self.model.map(Model::load).transpose()?;
        let name = model.as_ref().map_or(self.method.as_str(), Model::method);
        let using = model.as_ref().map_or_else(|| Using::method(name), Using::model).rescaled(self.rescale);
        // The spelling of a config, method.NAME.key, works too; so does that of the VAMP inside `auto`.
        let prefixes =
            [name, if name == DEFAULT_SOLVER { "vamp" } else { name }].map(|name| format!("method.{name}."));
        let bare = |key: &String| {
            prefixes.iter().find_map(|prefix| key.strip_prefix(prefix)).unwrap_or(key).to_owned()
        };
        let keys: Vec<String> = context.options.set.iter().map(bare).collect();
        let weights =
            keys.iter().filter_map(|key| key.strip_prefix("row_weights=")).map(|spec| io::split_spec(spec).0);
        check_distinct(&self.out, weights.collect::<Vec<_>>().iter().map(PathBuf::as_path))?;
        let mut options = Config::from_tree("solve", json!({})).assign(&keys)?;
        if let Some(iterations) = self.iterations {
            options = options.set("iterations", iterations);
        }
        if self.refit {
            options = options.set("refit", true);
        }

        let keys = options.tree.as_object().into_iter().flatten();
        let using = keys.fold(using, |using, (key, value)| using.set(key, value));

        let start = Instant::now();
        let mut written = context.workbench.solve_to_file(&files, &using, &self.out)?;
        let seconds = start.elapsed().as_secs_f64();
        if let Some(path) = self.plot {
            written.solved.plot(&path)?;
            written.files.push(path);
        }
        summarise(&written, name, seconds, context)
    }
}

fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
}

fn summarise(
    Written { solved, active: detected, files }: &Written,
    name: &str,
    seconds: f64,
    context: &Context,
) -> Result<()> {
    let written: Vec<String> = files.iter().map(|path| path.display().to_string()).collect();
    let fit @ FitReport { residual, noise_var, noise_source, converged, .. } = &solved.fit;
    let samples = residual.len();
    let activity = if solved.symbols.is_some() {
        String::new()
    } else {
        format!(", {detected:.1} active devices on average")
    };
    let (typical, worst) = (median(residual), residual.iter().copied().fold(0.0, f64::max));
    let converged = converged.iter().filter(|&&converged| converged).count();
    let source = match noise_source {
        NoiseSource::Given => "as given",
        NoiseSource::Found => "as found",
        NoiseSource::Residual => "from the residual",
    };
    let (plural, spread, middle, settled) = match samples {
        1 => ("", String::new(), "", if converged == 1 { "yes" } else { "no" }.to_owned()),
        _ => {
            ("s", format!(" (median), {worst:.3e} (worst)"), " (median)", format!("{converged} of {samples}"))
        }
    };
    let mut text = format!(
        "{name}: {samples} sample{plural} in {}{activity}; wrote {}\n  relative residual  {typical:.3e}{spread}\n  \
         noise variance     {:.3e}{middle}, {source}\n  converged          {settled}",
        report::duration(seconds),
        written.join(", "),
        median(noise_var),
    );
    text.extend(fit.nmse_db().map(|nmse| format!("\n  NMSE               {nmse:.2} dB")));
    context.print(
        text,
        &json!({
            "method": name, "samples": samples, "iterations": solved.iterations,
            "mean_active": detected, "seconds": seconds, "files": written,
            "residual": typical, "worst_residual": worst, "noise_var": median(noise_var), "noise_source": noise_source,
            "converged": converged, "nmse_db": fit.nmse_db(), "warnings": solved.warnings,
        }),
    )
}
