//! A comparison at every combination of values of some config keys.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::results::{self, FORMAT_VERSION};
use super::shard::Part;
use super::store::Store;
use super::{Config, Point, Results, Shard, Study, SweepAxis, Workbench};
use crate::error::{contain, ensure};
use crate::scenario::ModelUnits;
use crate::{Error, Result, io, settings};

const MOST_POINTS: usize = 100_000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Mode {
    /// Methods are fitted anew at each point.
    #[default]
    Retrain,
    /// Methods are fitted to the config's own scenario; axes over the scenario change the test alone.
    Mismatch,
}

/// The `[sweep]` table.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Settings {
    #[serde(default)]
    mode: Mode,
    pub axis: Vec<SweepAxis>,
}

impl Settings {
    pub fn check(&self) -> Result<()> {
        ensure!(!self.axis.is_empty(), "the sweep has no axis; add a [[sweep.axis]] with `key` and `values`");
        for (index, SweepAxis { key, values, names, log, .. }) in self.axis.iter().enumerate() {
            let top = key.split('.').next().unwrap_or_default();
            ensure!(
                !["sweep", "report", "title", "methods"].contains(&top),
                "the key {key} cannot be an axis"
            );
            ensure!(self.axis[..index].iter().all(|other| other.key != *key), "the axis {key} appears twice");
            ensure!(
                (1..=MOST_POINTS).contains(&values.len()),
                "the axis {key} needs between 1 and {MOST_POINTS} values"
            );
            if let Some(at) = (0..values.len()).find(|&at| values[..at].contains(&values[at])) {
                return Err(Error::input(format!("the axis {key} lists {} twice", values[at])));
            }
            ensure!(
                names.as_ref().is_none_or(|names| names.len() == values.len()),
                "the axis {key} needs as many names as values"
            );
            let positive = |value: &Value| value.as_f64().is_some_and(|number| number > 0.0);
            ensure!(
                !log || values.iter().all(positive),
                "the axis {key} is logarithmic, so its values must be above 0"
            );
        }
        let points: f64 = self.axis.iter().map(|axis| axis.values.len() as f64).product();
        ensure!(points <= MOST_POINTS as f64, "the sweep has {points} points; the limit is {MOST_POINTS}");
        Ok(())
    }

    /// Every point, with the first axis changing fastest.
    pub fn positions(&self) -> Vec<Vec<usize>> {
        let lengths = || self.axis.iter().map(|axis| axis.values.len());
        let position = |mut index: usize| {
            let digit = |length: usize| {
                let digit = index % length;
                index /= length;
                digit
            };
            lengths().map(digit).collect()
        };
        (0..lengths().product()).map(position).collect()
    }

    /// The config at a point, for testing or for training.
    pub fn config_at(&self, config: &Config, position: &[usize], training: bool) -> Config {
        let applies = |key: &str| {
            !(training && self.mode == Mode::Mismatch && key.split('.').next() == Some("scenario"))
        };
        let axes = self.axis.iter().zip(position).filter(|(axis, _)| applies(&axis.key));
        let config = axes.fold(config.clone(), |config, (axis, &at)| config.set(&axis.key, &axis.values[at]));
        Config { source: format!("{}, at {}", config.source, results::place(&self.axis, position)), ..config }
    }
}

/// The study that a point is tested on and, if it differs, the one that it is fitted on.
struct Studies {
    testing: Study,
    training: Option<Study>,
}

impl Studies {
    fn new(workbench: &Workbench, config: &Config, sweep: &Settings, position: &[usize]) -> Result<Self> {
        Self::repeat(workbench, config, sweep, position, 0)
    }

    fn repeat(
        workbench: &Workbench,
        config: &Config,
        sweep: &Settings,
        position: &[usize],
        repeat: usize,
    ) -> Result<Self> {
        let [testing, training] =
            [false, true].map(|training| sweep.config_at(config, position, training).repeat(repeat));
        let training =
            (training.tree != testing.tree).then(|| Study::new(workbench, &training, None)).transpose()?;
        let units = training.as_ref().map(|study| ModelUnits {
            system: study.scenario.system(),
            level: 1.0,
            rescale: false,
        });
        let this = Self { testing: Study::in_units(workbench, &testing, None, units)?, training };
        let matrix = |study: &Study| study.scenario.system().matrix.clone();
        let moved = matrix(this.training()).zip(matrix(&this.testing)).is_some_and(|(a, b)| !a.is_close(&b));
        if let Some(solver) =
            this.testing.solvers.iter().find(|solver| moved && !solver.network.matrices.is_empty())
        {
            return Err(Error::input(format!(
                "{}: {} learns matrices for one S and cannot be tested on another; use mode = \"retrain\"",
                testing.source, solver.name
            )));
        }
        Ok(this)
    }

    fn training(&self) -> &Study {
        self.training.as_ref().unwrap_or(&self.testing)
    }

