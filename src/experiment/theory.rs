//! What theory predicts for DAMP on large matrices.

use serde_json::{Value, json};

use super::{Config, Workbench};
use crate::error::ensure;
use crate::method::amp::theory::{Analysis, Both};
use crate::problem::Alphabet;
use crate::scenario::discrete::Settings;
use crate::{Result, settings};

/// The optimal thresholds, the phase transition and the state evolution of `damp` and `damp-bayes`.
/// Printing it gives a summary, and [`Theory::write`] the curves.
pub struct Theory {
    pub(crate) cases: Vec<Case>,
    pub(crate) iterations: usize,
}

impl Workbench {
    /// The theory of a config's discrete scenario, with a curve for each prior of its sweep.
    pub fn theory(&self, config: &Config, iterations: usize) -> Result<Theory> {
        ensure!((1..=10_000).contains(&iterations), "state evolution takes between 1 and 10000 steps");
        Ok(Theory { cases: Case::all(config).map_err(|error| error.context(&config.source))?, iterations })
    }
}

impl Theory {
    /// Everything but the curves, as in `theory.json`.
    pub fn to_json(&self) -> Value {
        let priors: Vec<Value> = self.cases.iter().map(|case| case.to_json(self.iterations)).collect();
        json!({ "format_version": 1, "priors": priors })
    }
}

/// One prior, with the setting at which its state evolves.
pub(crate) struct Case {
    pub name: String,
    pub settings: Settings,
    alphabet: Alphabet,
    pub analysis: Analysis,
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
            "theory needs one SNR, not a range; give one with option `snr_db`"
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

    pub fn noise_var(&self, ratio: f64) -> f64 {
        self.settings.noise_at(&self.alphabet, self.settings.snr_db.low, ratio)
    }

    pub fn evolution(&self, iterations: usize) -> Both<Vec<f64>> {
        let ratio = self.settings.ratio;
        self.analysis.evolution(ratio, self.noise_var(ratio), iterations)
    }

    fn to_json(&self, iterations: usize) -> Value {
        let (levels, ratio) = (self.analysis.levels(), self.settings.ratio);
        let (critical, evolution) = (self.analysis.critical_ratios(), self.evolution(iterations));
        let settled = self.analysis.fixed_points(ratio, self.noise_var(ratio));
        let mut json = json!({
            "levels": levels.values, "probabilities": levels.probabilities, "q": self.analysis.slopes(),
            "ratio": ratio, "noise_var": self.noise_var(ratio),
        });
        for (at, method) in METHODS.into_iter().enumerate() {
            json[method] =
                json!({ "critical_ratio": critical[at], "final_mse": settled[at], "mse": evolution[at] });
        }
        json
    }
}

/// The methods behind the two halves of a [`Both`].
pub(crate) const METHODS: Both<&str> = ["damp", "damp-bayes"];

/// Numbers to five significant digits.
pub(crate) fn list(values: &[f64]) -> String {
    let rounded = |value: &f64| format!("{value:.4e}").parse().unwrap_or(*value).to_string();
    values.iter().map(rounded).collect::<Vec<_>>().join(", ")
}
