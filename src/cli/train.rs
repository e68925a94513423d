//! `proxfold train`.

use std::path::{Path, PathBuf};
use std::time::Instant;

use serde_json::json;

use super::{Context, check_distinct, data_paths};
use crate::error::ensure;
use crate::experiment::Config;
use crate::io::{self, DataFiles};
use crate::model::Model;
use crate::train::Checkpoint;
use crate::{Result, report};

/// Train a network, or tune a solver by grid search
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  proxfold train reference --method alpgm-mm --out alpgm-mm.safetensors\n  \
                        proxfold train --data mine.npz --method alpgm --layers 12 --out mine.safetensors"
)]
pub(super) struct Arguments {
    /// A TOML or JSON file, or a name from `proxfold configs`
    config: Option<PathBuf>,
    /// Arrays S, X and Y to train on, in place of the config's scenario
    #[arg(long, value_name = "FILE")]
    data: Option<PathBuf>,
    /// A name from `proxfold methods`, or of a [method.NAME] table
    #[arg(long, value_name = "NAME")]
    method: String,
    /// The model file to write
    #[arg(long, value_name = "MODEL")]
    out: PathBuf,
    /// Layers, or iterations of a solver
    #[arg(long, value_name = "K")]
    layers: Option<usize>,
    /// Continue from the checkpoint, if there is one
    #[arg(long)]
    resume: bool,
    /// Where to keep the state between stages [default: checkpoints/MODEL.checkpoint]
    #[arg(long, value_name = "FILE")]
    checkpoint: Option<PathBuf>,
    #[command(flatten)]
    files: DataFiles,
}

impl Arguments {
    fn config(&self, files: &DataFiles, context: &Context) -> Result<Config> {
        ensure!(
            self.config.is_some() || !files.is_empty(),
            "there is nothing to train on; name a config, such as `reference`, or pass --data FILE"
        );
        let mut config = match &self.config {
            Some(source) => Config::load(source)?,
            None => Config::from_tree("train", json!({})),
        };
        if !files.is_empty() {
            config = config.set("scenario", ()).set("scenario", json!({ "kind": "file", "data": files }));
        }
        if let Some(layers) = self.layers {
            config = config.set(&format!("method.{}.layers", self.method), layers);
        }
        config.assign(&context.options.set)
    }

    pub fn run(self, context: &Context) -> Result<()> {
        let files = DataFiles { file: self.data.clone(), ..self.files.clone() };
        let config = self.config(&files, context)?;
        let stem = self.out.file_stem().unwrap_or_default().to_string_lossy();
        let path = self
            .checkpoint
            .clone()
            .unwrap_or_else(|| Path::new("checkpoints").join(format!("{stem}.checkpoint")));
        ensure!(path != self.out, "--checkpoint and --out name the same file; choose two");
        check_distinct(&self.out, data_paths(&files).iter().chain(&self.config).map(PathBuf::as_path))?;
        io::check_writable(&self.out)?;

        let checkpoint = Checkpoint { path, resume: self.resume };
        let start = Instant::now();
        let model = context.workbench.train_with(&config, &self.method, Some(&checkpoint))?;
        let seconds = start.elapsed().as_secs_f64();
        model.save(&self.out)?;
        checkpoint.discard();
        if let Some(grid) = &model.record.grid {
            let (folder, stem) = (self.out.parent().unwrap_or(Path::new("")), format!("{stem}-grid"));
            io::write_atomic(
                &folder.join(format!("{stem}.csv")),
                report::grid_table(grid).csv()?.as_bytes(),
            )?;
            report::write_figure(folder, &stem, &report::grid_figure(model.method(), grid)?)?;
            context.note(format_args!(
                "the {} points of the search: {}.csv, .svg and .png",
                grid.points.len(),
                folder.join(stem).display()
            ));
        }
        self.summarise(&model, seconds, context)
    }

    fn summarise(&self, model: &Model, seconds: f64, context: &Context) -> Result<()> {
        let record = &model.record;
        let trained = record
            .validations
            .iter()
            .filter(|v| v.layers == model.layers())
            .map(|v| v.nmse_db)
            .reduce(f64::min);
        let tuned = record
            .grid
            .as_ref()
            .and_then(|grid| Some((grid.objective.as_str(), grid.points[grid.chosen].score_db?)));
        let score = trained.map(|db| ("NMSE", db)).or(tuned);
        let validation = score.map_or(String::new(), |(name, db)| format!(", validation {name} {db:.2} dB"));
        let (method, layers, path) = (model.method(), model.layers(), self.out.display());
        context.print(
            format_args!("{method} for {}: {layers} layers in {}{validation}; wrote {path}", model.dimensions(), report::duration(seconds)),
            &json!({
                "method": method, "layers": layers, "seconds": seconds, "validation_db": score.map(|(_, db)| db),
                "rollbacks": record.rollbacks, "model": path.to_string(),
            }),
        )
    }
}