    /// Identifies all that decides the point's figures.
    fn fingerprint(&self) -> Result<String> {
        let describe = |study: &Study| Ok::<_, Error>(json!([study.resolved()?, study.digest()]));
        let mut version = vec![json!(env!("CARGO_PKG_VERSION")), json!(FORMAT_VERSION)];
        version.extend(self.testing.own_metric_keys().into_iter().map(Value::from));
        Ok(settings::fingerprint(&json!([describe(&self.testing)?, describe(self.training())?, version])))
    }
}

impl Workbench {
    /// Runs a comparison at every point of the config's `[sweep]`. Finished points are kept in
    /// `folder`, so a sweep that was killed continues. A point that fails costs no other; see
    /// [`Results::failures`].
    ///
    /// ```
    /// # let folder = tempfile::tempdir().unwrap();
    /// let config = proxfold::Config::parse(
    ///     r#"methods = ["oracle-mmse"]
    ///        evaluate.samples = 64
    ///        sweep.axis = [{ key = "scenario.snr_db", values = [10, 20] }]"#,
    /// )?;
    /// println!("{}", proxfold::Workbench::new().sweep(&config, &folder)?);
    /// # Ok::<(), proxfold::Error>(())
    /// ```
    pub fn sweep(&self, config: &Config, folder: impl AsRef<Path>) -> Result<Results> {
        self.sweep_shard(config, folder.as_ref(), None)
    }

    /// Checks every point without running any, and returns their number.
    pub fn check_sweep(&self, config: &Config) -> Result<usize> {
        Ok(self.checked_sweep(config)?.1.len())
    }

    /// The `[sweep]` table and the fingerprint of each point.
    fn checked_sweep(&self, config: &Config) -> Result<(Settings, Vec<String>)> {
        let read = || {
            let missing = || Error::input("there is no [sweep] table; add one, or use `compare`");
            let sweep = config.layout()?.sweep.ok_or_else(missing)?;
            sweep.check().map(|()| sweep)
        };
        let sweep = read().map_err(|error| error.context(&config.source))?;
        let positions = sweep.positions();

        let mut fingerprints: Vec<String> = Vec::new();
        for position in &positions {
            let fingerprint = Studies::new(self, config, &sweep, position)?.fingerprint()?;
            if let Some(twin) = fingerprints.iter().position(|known| *known == fingerprint) {
                let [a, b] =
                    [&positions[twin], position].map(|position| results::place(&sweep.axis, position));
                return Err(Error::input(format!(
                    "{}: the points ({a}) and ({b}) are the same experiment, because no listed method uses that key; change the axis",
                    config.source
                )));
            }
            fingerprints.push(fingerprint);
        }
        Ok((sweep, fingerprints))
    }

    /// One part of a sweep, or all of it. [`Results::merge`] joins the parts once each is saved as JSON.
    pub fn sweep_shard(&self, config: &Config, folder: &Path, shard: Option<Shard>) -> Result<Results> {
        let (sweep, fingerprints) = self.checked_sweep(config)?;
        let positions = sweep.positions();
        io::check_writable(&folder.join("results.json"))?;

        let store = Store { workbench: self, folder, plain_names: false };
        let mine = (0..positions.len()).filter(|&index| shard.is_none_or(|shard| shard.holds(index)));
        let points = mine.map(|index| {
            let position = &positions[index];
            let path = folder.join("cache").join(format!("point-{}.json", fingerprints[index]));
            let kept =
                std::fs::read(&path).ok().and_then(|bytes| serde_json::from_slice::<Point>(&bytes).ok());
            let state = if kept.is_some() { " (kept from an earlier run)" } else { "" };
            self.watcher().note(format!(
                "point {} of {}: {}{state}",
                index + 1,
                positions.len(),
                results::place(&sweep.axis, position)
            ));
            let run = || {
                let studies = Studies::new(self, config, &sweep, position)?;
                let run = |studies: &Studies| self.run_point(studies.training(), &studies.testing, &store);
                let later = studies.testing.later_repeats();
                let later =
                    later.map(|repeat| run(&Studies::repeat(self, config, &sweep, position, repeat)?));
                let point = run(&studies)?.repeated(later)?.point(&studies.testing);
                if point.failures().next().is_none() {
                    io::write_atomic(&path, settings::tree(&point).to_string().as_bytes())?;
                }
                Ok(point)
            };
            let failed = |error: Error| Point {
                position: Vec::new(),
                samples: 0,
                repeats: 1,
                outcomes: Vec::new(),
                failure: Some(error.to_string()),
            };
            let point = kept.unwrap_or_else(|| contain(run).unwrap_or_else(failed));
            self.watcher().check().map(|()| Point { position: position.clone(), ..point })
        });
        let points = points.collect::<Result<_>>()?;

        let first = Studies::new(self, config, &sweep, &positions[0])?;
        let mut resolved = first.training().resolved()?;
        resolved["sweep"] = settings::tree(&sweep);
        let identity = settings::fingerprint(&json!([fingerprints, resolved["sweep"]]));
        Ok(Results {
            shard: shard.map(|shard| Part { shard, sweep: identity }),
            axes: sweep.axis.clone(),
            ..self.results(config, &first.testing, resolved, points)
        })
    }
}
