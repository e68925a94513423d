//! Vectors over a finite alphabet, y = A b + v (Hayakawa and Hayashi, Section VI).
//!
//! The columns of A have unit norm on average, and the SNR is E‖A b‖² / E‖v‖².

mod matrices;
mod metrics;
mod symbols;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use burn::tensor::Device;
use num_complex::{Complex32, Complex64};
use rand::RngExt;
use serde::{Deserialize, Serialize};

use matrices::{Ensemble, Family};
pub(super) use metrics::METRICS;
use symbols::Symbols;

use super::random::{self, Random};
use super::{SampleSource, ScenarioSettings, Span, Split};
use crate::error::ensure;
use crate::problem::metric::Metric;
use crate::problem::{Alphabet, Batch, Dimensions, Operator, Problem, System, Truth};
use crate::tensor::{Matrix, Signals};
use crate::{Result, io};

pub(super) const KINDS: &[super::Kind] = &[super::kind::<Settings>("discrete")];

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    /// N.
    unknowns: usize,
    /// Δ, measurements per unknown.
    pub ratio: f64,
    alphabet: Symbols,
    probabilities: Option<Vec<f64>>,
    matrix: Family,
    /// The distance between antennas in wavelengths, for correlated matrices.
    spacing: f64,
    /// Whether each sample has a matrix of its own.
    redraw: bool,
    /// The vectors in a sample, which share its matrix.
    vectors: usize,
    pub snr_db: Span,
    /// E|v|² of one entry, which replaces `snr_db`.
    noise_var: Option<f64>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            unknowns: 200,
            ratio: 0.8,
            alphabet: Symbols::List(vec![-1.0, 1.0]),
            probabilities: None,
            matrix: Family::Gaussian,
            spacing: 0.5,
            redraw: false,
            vectors: 1,
            snr_db: Span::at(f64::INFINITY),
            noise_var: None,
        }
    }
}

impl Settings {
    /// Checks all that does not depend on the size, and returns the prior.
    pub fn prior(&self) -> Result<Alphabet> {
        ensure!(
            (1e-3..=1e3).contains(&self.ratio),
            "scenario.ratio, the measurements per unknown, must lie between 0.001 and 1000"
        );
        ensure!(self.snr_db.low >= -100.0, "scenario.snr_db must be at least -100");
        ensure!(
            self.noise_var.is_none_or(|value| (0.0..=1e20).contains(&value)),
            "scenario.noise_var must lie between 0 and 1e20"
        );
        self.alphabet.with(self.probabilities.clone())
    }

    /// E|v|² of one entry at the given SNR and measurement ratio.
    pub fn noise_at(&self, alphabet: &Alphabet, snr_db: f64, ratio: f64) -> f64 {
        let pairs = alphabet.symbols.iter().zip(&alphabet.probabilities);
        let power: f64 = pairs.map(|(symbol, p)| p * symbol.norm_sqr()).sum();
        self.noise_var.unwrap_or(power / ratio * 10f64.powf(-snr_db / 10.0))
    }
}

impl ScenarioSettings for Settings {
    fn build(&self, seed: u64) -> Result<Arc<dyn SampleSource>> {
        let alphabet = self.prior()?;
        let dimensions = Dimensions {
            pilot_length: (self.ratio * self.unknowns as f64).round() as usize,
            devices: self.unknowns,
            columns: self.vectors,
            parts: 1 + usize::from(alphabet.is_complex()),
        };
        ensure!(
            dimensions.pilot_length > 0,
            "scenario.ratio times scenario.unknowns leaves no measurement; raise either"
        );
        ensure!(self.vectors > 0, "scenario.vectors must be at least 1");
        let (rows, columns) = (dimensions.pilot_length as f64, self.unknowns as f64);
        io::check_memory(
            64.0 * rows * columns + 512.0 * (rows + columns) * self.vectors as f64,
            &format!("a scenario with {dimensions}"),
        )?;
        let ensemble = Ensemble::new(self.matrix, dimensions, self.spacing)?;
        let shared = || Arc::new(ensemble.draw(&mut random::stream(seed, "matrix", 0)));
        Ok(Arc::new(Discrete {
            system: Arc::new(System {
                matrix: (!self.redraw).then(shared),
                matrices_per_sample: usize::from(self.redraw),
                alphabet: Some(alphabet.clone()),
                ..System::new(dimensions)
            }),
            settings: self.clone(),
            alphabet,
            ensemble,
            seed,
        }))
    }
}

