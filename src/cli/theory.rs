//! `proxfold theory`.

mod curves;

use std::path::PathBuf;

use serde_json::{Value, json};

use super::Context;
use crate::error::ensure;
use crate::experiment::Config;
use crate::method::amp::theory::{Analysis, Both};
use crate::problem::{Alphabet, metric};
use crate::report::{Cell, Column, Table};
use crate::scenario::discrete::Settings;
use crate::{Result, io, settings};

/// Predict what DAMP does on large matrices: optimal thresholds, phase transition, state evolution
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  proxfold theory --probabilities 0.1,0.8,0.1\n  \
                  proxfold theory --alphabet 16-qam --ratio 1 --snr-db 22 --out results/qam\n  \
                  proxfold theory discrete/fig3 --out results/fig3")]
pub(super) struct Arguments {
    /// A config with a discrete scenario; each prior of its sweep gets a curve
    config: Option<PathBuf>,
    /// Numbers, as in -1,0,1, or a name such as 16-qam [default: evenly spaced from -1 to 1]
    #[arg(long, value_name = "SYMBOLS", allow_hyphen_values = true)]
    alphabet: Option<String>,
    /// One for each symbol, or for each level of a constellation's axis [default: equal]
    #[arg(long, value_name = "P,P,…", value_delimiter = ',', value_parser = finite, allow_hyphen_values = true)]
    probabilities: Option<Vec<f64>>,
    /// Measurements per unknown [default: 0.8]
    #[arg(long, value_parser = finite)]
    ratio: Option<f64>,
    /// The signal-to-noise ratio [default: no noise]
    #[arg(long, value_name = "DB", value_parser = finite, allow_hyphen_values = true)]
    snr_db: Option<f64>,
    /// The noise variance of one measurement
    #[arg(long, value_name = "VARIANCE", value_parser = finite, conflicts_with = "snr_db")]
    noise_var: Option<f64>,
    /// Steps of state evolution
    #[arg(long, value_name = "K", default_value_t = 50, value_parser = clap::value_parser!(u16).range(1..=10_000))]
    iterations: u16,
    /// The folder for the figures and their data
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

fn finite(text: &str) -> Result<f64, &'static str> {
    let number = text.trim().parse().ok().filter(|n: &f64| n.is_finite());
    number.ok_or("expected a finite number")
}

/// One prior, with the setting at which its state evolves.
struct Case {
    name: String,
    settings: Settings,
    alphabet: Alphabet,
    analysis: Analysis,
}

impl Case {
    fn new(config: &Config, name: Option<String>) -> Result<Self> {
        let mut table: serde_json::Map<String, Value> =
            settings::parse(&config.tree["scenario"], "scenario").unwrap_or_default();
        ensure!(
            table.shift_remove("kind") == Some(json!("discrete")),
            "theory is about discrete vectors; give a config with scenario.kind = \"discrete\", or none"
        );
        let settings: Settings = settings::parse(&Value::Object(table), "scenario")?;
        ensure!(
            settings.snr_db.low == settings.snr_db.high,
            "theory needs one SNR, not a range; pass --snr-db"
        );
        let alphabet = settings.prior()?;
        let analysis = Analysis::new(&alphabet)?;
        Ok(Self {
            name: name.unwrap_or_else(|| format!("p = {}", list(&analysis.levels().probabilities))),
            settings,
            alphabet,
            analysis,
        })
    }

    /// The priors that the axes of the config's sweep visit, or else its own.
    fn all(config: &Config) -> Result<Vec<Self>> {
        let own = Self::new(config, None)?;
        let mut cases = Vec::new();
        for axis in config.tree["sweep"]["axis"].as_array().into_iter().flatten() {
            let key = axis["key"].as_str().unwrap_or_default();
            let values = axis["values"].as_array().into_iter().flatten().enumerate();
            let case = |(at, value)| {
                let name = axis["names"][at].as_str().map(str::to_owned);
                Self::new(&config.clone().set(key, value), name)
            };
            let along: Vec<Self> = values.map(case).collect::<Result<_>>()?;
            if along.iter().any(|case| case.alphabet != own.alphabet) {
                cases.extend(along);
            }
        }
        Ok(if cases.is_empty() { vec![own] } else { cases })
    }

    fn noise_var(&self, ratio: f64) -> f64 {
        self.settings.noise_at(&self.alphabet, self.settings.snr_db.low, ratio)
    }

    fn evolution(&self, iterations: usize) -> Both<Vec<f64>> {
        let ratio = self.settings.ratio;
        self.analysis.evolution(ratio, self.noise_var(ratio), iterations)
    }

