//! `proxfold theory`.

use std::path::PathBuf;

use serde_json::{Value, json};

use super::Context;
use crate::Result;
use crate::experiment::Config;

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
        let theory = context.workbench.theory(&self.config(context)?, self.iterations.into())?;
        if let Some(folder) = &self.out {
            theory.write(folder)?;
            context.note(format_args!("figures and data: {}", folder.display()));
        }
        context.print(&theory, &theory.to_json())
    }
}
