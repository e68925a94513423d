//! What a comparison or a sweep measured. It is stored as `results.json`.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Presentation;
use crate::error::ensure;
use crate::method::Fit;
use crate::model::Record;
use crate::problem::metric::{Measured, Unit};
use crate::{Error, Result, io, settings};

pub(super) const FORMAT_VERSION: u64 = 1;

/// The figures of every method at every point. Printing it gives the table.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Results {
    pub(crate) format_version: u64,
    pub(crate) proxfold_version: String,
    pub(crate) title: String,
    pub(crate) seed: u64,
    pub(crate) backend: String,
    pub(crate) threads: usize,
    /// The config with every default filled in.
    pub(crate) config: Value,
    pub(crate) report: Presentation,
    /// Empty for a comparison.
    pub(crate) axes: Vec<SweepAxis>,
    /// Present while the results are one part of a sweep.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) shard: Option<super::shard::Part>,
    pub(crate) points: Vec<Point>,
}

/// A config key and the values that it takes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SweepAxis {
    pub key: String,
    /// A table sets several keys below `key` together.
    pub values: Vec<Value>,
    #[serde(default)]
    pub label: Option<String>,
    /// What to call each value.
    #[serde(default)]
    pub names: Option<Vec<String>>,
    #[serde(default)]
    pub log: bool,
}

impl SweepAxis {
    pub fn name(&self, index: usize) -> String {
        match (&self.names, &self.values[index]) {
            (Some(names), _) => names[index].clone(),
            (None, Value::String(text)) => text.clone(),
            (None, value) => value.to_string(),
        }
    }

    /// The values, if all are numbers.
    pub fn numbers(&self) -> Option<Vec<f64>> {
        self.values.iter().map(Value::as_f64).collect()
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Point {
    /// The index of the value on each axis.
    pub position: Vec<usize>,
    /// In all repeats together.
    pub samples: usize,
    #[serde(default = "once")]
    pub repeats: usize,
    pub outcomes: Vec<Outcome>,
    pub failure: Option<String>,
}

fn once() -> usize {
    1
}

impl Point {
    pub fn failures(&self) -> impl Iterator<Item = String> {
        let methods =
            self.outcomes.iter().filter_map(|o| o.failure.as_ref().map(|why| format!("{}: {why}", o.name)));
        self.failure.iter().cloned().chain(methods)
    }
}

impl Outcome {
    pub fn is_bound(&self) -> bool {
        self.is_oracle && !self.is_mismatched
    }
}

/// One method at one point.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Outcome {
    pub name: String,
    pub label: String,
    pub is_oracle: bool,
    /// Whether it is an oracle that takes the channels for white where they are not, and so is no bound.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_mismatched: bool,
    pub fit: Fit,
    pub layers: usize,
    /// The mean number of iterations, which a `tolerance` brings below `layers`.
    pub iterations: f64,
    /// The first is the headline figure.
    pub scores: Vec<Score>,
    /// Samples on which the method diverged; each counts as missing every device, with an error of
    /// four times its energy.
    pub diverged: usize,
    pub seconds_per_sample: Option<f64>,
    /// The same at each depth that is scored.
    #[serde(default)]
    pub seconds_by_layer: Vec<(usize, f64)>,
    /// What the method spends once on a shared matrix, which the time per sample leaves out.
    #[serde(default)]
    pub setup_seconds: Option<f64>,
    pub fit_seconds: Option<f64>,
    /// The NMSE in dB that theory predicts after each layer.
    pub predicted: Vec<f64>,
    /// False-alarm and missed-detection rates as the detection threshold moves.
    pub detection_curve: Vec<(f64, f64)>,
    /// Each parameter's value in each layer; a constant has one value.
    pub parameters: Vec<(String, Vec<f64>)>,
    pub record: Record,
    pub failure: Option<String>,
}

impl Outcome {
    /// The seconds per sample at a depth.
    pub fn seconds_at(&self, depth: usize) -> Option<f64> {
        self.seconds_by_layer.iter().find(|(known, _)| *known == depth).map(|&(_, seconds)| seconds)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Score {
    pub key: String,
    pub label: String,
    pub unit: Unit,
    /// Absent when there was nothing to count.
    pub measured: Option<Measured>,
    /// How far a figure in dB lies above the best oracle's.
    pub gap_db: Option<f64>,
    /// Half the width of its 95% interval, from the two methods' errors sample by sample.
    #[serde(default)]
    pub gap_margin_db: Option<f64>,
    pub by_layer: Vec<(usize, Measured)>,
}

impl Results {
    /// A method's figure at the first point, for a metric such as `"nmse"` (in dB), `"missed"` or
    /// `"false_alarm"`.
    pub fn metric(&self, method: &str, metric: &str) -> Option<f64> {
        let outcome = self.points.first()?.outcomes.iter().find(|outcome| outcome.name == method)?;
        Some(outcome.scores.iter().find(|score| score.key == metric)?.measured?.value)
    }

    /// Everything, as in `results.json`.
    pub fn to_json(&self) -> Value {
        settings::tree(self)
    }

    /// Reads a `results.json`.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let text = io::read_text(path)?;
        let decode = || {
            let tree: Value = serde_json::from_str(&text)
                .map_err(|error| Error::input(format!("not valid JSON: {error}")))?;
            let version = tree["format_version"].as_u64().unwrap_or(0);
            ensure!(
                version <= FORMAT_VERSION,
                "it has results format {version}, and this proxfold reads up to {FORMAT_VERSION}; upgrade proxfold"
            );
            let results: Self =
                settings::parse(&tree, "").map_err(|error| error.context("not a results file"))?;
            let fits = |point: &Point| {
                point.position.len() == results.axes.len()
                    && point.position.iter().zip(&results.axes).all(|(&at, axis)| at < axis.values.len())
            };
            let named =
                |axis: &SweepAxis| axis.names.as_ref().is_none_or(|names| names.len() == axis.values.len());
            ensure!(
                results.points.iter().all(fits) && results.axes.iter().all(named),
                "its points do not lie on its axes"
            );
            Ok(results)
        };
        decode().map_err(|error: Error| error.in_file(path))
    }

    /// Where a point lies, as in `scenario.snr_db = 10`.
    pub(crate) fn place(&self, point: &Point) -> String {
        place(&self.axes, &point.position)
    }

    /// One line for each point or method that failed.
    pub fn failures(&self) -> Vec<String> {
        let lines = self.points.iter().flat_map(|point| {
            let place =
                if self.axes.is_empty() { String::new() } else { format!("at {}: ", self.place(point)) };
            point.failures().map(move |failure| format!("{place}{failure}"))
        });
        lines.collect()
    }
}

pub(super) fn place(axes: &[SweepAxis], position: &[usize]) -> String {
    let parts = axes.iter().zip(position).map(|(axis, &at)| format!("{} = {}", axis.key, axis.name(at)));
    parts.collect::<Vec<_>>().join(", ")
}
