//! `proxfold track`.

use std::path::{Path, PathBuf};

use serde_json::json;

use super::flags::SnapshotFlags;
use super::{Context, check_distinct};
use crate::error::ensure;
use crate::experiment::Config;
use crate::experiment::track::{Destination, Request};
use crate::model::Model;
use crate::scenario::subspace::SnapshotFiles;
use crate::{Result, io, settings};

/// Follow an array's angular power, covariance and dominant subspace through a stream of snapshots
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  proxfold track subspace/fig7\n  \
    proxfold track y.npy --antennas 64 --selected antennas.npy --noise-var 0.1 --window 100 --every 10\n  \
    proxfold track snapshots.mat --antennas 8x8 --one-based --whole --out estimate.mat")]
pub(super) struct Arguments {
    /// A config, as a file or a name from `proxfold configs`; or the snapshots Y, as FILE[:NAME]
    source: String,
    /// A folder for the report and an npy file for each quantity, or one .npz, .mat, .h5,
    /// .safetensors or .csv file [default: results/SOURCE]
    #[arg(long, value_name = "DIR|FILE")]
    out: Option<PathBuf>,
    /// Snapshots to track in place of the config's generated ones
    #[arg(long, value_name = "FILE[:NAME]")]
    data: Option<String>,
    /// Replaces the config's methods [default: fbs-nesterov]
    #[arg(long, value_name = "NAME")]
    method: Option<String>,
    /// A file from `proxfold train`
    #[arg(long, conflicts_with = "method")]
    model: Option<PathBuf>,
    /// Snapshots in the sliding window [default: the file's or the scenario's, or 100]
    #[arg(long, value_name = "T")]
    window: Option<usize>,
    /// Snapshots between estimates [default: the window]
    #[arg(long, value_name = "K")]
    every: Option<usize>,
    /// Warm-started iterations for each snapshot [default: 1]
    #[arg(long, value_name = "K", conflicts_with_all = ["restart", "whole"])]
    iterations: Option<usize>,
    /// Solve each reported window from zero, with all of the method's iterations
    #[arg(long)]
    restart: bool,
    /// Take all snapshots as one window
    #[arg(long, conflicts_with_all = ["window", "every"])]
    whole: bool,
    /// Take the strongest directions as the subspace, without covariance or eigendecomposition
    #[arg(long)]
    simplified: bool,
    /// The dimension of the subspace to write [default: a quarter of the antennas]
    #[arg(long, value_name = "Q")]
    rank: Option<usize>,
    /// A linear array, as 64, or a rectangular one, as 8x8
    #[arg(long, value_name = "M", value_parser = antennas)]
    antennas: Option<Antennas>,
    /// The distance between antennas, in wavelengths [default: 0.5]
    #[arg(long, value_name = "D")]
    spacing: Option<f64>,
    #[command(flatten)]
    files: SnapshotFlags,
}

#[derive(Clone)]
struct Antennas(serde_json::Value);

fn antennas(text: &str) -> Result<Antennas, &'static str> {
    let counts = text.split(['x', 'X', '×', ',']).map(|count| count.trim().parse());
    match counts.collect::<Result<Vec<usize>, _>>().as_deref() {
        Ok([count]) => Ok(Antennas(json!(count))),
        Ok([across, up]) => Ok(Antennas(json!([across, up]))),
        _ => Err("write a count, as in 64, or two, as in 8x8"),
    }
}

impl Arguments {
    /// The config, and the file of snapshots if there is one.
    fn inputs(&self, context: &Context) -> Result<(Config, Option<&str>)> {
        let (path, _) = io::split_spec(&self.source);
        let is_config = match path.extension() {
            Some(extension) => ["toml", "json"].iter().any(|known| extension.eq_ignore_ascii_case(known)),
            None => !path.exists() || path.is_dir(),
        };
        if is_config || self.data.is_some() {
            return Ok((context.config(Path::new(&self.source))?, self.data.as_deref()));
        }
        let config = Config {
            name: path.file_stem().unwrap_or_default().to_string_lossy().into_owned(),
            ..Config::from_tree("", json!({}))
        };
        Ok((config.assign(&context.options.set)?, Some(&self.source)))
    }

    fn apply_flags(&self, config: Config) -> Config {
        let flags = [
            ("methods", json!(self.method.as_ref().map(|name| [name]))),
            ("track.window", json!(self.window)),
            ("track.every", json!(self.every)),
            ("track.iterations", json!(self.iterations)),
            ("track.rank", json!(self.rank)),
            ("track.restart", json!(self.restart.then_some(true))),
            ("track.whole", json!(self.whole.then_some(true))),
            ("track.simplified", json!(self.simplified.then_some(true))),
            ("scenario.array.antennas", json!(self.antennas.as_ref().map(|given| &given.0))),
            ("scenario.array.spacing", json!(self.spacing)),
        ];
        let given = flags.into_iter().filter(|(_, value)| !value.is_null());
        given.fold(config, |config, (key, value)| config.set(key, value))
    }

    pub fn run(self, context: &Context) -> Result<()> {
        let (config, data) = self.inputs(context)?;
        let files = SnapshotFiles::from(self.files.clone());
        ensure!(
            data.is_some() || files == SnapshotFiles::default(),
            "{}: this is a config, and the options for a file need one; add --data FILE",
            self.source
        );
        ensure!(self.spacing.is_none_or(f64::is_finite), "--spacing must be a finite number");
        let config = self.apply_flags(config);
        let out = self.out.clone().unwrap_or_else(|| super::default_folder(&config));
        let specs = [data, files.selected.as_deref(), files.sketch.as_deref()];
        let inputs = specs.into_iter().flatten().map(|spec| io::split_spec(spec).0);
        let inputs: Vec<PathBuf> = inputs.chain(self.model.clone()).collect();
        let destination = Destination::new(out)?;
        for output in destination.files() {
            check_distinct(&output, inputs.iter().map(PathBuf::as_path))?;
        }
        let model = self.model.as_ref().map(Model::load).transpose()?;
        let request = Request {
            data: data.map(|spec| (spec, &files)),
            snapshots: None,
            model: model.as_ref(),
            destination: &destination,
        };
        let tracked = context.workbench.track(&config, &request)?;
        let written = destination.folder().map_or(Ok(()), |folder| tracked.write(folder));
        context.print(&tracked, &settings::tree(&tracked))?;
        written?;
        destination.folder().iter().for_each(|_| context.check_glyphs(&settings::tree(&tracked)));
        context.note(match destination.folder() {
            Some(folder) => format!("report: {}", folder.join("report.html").display()),
            None => format!("wrote {}", tracked.files.join(", ")),
        });
        Ok(())
    }
}
