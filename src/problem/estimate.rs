//! What a method returns: on the device while it runs, and on the host once it is done.

use burn::tensor::Tensor;

use super::Problem;
use crate::tensor::{Signals, host, row_energy, sample_energy};

/// A method's estimate of X, with what it believes about each device's activity.
#[derive(Debug, Clone)]
pub struct Estimate {
    pub(crate) signal: Tensor<4>,
    /// `[T, 1, 1, N]`; the row norms stand in when a method gives none.
    pub(crate) score: Option<Tensor<4>>,
    pub(crate) is_probability: bool,
}

impl Estimate {
    /// X̂, `[T, M, P, N]`. Activity is judged by the norm of each row.
    pub fn new(signal: Tensor<4>) -> Self {
        Self { signal, score: None, is_probability: false }
    }

    /// Judges activity by a probability per device, `[T, 1, 1, N]`.
    #[must_use]
    pub fn with_probability(self, probability: Tensor<4>) -> Self {
        Self { score: Some(probability), is_probability: true, ..self }
    }

    /// Judges activity by a non-negative score per device, `[T, 1, 1, N]`.
    #[must_use]
    pub fn with_score(self, score: Tensor<4>) -> Self {
        Self { score: Some(score), is_probability: false, ..self }
    }

    /// Marks the samples whose residual has far more energy than a blind guess's, both
    /// `[T, 1, 1, 1]`. A bounded denoiser keeps X finite however wildly an iteration swings, so X
    /// itself does not tell. The mark is an infinite score, which leaves X finite for training.
    pub(crate) fn diverged_beyond(self, residual: Tensor<4>, blind: Tensor<4>) -> Self {
        let mark = residual.zeros_like().mask_fill(residual.greater(blind * LOST), f32::INFINITY);
        let score = self.score.unwrap_or_else(|| row_energy(self.signal.clone()).sqrt());
        Self { score: Some(score + mark), ..self }
    }
}

/// A residual with this many times the energy of a blind guess's has diverged.
const LOST: f64 = 4.0;

/// An estimate on the host, with its activity decisions.
#[derive(Debug, Clone)]
pub(crate) struct Solution {
    pub signal: Signals,
    /// `[T, N]`.
    pub score: Vec<f32>,
    pub is_probability: bool,
    /// `[T, N]`.
    pub active: Vec<bool>,
    /// Samples whose estimate blew up. It is replaced by zero, so it counts as wholly wrong.
    pub diverged: Vec<bool>,
    /// The iterations that each sample took.
    pub iterations: Vec<u32>,
}

/// An estimate with this many times the measurements' energy has diverged.
const BLOW_UP: f64 = 1e8;

impl Solution {
    /// Devices are active above `threshold`; its default is 0, or 0.5 for a probability.
    pub fn new(estimate: Estimate, problem: &Problem, threshold: Option<f32>) -> Self {
        let mut signal = Signals::from_tensor(estimate.signal);
        let given = estimate.score.map(host);
        let rows = signal.rows();
        let mut score = Vec::with_capacity(signal.samples() * rows);
        let mut diverged = Vec::new();
        for (t, measured) in host(sample_energy(problem.measurements())).into_iter().enumerate() {
            let energies = signal.row_energies(t);
            let energy: f64 = energies.iter().copied().map(f64::from).sum();
            let own = given.as_ref().map(|scores| &scores[t * rows..][..rows]);
            let sound = energy <= BLOW_UP * f64::from(measured).max(1.0)
                && own.is_none_or(|scores| scores.iter().all(|s| s.is_finite()));
            match own {
                _ if !sound => {
                    signal.sample_mut(t).fill(0.0);
                    score.resize((t + 1) * rows, 0.0);
                }
                Some(scores) => score.extend(scores),
                None => score.extend(energies.iter().map(|energy| energy.sqrt())),
            }
            diverged.push(!sound);
        }
        let threshold = threshold.unwrap_or(if estimate.is_probability { 0.5 } else { 0.0 });
        Self {
            active: score.iter().map(|&score| score > threshold).collect(),
            iterations: vec![0; signal.samples()],
            is_probability: estimate.is_probability,
            signal,
            score,
            diverged,
        }
    }

    /// Takes each entry to its nearest symbol. A device is then active if it has one that is not zero.
    pub fn round_to(&mut self, alphabet: &super::Alphabet) {
        let [samples, columns, _, rows] = self.signal.dims;
        for (t, row) in (0..samples * rows).map(|at| (at / rows, at % rows)) {
            self.active[t * rows + row] = false;
            for column in 0..columns {
                let symbol = alphabet.symbols[alphabet.nearest(self.signal.get(t, row, column))];
                self.signal.set(t, row, column, symbol);
                self.active[t * rows + row] |= symbol.norm_sqr() > 0.0;
            }
        }
    }

    /// The decisions of one sample.
    pub fn active(&self, t: usize) -> &[bool] {
        &self.active[t * self.signal.rows()..][..self.signal.rows()]
    }
}