    fn summary(&self, iterations: usize) -> (String, Value) {
        let (levels, slopes) = (self.analysis.levels(), self.analysis.slopes());
        let (ratio, noise_var) = (self.settings.ratio, self.noise_var(self.settings.ratio));
        let critical = self.analysis.critical_ratios();
        let settled = self.analysis.fixed_points(ratio, noise_var);
        let evolution = self.evolution(iterations);
        let mut json = json!({
            "levels": levels.values, "probabilities": levels.probabilities, "q": slopes,
            "ratio": ratio, "noise_var": noise_var,
        });
        let mut rows = Vec::new();
        for (at, method) in METHODS.into_iter().enumerate() {
            json[method] = json!({
                "critical_ratio": critical[at], "final_mse": settled[at], "mse": evolution[at],
            });
            let error = match settled[at] {
                0.0 if noise_var == 0.0 => "exact".to_owned(),
                0.0 => "negligible".to_owned(),
                error => format!("{:.2} dB", metric::decibels(error)),
            };
            let cells = [method.to_owned(), format!("{:.5}", critical[at]), error];
            rows.push(cells.map(Cell::text).to_vec());
        }
        let table = Table {
            caption: String::new(),
            columns: vec![
                Column::text("Method"),
                Column::number("Exact above ratio"),
                Column::number(format!("MSE at ratio {ratio}, noise variance {}", list(&[noise_var]))),
            ],
            rows,
        };
        let text = format!(
            "Levels         {}\nProbabilities  {}\nOptimal Q      {}\n\n{}",
            list(&levels.values),
            list(&levels.probabilities),
            list(&slopes),
            table.text()
        );
        (text, json)
    }
}

/// The methods behind the two halves of a [`Both`].
const METHODS: Both<&str> = ["damp", "damp-bayes"];

/// Numbers to five significant digits.
fn list(values: &[f64]) -> String {
    let rounded = |value: &f64| format!("{value:.4e}").parse().unwrap_or(*value).to_string();
    values.iter().map(rounded).collect::<Vec<_>>().join(", ")
}

impl Arguments {
    fn config(&self, context: &Context) -> Result<Config> {
        let mut config = match &self.config {
            Some(source) => Config::load(source)?,
            None => Config::from_tree("theory", json!({ "scenario": { "kind": "discrete" } })),
        };
        let count = self.probabilities.as_ref().map(Vec::len);
        let evenly = count.filter(|_| self.config.is_none()).map(|count| {
            let level = |at| 2.0 * at as f64 / (count.max(2) - 1) as f64 - 1.0;
            json!((0..count).map(level).collect::<Vec<_>>())
        });
        let named = self.alphabet.as_ref().map(|text| {
            let numbers: Result<Vec<f64>, _> = text.split(',').map(finite).collect();
            numbers.map_or_else(|_| json!(text), |numbers| json!(numbers))
        });
        if named.is_some() || count.is_some() {
            config = config.set("scenario.probabilities", &self.probabilities).set("sweep", Value::Null);
        }
        if self.snr_db.is_some() {
            config = config.set("scenario.noise_var", Value::Null);
        }
        let keys = [
            ("scenario.alphabet", named.or(evenly)),
            ("scenario.ratio", self.ratio.map(Value::from)),
            ("scenario.snr_db", self.snr_db.map(Value::from)),
            ("scenario.noise_var", self.noise_var.map(Value::from)),
        ];
        for (key, value) in keys {
            if let Some(value) = value {
                config = config.set(key, value);
            }
        }
        if let Some(other) = context.options.set.iter().find(|key| !key.starts_with("scenario.")) {
            return Err(crate::Error::input(format!(
                "--set {other}: theory reads only the scenario's keys, such as scenario.ratio"
            )));
        }
        config.assign(&context.options.set)
    }

    pub fn run(self, context: &Context) -> Result<()> {
        let config = self.config(context)?;
        let cases = Case::all(&config).map_err(|error| error.context(&config.source))?;
        let iterations = usize::from(self.iterations);
        let summaries = cases.iter().map(|case| case.summary(iterations));
        let (texts, priors): (Vec<String>, Vec<Value>) = summaries.unzip();
        let json = json!({ "format_version": 1, "priors": priors });
        if let Some(folder) = &self.out {
            io::write_atomic(&folder.join("theory.json"), format!("{json:#}\n").as_bytes())?;
            curves::write(folder, &cases, iterations)?;
            context.note(format_args!("figures and data: {}", folder.display()));
        }
        context.print(texts.join("\n").trim_end(), &json)
    }
}