struct Discrete {
    settings: Settings,
    seed: u64,
    system: Arc<System>,
    alphabet: Alphabet,
    ensemble: Ensemble,
}

impl Discrete {
    fn draw_symbol(&self, random: &mut Random) -> Complex64 {
        let Alphabet { symbols, probabilities } = &self.alphabet;
        let mut left: f64 = random.random();
        let index = probabilities.iter().position(|probability| {
            left -= probability;
            left < 0.0
        });
        symbols[index.unwrap_or(symbols.len() - 1)]
    }

    /// Draws sample `t` of X and stores A X. The product is formed here, not on the device, so
    /// that its rounding depends neither on the backend nor on the rest of the batch.
    fn transmit(&self, matrix: &Matrix, t: usize, [x, y]: [&mut Signals; 2], random: &mut Random) {
        let length = matrix.rows();
        let mut received = vec![Complex32::ZERO; self.settings.vectors * length];
        for row in 0..matrix.columns() {
            for (vector, sums) in received.chunks_exact_mut(length).enumerate() {
                let symbol = self.draw_symbol(random);
                x.set(t, row, vector, symbol);
                let symbol = Complex32::new(symbol.re as f32, symbol.im as f32);
                let terms = sums.iter_mut().zip(matrix.column(row));
                if symbol.im == 0.0 {
                    terms.for_each(|(sum, entry)| *sum += entry * symbol.re);
                } else {
                    terms.for_each(|(sum, entry)| *sum += entry * symbol);
                }
            }
        }
        for (at, sum) in received.into_iter().enumerate() {
            let sum = Complex64::new(sum.re.into(), sum.im.into());
            y.set(t, at % length, at / length, sum);
        }
    }
}

impl SampleSource for Discrete {
    fn system(&self) -> &Arc<System> {
        &self.system
    }

    fn batch(&self, split: Split, indices: &[usize], device: &Device) -> Result<Batch> {
        let dimensions = self.system.dimensions;
        let ratio = dimensions.pilot_length as f64 / dimensions.devices as f64;
        let mut x = Signals::zeros(dimensions.signal(indices.len()));
        let mut y = Signals::zeros(dimensions.measurements(indices.len()));
        let (mut own, mut noise_var) = (Vec::new(), Vec::new());
        for (t, &index) in indices.iter().enumerate() {
            let random = &mut random::sample_stream(self.seed, split, index);
            let snr_db = self.settings.snr_db.draw(random);
            let matrix = match &self.system.matrix {
                Some(shared) => shared,
                None => {
                    own.push(self.ensemble.draw(random));
                    &own[t]
                }
            };
            self.transmit(matrix, t, [&mut x, &mut y], random);
            let variance = self.settings.noise_at(&self.alphabet, snr_db, ratio);
            random::add_noise(random, y.sample_mut(t), variance, dimensions.parts);
            noise_var.push(variance as f32);
        }
        let operator = match &self.system.matrix {
            Some(shared) => Operator::shared(shared),
            None => Operator::varying(own, 1),
        };
        Ok(Batch {
            problem: Problem::new(&self.system, operator, y, Some(noise_var), device),
            truth: Truth::new(x),
        })
    }

    fn metrics(&self) -> Vec<&dyn Metric> {
        METRICS.to_vec()
    }

    fn objective(&self) -> &dyn Metric {
        metrics::SYMBOL_ERRORS
    }
}
